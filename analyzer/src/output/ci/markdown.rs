//! Markdown for a pull request or a job summary.

use std::io::{self, Write};

use crate::answer::check::{Gauge, Report};
use crate::output::text::check::{
    CAUSE_HEADINGS, ROW_HEADINGS, cause_cells, conclusion, failure, failures, row_cells,
};
use crate::words::printable;

pub fn write<M: Into<Gauge> + Copy>(out: &mut dyn Write, report: &Report<M>) -> io::Result<()> {
    writeln!(out, "## {}", conclusion(report))?;
    for verdict in &report.traces {
        writeln!(out, "\n### {} ({})", text(&verdict.program), text(&verdict.trace))?;
        match &verdict.problem {
            Some(problem) => writeln!(out, "\n**FAIL**: {}.", text(problem))?,
            None => table(out, ROW_HEADINGS, verdict.checks.iter().map(row_cells))?,
        }
        for row in failures(verdict) {
            writeln!(out, "\n{}.", text(&failure(row)))?;
            if !row.causes.is_empty() {
                table(out, CAUSE_HEADINGS, row.causes.iter().map(|it| cause_cells(row, it)))?;
            }
        }
        for warning in &verdict.warnings {
            writeln!(out, "\n> Warning: {}.", text(warning))?;
        }
    }
    Ok(())
}

fn table<const N: usize>(
    out: &mut dyn Write,
    headings: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> io::Result<()> {
    let rules = headings.map(|heading| if heading.starts_with('>') { "--:" } else { ":--" });
    let names = headings.map(|heading| heading.trim_start_matches('>'));
    writeln!(out, "\n| {} |\n| {} |", names.join(" | "), rules.join(" | "))?;
    for row in rows {
        let cells = row.iter().zip(names).map(|(cell, column)| match cell.as_str() {
            _ if column == "site" => code(&printable(cell)),
            "FAIL" => "**FAIL**".into(),
            _ => text(cell),
        });
        writeln!(out, "| {} |", cells.collect::<Vec<_>>().join(" | "))?;
    }
    Ok(())
}

/// A word that could be markup, a link, a mention or an emoji becomes a code span.
fn text(text: &str) -> String {
    let is_plain = |word: &str| {
        let word = word.trim_end_matches([':', ';', ',']);
        let plain = word.chars().all(|it| it.is_alphanumeric() || ".,%+-/()_≥".contains(it));
        let mut parts = word.split(|it: char| !it.is_alphanumeric() && it != '_');
        plain && !word.contains("www.") && !parts.any(|it| it.starts_with('_') || it.ends_with('_'))
    };
    let text = printable(text);
    let words = text.split(' ').map(|word| if is_plain(word) { word.into() } else { code(word) });
    words.collect::<Vec<String>>().join(" ").replace("` `", " ")
}

/// Neither a backtick nor a bar can be escaped inside a span on every forge.
fn code(text: &str) -> String {
    format!("`{}`", text.replace('`', "'").replace('|', "\u{2223}"))
}

#[cfg(test)]
mod tests {
    use super::text;

    #[test]
    fn names_stay_text() {
        assert_eq!(text("peak_live grew: +1.5 MiB"), "peak_live grew: +1.5 MiB");
        assert_eq!(text("Map<a, b>::f (m.cc:3)"), "`Map<a, b>::f (m.cc:3)`");
        assert_eq!(text("__init__ @all [x](y) a|b`\n"), "`__init__ @all [x](y) a\u{2223}b'\\n`");
    }
}
