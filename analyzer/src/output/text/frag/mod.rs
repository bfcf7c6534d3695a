//! The screen of `analyze frag`: facts first, and last what to do about them.

mod prose;
mod tables;

use std::io::{self, Write};

use super::printable;
use crate::measures::frag::Frag;
use crate::measures::frag::family::Family;

const WIDTH: usize = 100;

/// `top` limits the sites, and the arenas where there are many.
pub fn write(out: &mut dyn Write, frag: &Frag, family: &Family, top: usize) -> io::Result<()> {
    let mut sections = vec![prose::heading(frag)];
    if frag.allocations > 0 || frag.summary.peak_live_bytes > 0 {
        sections.extend([tables::levels(frag), prose::measures(frag), tables::moments(frag)]);
        sections.extend([
            tables::latency(frag),
            tables::pools(frag, top),
            tables::sites(frag, top),
        ]);
    } else {
        sections.push(prose::outside(frag));
    }
    sections.extend([tables::failures(frag), prose::caveats(frag), prose::family(family)]);
    sections.push(paragraph(&frag.diagnosis.text));
    sections.retain(|section| !section.is_empty());
    out.write_all(sections.join("\n").as_bytes())
}

/// Printable lines that fit the screen. A number stays with its unit, and a command in one piece.
fn paragraph(text: &str) -> String {
    let (mut lines, mut width) = (String::new(), 0);
    for phrase in phrases(&printable(text)) {
        let length = phrase.chars().count();
        if width > 0 {
            let fits = width + 1 + length <= WIDTH;
            lines.push(if fits { ' ' } else { '\n' });
            width = if fits { width + 1 } else { 0 };
        }
        lines += &phrase;
        width += length;
    }
    lines + "\n"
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
