//! Asks the loader about symbols and libraries. Only for start-up, inside `Thread::internally`.

use std::ffi::{CStr, c_int, c_void};
use std::ops::Range;

use libc::{Elf64_Phdr, Elf64_Sym, PF_W, PF_X, PT_LOAD};

use crate::sys::syscall;

/// The definition that the program would get without us.
///
/// `dlsym` is only asked for what is there. A failure allocates its message, and freeing that sends
/// a preloaded `free` that looks up the next one lazily into endless recursion.
pub fn next(name: &CStr) -> Option<usize> {
    if super::attached::is_attached() {
        // `dlsym` would give a stub in the program, if that takes the function's address.
        return Library::first_defining(name).filter(|first| !first.is_ours())?.function(name);
    }
    let mut past_ours = false;
    Library::find(|library| {
        let is_later = past_ours;
        past_ours |= library.is_ours();
        is_later && library.symbol(name).is_some()
    })?;
    // SAFETY: the handle is a pseudo-handle, and the name ends in a NUL.
    Some(unsafe { libc::dlsym(libc::RTLD_NEXT, name.as_ptr()) } as usize)
        .filter(|&address| address != 0)
}

/// The definition that the program and libc itself get, if this glibc has one.
pub fn first(name: &CStr) -> Option<usize> {
    Library::first_defining(name)?;
    // SAFETY: the handle is a pseudo-handle, and the name ends in a NUL.
    Some(unsafe { libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()) } as usize)
        .filter(|&address| address != 0)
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
    /// The first in the loader's order that `wanted` accepts.
    fn find(mut wanted: impl FnMut(&Library) -> bool) -> Option<Library> {
        unsafe extern "C" fn visit(
            info: *mut libc::dl_phdr_info,
            _: usize,
            stop_at: *mut c_void,
        ) -> c_int {
            // SAFETY: the loader passes a valid description, and `stop_at` is the closure below.
            unsafe {
                let info = &*info;
                let headers = std::slice::from_raw_parts(info.dlpi_phdr, info.dlpi_phnum.into());
                let path = CStr::from_ptr(info.dlpi_name).to_bytes();
                let library = Library { path, bias: info.dlpi_addr as usize, headers };
                (*stop_at.cast::<&mut dyn FnMut(Library) -> bool>())(library).into()
            }
        }
        let mut found = None;
        let mut stop_at: &mut dyn FnMut(Library) -> bool = &mut |library| {
            found = Some(library).filter(&mut wanted);
            found.is_some()
        };
        // SAFETY: the closure outlives the call.
        unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut stop_at).cast()) };
        found
    }

    pub fn containing(address: usize) -> Option<Library> {
        Library::find(|library| library.range().contains(&address))
    }

    /// The one whose `name` the program gets.
    pub fn first_defining(name: &CStr) -> Option<Library> {
        Library::find(|library| library.symbol(name).is_some())
    }

    pub fn is_ours(&self) -> bool {
        static OURS: u8 = 0;
        self.range().contains(&((&raw const OURS) as usize))
    }

    pub fn ours() -> Option<Library> {
        Library::find(Library::is_ours)
    }

    /// This library's own plain function `name`, whoever else defines it.
    pub fn function(&self, name: &CStr) -> Option<usize> {
        const STT_FUNC: u8 = 2;
        // SAFETY: the symbol is in the library's table.
        let symbol = unsafe { *self.symbol(name)? };
        (symbol.st_info & 0xf == STT_FUNC).then(|| self.bias.wrapping_add(symbol.st_value as usize))
    }

    /// The addresses of this library's own function or variable `name`.
    pub fn extent(&self, name: &CStr) -> Option<Range<usize>> {
        // SAFETY: the symbol is in the library's table.
        let symbol = unsafe { *self.symbol(name)? };
        let start = self.bias.wrapping_add(symbol.st_value as usize);
        Some(start..start + symbol.st_size as usize)
    }

    /// The address of the word that gives `name` its value in the symbol table, and that value.
    pub fn value_in_table(&self, name: &CStr) -> Option<(usize, usize)> {
        let symbol = self.symbol(name)?;
        // SAFETY: the symbol is in the library's table.
        unsafe { Some(((&raw const (*symbol).st_value) as usize, (*symbol).st_value as usize)) }
    }

    fn symbol(&self, name: &CStr) -> Option<*mut Elf64_Sym> {
        let dynamic = self.headers.iter().find(|header| header.p_type == libc::PT_DYNAMIC)?;
        // SAFETY: that is the library's dynamic section.
        unsafe {
            super::symbols::find(
                self.bias.wrapping_add(dynamic.p_vaddr as usize) as *const _,
                self.bias,
                name,
            )
        }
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

    /// Withdraws some of this library's exports, so that later look-ups pass them by.
    pub fn hide<'a>(&self, names: impl Iterator<Item = &'a CStr>) {
        let Some((tables, flags)) = self.segments().next().filter(|it| it.1 & PF_W == 0) else {
            return;
        };
        // On aarch64, GNU ld puts the code in the same segment.
        let rights = libc::PROT_READ | if flags & PF_X != 0 { libc::PROT_EXEC } else { 0 };
        let symbols = names.filter_map(|name| self.symbol(name));
        let mut symbols = symbols.filter(|&symbol| tables.contains(&(symbol as usize))).peekable();
        // SAFETY: the first segment is page aligned, loses no right, and is read-only again afterwards.
        // The loader skips a symbol with no value.
        unsafe {
            let protect =
                |protection| syscall!(SYS_mprotect, tables.start, tables.len(), protection);
            if symbols.peek().is_some() && protect(rights | libc::PROT_WRITE).is_ok() {
                symbols.for_each(|symbol| (*symbol).st_value = 0);
                let _ = protect(rights);
            }
        }
    }
}
