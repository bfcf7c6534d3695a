//! The parts of RSS over time, stacked, in characters.

use console::style;

use crate::measures::account::Memory;
use crate::words::{bytes, duration};

/// For each of `Parts::named`: a character that tells it apart without colours, and its colour.
const LOOKS: [(char, u8); 11] = [
    ('█', 26),
    ('r', 111),
    ('▓', 202),
    ('c', 215),
    ('░', 222),
    ('▒', 37),
    ('s', 140),
    ('t', 113),
    ('d', 180),
    ('·', 248),
    ('?', 175),
];
const AXIS_WIDTH: usize = 10;

fn mark(part: usize) -> String {
    style(LOOKS[part].0).color256(LOOKS[part].1).to_string()
}

/// The parts that were ever a hundredth of the highest RSS.
pub(super) fn large_parts(history: &[Memory]) -> impl Iterator<Item = usize> {
    let least = history.iter().map(|memory| memory.rss_bytes / 100).max().unwrap_or(0);
    (0..LOOKS.len()).filter(move |&part| history.iter().any(|it| it.parts.named()[part].1 > least))
}

/// Each part's mark, name and present size.
pub(super) fn legend(history: &[Memory]) -> Vec<String> {
    let now = history.last().map(|memory| memory.parts.named()).unwrap_or_default();
    let entry = |part: usize| format!("{} {} {}", mark(part), now[part].0, bytes(now[part].1));
    large_parts(history).map(entry).collect()
}

/// `rows` lines for the whole run, and one for its axis.
pub(super) fn draw(history: &[Memory], width: usize, rows: usize) -> Vec<String> {
    let columns = width.saturating_sub(AXIS_WIDTH).max(1);
    let end = history.last().map_or(0, |memory| memory.time_ns);
    let shown = (1..=columns).map(|column| {
        let time = (u128::from(end) * column as u128 / columns as u128) as u64;
        history[..history.partition_point(|memory| memory.time_ns <= time)].last()
    });
    let shown: Vec<Option<&Memory>> = shown.collect();
    let top = shown.iter().flatten().map(|memory| memory.rss_bytes).max().unwrap_or(0);
    let line = |row: usize| {
        let level = (top as f64 * (row as f64 + 0.5) / rows as f64) as u64;
        let cells = shown
            .iter()
            .map(|memory| memory.and_then(|it| part_at(it, level)).map_or(" ".into(), mark));
        let label = if row + 1 == rows { bytes(top) } else { String::new() };
        format!("{label:>8} │{}", String::from_iter(cells))
    };
    let axis = format!("{:>8} └{:─>columns$}", 0, format!(" {}", duration(end)));
    (0..rows).rev().map(line).chain([axis]).collect()
}

/// The part at height `level` bytes of the stacked chart.
fn part_at(memory: &Memory, level: u64) -> Option<usize> {
    let mut below = 0u64;
    memory.parts.named().iter().position(|(_, part)| {
        below = below.saturating_add(*part);
        below > level
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_are_stacked_over_time() {
        let at = |time_ns, live, pinned| {
            let mut memory = Memory { time_ns, rss_bytes: live + pinned, ..Memory::default() };
            (memory.parts.live, memory.parts.pinned) = (live, pinned);
            memory
        };
        let lines = draw(&[at(200, 200, 0), at(800, 100, 200)], AXIS_WIDTH + 8, 3);
        let lines = Vec::from_iter(lines.iter().map(|line| console::strip_ansi_codes(line)));
        let expected = [
            "   300 B │       ▓",
            "         │ ██████▓",
            "         │ ███████",
            "       0 └─ 800 ns",
        ];
        assert_eq!(lines, expected);
    }
}
