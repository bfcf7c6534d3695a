//! Reads `/proc/PID/status`.

use std::fmt::Display;

/// Empty if the process has ended.
pub(crate) struct ProcStatus(String);

impl ProcStatus {
    /// `id` is that of a process or a thread, or `self`.
    pub fn of(id: impl Display) -> ProcStatus {
        let bytes = std::fs::read(format!("/proc/{id}/status")).unwrap_or_default();
        // A process's name need not be UTF-8.
        ProcStatus(String::from_utf8_lossy(&bytes).into_owned())
    }

    /// The rest of the line that starts with `name` and a colon.
    pub fn field(&self, name: &str) -> Option<&str> {
        self.0.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).map(str::trim)
    }

    /// The first number of a field.
    pub fn number(&self, name: &str) -> Option<u64> {
        self.field(name)?.split_whitespace().next()?.parse().ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_field_is_found_by_its_whole_name() {
        let status = ProcStatus("Seccomp_filters:\t3\nSeccomp:\t2\nRssAnon:\t  12 kB\n".into());
        let numbers = ["Seccomp", "RssAnon", "Rss"].map(|name| status.number(name));
        assert_eq!(numbers, [Some(2), Some(12), None]);
        assert_eq!(ProcStatus::of("self").number("Tgid"), Some(std::process::id().into()));
    }
}
