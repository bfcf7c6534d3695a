//! Sentences for a terminal.

use console::measure_text_width;

use crate::words::printable;

pub const WIDTH: usize = 100;

/// Wraps `text` to the screen's width, and makes it printable. It never breaks between a number and
/// its unit, or inside backticks.
pub fn paragraph(text: &str) -> String {
    wrapped(text, WIDTH).join("\n") + "\n"
}

/// Like [`paragraph`], but returns separate lines of at most `width` characters.
pub(crate) fn wrapped(text: &str, width: usize) -> Vec<String> {
    fill_lines(phrases(&printable(text)), " ", width)
}

/// Puts as many `items` on each line as fit in `width` columns. Colour codes take no room.
pub(super) fn fill_lines(items: Vec<String>, separator: &str, width: usize) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for item in items {
        let needed = separator.len() + measure_text_width(&item);
        match lines.last_mut() {
            Some(line) if measure_text_width(line) + needed <= width => {
                line.extend([separator, &item])
            }
            _ => lines.push(item),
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
