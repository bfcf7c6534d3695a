//! The part of the rings file through which another process steers a recording.
//!
//! It lies at the end of the first page, past the longest path. Only the file's owner can write it,
//! and the tracer trusts none of it: no value can make it loop, wait, or touch other memory.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU64};

use crate::note::NoteWriter;
use crate::ring::{FileHeader, PAGE};

pub const MAGIC: u64 = u64::from_le_bytes(*b"TMsteer1");
pub const OFFSET: usize = PAGE - size_of::<Control>();
pub const MAX_NAME: usize = u8::MAX as usize;
pub const MARKER_TOPIC: &str = "outside_marker";

/// The values of [`Control::request`].
pub const NO_REQUEST: u64 = 0;
pub const PAUSE: u64 = 1;
pub const RESUME: u64 = 2;

const QUEUE_LEN: u64 = 912;
/// A marker's time and the length of its name.
const PREFIX_LEN: u64 = 9;

#[repr(C)]
pub struct Control {
    /// Set by a tracer that obeys the other fields.
    pub magic: AtomicU64,
    /// The tracer clears it once it has complied.
    pub request: AtomicU64,
    /// Not 0 once a process has set out to fold the trace.
    pub is_kept: AtomicU64,
    /// The bytes at the trace's start that are off the disk, and count towards no size limit.
    pub folded_bytes: AtomicU64,
    /// The bytes that have entered the queue of markers, and those that have left it.
    head: AtomicU64,
    tail: AtomicU64,
    queue: [AtomicU8; QUEUE_LEN as usize],
}

const _: () = assert!(OFFSET == std::mem::offset_of!(FileHeader, trace_path) + 3072);

/// A marker that was set from outside.
pub struct Marker {
    /// `CLOCK_MONOTONIC`.
    pub nanos: u64,
    name: [u8; MAX_NAME],
    len: u8,
    end: u64,
}

impl Marker {
    pub fn name(&self) -> &[u8] {
        &self.name[..self.len.into()]
    }

    pub fn describe(&self, note: &mut NoteWriter) {
        note.number("nanos", self.nanos).text("name", self.name());
    }
}

impl Control {
    /// # Safety
    ///
    /// `page` must be the address of a rings file's first page, mapped for all of `'a`.
    pub unsafe fn in_page<'a>(page: usize) -> &'a Control {
        // SAFETY: it is inside the page and aligned, and any bytes make a valid one.
        unsafe { &*((page + OFFSET) as *const Control) }
    }

    /// A private copy.
    pub fn from_bytes(bytes: [u8; size_of::<Control>()]) -> Control {
        // SAFETY: it is integers without padding, so any bytes make a valid one.
        unsafe { std::mem::transmute(bytes) }
    }

    fn byte(&self, at: u64) -> &AtomicU8 {
        &self.queue[(at % QUEUE_LEN) as usize]
    }

    /// False if there is no room, or the name is too long. One process at a time may call it.
    pub fn add_marker(&self, nanos: u64, name: &[u8]) -> bool {
        let (head, len) = (self.head.load(Relaxed), PREFIX_LEN + name.len() as u64);
        let room = QUEUE_LEN.saturating_sub(head.wrapping_sub(self.tail.load(Acquire)));
        if name.len() > MAX_NAME || len > room {
            return false;
        }
        let bytes = nanos.to_le_bytes().into_iter().chain([name.len() as u8]);
        for (offset, byte) in (0..).zip(bytes.chain(name.iter().copied())) {
            self.byte(head.wrapping_add(offset)).store(byte, Relaxed);
        }
        self.head.store(head.wrapping_add(len), Release);
        true
    }

    /// Unlike [`Control::markers`], this uses next to no stack.
    pub fn has_markers(&self) -> bool {
        self.head.load(Relaxed) != self.tail.load(Relaxed)
    }

    /// The markers that are waiting, oldest first.
    pub fn markers(&self) -> impl Iterator<Item = Marker> {
        let (head, tail) = (self.head.load(Acquire), self.tail.load(Relaxed));
        let read = move |start: u64| {
            let waiting = Some(head.wrapping_sub(start)).filter(|&it| 0 < it && it <= QUEUE_LEN)?;
            let byte = |at: usize| self.byte(start.wrapping_add(at as u64)).load(Relaxed);
            let len = byte(PREFIX_LEN as usize - 1);
            let whole = Some(PREFIX_LEN + u64::from(len)).filter(|&whole| whole <= waiting)?;
            Some(Marker {
                nanos: u64::from_le_bytes(std::array::from_fn(byte)),
                name: std::array::from_fn(|at| byte(PREFIX_LEN as usize + at)),
                len,
                end: start.wrapping_add(whole),
            })
        };
        std::iter::successors(read(tail), move |marker| read(marker.end))
    }

    /// Frees the room of `marker` and of those before it.
    pub fn remove(&self, marker: &Marker) {
        self.tail.store(marker.end, Release);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn markers_come_out_as_they_went_in_and_a_full_queue_refuses() {
        let control = Control::from_bytes([0; size_of::<Control>()]);
        for round in 0..20 {
            let name = vec![b'a' + round; 13 * usize::from(round)];
            let added = (0..).take_while(|&nanos| control.add_marker(nanos, &name)).count();
            assert_eq!(added, 912 / (9 + name.len()));
            for (nanos, marker) in (0..).zip(control.markers()) {
                assert_eq!((marker.nanos, marker.name()), (nanos, &name[..]));
                control.remove(&marker);
            }
            assert_eq!(control.markers().count(), 0);
        }
    }

    #[test]
    fn any_bytes_give_few_markers() {
        for seed in 0..2000usize {
            let control = Control::from_bytes(std::array::from_fn(|at| (at * seed / 7) as u8));
            control.head.store(control.tail.load(Relaxed).wrapping_add(seed as u64), Relaxed);
            assert!(control.markers().count() <= 912 / 9);
        }
    }
}
