//! Reads an image word by word, with few system calls.

use super::{ADDRESS_LIMIT, Image, PAGE};

/// Small enough to stay in the processor's cache.
const LARGEST_WINDOW: usize = 256 << 10;

/// Keeps a copy of the pages around the last read, and copies more while reads move upwards.
pub(crate) struct Reader<'a> {
    pub image: &'a dyn Image,
    start: u64,
    len: usize,
    window: Vec<u8>,
}

impl<'a> Reader<'a> {
    pub fn new(image: &'a dyn Image) -> Reader<'a> {
        Reader { image, start: ADDRESS_LIMIT, len: 0, window: Vec::new() }
    }

    #[inline]
    pub fn word(&mut self, address: u64) -> Option<u64> {
        self.array(address).map(u64::from_le_bytes)
    }

    pub fn half_word(&mut self, address: u64) -> Option<u32> {
        self.array(address).map(u32::from_le_bytes)
    }

    /// The bytes must lie within one page, unless the next was read with it.
    #[inline]
    pub fn array<const N: usize>(&mut self, address: u64) -> Option<[u8; N]> {
        self.rest_of_window(address).first_chunk().copied()
    }

    /// The text before the next NUL, if there is no more than `limit` of it.
    pub fn string(&mut self, address: u64, limit: usize) -> Option<Vec<u8>> {
        let bytes = (address..ADDRESS_LIMIT).take(limit + 1).map(|at| self.array(at));
        let text: Option<Vec<u8>> =
            bytes.take_while(|&byte| byte != Some([0])).map(|byte| Some(byte?[0])).collect();
        text.filter(|text| text.len() <= limit)
    }

    /// Empty if `address` cannot be read.
    #[inline]
    pub fn rest_of_window(&mut self, address: u64) -> &[u8] {
        if address.wrapping_sub(self.start) >= self.len as u64 {
            self.move_to(address);
        }
        let offset = address.wrapping_sub(self.start) as usize;
        self.window.get(offset..self.len).unwrap_or_default()
    }

    #[cold]
    fn move_to(&mut self, address: u64) {
        let start = address / PAGE * PAGE;
        if address >= ADDRESS_LIMIT || (start, self.len) == (self.start, 0) {
            return;
        }
        let goes_on = start.wrapping_sub(self.start + self.len as u64) <= PAGE;
        let wanted = if goes_on { 2 * self.len } else { 0 }.clamp(PAGE as usize, LARGEST_WINDOW);
        self.window.resize(self.window.len().max(wanted), 0);
        (self.start, self.len) = (start, self.image.read(start, &mut self.window[..wanted]));
    }
}
