//! How long to rest between trims.

use std::time::Duration;

/// A trim locks each arena in turn. Resting this many times as long keeps that to 2% of the time.
const REST: u32 = 50;
/// After a trim that gave nothing back: 0.2%, but at most [`MAX_IDLE_PERIODS`] periods.
const REST_AFTER_NO_GAIN: u32 = 500;
const MAX_IDLE_PERIODS: u32 = 60;

const SHORTEST_PERIOD: Duration = Duration::from_millis(1);
const LONGEST_PERIOD: Duration = Duration::from_secs(365 * 24 * 3600);

pub fn rest(period: Duration, took: Duration, gained: bool) -> Duration {
    let longer = (took * REST_AFTER_NO_GAIN).min(period * MAX_IDLE_PERIODS);
    period.max(took * REST).max(if gained { Duration::ZERO } else { longer })
}

/// Whether the rest after so long a trim depends on its gain, which is not free to measure.
pub fn gain_matters(period: Duration, took: Duration) -> bool {
    rest(period, took, false) > rest(period, took, true)
}

/// Reads `500ms`, `1.5s`, `5min`, `1h` or plain seconds.
pub fn parse_period(text: &str) -> Option<Duration> {
    let text = text.trim();
    let number = text.trim_end_matches(char::is_alphabetic);
    let unit = match &text[number.len()..] {
        "ns" => 1e-9,
        "us" | "µs" => 1e-6,
        "ms" => 1e-3,
        "" | "s" => 1.0,
        "m" | "min" => 60.0,
        "h" => 3600.0,
        _ => return None,
    };
    let period = Duration::try_from_secs_f64(number.trim().parse::<f64>().ok()? * unit).ok()?;
    Some(if period.is_zero() { period } else { period.clamp(SHORTEST_PERIOD, LONGEST_PERIOD) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_trim_rests_longer_and_a_useless_one_longer_still() {
        let rest_ms = |took_ms, gained| {
            rest(Duration::from_secs(1), Duration::from_millis(took_ms), gained).as_millis()
        };
        assert_eq!([rest_ms(1, true), rest_ms(1, false)], [1_000, 1_000]);
        assert_eq!([rest_ms(100, true), rest_ms(100, false)], [5_000, 50_000]);
        assert_eq!([rest_ms(500, false), rest_ms(2_000, false)], [60_000, 100_000]);
    }

    #[test]
    fn periods_are_times() {
        let millis = |text| parse_period(text).map(|period| period.as_millis());
        assert_eq!(
            ["250ms", " 1.5 s", "2", "1min", "0"].map(millis),
            [250, 1500, 2000, 60_000, 0].map(Some)
        );
        assert_eq!(["64M", "-1s", "soon", "nan", "1e99"].map(millis), [None; 5]);
    }
}
