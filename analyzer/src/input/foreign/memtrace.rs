//! The output of Jansson's Valgrind tool: `>>> OP ADDRESS SIZE`, in decimal.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use tracemalloc_trace::{Event, Op};

use super::Format;
use super::fields::Fields;
use super::spool::Spool;

#[derive(Default)]
pub struct Memtrace {
    /// The size of each live block, by address.
    blocks: BTreeMap<u64, u64>,
}

/// Reads `OP ADDRESS SIZE`, which ends a line of this format and of ops files.
pub fn parse_operation(mut fields: Fields) -> Result<Event> {
    let op = match fields.word() {
        b"N" => Op::Malloc,
        b"F" => Op::Free,
        b"L" => Op::Load,
        b"S" => Op::Store,
        b"M" => Op::Modify,
        b"U" | b"unlock" => Op::Unlock,
        b"lock" => Op::Lock,
        _ => bail!("the operation must be N, F, L, S, M or U"),
    };
    let (address, size) = (fields.decimal("address")?, fields.decimal("size")?);
    fields.end()?;
    // The letter L serves twice. A load is never of no bytes.
    Ok(Event::new(if op == Op::Load && size == 0 { Op::Lock } else { op }, address, size))
}

/// `==PID== text` or `--PID-- text`.
fn is_from_valgrind(line: &[u8]) -> bool {
    matches!(line, [b'=', b'=', b'0'..=b'9', ..] | [b'-', b'-', b'0'..=b'9', ..])
}

impl Format for Memtrace {
    fn recognise(first_lines: &[&[u8]]) -> Option<Memtrace> {
        let mut operations = first_lines.iter().filter_map(|line| line.strip_prefix(b">>>"));
        operations.any(|rest| parse_operation(Fields(rest)).is_ok()).then(Memtrace::default)
    }

    fn name(&self) -> &'static str {
        "memtrace"
    }

    fn read_line(&mut self, line: &[u8], spool: &mut Spool) -> Result<()> {
        let event = match line.strip_prefix(b">>>") {
            Some(rest) => parse_operation(Fields(rest))?,
            None if is_from_valgrind(line) => return Ok(()),
            None => bail!("it must start with `>>>`; drop a program's output with `grep '^>>>'`"),
        };
        let Event { address, size, .. } = event;
        match event.op {
            Op::Malloc => {
                self.blocks.extend(event.acquired().map(|address| (address, size)));
                spool.event(event)
            }
            Op::Free => {
                self.blocks.remove(&address);
                spool.free(address, 0)
            }
            _ => match self.blocks.range(..=address).next_back() {
                Some((&start, &len)) if address - start < len.max(1) => {
                    spool.event(Event { address: start, ..event })
                }
                // The stack, static data or freed memory.
                _ => Ok(()),
            },
        }
    }

    fn trusts_unended(&self, _line: &[u8]) -> bool {
        true
    }

    fn finish(&mut self, spool: &mut Spool) {
        spool.meta.has.addresses = true;
    }
}
