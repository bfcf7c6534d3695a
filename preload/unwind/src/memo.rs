//! A thread's recent stacks, each with the words that its walk read.
//!
//! Those words can be compared all at once, where a walk has to wait for each before it can find
//! the next. Stacks that start from the same registers, such as two callers of `operator new`, are
//! told apart by the first word that differs: it selects the next entry to try.

use crate::Host;
use crate::stack::Check;
use crate::storage::{Pages, scatter};
use crate::trail::Evidence;
use crate::x86_64::Registers;

/// How many entries are tried before walking.
const TRIES: usize = 3;
/// A thread that walks fewer times than this gets no memo.
const WALKS_BEFORE_FIRST_PAGE: u32 = 16;
const MAX_BYTES: usize = 256 << 10;
/// One entry for this many bytes; the rest of them hold checks.
const BYTES_PER_ENTRY: usize = 256;
const CHECKS_PER_ENTRY: usize = (BYTES_PER_ENTRY - size_of::<Entry>()) / size_of::<Check>();

#[derive(Clone, Copy, Default)]
struct Entry {
    ip: usize,
    /// 0 in an empty entry. One more than the register if the stack depends on `bp`.
    sp: usize,
    bp: usize,
    id: u32,
    /// The entry's checks.
    start: u16,
    len: u16,
}

/// Where a stack that was not found belongs.
#[derive(Clone, Copy)]
pub struct Slot(usize);

pub struct Memo {
    pages: Pages,
    /// The checks that have been handed out.
    used: usize,
    walks: u32,
}

impl Memo {
    pub const fn new() -> Self {
        Self { pages: Pages::new(), used: 0, walks: 0 }
    }

    #[inline]
    fn parts(&mut self) -> (&mut [Entry], &mut [Check]) {
        let n = self.pages.bytes() / BYTES_PER_ENTRY;
        // SAFETY: the parts follow each other within the pages, and hold only integers.
        unsafe {
            (self.pages.part(0, n), self.pages.part(n * size_of::<Entry>(), n * CHECKS_PER_ENTRY))
        }
    }

    pub fn clear(&mut self) {
        self.parts().0.fill(Entry::default());
        self.used = 0;
    }

    /// # Safety
    ///
    /// `from` must be a live frame of the thread whose walks the memo holds.
    #[inline]
    pub unsafe fn recall(&mut self, from: Registers) -> Result<u32, Slot> {
        let (entries, checks) = self.parts();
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
                let checks = checks.get(start..start + usize::from(entry.len)).ok_or(slot)?;
                // SAFETY: only repeatable walks are remembered, and this one's frame is live again.
                match unsafe { Check::first_difference(checks) } {
                    None => return Ok(entry.id),
                    Some((_, word)) => word,
                }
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
        let used = self.used;
        let (entries, checks) = self.parts();
        let (Some(entry), Some(room)) =
            (entries.get_mut(slot.0), checks.get_mut(used..used + new.len()))
        else {
            return self.make_room::<H>();
        };
        room.copy_from_slice(new);
        let sp = from.sp | usize::from(needs_bp);
        *entry =
            Entry { ip: from.ip, sp, bp: from.bp, id, start: used as u16, len: new.len() as u16 };
        self.used += new.len();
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
