//! Everything that depends on glibc: asking the loader about modules, and where stacks end.
//!
//! `dl_iterate_phdr` and `dladdr` are of no use here. They take locks that the loader holds while
//! it calls malloc, and that a forked child may inherit held.

use core::ffi::{CStr, c_char, c_int};
use core::ops::Range;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use crate::elf::{self, Fetch, Image};
use crate::kernel;
use crate::processor::{DESCRIPTOR_TO_END, thread_descriptor};

/// The public start of `struct link_map`.
#[repr(C)]
struct LinkMap {
    bias: usize,
    name: *const c_char,
    dynamic: usize,
    next: usize,
    previous: usize,
}

/// `struct dl_find_object`.
#[repr(C)]
#[derive(Default)]
struct FoundObject {
    flags: u64,
    map_start: usize,
    map_end: usize,
    link_map: usize,
    eh_frame: usize,
    reserved: [u64; 7],
}

type FindObject = unsafe extern "C" fn(usize, *mut FoundObject) -> c_int;

/// The start of `struct r_debug`.
#[repr(C)]
struct DebuggerInterface {
    version: c_int,
    first_link_map: usize,
    breakpoint: usize,
    state: c_int,
    loader_base: usize,
}

unsafe extern "C" {
    static __libc_stack_end: usize;
    static _r_debug: DebuggerInterface;
}

static FIND_OBJECT: AtomicUsize = AtomicUsize::new(0);

/// Makes unwinders find modules with `_dl_find_object`, and not by reading the loader's list.
///
/// It came with glibc 2.35. The host looks it up, since even a weak reference would keep an older
/// loader from loading this code.
///
/// # Safety
///
/// `address` must be that function's.
pub unsafe fn use_find_object(address: usize) {
    FIND_OBJECT.store(address, Relaxed);
}

fn find_object_function() -> Option<FindObject> {
    // SAFETY: the address is null or that of the function, which has this signature.
    unsafe { core::mem::transmute::<usize, Option<FindObject>>(FIND_OBJECT.load(Relaxed)) }
}

fn find_object(function: FindObject, address: usize) -> Option<FoundObject> {
    let mut found = FoundObject::default();
    // SAFETY: it accepts any address, and `found` has the layout that it fills.
    (unsafe { function(address, &mut found) } == 0).then_some(found)
}

/// Quick, and always false on an older glibc.
pub fn is_surely_in_module(address: usize) -> bool {
    find_object_function().and_then(|function| find_object(function, address)).is_some()
}

/// The `link_map`, path and headers of the module whose code this thread is running at `address`.
pub fn module_at<'a>(address: usize) -> Option<(usize, &'a [u8], Image)> {
    match find_object_function() {
        Some(function) => {
            let found = find_object(function, address)?;
            describe(kernel::copy_if_readable, found.link_map, found.map_start, address)
        }
        None => search_link_maps(address),
    }
}

/// Follows the loader's list without its lock. Other modules can vanish meanwhile, so the kernel
/// does the reading, and a broken link means starting again.
fn search_link_maps<'a>(address: usize) -> Option<(usize, &'a [u8], Image)> {
    const ATTEMPTS: usize = 8;
    let link_map = (0..ATTEMPTS).find_map(|_| nearest_link_map(address))?;
    describe(kernel::copy_through_kernel, link_map, 0, address)
}

/// The module with the highest bias at or below `address`.
fn nearest_link_map(address: usize) -> Option<usize> {
    // SAFETY: the loader set this before any of our code ran.
    let mut at = unsafe { _r_debug.first_link_map };
    let (mut previous, mut nearest) = (0, None);
    for _ in 0..=u16::MAX {
        // SAFETY: a `LinkMap` is only integers and raw pointers.
        let map: LinkMap = unsafe { elf::fetch_value(kernel::copy_through_kernel, at) }?;
        if map.previous != previous {
            return None;
        }
        if map.bias <= address && nearest.is_none_or(|(bias, _)| map.bias > bias) {
            nearest = Some((map.bias, at));
        }
        if map.next == 0 {
            return Some(nearest.map_or(0, |(_, link_map)| link_map));
        }
        (previous, at) = (at, map.next);
    }
    None
}

