//! Reads the process's memory, without making any page resident.
//!
//! It uses `/proc/PID/mem`. `process_vm_readv` pins pages, and so would give a forked child its own
//! copy of each.

use crate::PAGE;
use crate::list::{Run, first_in};
use crate::proc::{Files, read_words};

pub(crate) type Page = [u64; PAGE as usize / 8];

/// Keeps the last page that it has read, so it must not live long.
pub(crate) struct Memory<'a> {
    pub files: &'a Files,
    pub resident: &'a [Run],
    address: Option<u64>,
    page: Page,
}

impl<'a> Memory<'a> {
    pub fn new(files: &'a Files, resident: &'a [Run]) -> Self {
        Memory { files, resident, address: None, page: [0; PAGE as usize / 8] }
    }

    /// The page that holds `address`, if it is anonymous and resident.
    pub fn page(&mut self, address: u64) -> Option<&Page> {
        let start = address / PAGE * PAGE;
        if self.address == Some(start) {
            return Some(&self.page);
        }
        first_in(self.resident, start).filter(|&first| first == start)?;
        self.present_page(start)
    }

    /// The caller knows that the page at `start` is mapped in RAM.
    pub fn present_page(&mut self, start: u64) -> Option<&Page> {
        self.address = read_words(self.files.memory, &mut self.page, start).ok().map(|()| start);
        self.address.map(|_| &self.page)
    }

    pub fn word(&mut self, address: u64) -> Option<u64> {
        let page = self.page(address).filter(|_| address.is_multiple_of(8))?;
        Some(page[(address % PAGE / 8) as usize])
    }

    /// The word at `offset` in a struct whose address may be wild.
    pub fn field(&mut self, address: u64, offset: usize) -> Option<u64> {
        self.word(address.checked_add(offset as u64)?)
    }
}

pub(crate) fn is_blank(page: &Page) -> bool {
    page.iter().all(|&word| word == 0)
}
