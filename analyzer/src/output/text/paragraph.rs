//! Sentences for a terminal.

use crate::words::printable;

pub const WIDTH: usize = 100;

/// Wraps `text` to the screen's width, and makes it printable. It never breaks between a number and
/// its unit, or inside backticks.
pub fn paragraph(text: &str) -> String {
    wrapped(text, WIDTH).join("\n") + "\n"
}

/// Like [`paragraph`], but returns separate lines of at most `width` characters.
pub(crate) fn wrapped(text: &str, width: usize) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for phrase in phrases(&printable(text)) {
        match lines.last_mut() {
            Some(line) if line.chars().count() + 1 + phrase.chars().count() <= width => {
                line.extend([" ", &phrase]);
            }
            _ => lines.push(phrase),
        }
    }
    lines
}

fn phrases(text: &str) -> Vec<String> {
    let mut phrases: Vec<String> = Vec::new();
    for word in text.split(' ') {
        let unit = word.trim_end_matches([',', '.', ';', ':', ')']);
        let is_unit = matches!(unit, "B" | "s" | "ms" | "µs" | "ns") || unit.ends_with("iB");
        match phrases.last_mut() {
            Some(last) if is_unit || last.matches('`').count() % 2 == 1 => last.extend([" ", word]),
            _ => phrases.push(word.into()),
        }
    }
    phrases
}

#[cfg(test)]
mod tests {
    use super::paragraph;

    #[test]
    fn lines_break_before_a_quantity_or_a_command() {
        let start = "x".repeat(90);
        for end in ["120 MiB.", "`analyze replay`"] {
            assert_eq!(paragraph(&format!("{start} of {end}")), format!("{start} of\n{end}\n"));
        }
    }
}
