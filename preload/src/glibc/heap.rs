//! Reads sizes straight from glibc's chunks and arenas, since `mallinfo2` walks every free list.

use std::fmt;
use std::num::NonZeroUsize;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use once_cell::race::OnceNonZeroUsize;
use tracemalloc_glibc::chunk::{self, SizeWord};
use tracemalloc_glibc::{HeapLayout, Layout, Version};

use super::attached;
use super::loader::{self, Library};

static MALLINFO2: OnceNonZeroUsize = OnceNonZeroUsize::new();

pub(super) fn resolve() {
    let _ = loader::next(c"mallinfo2").and_then(NonZeroUsize::new).map(|it| MALLINFO2.set(it));
}

/// # Safety
///
/// The word must be aligned, and mapped for all of `'a`.
#[inline(always)]
unsafe fn word<'a>(address: usize) -> &'a AtomicUsize {
    // SAFETY: as the caller promises.
    unsafe { AtomicUsize::from_ptr(address as *mut usize) }
}

/// An arena is never freed, even when its later heaps are.
#[derive(Clone, Copy)]
pub struct Arena {
    address: usize,
    layout: &'static Layout,
}

impl Arena {
    /// # Safety
    ///
    /// `address` must be that of an arena.
    pub unsafe fn sibling_at(self, address: usize) -> Arena {
        Arena { address, ..self }
    }

    pub fn address(self) -> usize {
        self.address
    }

    pub fn layout(self) -> &'static Layout {
        self.layout
    }

    fn field(self, offset: usize) -> &'static AtomicUsize {
        debug_assert!(offset < self.layout.arena.len);
        // SAFETY: every offset of the layout is inside the arena.
        unsafe { word(self.address + offset) }
    }

    /// The bytes that it has from the system: its part of `mallinfo2`'s `arena`.
    pub fn size(self) -> &'static AtomicUsize {
        self.field(self.layout.arena.system_mem)
    }

    /// This arena and all others. They form a circle.
    pub fn all(self) -> impl Iterator<Item = Arena> {
        let next = move |arena: &Arena| {
            let address = arena.field(self.layout.arena.next).load(Relaxed);
            (address != self.address).then_some(Arena { address, ..self })
        };
        std::iter::successors(Some(self), next)
    }

    /// For the main arena: where it starts, unless the program break has failed it.
    pub fn break_start(self) -> Option<usize> {
        // SAFETY: 0 only reads the break.
        let end = unsafe { libc::sbrk(0) } as usize;
        let fields = &self.layout.arena;
        let contiguous = fields.is_contiguous(self.field(fields.lock_and_flags).load(Relaxed));
        contiguous.then(|| end.wrapping_sub(self.size().load(Relaxed)))
    }

    /// The size word of the first chunk of an arena other than the main one.
    pub fn first_header(self) -> usize {
        self.layout.first_chunk(self.address) + chunk::SIZE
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
/// [`find_main_arena`] must have succeeded, and `block` be one that glibc's `free` could be given.
/// This reads only what `free` would.
#[inline(always)]
pub unsafe fn chunk(block: usize) -> (usize, Home) {
    let start = block - chunk::BLOCK;
    // SAFETY: the chunk's two words precede a block, and a heap is mapped while a block in it lives.
    unsafe {
        let size = SizeWord(word(start + chunk::SIZE).load(Relaxed));
        if size.is_in_main_arena() {
            (size.size(), Home::MainArena)
        } else if size.is_mapped() {
            (
                chunk::mapping_len(word(start + chunk::PREV_SIZE).load(Relaxed), size),
                Home::OwnMapping,
            )
        } else {
            let arena = word(HeapLayout::containing(block) + HeapLayout::ARENA);
            (size.size(), Home::OtherArena(arena.load(Relaxed)))
        }
    }
}

/// Why the arenas cannot be read.
#[derive(Clone, Copy)]
pub enum Unreadable {
    UnknownLayout,
    HugePages,
}

impl fmt::Display for Unreadable {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let version = std::str::from_utf8(super::version()).unwrap_or("?");
        match self {
            Self::UnknownLayout => write!(f, "no known layout fits the arenas of glibc {version}"),
            Self::HugePages => {
                write!(f, "glibc.malloc.hugetlb changes the layout of glibc {version}'s arenas")
            }
        }
    }
}

/// Finds the main arena while it is the only one, and checks its size against `mallinfo`'s.
pub fn find_main_arena() -> Result<Arena, Unreadable> {
    let arena = match attached::is_attached() {
        true => attached::main_arena().map(|(address, layout)| Arena { address, layout }),
        false => search(),
    };
    let arena = arena.ok_or(Unreadable::UnknownLayout)?;
    let tunables = super::environment::get("GLIBC_TUNABLES").unwrap_or_default();
    arena.layout.has_usual_heap_span(tunables).then_some(arena).ok_or(Unreadable::HugePages)
}

fn search() -> Option<Arena> {
    type Mallinfo = extern "C" fn() -> libc::mallinfo;
    let library = Library::libc()?;
    // Every glibc has `mallinfo`, though its fields wrap at 32 bits. Calling it also initialises
    // malloc.
    // SAFETY: that is the function's type.
    let reported =
        unsafe { std::mem::transmute::<usize, Mallinfo>(library.function(c"mallinfo")?) }();
    let (data, _) = library.segments().filter(|segment| segment.1 & libc::PF_W != 0).last()?;
    // SAFETY: the search asks for aligned words, and libc's data stays mapped.
    let read = |address| data.contains(&address).then(|| unsafe { word(address) }.load(Relaxed));
    let version = Version::parse(super::version())?;
    let main = tracemalloc_glibc::find_main_arena(version, data.clone(), read)?;
    Some(Arena { address: main.address, layout: main.layout })
        .filter(|arena| arena.size().load(Relaxed) as i32 == reported.arena)
}

pub fn has_mallinfo2() -> bool {
    MALLINFO2.get().is_some()
}

/// `arena + hblkhd`. It takes every arena's lock. `None` before glibc 2.33.
pub fn mallinfo2_size() -> Option<usize> {
    type Mallinfo2 = extern "C" fn() -> libc::mallinfo2;
    // SAFETY: that is the function's type.
    let info = unsafe { std::mem::transmute::<usize, Mallinfo2>(MALLINFO2.get()?.get()) }();
    Some(info.arena + info.hblkhd)
}
