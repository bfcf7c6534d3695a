//! Bars for a table's last column.

const WIDTH: usize = 30;
const EIGHTHS: [&str; 8] = ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"];

/// A bar whose length is `value`'s share of `largest`. Only a value of 0 gives an empty bar.
pub fn bar(value: u64, largest: u64) -> String {
    let eighths =
        (u128::from(value) * WIDTH as u128 * 8).div_ceil(largest.max(value).max(1).into());
    "█".repeat(eighths as usize / 8) + EIGHTHS[eighths as usize % 8]
}

/// `part` as a percentage of `whole`. A tiny share reads `<0.1%`, and not `0.0%`.
pub fn share(part: u64, whole: u64) -> String {
    match part as f64 / whole.max(1) as f64 {
        fraction if part > 0 && fraction < 0.0005 => "<0.1%".into(),
        fraction => super::percent(fraction),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_smallest_value_still_shows() {
        assert_eq!([0, 1, 50_000].map(|value| bar(value, 1_000_000)), ["", "▏", "█▌"]);
        assert_eq!(bar(u64::MAX, u64::MAX).chars().count(), WIDTH);
        assert_eq!([0, 1, 5000].map(|part| share(part, 10_000)), ["0.0%", "<0.1%", "50.0%"]);
    }
}
