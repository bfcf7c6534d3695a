//! A release of glibc.

/// The minor number of a release: `Version(36)` is glibc 2.36.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(pub u32);

impl Version {
    /// Reads what `gnu_get_libc_version` gives, such as `2.36`. A development snapshot such as
    /// `2.42.9000` counts as the release that it follows.
    pub fn parse(text: &[u8]) -> Option<Version> {
        let minor = text.strip_prefix(b"2.")?.split(|byte| !byte.is_ascii_digit()).next()?;
        core::str::from_utf8(minor).ok()?.parse().ok().map(Version)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn releases_and_snapshots_are_read() {
        let read = ["2.28", "2.42.9000", "2.", "3.1", ""].map(|it| Version::parse(it.as_bytes()));
        assert_eq!(read, [Some(Version(28)), Some(Version(42)), None, None, None]);
    }
}
