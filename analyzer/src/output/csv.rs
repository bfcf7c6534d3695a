//! The fields of a CSV row.

use std::borrow::Cow;
use std::fmt::{self, Display};

/// A value, or nothing where it is unknown.
pub(super) struct Cell<T>(pub Option<T>);

impl<T: Display> Display for Cell<T> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.as_ref().map_or(Ok(()), |value| value.fmt(f))
    }
}

/// A name or path as a CSV field: quoted where needed, and never the start of a formula.
pub fn text_field(text: &str) -> Cow<'_, str> {
    let formula =
        text.trim_start().starts_with(['=', '+', '-', '@']) || text.starts_with(['\t', '\r']);
    if !formula && !text.contains([',', ';', '"', '\t', '\r', '\n']) {
        return text.into();
    }
    format!("\"{}{}\"", if formula { "'" } else { "" }, text.replace('"', "\"\"")).into()
}

#[cfg(test)]
mod tests {
    use super::text_field;

    #[test]
    fn names_stay_text() {
        assert_eq!(text_field("operator<<"), "operator<<");
        assert_eq!(text_field("f(int, \"x\")"), "\"f(int, \"\"x\"\")\"");
        assert_eq!(text_field("=cmd()"), "\"'=cmd()\"");
    }
}
