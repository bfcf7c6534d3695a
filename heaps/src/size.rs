//! Sizes as people write them.

use core::fmt;

/// The first letter of each unit, from 1024¹ up.
const UNITS: &[u8] = b"kmgt";

/// Digits of a fraction past this many are worth less than a byte even in the largest unit.
const FRACTION_DIGITS: usize = 20;

/// Why [`parse_size`] refused a text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SizeError {
    /// Not a number with an optional unit.
    Malformed,
    /// A fraction with no unit, such as `1.5`.
    FractionOfByte,
    /// 2⁶⁴ bytes or more.
    TooLarge,
}

impl fmt::Display for SizeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Malformed => "expected a size such as 4096, 64K, 64MiB or 1.5G",
            Self::FractionOfByte => "a fraction needs a unit, as in 1.5M",
            Self::TooLarge => "the size does not fit in 64 bits",
        })
    }
}

impl core::error::Error for SizeError {}

/// Parses a number of bytes. `K`, `KB` and `KiB` all mean 1024, in any case, and so on for `M`,
/// `G` and `T`. A fraction is rounded down to whole bytes.
///
/// ```
/// # use tracemalloc_heaps::parse_size;
/// assert_eq!(parse_size("4096"), Ok(4096));
/// assert_eq!(parse_size("64 MiB"), Ok(64 << 20));
/// assert_eq!(parse_size("1.5g"), Ok(3 << 29));
/// ```
pub fn parse_size(text: &str) -> Result<u64, SizeError> {
    let text = text.trim();
    let digits = text.bytes().take_while(|byte| byte.is_ascii_digit() || *byte == b'.').count();
    let (number, unit) = text.split_at(digits);
    let shift = unit_shift(unit.trim_start().as_bytes()).ok_or(SizeError::Malformed)?;
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    if whole.len() + fraction.len() == 0 || fraction.contains('.') {
        return Err(SizeError::Malformed);
    }
    if shift == 0 && fraction.bytes().any(|digit| digit != b'0') {
        return Err(SizeError::FractionOfByte);
    }
    let fraction = &fraction[..fraction.len().min(FRACTION_DIGITS)];
    let part = (decimal(fraction)? << shift) / 10u128.pow(fraction.len() as u32);
    let whole = decimal(whole)?.checked_mul(1 << shift).ok_or(SizeError::TooLarge)?;
    u64::try_from(whole + part).map_err(|_| SizeError::TooLarge)
}

fn decimal(digits: &str) -> Result<u128, SizeError> {
    digits
        .bytes()
        .try_fold(0u128, |value, digit| value.checked_mul(10)?.checked_add((digit - b'0').into()))
        .ok_or(SizeError::TooLarge)
}

fn unit_shift(unit: &[u8]) -> Option<usize> {
    let means_bytes = |text: &[u8]| text.is_empty() || text.eq_ignore_ascii_case(b"b");
    if means_bytes(unit) {
        return Some(0);
    }
    let (letter, rest) = unit.split_first()?;
    let power = UNITS.iter().position(|unit| unit.eq_ignore_ascii_case(letter))? + 1;
    let binary = rest.eq_ignore_ascii_case(b"ib") || rest.eq_ignore_ascii_case(b"i");
    (binary || means_bytes(rest)).then_some(10 * power)
}
