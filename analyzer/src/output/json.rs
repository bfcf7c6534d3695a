//! The envelope of every `--json` output.

use std::io::{self, Write};

use serde::Serialize;

pub const SCHEMA: u32 = 1;

/// Writes the fields of `body`, a struct or a map, after `"schema"`.
pub fn write(out: &mut dyn Write, body: &impl Serialize) -> io::Result<()> {
    #[derive(Serialize)]
    struct Envelope<'a, T> {
        schema: u32,
        #[serde(flatten)]
        body: &'a T,
    }
    serde_json::to_writer_pretty(&mut *out, &Envelope { schema: SCHEMA, body })?;
    writeln!(out)
}

/// Streams a JSON object with `schema`, `complete` and one array, for arrays too long to hold in
/// memory. Each row takes one line.
pub struct JsonRows<'a> {
    out: &'a mut dyn Write,
    line: Vec<u8>,
}

impl<'a> JsonRows<'a> {
    pub fn start(out: &'a mut dyn Write, complete: bool, key: &str) -> io::Result<JsonRows<'a>> {
        write!(out, "{{\n  \"schema\": {SCHEMA},\n  \"complete\": {complete},\n  \"{key}\": [")?;
        Ok(JsonRows { out, line: Vec::new() })
    }

    pub fn push(&mut self, row: &impl Serialize) -> io::Result<()> {
        let separator = if self.line.is_empty() { "\n    " } else { ",\n    " };
        self.line.clear();
        self.line.extend(separator.as_bytes());
        serde_json::to_writer(&mut self.line, row)?;
        self.out.write_all(&self.line)
    }

    pub fn finish(self) -> io::Result<()> {
        writeln!(self.out, "\n  ]\n}}")
    }
}
