//! Asks the loader about symbols and libraries. Only for start-up, inside `Thread::internally`.

use std::ffi::{CStr, c_int, c_void};
use std::mem::MaybeUninit;
use std::ops::Range;

use libc::{Elf64_Phdr, Elf64_Sym, PF_R, PT_LOAD};

use crate::sys::memory::PAGE;
use crate::sys::syscall;

fn look_up(handle: *mut c_void, name: &CStr) -> Option<usize> {
    // SAFETY: the handle is a pseudo-handle, and the name ends in a NUL.
    Some(unsafe { libc::dlsym(handle, name.as_ptr()) } as usize).filter(|&address| address != 0)
}

/// The definition that the program would get without us.
pub fn next(name: &CStr) -> Option<usize> {
    look_up(libc::RTLD_NEXT, name)
}

/// The definition that the program gets.
pub fn first(name: &CStr) -> Option<usize> {
    look_up(libc::RTLD_DEFAULT, name)
}

/// A success wipes the message that a failed look-up has left for the program's `dlerror`.
pub fn forget_errors() {
    next(c"free");
}

/// A library that was loaded at start-up, and so stays.
#[derive(Clone, Copy)]
pub struct Library {
    /// Empty for the program itself.
    pub path: &'static [u8],
    bias: usize,
    headers: &'static [Elf64_Phdr],
}

impl Library {
    pub fn containing(address: usize) -> Option<Library> {
        unsafe extern "C" fn visit(
            info: *mut libc::dl_phdr_info,
            _: usize,
            search: *mut c_void,
        ) -> c_int {
            // SAFETY: the loader passes a valid description, and `search` is the pair below.
            let (library, (address, found)) = unsafe {
                let info = &*info;
                let headers = std::slice::from_raw_parts(info.dlpi_phdr, info.dlpi_phnum.into());
                let path = CStr::from_ptr(info.dlpi_name).to_bytes();
                (
                    Library { path, bias: info.dlpi_addr as usize, headers },
                    &mut *search.cast::<(usize, Option<Library>)>(),
                )
            };
            *found = Some(library).filter(|library| library.range().contains(address));
            found.is_some().into()
        }
        let mut search: (usize, Option<Library>) = (address, None);
        // SAFETY: the pointer outlives the call.
        unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut search).cast()) };
        search.1
    }

    pub fn ours() -> Option<Library> {
        Library::containing(forget_errors as fn() as usize)
    }

    pub fn libc() -> Option<Library> {
        Library::containing(super::version().as_ptr() as usize)
    }

    /// The addresses of each loaded segment, and its `PF_` flags.
    pub fn segments(&self) -> impl Iterator<Item = (Range<usize>, u32)> {
        self.headers.iter().filter(|header| header.p_type == PT_LOAD).map(|header| {
            let start = self.bias.wrapping_add(header.p_vaddr as usize);
            (start..start + header.p_memsz as usize, header.p_flags)
        })
    }

    pub fn range(&self) -> Range<usize> {
        self.segments()
            .map(|segment| segment.0)
            .reduce(|first, last| first.start..last.end)
            .unwrap_or(0..0)
    }

    /// Withdraws one of this library's exports, so that later look-ups pass it by.
    pub fn hide(&self, name: &CStr) {
        const RTLD_DL_SYMENT: c_int = 1;
        let Some(address) = first(name).filter(|address| self.range().contains(address)) else {
            return;
        };
        let (mut info, mut entry) = (MaybeUninit::uninit(), std::ptr::null_mut());
        // SAFETY: both outputs are valid.
        unsafe {
            libc::dladdr1(address as *const _, info.as_mut_ptr(), &mut entry, RTLD_DL_SYMENT)
        };
        let at = entry as usize;
        if !self.segments().any(|(range, flags)| range.contains(&at) && flags == PF_R) {
            return;
        }
        let (start, len) = (at / PAGE * PAGE, at % PAGE + size_of::<Elf64_Sym>());
        // SAFETY: the pages are this library's read-only data, and are read-only again afterwards.
        // The loader skips an entry with no value.
        unsafe {
            if syscall!(SYS_mprotect, start, len, libc::PROT_READ | libc::PROT_WRITE).is_ok() {
                (*entry.cast::<Elf64_Sym>()).st_value = 0;
                let _ = syscall!(SYS_mprotect, start, len, libc::PROT_READ);
            }
        }
    }
}
