//! Any other allocator. Its heap size is what its own statistics say from time to time.

use std::ffi::{CStr, c_char, c_int};
use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use tracemalloc_trace::note::NoteWriter;

use super::pool::Layout;
use super::{Allocator, Placement, Pool, next};
use crate::glibc::layout::{self, CHUNK_HEADER};
use crate::settings::Settings;

type Mallctl =
    unsafe extern "C" fn(*const c_char, *mut usize, *mut usize, *const u64, usize) -> c_int;
type NumericProperty = unsafe extern "C" fn(*const c_char, *mut usize) -> c_int;
type ProcessInfo =
    unsafe extern "C" fn(usize, usize, usize, usize, usize, *mut usize, usize, usize);

#[derive(Clone, Copy)]
enum Family {
    /// With a layout that we do not know.
    Glibc,
    Jemalloc(Mallctl),
    Tcmalloc(NumericProperty),
    Mimalloc(ProcessInfo),
    /// Perhaps a wrapper around glibc. It is one if glibc's heap grows.
    Other,
}

static FAMILY: OnceLock<Family> = OnceLock::new();
/// What to add to a usable size; unset if `malloc_usable_size` is not the allocator's own.
static HEADER: OnceLock<usize> = OnceLock::new();
static SIZE: AtomicUsize = AtomicUsize::new(0);

pub struct Sampled;

pub(super) fn set_up() {
    use std::mem::transmute;
    // SAFETY: these are the types that the allocators' headers declare.
    let family = unsafe {
        let jemalloc =
            || next().defines(c"mallctl").map(|f| Family::Jemalloc(transmute::<usize, Mallctl>(f)));
        let tcmalloc = || {
            next()
                .defines(c"MallocExtension_GetNumericProperty")
                .map(|f| Family::Tcmalloc(transmute::<usize, NumericProperty>(f)))
        };
        let mimalloc = || {
            next()
                .defines(c"mi_process_info")
                .map(|f| Family::Mimalloc(transmute::<usize, ProcessInfo>(f)))
        };
        next()
            .is_glibc()
            .then_some(Family::Glibc)
            .or_else(jemalloc)
            .or_else(tcmalloc)
            .or_else(mimalloc)
    };
    let _ = FAMILY.set(family.unwrap_or(Family::Other));
    if next().defines(c"malloc_usable_size").is_some() {
        let _ = HEADER.set(if next().is_glibc() { CHUNK_HEADER } else { 0 });
    }
    if matches!(family, None | Some(Family::Glibc)) {
        // The first call looks the function up, which only start-up may do.
        layout::mallinfo_sizes();
    }
    Pool::add(Layout::Opaque, &SIZE);
}

impl Family {
    fn heap_size(self) -> Option<usize> {
        let mut value = 0;
        // SAFETY: each call gets a NUL-terminated name and valid outputs, or null for unwanted ones.
        unsafe {
            match self {
                Family::Glibc | Family::Other => {
                    layout::mallinfo_sizes().map(|(arenas, mapped)| arenas + mapped)
                }
                Family::Jemalloc(mallctl) => {
                    let null = std::ptr::null_mut();
                    mallctl(c"epoch".as_ptr(), null, null, &1, size_of::<u64>());
                    let status = mallctl(
                        c"stats.resident".as_ptr(),
                        &mut value,
                        &mut size_of::<usize>(),
                        std::ptr::null(),
                        0,
                    );
                    (status == 0).then_some(value)
                }
                Family::Tcmalloc(get) => {
                    let mut property =
                        |name: &CStr| (get(name.as_ptr(), &mut value) != 0).then_some(value);
                    property(c"generic.heap_size")?
                        .checked_sub(property(c"tcmalloc.pageheap_unmapped_bytes")?)
                }
                Family::Mimalloc(info) => {
                    info(0, 0, 0, 0, 0, &mut value, 0, 0);
                    Some(value).filter(|&value| value as isize > 0)
                }
            }
        }
    }
}

impl Allocator for Sampled {
    const CALLS_ITSELF: bool = true;

    #[inline(always)]
    fn enter() -> Self {
        Sampled
    }

    #[inline(always)]
    unsafe fn place(&self, block: usize) -> Placement {
        // SAFETY: the block is live, and the function is its allocator's.
        let allocated =
            HEADER.get().map_or(0, |header| header + unsafe { self.usable_size(block) });
        Placement { pool: Pool::get(0), allocated }
    }

    fn for_each_pool(mut visit: impl FnMut(&'static Pool)) {
        visit(Pool::get(0));
    }

    fn sample() {
        if let Some(size) = FAMILY.get().and_then(|family| family.heap_size()) {
            SIZE.store(size, Relaxed);
        }
    }

    fn describe(note: &mut NoteWriter, _: &Settings) {
        let (name, method) = match FAMILY.get() {
            Some(Family::Jemalloc(_)) => ("jemalloc", "sampled from mallctl's stats.resident"),
            Some(Family::Tcmalloc(_)) => {
                ("tcmalloc", "sampled from generic.heap_size, less unmapped bytes")
            }
            Some(Family::Mimalloc(_)) => {
                ("mimalloc", "sampled from mi_process_info's committed bytes")
            }
            Some(Family::Glibc) => ("glibc", "sampled from mallinfo2"),
            _ => ("other", "sampled from mallinfo2"),
        };
        note.text("allocator", name).text("allocator_detail", next().path);
        if HEADER.get().is_some() {
            note.text("has", "allocated");
        }
        // Until a sample succeeds, the size is unknown. The note is then written again.
        if Sampled::has_size() {
            note.text("has", "heap_size").text("heap_method", method).number("heap_sampled", 1);
        }
    }
}

impl Sampled {
    pub fn has_size() -> bool {
        SIZE.load(Relaxed) > 0
    }
}