fn describe<'a>(
    fetch: Fetch,
    link_map: usize,
    map_start: usize,
    address: usize,
) -> Option<(usize, &'a [u8], Image)> {
    // SAFETY: a `LinkMap` is only integers and raw pointers.
    let map: LinkMap = unsafe { elf::fetch_value(fetch, link_map) }?;
    let image = [map_start, map.bias]
        .into_iter()
        .filter_map(|start| elf::program_headers(fetch, start))
        .chain([main_program_headers()])
        .find_map(|headers| Image::new(fetch, headers, map.bias, map.dynamic))
        .filter(|image| image.extent().contains(&address) && !map.name.is_null())?;
    // SAFETY: this thread is running in the module, so the loader keeps its name.
    Some((link_map, unsafe { CStr::from_ptr(map.name) }.to_bytes(), image))
}

fn main_program_headers() -> (usize, usize) {
    // SAFETY: it has no preconditions, and sets errno only for an entry that is missing.
    unsafe { (libc::getauxval(libc::AT_PHDR) as usize, libc::getauxval(libc::AT_PHNUM) as usize) }
}

/// Whether the module that starts here is the loader. Its entry point, which runs the libraries'
/// constructors, has no unwind information.
pub fn is_loader(start: usize) -> bool {
    // SAFETY: the loader set this before any of our code ran.
    start == unsafe { _r_debug.loader_base }
}

/// Whether the module that spans `extent` is libc.
pub fn is_libc(extent: Range<usize>) -> bool {
    // SAFETY: it only returns the address of a constant in libc.
    extent.contains(&(unsafe { libc::gnu_get_libc_version() } as usize))
}

/// Holds every frame on the stack that this thread was born with. Starts at 0 if that is unknown.
pub fn own_stack() -> Range<usize> {
    if kernel::is_first_thread() {
        // SAFETY: the loader set this before any of our code ran.
        0..unsafe { __libc_stack_end }
    } else {
        // A thread's control block is at the top of its stack, even one that the program supplied.
        let top = thread_descriptor();
        stack_bottom(top).unwrap_or(0)..top
    }
}

/// A supplied stack may have no guard page to mark its bottom. The control block has its address
/// and size, at an offset that varies with the version, so they are known by where they end.
fn stack_bottom(control_block: usize) -> Option<usize> {
    const SEARCHED_WORDS: usize = 256;
    // SAFETY: the stack's memory goes on for longer than this. Volatile, since other threads write to it.
    let word = |index| unsafe { (control_block as *const usize).add(index).read_volatile() };
    let pairs = (1..SEARCHED_WORDS).map(|index| (word(index - 1), word(index)));
    let is_stack = |&(start, size): &(usize, usize)| {
        start < control_block
            && DESCRIPTOR_TO_END.contains(&start.wrapping_add(size).wrapping_sub(control_block))
    };
    pairs.filter(is_stack).map(|(start, _)| start).max()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_threads_stack_starts_where_glibc_says() {
        extern crate std;
        // SAFETY: glibc fills the attributes before they are read, and the outputs are valid.
        let check = || unsafe {
            let (mut attributes, mut start, mut size) =
                (core::mem::zeroed(), core::ptr::null_mut(), 0);
            assert_eq!(libc::pthread_getattr_np(libc::pthread_self(), &mut attributes), 0);
            libc::pthread_attr_getstack(&attributes, &mut start, &mut size);
            libc::pthread_attr_destroy(&mut attributes);
            assert_eq!(own_stack().start + kernel::PAGE, start as usize, "below its guard page");
        };
        std::thread::spawn(check).join().unwrap();
    }

    #[test]
    fn the_search_for_older_glibc_agrees_with_dladdr() {
        let in_program = search_link_maps as *const () as usize;
        // SAFETY: valid names, and the vDSO's address is a plain number.
        let elsewhere = unsafe {
            let symbol = |name: &CStr| libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()) as usize;
            let vdso = libc::getauxval(libc::AT_SYSINFO_EHDR) as usize;
            [symbol(c"qsort"), symbol(c"__tls_get_addr"), vdso + 64]
        };
        for address in elsewhere.into_iter().chain([in_program]) {
            let (_, path, image) = search_link_maps(address).unwrap();
            // SAFETY: `info` is only pointers, and `dladdr` fills it.
            let (base, name) = unsafe {
                let mut info: libc::Dl_info = core::mem::zeroed();
                assert_ne!(libc::dladdr(address as *const _, &mut info), 0);
                (info.dli_fbase as usize, CStr::from_ptr(info.dli_fname).to_bytes())
            };
            assert_eq!(image.extent().start, base);
            assert_eq!(path, if address == in_program { b"" } else { name });
            assert!(image.unwind_tables().is_some());
        }
        let on_the_stack = &raw const elsewhere as usize;
        assert!(search_link_maps(on_the_stack).is_none());
        assert!(search_link_maps(1).is_none());
    }
}
