//! Looks at the start of a file that may be a pipe, and undoes its compression.

use std::io::{self, Cursor, ErrorKind, Read};

use anyhow::{Result, bail};

/// Enough to see past a Valgrind banner or heaptrack's copy of a command line.
const START_LEN: u64 = 16 << 10;

/// Bytes whose start can be seen before they are read.
///
/// Reading fails with [`ErrorKind::UnexpectedEof`] where compressed data is cut short.
pub struct Stream {
    start: Cursor<Vec<u8>>,
    /// `None` if the cut lies within `start`.
    rest: Option<Box<dyn Read>>,
}

impl Stream {
    pub fn new(mut input: impl Read + 'static) -> Result<Stream> {
        let mut start = Vec::new();
        let rest: Option<Box<dyn Read>> = match (&mut input).take(START_LEN).read_to_end(&mut start)
        {
            Ok(_) => Some(Box::new(input)),
            Err(error) if error.kind() != ErrorKind::UnexpectedEof => return Err(error.into()),
            Err(_) if start.len() > 4 => None,
            Err(_) => bail!("its compressed data is cut short before any event; copy it again"),
        };
        Ok(Stream { start: Cursor::new(start), rest })
    }

    pub fn start(&self) -> &[u8] {
        self.start.get_ref()
    }

    pub fn decompressed(self) -> Result<Stream> {
        let tool = match self.start() {
            [0x1f, 0x8b, ..] => {
                return Stream::new(Decompressed(flate2::read::MultiGzDecoder::new(self)));
            }
            // The second is a skippable frame, with which pzstd starts.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                return Stream::new(Decompressed(zstd::Decoder::new(self)?));
            }
            [0xfd, b'7', b'z', b'X', b'Z', ..] => "xz",
            [b'B', b'Z', b'h', b'1'..=b'9', ..] => "bzip2",
            [b'P', b'K', 3, 4, ..] => "zip",
            _ => return Ok(self),
        };
        bail!("it is compressed with {tool}; unpack it first, or use gzip or zstd")
    }
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match (self.start.read(buffer)?, &mut self.rest) {
            (0, Some(rest)) => rest.read(buffer),
            (0, None) => Err(ErrorKind::UnexpectedEof.into()),
            (len, _) => Ok(len),
        }
    }
}

/// Says what a decoder's error means.
struct Decompressed<R>(R);

impl<R: Read> Read for Decompressed<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| match error.kind() {
            ErrorKind::UnexpectedEof | ErrorKind::Interrupted => error,
            _ => io::Error::other(format!("it does not decompress ({error}); copy it again")),
        })
    }
}
