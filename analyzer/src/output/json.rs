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
