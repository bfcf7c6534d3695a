//! The lines of lackey's log that matter.

use std::io::{self, Read};
use std::time::Duration;

use tracemalloc_trace::{Op, Record};

#[derive(Debug, PartialEq, Eq)]
pub enum Line {
    /// ` L 04a3e040,8`, or S or M.
    Access(Op, u64, u64),
    /// `--12--   SCHED[2]:  acquired lock (…)`: Valgrind now runs this thread.
    Thread(usize),
    /// The rest are the tracer's: `**12** tm …`.
    Start(u64),
    Enter,
    Leave,
    Record(Record),
}

pub fn parse(line: &[u8]) -> Option<Line> {
    // Most lines are instructions.
    let line = std::str::from_utf8(line.first().filter(|&&first| first != b'I').map(|_| line)?)
        .ok()?
        .trim_end();
    let hex = |text| u64::from_str_radix(text, 16).ok();
    let op = match line.get(..3)? {
        " L " => Op::Load,
        " S " => Op::Store,
        " M " => Op::Modify,
        _ if line.starts_with("--") && line.contains("acquired lock") => {
            return line.split_once("SCHED[")?.1.split_once(']')?.0.parse().ok().map(Line::Thread);
        }
        _ => {
            let mut words = line.strip_prefix("**")?.split_once("** tm ")?.1.split(' ');
            let kind = words.next()?;
            let mut number = || hex(words.next()?);
            return Some(match kind {
                "start" => Line::Start(number()?),
                "enter" => Line::Enter,
                "leave" => Line::Leave,
                "record" => Line::Record(Record {
                    op: number()? as u8,
                    address: number()?,
                    size: number()?,
                    slack: number()? as u32,
                    stack: number()? as u32,
                    thread: number()? as u32,
                    pool: number()? as u16,
                    align_log2: number()? as u8,
                    time: 0,
                }),
                _ => return None,
            });
        }
    };
    let (address, size) = line[3..].split_once(',')?;
    Some(Line::Access(op, hex(address)?, size.parse().ok()?))
}

/// Valgrind writes each line by itself. Waking for every one would cost more than all the rest.
pub struct Patient<R>(pub R);

impl<R: Read> Read for Patient<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.0.read(buffer)?;
        if (1..4096).contains(&len) {
            std::thread::sleep(Duration::from_micros(500));
        }
        Ok(len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_each_kind_of_line() {
        assert_eq!(
            parse(b" M 1ffefff9a8,16\n"),
            Some(Line::Access(Op::Modify, 0x1f_feff_f9a8, 16))
        );
        assert_eq!(
            parse(b"--7--   SCHED[3]:  acquired lock (VG_(client_syscall)[async])\n"),
            Some(Line::Thread(3))
        );
        assert_eq!(parse(b"**7** tm start ff\n"), Some(Line::Start(255)));
        assert_eq!(
            parse(b"**7** tm record 9 a0 0 0 0 0 0 0\n"),
            Some(Line::Record(Record::new(Op::Free, 0xa0, 0)))
        );
        for other in ["I  0401ab70,3\n", "==7== Lackey\n", "**7** tm record 9\n", "\n"] {
            assert_eq!(parse(other.as_bytes()), None);
        }
    }
}
