//! What `heaptrack --raw` writes: real addresses, and stacks that are yet to be named.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::rc::Rc;

use anyhow::Result;
use tracemalloc_trace::{Event, Op};

use super::{Fields, Shared, Spool, lossy, stack, unknown_line};
use crate::input::Location;

#[derive(Default)]
pub struct Raw {
    executable: Option<Rc<Path>>,
    /// By runtime address.
    segments: BTreeMap<u64, Segment>,
}

struct Segment {
    len: u64,
    bias: u64,
    path: Rc<Path>,
}

fn path(bytes: &[u8]) -> Rc<Path> {
    Path::new(OsStr::from_bytes(bytes)).into()
}

impl Raw {
    pub fn read(
        &mut self,
        letter: u8,
        mut fields: Fields,
        shared: &Shared,
        spool: &mut Spool,
    ) -> Result<()> {
        match letter {
            b'+' => {
                let (size, stack) = (fields.hex("size")?, stack(&mut fields, spool)?);
                let event = Event::new(Op::Malloc, fields.hex("address")?, size);
                spool.event(Event { stack, time: shared.time, ..event })?;
            }
            b'-' => spool.free(fields.hex("address")?, shared.time)?,
            b't' => {
                let address = shared.return_address(fields.hex("code address")?);
                let (location, caller) = (self.locate(address, spool), stack(&mut fields, spool)?);
                spool.meta.stacks.push(caller, location);
            }
            b'x' => {
                let name = shared.string(&mut fields, |fields| std::mem::take(&mut fields.0))?;
                self.executable = Some(path(name.trim_ascii()));
                spool.meta.process.executable = lossy(name.trim_ascii());
            }
            b'm' => self.read_module(&mut fields, shared)?,
            _ => return unknown_line(),
        }
        fields.end()
    }

    /// `m PATH BIAS (START LENGTH)...`, where path `x` is the executable and `-` starts a new list.
    fn read_module(&mut self, fields: &mut Fields, shared: &Shared) -> Result<()> {
        let path = match (shared.string(fields, Fields::word)?, &self.executable) {
            (b"-", _) => {
                self.segments.clear();
                return Ok(());
            }
            (b"x", Some(executable)) => executable.clone(),
            (name, _) => path(name),
        };
        let bias = fields.hex("load address")?;
        while !fields.is_empty() {
            let (start, len) = (fields.hex("segment's start")?, fields.hex("segment's length")?);
            self.segments
                .insert(bias.wrapping_add(start), Segment { len, bias, path: path.clone() });
        }
        Ok(())
    }

    fn locate(&self, return_address: u64, spool: &mut Spool) -> Location {
        match self.segments.range(..return_address).next_back() {
            Some((start, segment)) if return_address - start <= segment.len => Location {
                module: spool.module_with_symbols(&segment.path),
                address: return_address.wrapping_sub(segment.bias),
            },
            _ => Location { module: 0, address: return_address },
        }
    }
}
