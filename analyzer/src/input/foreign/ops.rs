//! Jansson's ops files: `HANDLE OP ADDRESS SIZE`, in decimal.
//!
//! In a file with inferred locks, `L 0 0` locks, `U 0 0` unlocks, and every address may be 0.

use anyhow::Result;
use foldhash::{HashMap, HashSet};
use tracemalloc_trace::{Event, Op};

use super::Format;
use super::fields::Fields;
use super::memtrace::parse_operation;
use super::spool::Spool;

#[derive(Default)]
pub struct Ops {
    /// The address of each live handle's block.
    blocks: HashMap<u64, u64>,
    live_addresses: HashSet<u64>,
    /// Whether some block has had no address of its own, so that the others' mean little.
    addresses_are_dummies: bool,
}

fn parse(line: &[u8]) -> Result<(u64, Event)> {
    let mut fields = Fields(line);
    Ok((fields.decimal("handle")?, parse_operation(fields)?))
}

impl Format for Ops {
    fn recognise(first_lines: &[&[u8]]) -> Option<Ops> {
        first_lines.iter().take(8).any(|line| parse(line).is_ok()).then(Ops::default)
    }

    fn name(&self) -> &'static str {
        "ops"
    }

    fn read_line(&mut self, line: &[u8], spool: &mut Spool) -> Result<()> {
        let (handle, mut event) = parse(line)?;
        match event.op {
            Op::Malloc => {
                if event.address == 0 || !self.live_addresses.insert(event.address) {
                    self.addresses_are_dummies = true;
                    event.address = spool.new_identity();
                }
                self.blocks.insert(handle, event.address);
                spool.event(event)
            }
            Op::Free => {
                let address = self.blocks.remove(&handle).unwrap_or_else(|| spool.new_identity());
                self.live_addresses.remove(&address);
                spool.free(address, 0)
            }
            _ => match self.blocks.get(&handle) {
                Some(&address) => spool.event(Event { address, ..event }),
                None => Ok(()),
            },
        }
    }

    fn trusts_unended(&self, _line: &[u8]) -> bool {
        true
    }

    fn finish(&mut self, spool: &mut Spool) {
        spool.meta.has.addresses = !self.addresses_are_dummies;
    }
}
