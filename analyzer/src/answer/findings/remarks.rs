//! Extends each finding's text with its site's main callers, and with advice if the site has no
//! name.

use super::{Finding, Kind};
use crate::measures::sites::{Key, Remarks};
use crate::symbols::Symbols;
use crate::words::percent;

const MAX_CALLERS: usize = 3;

pub(super) fn add(findings: &mut [Finding], symbols: &Symbols) {
    let mut told = Vec::new();
    for Finding { kind, bytes, site, text, .. } in findings {
        let Some(site) = site.as_ref().filter(|site| text.contains(&site.label())) else {
            continue;
        };
        let key = match kind {
            Kind::Pinned => Key::Pinned,
            Kind::Rounding => Key::Rounding,
            _ => Key::Live,
        };
        let remarks = Remarks::on([site], key, *bytes, symbols);
        let whole: f64 = site.stacks.iter().map(|(_, usage)| usage.weight(key) as f64).sum();
        let callers = remarks.callers.iter().take(MAX_CALLERS);
        let callers: Vec<_> = callers
            .map(|it| format!("{} from {}", percent(it.amount as f64 / whole), it.label()))
            .collect();
        if let Some((last, others @ [_, ..])) = callers.split_last() {
            *text += &format!(
                " Of the bytes of {}, {} and {last}.",
                site.label(),
                others.join(", ").replacen(" from", " come from", 1)
            );
        }
        for advice in remarks.advice {
            if !told.contains(&advice) {
                *text += &format!(" {advice}");
                told.push(advice);
            }
        }
    }
}
