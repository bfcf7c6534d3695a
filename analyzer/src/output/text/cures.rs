//! Cures, as `why` and `replay` show them.

use super::{WIDTH, wrapped};
use crate::answer::cures::{Advice, Cure};
use crate::words::{bytes, printable};

/// The best cure's line to paste, which follows the answer. It is never wrapped.
pub(super) fn paste(advice: &Advice) -> String {
    let setting = advice.cures.first().and_then(|cure| cure.setting.as_deref());
    setting.map_or(String::new(), |it| {
        format!("Put this before the command:\n\n  {}\n", printable(it))
    })
}

pub(super) fn list(advice: &Advice) -> Option<String> {
    let now = advice
        .recorded_rss_bytes
        .map(|rss| format!(" ({} without a cure)", bytes(rss)))
        .unwrap_or_default();
    let title = format!("Cures, with the predicted anonymous RSS at {}{now}\n", advice.moment);
    let items = (1..).zip(&advice.cures).map(|(number, cure)| item(number, cure));
    (!advice.cures.is_empty()).then(|| title + &items.collect::<String>())
}

fn item(number: usize, cure: &Cure) -> String {
    let start = format!("{number}. {:>8}  ", bytes(cure.predicted_rss_bytes));
    let measured = cure.measured_rss_bytes.map(|rss| format!("(measured: {})", bytes(rss)));
    let sentences =
        measured.into_iter().chain([format!("{}.", cure.action)]).chain(cure.costs.clone());
    let mut lines = wrapped(&sentences.collect::<Vec<_>>().join(" "), WIDTH - start.len());
    // The first cure's line to paste is already printed under the answer.
    lines.extend(cure.setting.as_deref().filter(|_| number > 1).map(printable));
    format!("{start}{}\n", lines.join(&format!("\n{}", " ".repeat(start.len()))))
}
