//! A thread's recent stacks, each with the words that its walk read.
//!
//! Those words can be compared all at once, where a walk has to wait for each before it can find
//! the next. Stacks that start from the same registers, such as two callers of `operator new`, are
//! told apart by the first word that differs: it selects the next entry to try.

use crate::Host;
use crate::processor::Registers;
use crate::stack::Check;
use crate::storage::{Pages, scatter};
use crate::trail::Evidence;

/// How many entries are tried before walking.
const TRIES: usize = 3;
/// A thread that walks fewer times than this gets no memo.
const WALKS_BEFORE_FIRST_PAGE: u32 = 16;
const MAX_BYTES: usize = 256 << 10;
/// One entry for this many bytes; the rest of them hold checks.
const BYTES_PER_ENTRY: usize = 256;

/// An entry's checks fill whole groups, so that the loop over them has no remainder.
type Group = [Check; 4];

#[derive(Clone, Copy, Default)]
struct Entry {
    ip: usize,
    /// 0 in an empty entry. One more than the register if the stack depends on `bp`.
    sp: usize,
    bp: usize,
    id: u32,
    /// The entry's groups, which lie within the pages.
    start: u16,
    len: u16,
}

/// Where a stack that was not found belongs.
#[derive(Clone, Copy)]
pub struct Slot(usize);

pub struct Memo {
    pages: Pages,
    /// The groups that have been handed out.
    used: usize,
    walks: u32,
}

impl Memo {
    pub const fn new() -> Self {
        Self { pages: Pages::new(), used: 0, walks: 0 }
    }

    #[inline(always)]
    fn parts(&mut self) -> (&mut [Entry], &mut [Group]) {
        let entries = self.pages.bytes() / BYTES_PER_ENTRY;
        let split = entries * size_of::<Entry>();
        let groups = (self.pages.bytes() - split) / size_of::<Group>();
        // SAFETY: the parts follow each other within the pages, and hold only integers.
        unsafe { (self.pages.part(0, entries), self.pages.part(split, groups)) }
    }

    pub fn clear(&mut self) {
        self.parts().0.fill(Entry::default());
        self.used = 0;
    }

    /// # Safety
    ///
    /// `from` must be a live frame of the thread whose walks the memo holds.
    #[inline(always)]
    pub unsafe fn recall(&mut self, from: Registers) -> Result<u32, Slot> {
        let (entries, groups) = self.parts();
        let mut hash = scatter((from.ip ^ (from.sp << 17)) as u64);
        let mut slot = Slot(0);
        for _ in 0..TRIES {
            slot = Slot((hash >> 44) as usize & entries.len().wrapping_sub(1));
            let entry = entries.get(slot.0).ok_or(slot)?;
            if entry.ip != from.ip || entry.sp & !1 != from.sp {
                break;
            }
            let different = if entry.sp & 1 != 0 && entry.bp != from.bp {
                from.bp
            } else {
                let start = usize::from(entry.start);
                // SAFETY: `remember` found room for these groups, and new pages have no entries.
                // Only repeatable walks are remembered, and this one's frame is live again.
                let difference = unsafe {
                    Check::first_different_word(
                        groups.get_unchecked(start..start + usize::from(entry.len)),
                    )
                };
                let Some(word) = difference else { return Ok(entry.id) };
                word
            };
            hash = scatter(hash.rotate_left(32) ^ different as u64);
        }
        Err(slot)
    }

    #[inline]
    pub fn remember<H: Host>(
        &mut self,
        slot: Slot,
        from: Registers,
        evidence: Option<Evidence>,
        id: u32,
    ) {
        let Some(Evidence { checks: new, needs_bp }) = evidence else { return };
        let (used, len) = (self.used, new.len().div_ceil(4));
        let (entries, groups) = self.parts();
        let (Some(entry), Some(room)) = (entries.get_mut(slot.0), groups.get_mut(used..used + len))
        else {
            return self.make_room::<H>();
        };
        if let (Some(last), Some(&filler)) = (room.last_mut(), new.last()) {
            *last = [filler; 4];
        }
        room.as_flattened_mut()[..new.len()].copy_from_slice(new);
        let sp = from.sp | usize::from(needs_bp);
        *entry = Entry { ip: from.ip, sp, bp: from.bp, id, start: used as u16, len: len as u16 };
        self.used += len;
    }

    #[cold]
    fn make_room<H: Host>(&mut self) {
        if self.walks < WALKS_BEFORE_FIRST_PAGE {
            self.walks += 1;
        } else if self.pages.bytes() < MAX_BYTES && self.pages.double::<H>().is_some() {
            self.used = 0;
        } else {
            self.clear();
        }
    }
}
