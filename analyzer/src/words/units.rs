//! Numbers as people read them.

/// Three significant digits in binary units: `512 B`, `1.50 KiB`, `121 MiB`.
pub fn bytes(bytes: u64) -> String {
    if bytes < 1024 {
        return format!("{bytes} B");
    }
    let power = bytes.ilog2() / 10;
    let unit = ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power as usize - 1];
    format!("{} {unit}", three_digits(bytes as f64 / (1u64 << (10 * power)) as f64))
}

/// Three significant digits: `999 ns`, `1.50 ms`, `90.0 s`.
pub fn duration(nanos: u64) -> String {
    let scaled =
        |unit_nanos: f64, unit| format!("{} {unit}", three_digits(nanos as f64 / unit_nanos));
    match nanos {
        ..1_000 => format!("{nanos} ns"),
        1_000..999_500 => scaled(1e3, "µs"),
        999_500..999_500_000 => scaled(1e6, "ms"),
        _ => scaled(1e9, "s"),
    }
}

/// Reads `90s`, `1.5 ms`, `20us`, `5ns`, `2m`, `1h`, or plain seconds, as nanoseconds.
pub fn parse_time(text: &str) -> Option<u64> {
    let (number, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let unit = match unit.trim() {
        "ns" => 1.0,
        "us" | "µs" => 1e3,
        "ms" => 1e6,
        "" | "s" => 1e9,
        "m" | "min" => 60e9,
        "h" => 3600e9,
        _ => return None,
    };
    Some((number.parse::<f64>().ok()? * unit).round() as u64)
}

fn three_digits(value: f64) -> String {
    let decimals = usize::from(value < 99.95) + usize::from(value < 9.995);
    format!("{value:.decimals$}")
}

/// With thousands separators.
pub fn count(count: u64) -> String {
    let mut text = count.to_string();
    for at in (1..=(text.len() - 1) / 3).map(|group| text.len() - 3 * group).collect::<Vec<_>>() {
        text.insert(at, ',');
    }
    text
}

/// `1 site`, `2 sites`.
pub fn counted(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", count(number), if number == 1 { "" } else { "s" })
}

/// 0.07 is `7.0%`.
pub fn percent(fraction: f64) -> String {
    match fraction * 100.0 {
        percent if percent >= 99.95 => format!("{}%", count(percent.round() as u64)),
        percent => format!("{percent:.1}%"),
    }
}

/// A value that the input cannot give reads `unknown`, never 0.
pub fn or_unknown<T>(value: Option<T>, show: impl FnOnce(T) -> String) -> String {
    value.map_or_else(|| "unknown".into(), show)
}

/// An estimate and its error, as in "5 MiB ± 1 MiB". An exact figure has an error of 0.
pub(crate) fn within(amount: u64, error: u64, words: fn(u64) -> String) -> String {
    match error {
        0 => words(amount),
        _ => format!("{} ± {}", words(amount), words(error)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_keep_three_digits() {
        assert_eq!(
            [1023, 1536, 10239, u64::MAX].map(bytes),
            ["1023 B", "1.50 KiB", "10.0 KiB", "16.0 EiB"]
        );
        assert_eq!([999, 999_600, 2_500_000_000].map(duration), ["999 ns", "1.00 ms", "2.50 s"]);
        assert_eq!([0, 999, 1_234_567].map(count), ["0", "999", "1,234,567"]);
        assert_eq!([0.07, 18.18].map(percent), ["7.0%", "1,818%"]);
    }
}
