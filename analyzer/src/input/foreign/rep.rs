//! The malloc lab's `.rep` files: a header of numbers, then `a ID SIZE`, `r ID SIZE` and `f ID`.

use anyhow::{Result, bail};
use foldhash::HashMap;
use tracemalloc_trace::{Event, Op};

use super::Format;
use super::fields::Fields;
use super::spool::Spool;

#[derive(Default)]
pub struct Rep {
    header: Vec<u64>,
    requests: u64,
    /// The pointer that each id holds. It is NULL after a realloc to size 0.
    pointers: HashMap<u64, u64>,
}

enum Request {
    Allocate { id: u64, size: u64 },
    Resize { id: u64, size: u64 },
    Free { id: u64 },
    FreeNull,
}

fn parse(line: &[u8]) -> Result<Request> {
    let mut fields = Fields(line);
    let request = match fields.word() {
        b"a" => Request::Allocate { id: fields.decimal("id")?, size: fields.decimal("size")? },
        b"r" => Request::Resize { id: fields.decimal("id")?, size: fields.decimal("size")? },
        b"f" if fields.rest() == b"-1" => return Ok(Request::FreeNull),
        b"f" => Request::Free { id: fields.decimal("id")? },
        _ => bail!("a request must be `a ID SIZE`, `r ID SIZE` or `f ID`"),
    };
    fields.end().map(|()| request)
}

impl Rep {
    fn declared_requests(&self) -> Option<u64> {
        match self.header[..] {
            [_, _, requests, _] | [_, requests] => Some(requests),
            _ => None,
        }
    }

    fn read_header(&mut self, line: &[u8]) -> Result<()> {
        let mut fields = Fields(line);
        while !fields.is_empty() {
            if self.header.len() == 4 {
                bail!("the header must have two or four numbers, and this is a fifth");
            }
            self.header.push(fields.decimal("header's field")?);
        }
        Ok(())
    }

    fn apply(&mut self, request: Request, spool: &mut Spool) -> Result<()> {
        match request {
            // If the id holds a block, that block leaks, as it does in the lab's driver.
            Request::Allocate { id, size } => {
                let address = spool.new_identity();
                self.pointers.insert(id, address);
                spool.event(Event::new(Op::Malloc, address, size))
            }
            Request::Resize { id, size } => {
                let pointer = self.pointers.entry(id).or_default();
                let address = if size == 0 && *pointer != 0 { 0 } else { spool.new_identity() };
                let old_address = std::mem::replace(pointer, address);
                spool.event(Event { old_address, ..Event::new(Op::Realloc, address, size) })
            }
            Request::Free { id } => {
                let address = self.pointers.remove(&id).unwrap_or_else(|| spool.new_identity());
                spool.free(address, 0)
            }
            Request::FreeNull => Ok(()),
        }
    }
}

impl Format for Rep {
    fn recognise(first_lines: &[&[u8]]) -> Option<Rep> {
        let mut alone = Rep::default();
        let only_a_header = first_lines.iter().all(|line| alone.read_header(line).is_ok())
            && matches!(alone.header[..], [_, _, 0, _]);
        let has_requests = first_lines.iter().take(8).any(|line| parse(line).is_ok());
        (only_a_header || has_requests).then(Rep::default)
    }

    fn name(&self) -> &'static str {
        "malloc-lab"
    }

    fn read_line(&mut self, line: &[u8], spool: &mut Spool) -> Result<()> {
        if self.requests == 0 && line[0].is_ascii_digit() {
            return self.read_header(line);
        }
        let request = parse(line)?;
        if self.declared_requests().is_none() {
            bail!(
                "a header of two or four numbers must come first, and this file's has {}",
                self.header.len()
            );
        }
        self.apply(request, spool)?;
        self.requests += 1;
        Ok(())
    }

    fn trusts_unended(&self, _line: &[u8]) -> bool {
        self.declared_requests().is_none_or(|declared| self.requests + 1 >= declared)
    }

    fn finish(&mut self, spool: &mut Spool) {
        let (found, declared) = (self.requests, self.declared_requests().unwrap_or(0));
        if found < declared {
            spool.cut(format!("the file ends after {found} of its {declared} requests"));
        } else if found > declared {
            let warning = format!("the header says {declared} requests, but all {found} were read");
            spool.meta.warnings.push(warning);
        }
    }
}
