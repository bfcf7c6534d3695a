//! Folded stacks, for inferno, flamegraph.pl and speedscope: `outer;inner;site weight`.

use std::collections::BTreeMap;
use std::io::{self, Write};

use crate::measures::sites::{Key, StackTotals};
use crate::symbols::Symbols;
use crate::words::printable;

pub fn write(
    out: &mut dyn Write,
    totals: &StackTotals,
    symbols: &Symbols,
    key: Key,
) -> io::Result<()> {
    let mut lines: BTreeMap<String, u64> = BTreeMap::new();
    for (stack, usage) in totals.stacks().into_iter().filter(|(_, usage)| usage.weight(key) > 0) {
        let frames = symbols.frames_from_site(stack);
        let names: Vec<String> = frames.iter().rev().map(|frame| name(&frame.function)).collect();
        let weight = lines.entry(names.join(";")).or_default();
        *weight = weight.saturating_add(usage.weight(key));
    }
    lines.iter().try_for_each(|(stack, weight)| writeln!(out, "{stack} {weight}"))
}

/// The format has no escapes. Rust's `[u8; 4]` would split a frame, and a final number would read
/// as the first weight of a differential graph.
fn name(function: &str) -> String {
    let name = printable(function).replace(';', ",");
    match name.trim_end().rsplit_once(' ') {
        Some((start, last)) if last.parse::<f64>().is_ok() => format!("{start}_{last}"),
        _ => name,
    }
}

#[cfg(test)]
mod tests {
    use super::name;

    #[test]
    fn a_name_stays_one_frame() {
        assert_eq!(["f<[u8; 4]>", "a\nb", "step 2"].map(name), ["f<[u8, 4]>", "a\\nb", "step_2"]);
    }
}
