//! The logs of glibc's `mtrace()`: `@ CALLER SIGN ADDRESS [SIZE]`, in hexadecimal.
//!
//! The sign is `+` for an allocation, `-` for a free, `<` and then `>` for the two blocks of a
//! realloc, and `!` for a realloc that failed. The caller is `FILE:(SYMBOL+OFFSET)[ADDRESS]`.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use foldhash::HashMap;
use object::{Object, ObjectSegment, ReadCache};
use tracemalloc_trace::{Event, Op, STACK_ROOT, STACK_TRUNCATED};

use super::Format;
use super::fields::Fields;
use super::spool::Spool;
use crate::input::lossy;
use crate::input::{Location, SourceFrame};

#[derive(Default)]
pub struct Mtrace {
    /// The one-frame stack of each caller.
    stacks: HashMap<Vec<u8>, u32>,
    /// By module: the ELF address of its first byte, if the file is at hand.
    bases: HashMap<u16, Option<u64>>,
    /// The block of a `<` line that waits for its `>`.
    resized: Option<u64>,
}

struct Call<'a> {
    caller: &'a [u8],
    sign: u8,
    address: u64,
    size: u64,
}

fn parse(line: &[u8]) -> Result<Call<'_>> {
    let mut fields = Fields(line.strip_prefix(b"@").unwrap_or(line));
    // A file's name may hold spaces, so the caller ends at its bracket.
    let caller = match (line[0], memchr::memrchr(b']', fields.0)) {
        (b'@', Some(bracket)) => fields.0.split_off(..=bracket).unwrap_or_default().trim_ascii(),
        (b'@', None) => fields.word(),
        _ => b"",
    };
    let &[sign @ (b'+' | b'-' | b'<' | b'>' | b'!')] = fields.word() else {
        bail!("a call must have one of + - < > ! before its address; correct or remove the line");
    };
    let address = match fields.rest().strip_prefix(b"(nil)") {
        Some(rest) => {
            fields.0 = rest;
            0
        }
        None => fields.hex("address")?,
    };
    let size = if matches!(sign, b'-' | b'<') { 0 } else { fields.hex("size")? };
    fields.end().map(|()| Call { caller, sign, address, size })
}

fn is_start_or_end(line: &[u8]) -> bool {
    matches!(line.strip_prefix(b"=").map(<[u8]>::trim_ascii), Some(b"Start" | b"End"))
}

fn split_at_last(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    memchr::memrchr(separator, text).map(|at| (&text[..at], &text[at + 1..]))
}

/// The file, the symbol and the address. The first two may be empty.
fn split_caller(caller: &[u8]) -> Option<(&[u8], &[u8], u64)> {
    let (place, address) = split_at_last(caller.strip_suffix(b"]")?, b'[')?;
    let (file, symbol) = split_at_last(place, b':').unwrap_or((b"", place));
    let symbol = symbol.split(|byte| b"(+-".contains(byte)).nth(1).unwrap_or_default();
    Some((file, symbol, Fields(address).hex("caller").ok()?))
}

/// A relative path is from where the program ran, which is most likely where its log is.
fn find_module(file: &[u8], log: &Path) -> PathBuf {
    let file = Path::new(OsStr::from_bytes(file));
    let beside = log.parent().unwrap_or(log).join(file);
    if beside.is_file() { beside } else { file.into() }
}

/// 0 unless the file is an executable with a fixed address.
fn first_address(path: &Path) -> Option<u64> {
    let file = ReadCache::new(path.is_file().then(|| File::open(path).ok())??);
    object::File::parse(&file).ok()?.segments().map(|segment| segment.address()).min()
}

impl Mtrace {
    fn stack(&mut self, caller: &[u8], spool: &mut Spool) -> u32 {
        if let Some(&stack) = self.stacks.get(caller) {
            return stack;
        }
        let Some((file, symbol, address)) = split_caller(caller) else { return STACK_ROOT };
        let path = find_module(file, &spool.path);
        let module = if file.is_empty() { 0 } else { spool.module_with_symbols(&path) };
        let base = *self.bases.entry(module).or_insert_with(|| first_address(&path));
        // Newer glibc logs an offset in the module. Older glibc logs the runtime address, which
        // the file can explain only if it was loaded at a fixed address.
        let in_file = base.filter(|_| address >> 32 == 0);
        let address = in_file.filter(|&base| address < base).unwrap_or(0).saturating_add(address);
        let location = Location { module, address };
        spool.meta.stacks.setting.has_runtime_addresses |= address >> 32 != 0;
        if in_file.is_none() && !symbol.is_empty() {
            let function = Some(lossy(symbol));
            let frame = SourceFrame { function, ..SourceFrame::default() };
            spool.meta.stacks.names.insert(location, vec![frame]);
        }
        let stack = spool.meta.stacks.push(STACK_TRUNCATED, location);
        self.stacks.insert(caller.into(), stack);
        stack
    }
}

impl Format for Mtrace {
    fn recognise(first_lines: &[&[u8]]) -> Option<Mtrace> {
        let is_ours = |line: &[u8]| {
            is_start_or_end(line)
                || memchr::memmem::find(line, b"0x").is_some() && parse(line).is_ok()
        };
        first_lines.iter().take(8).any(|line| is_ours(line)).then(Mtrace::default)
    }

    fn name(&self) -> &'static str {
        "mtrace"
    }

    fn read_line(&mut self, line: &[u8], spool: &mut Spool) -> Result<()> {
        if is_start_or_end(line) {
            return Ok(());
        }
        let Call { caller, sign, address, size } = parse(line)?;
        let (op, old_address, address) = match (sign, self.resized.take()) {
            (b'>', Some(old)) => (Op::Realloc, old, address),
            (b'>', None) | (_, Some(_)) => bail!(
                "a realloc is a `<` line and then a `>` line; did two processes write to this log?"
            ),
            (b'<', _) => {
                self.resized = Some(address);
                return Ok(());
            }
            (b'-', _) => return spool.free(address, 0),
            (b'!', _) => (Op::Realloc, address, 0),
            _ => (Op::Malloc, 0, address),
        };
        let stack = self.stack(caller, spool);
        spool.event(Event { old_address, stack, ..Event::new(op, address, size) })
    }

    fn trusts_unended(&self, line: &[u8]) -> bool {
        is_start_or_end(line)
    }

    fn finish(&mut self, spool: &mut Spool) {
        spool.meta.has.addresses = true;
        if self.resized.is_some() {
            spool.cut("the file ends inside a realloc");
        }
    }
}
