//! Follows the size of glibc's heap after every call, which `mallinfo2` is too slow for.
//!
//! The size is the program break, the mapped chunks and each further arena's `system_mem`. That
//! rests on glibc's layout, so it only counts if `mallinfo2` agrees at the end.

use std::ffi::c_void;
use std::mem::MaybeUninit;

const IS_MMAPPED: usize = 2;
const NON_MAIN_ARENA: usize = 4;
/// The heaps of further arenas are aligned to this, and begin with a pointer to their arena.
const HEAP_SPAN: usize = 64 << 20;
/// The offset of `system_mem` in `struct malloc_state`, from glibc 2.27 on.
const SYSTEM_MEM: usize = 2184;
const MAX_ARENAS: usize = 1024;

/// Whether `malloc` is in the same file as a function that only glibc has.
pub fn serves_malloc() -> bool {
    let file_of = |function: *const c_void| {
        let mut info = MaybeUninit::<libc::Dl_info>::zeroed();
        // SAFETY: `dladdr` only fills in the record, for which zeroes are valid too.
        unsafe {
            libc::dladdr(function, info.as_mut_ptr());
            info.assume_init().dli_fbase
        }
    };
    file_of(libc::malloc as _) == file_of(libc::gnu_get_libc_version as _)
}

/// Where a chunk's bytes are counted.
#[derive(Clone, Copy)]
pub enum Home {
    Main,
    Mapped(usize),
    /// The address of the arena's `system_mem`.
    Arena(*const usize),
}

pub struct HeapSize {
    first_break: usize,
    mapped: usize,
    in_arenas: usize,
    arenas: [(*const usize, usize); MAX_ARENAS],
    arena_count: usize,
}

fn program_break() -> usize {
    // SAFETY: an increment of 0 only reads the break, from a variable.
    unsafe { libc::sbrk(0) }.addr()
}

impl HeapSize {
    pub fn new() -> HeapSize {
        // The worker's preparation for threads has already begun the main arena.
        let first_break = program_break().wrapping_sub(reported().unwrap_or(0));
        let arenas = [(std::ptr::null(), 0); MAX_ARENAS];
        HeapSize { first_break, mapped: 0, in_arenas: 0, arenas, arena_count: 0 }
    }

    /// # Safety
    ///
    /// `block` must be null or a live block of glibc's.
    #[inline(always)]
    pub unsafe fn home(block: *mut u8) -> Home {
        if block.is_null() {
            return Home::Main;
        }
        // SAFETY: a chunk's two header words precede its block, and its flags tell whether the
        // heap around it has a header.
        unsafe {
            let size = block.cast::<usize>().sub(1).read();
            if size & IS_MMAPPED != 0 {
                Home::Mapped((size & !7) + block.cast::<usize>().sub(2).read())
            } else if size & NON_MAIN_ARENA != 0 {
                let arena = block.map_addr(|at| at & !(HEAP_SPAN - 1)).cast::<*const u8>().read();
                Home::Arena(arena.add(SYSTEM_MEM).cast())
            } else {
                Home::Main
            }
        }
    }

    /// Call it after a call that ended a block in one home and began one in another.
    #[inline(always)]
    pub fn update(&mut self, ended: Home, begun: Home) {
        for (home, sign) in [(ended, usize::MAX), (begun, 1)] {
            match home {
                Home::Main => {}
                Home::Mapped(bytes) => {
                    self.mapped = self.mapped.wrapping_add(bytes.wrapping_mul(sign));
                }
                Home::Arena(arena) => self.refresh(arena),
            }
        }
    }

    fn refresh(&mut self, arena: *const usize) {
        let known = self.arenas[..self.arena_count].iter().position(|known| known.0 == arena);
        let index = known.unwrap_or(self.arena_count.min(MAX_ARENAS - 1));
        self.arena_count = self.arena_count.max(index + 1);
        // A thread keeps to one arena, so the next search is likely to end at once.
        self.arenas.swap(0, index);
        // SAFETY: an arena is never unmapped, and no other thread is running.
        let size = unsafe { arena.read_volatile() };
        let (_, before) = std::mem::replace(&mut self.arenas[0], (arena, size));
        self.in_arenas = self.in_arenas.wrapping_add(size).wrapping_sub(before);
    }

    /// For after a trim or a thread's exit, which can shrink any arena.
    pub fn refresh_all(&mut self) {
        (0..self.arena_count).for_each(|index| self.refresh(self.arenas[index].0));
    }

    #[inline(always)]
    pub fn bytes(&self) -> u64 {
        let main = program_break().wrapping_sub(self.first_break);
        main.wrapping_add(self.mapped).wrapping_add(self.in_arenas) as u64
    }

    /// An arena that has only ever served mapped chunks is not seen, which the margin allows for.
    pub fn agrees_with_glibc(&self) -> bool {
        reported().is_some_and(|size| self.bytes().abs_diff(size as u64) <= self.bytes() / 50)
    }
}

/// What `mallinfo2` says. It is looked up at run time, as glibc before 2.33 lacks it.
fn reported() -> Option<usize> {
    // SAFETY: the symbol, if there is one, is a function of this type.
    let info = unsafe {
        let symbol = libc::dlsym(libc::RTLD_DEFAULT, c"mallinfo2".as_ptr());
        std::mem::transmute::<*mut c_void, Option<extern "C" fn() -> libc::mallinfo2>>(symbol)?()
    };
    Some(info.arena + info.hblkhd)
}
