//! Cells that a spreadsheet takes as text.

use std::borrow::Cow;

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
