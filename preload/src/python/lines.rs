//! Decodes `co_linetable`. Both formats are runs of instructions, each with a change of line.

/// How far a table has been decoded.
#[derive(Clone, Copy, Default)]
pub struct Position {
    /// The offset in the table.
    byte: usize,
    /// The first instruction of the run that starts there.
    pub instruction: usize,
    /// The line of the previous run, relative to the function's first line.
    line: i64,
}

struct Run {
    bytes: usize,
    instructions: usize,
    /// `None` for instructions that belong to no line.
    line_change: Option<i64>,
}

impl Position {
    /// Moves forward to the run that has `instruction`, and returns its relative line.
    pub fn seek(&mut self, table: &[u8], minor: u32, instruction: usize) -> Option<i64> {
        loop {
            let rest = table.get(self.byte..)?;
            let run = if minor == 10 { pair(rest) } else { location(rest) }?;
            let line = self.line + run.line_change.unwrap_or(0);
            let end = self.instruction + run.instructions;
            if instruction < end {
                return run.line_change.map(|_| line);
            }
            *self = Position { byte: self.byte + run.bytes, instruction: end, line };
        }
    }
}

/// 3.10: the run's length in bytes of code, and a signed change that is -128 for no line.
fn pair(table: &[u8]) -> Option<Run> {
    let &[length, change] = table.first_chunk()?;
    let line_change = Some(change as i8).filter(|&change| change != i8::MIN).map(i64::from);
    Some(Run { bytes: 2, instructions: usize::from(length / 2), line_change })
}

/// From 3.11: a byte `1kkkknnn` for n + 1 instructions, then bytes without the top bit.
fn location(table: &[u8]) -> Option<Run> {
    let (&first, rest) = table.split_first()?;
    let line_change = match first >> 3 & 15 {
        0..=9 => Some(0),
        kind @ 10..=12 => Some(i64::from(kind) - 10),
        13 | 14 => Some(signed_number(rest)),
        _ => None,
    };
    let bytes = 1 + rest.iter().take_while(|&&byte| byte < 128).count();
    Some(Run { bytes, instructions: usize::from(first & 7) + 1, line_change })
}

/// Six bits a byte, lowest first, while bit 6 is set. The lowest bit of all is the sign.
fn signed_number(bytes: &[u8]) -> i64 {
    let mut number = 0;
    for (index, &byte) in bytes.iter().take(6).enumerate() {
        number |= i64::from(byte & 63) << (6 * index);
        if byte & 64 == 0 {
            break;
        }
    }
    if number & 1 == 0 { number >> 1 } else { -(number >> 1) }
}
