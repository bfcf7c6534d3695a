//! The one place that decodes text files, however an editor or a shell saved them.

use std::fs::File;
use std::io::{self, Cursor, ErrorKind, Read};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use encoding_rs_io::DecodeReaderBytesBuilder;

const UTF8_MARK: &[u8] = b"\xef\xbb\xbf";

/// A whole small file, such as a budget, with `\n` for every kind of line end.
///
/// The file is UTF-8 or UTF-16, of at most `size_limit` bytes. Errors name it.
pub fn read_to_string(path: &Path, size_limit: u64) -> Result<String> {
    let read = || {
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(size_limit.saturating_add(1)).read_to_end(&mut bytes))
            .map_err(|error| match error.kind() {
                ErrorKind::NotFound => anyhow!("no such file; check its name"),
                ErrorKind::IsADirectory => anyhow!("it is a directory; name a file"),
                _ => error.into(),
            })?;
        if bytes.len() as u64 > size_limit {
            bail!("it is larger than the limit of {size_limit} bytes; is it the right file?");
        }
        to_string(&bytes)
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

fn to_string(bytes: &[u8]) -> Result<String> {
    let mut utf8 = Vec::new();
    decode(bytes)?.read_to_end(&mut utf8)?;
    let valid = utf8.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    let readable = valid.split('\0').next().unwrap_or_default();
    let text = readable.replace("\r\n", "\n").replace('\r', "\n");
    if readable.len() < utf8.len() {
        let line = text.matches('\n').count() + 1;
        bail!("line {line} is neither UTF-8 nor UTF-16 text; save the file as UTF-8");
    }
    Ok(text)
}

/// Turns UTF-16 into UTF-8, and drops a byte-order mark. Any other bytes pass as they are.
pub(super) fn decode<'a>(mut input: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
    let mut start = Vec::new();
    input.by_ref().take(4).read_to_end(&mut start)?;
    // UTF-16 without a mark shows by its zero bytes, since all our files start in ASCII.
    let missing_mark: &[u8] = match start[..] {
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => b"",
        [1..128, 0, 1..128, 0] => b"\xff\xfe",
        [0, 1..128, 0, 1..128] => b"\xfe\xff",
        _ => {
            let start = start.strip_prefix(UTF8_MARK).unwrap_or(&start).to_vec();
            return Ok(Box::new(Cursor::new(start).chain(input)));
        }
    };
    let marked = missing_mark.chain(Cursor::new(start)).chain(input);
    Ok(Box::new(DecodeReaderBytesBuilder::new().strip_bom(true).build(marked)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_reads_the_same() {
        let clean = "limit = 1\n# café\n";
        for end in ["\n", "\r\n", "\r"] {
            for mark in ["", "\u{feff}"] {
                let text = format!("{mark}{}", clean.replace('\n', end));
                let little = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
                let big = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
                for bytes in [little, big, text.into_bytes()] {
                    assert_eq!(to_string(&bytes).unwrap(), clean, "{bytes:?}");
                }
            }
        }
    }

    #[test]
    fn a_code_page_or_binary_data_is_refused_by_line() {
        for bytes in [&b"one\r\ncaf\xe9\r\n"[..], b"one\ntw\0o"] {
            assert!(to_string(bytes).unwrap_err().to_string().starts_with("line 2 "));
        }
    }

    #[test]
    fn an_endless_file_stops_at_the_limit() {
        let error = read_to_string(Path::new("/dev/zero"), 100).unwrap_err();
        assert!(format!("{error:#}").contains("/dev/zero: it is larger than the limit of 100"));
    }
}
