//! Reads sizes straight from glibc's chunks and arenas, since `mallinfo2` walks every free list.
//!
//! [`find_main_arena`] checks these offsets before any is used.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::loader::Library;

/// Of `struct malloc_state`.
const FLAGS: usize = 0;
const NEXT: usize = 2160;
const NEXT_FREE: usize = 2168;
const ATTACHED_THREADS: usize = 2176;
const SYSTEM_MEM: usize = 2184;
const MAX_SYSTEM_MEM: usize = 2192;
const ARENA_LEN: usize = 2200;
/// In the word that the lock and the flags share.
const NONCONTIGUOUS: usize = 2 << 32;

/// Of a chunk's size word.
const IS_MMAPPED: usize = 2;
const NON_MAIN_ARENA: usize = 4;
const SIZE_FLAGS: usize = 7;

/// The other arenas' heaps are aligned to this, and start with a pointer to their arena.
pub const HEAP_SPAN: usize = 64 << 20;
pub const CHUNK_HEADER: usize = 8;

/// # Safety
///
/// The word must be aligned, and mapped for all of `'a`.
#[inline(always)]
unsafe fn word<'a>(address: usize) -> &'a AtomicUsize {
    // SAFETY: as the caller promises.
    unsafe { AtomicUsize::from_ptr(address as *mut usize) }
}

/// An arena is never freed, even when its later heaps are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Arena(usize);

impl Arena {
    /// # Safety
    ///
    /// `address` must be that of an arena.
    pub unsafe fn at(address: usize) -> Arena {
        Arena(address)
    }

    pub fn address(self) -> usize {
        self.0
    }

    fn field(self, offset: usize) -> &'static AtomicUsize {
        // SAFETY: every offset here is inside the arena.
        unsafe { word(self.0 + offset) }
    }

    /// The bytes that it has from the system: its part of `mallinfo2`'s `arena`.
    pub fn size(self) -> &'static AtomicUsize {
        self.field(SYSTEM_MEM)
    }

    /// This arena and all others. They form a circle.
    pub fn all(self) -> impl Iterator<Item = Arena> {
        let next = move |arena: &Arena| {
            Some(Arena(arena.field(NEXT).load(Relaxed))).filter(|&next| next != self)
        };
        std::iter::successors(Some(self), next)
    }

    /// For the main arena: where it starts, unless the program break has failed it.
    pub fn break_start(self) -> Option<usize> {
        // SAFETY: 0 only reads the break.
        let end = unsafe { libc::sbrk(0) } as usize;
        let contiguous = self.field(FLAGS).load(Relaxed) & NONCONTIGUOUS == 0;
        contiguous.then(|| end.wrapping_sub(self.size().load(Relaxed)))
    }

    /// For another arena: where its first heap's chunks start.
    pub fn first_chunk(self) -> usize {
        self.0 + ARENA_LEN
    }
}

pub enum Home {
    MainArena,
    /// The address of the arena, if the block is a real one.
    OtherArena(usize),
    OwnMapping,
}

/// The bytes that a block takes, header included, and where they come from.
///
/// # Safety
///
/// `block` must be one that glibc's `free` could be given. This reads only what `free` would.
#[inline(always)]
pub unsafe fn chunk(block: usize) -> (usize, Home) {
    // SAFETY: the size word precedes a block, the offset into a mapping precedes that, and a heap
    // is mapped while a block in it lives.
    unsafe {
        let header = word(block - 8).load(Relaxed);
        let size = header & !SIZE_FLAGS;
        if header & (IS_MMAPPED | NON_MAIN_ARENA) == 0 {
            (size, Home::MainArena)
        } else if header & IS_MMAPPED != 0 {
            (size.wrapping_add(word(block - 16).load(Relaxed)), Home::OwnMapping)
        } else {
            (size, Home::OtherArena(word(block & !(HEAP_SPAN - 1)).load(Relaxed)))
        }
    }
}

/// Finds the main arena, which is not exported, while it is the only one. `None` if its layout or
/// that of the heaps may not be as assumed here.
pub fn find_main_arena() -> Option<Arena> {
    // This tunable changes the span of a heap.
    let tunables = super::environment::get("GLIBC_TUNABLES").unwrap_or_default();
    if tunables.split(|&byte| byte == b':').any(|tunable| {
        tunable
            .strip_prefix(b"glibc.malloc.hugetlb=")
            .is_some_and(|value| value != b"0" && value != b"1")
    }) {
        return None;
    }
    let (data, _) =
        Library::libc()?.segments().filter(|segment| segment.1 & libc::PF_W != 0).last()?;
    let reported = mallinfo_sizes()?.0;
    // Any address will do as an arena here, since all of its fields lie in libc's data.
    let mut candidates =
        (data.start.next_multiple_of(8)..data.end.checked_sub(ARENA_LEN)?).step_by(8).map(Arena);
    candidates.find(|arena| {
        let field = |offset| arena.field(offset).load(Relaxed);
        field(NEXT) == arena.0
            && (field(NEXT_FREE), field(ATTACHED_THREADS), field(SYSTEM_MEM)) == (0, 1, reported)
            && field(MAX_SYSTEM_MEM) >= reported
    })
}

/// `arena` and `hblkhd`. It takes every arena's lock. `None` before glibc 2.33.
pub fn mallinfo_sizes() -> Option<(usize, usize)> {
    static MALLINFO2: std::sync::OnceLock<Option<usize>> = std::sync::OnceLock::new();
    let address = (*MALLINFO2.get_or_init(|| super::loader::next(c"mallinfo2")))?;
    // SAFETY: that is the function's type.
    let info =
        unsafe { std::mem::transmute::<usize, extern "C" fn() -> libc::mallinfo2>(address) }();
    Some((info.arena, info.hblkhd))
}
