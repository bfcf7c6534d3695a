//! The environment, without `getenv` and `setenv`, which programs such as bash replace.

use std::ffi::{CStr, c_char};

use crate::sys::memory;

type Entries = *mut *const c_char;

unsafe extern "C" {
    static mut environ: Entries;
    /// Points to argc, which the arguments and then the first environment follow.
    static __libc_stack_end: *mut usize;
}

fn initial_entries() -> Entries {
    // SAFETY: the kernel laid out the first stack this way, and it stays mapped.
    unsafe { __libc_stack_end.add(*__libc_stack_end + 2).cast() }
}

fn entries() -> Entries {
    // SAFETY: a plain read. It is null until libc's constructor has run.
    Some(unsafe { environ }).filter(|entries| !entries.is_null()).unwrap_or_else(initial_entries)
}

fn pointers() -> impl Iterator<Item = *const c_char> {
    let entries = entries();
    // SAFETY: a null ends the array, and nothing is read past it.
    (0..).map(move |index| unsafe { *entries.add(index) }).take_while(|entry| !entry.is_null())
}

/// Each `NAME=value`. Only for start-up: the program may free the strings later.
pub fn variables<'a>() -> impl Iterator<Item = &'a [u8]> {
    // SAFETY: each entry is a string.
    pointers().map(|entry| unsafe { CStr::from_ptr(entry) }.to_bytes())
}

pub fn get<'a>(name: &str) -> Option<&'a [u8]> {
    variables().find_map(|variable| variable.strip_prefix(name.as_bytes())?.strip_prefix(b"="))
}

/// Sets `name` by giving the program a new array. Only for start-up, with signals blocked.
pub fn set(name: &str, variable: &'static CStr) {
    /// Enough for the auxiliary vector, which some programs find by walking past the environment.
    const AUXILIARY_WORDS: usize = 128;
    let count = pointers().count();
    let len = count + 2 + AUXILIARY_WORDS;
    let Ok(pages) = memory::private_pages(len * size_of::<usize>(), false) else { return };
    // SAFETY: the pages are ours, zeroed and that long.
    let new: &mut [*const c_char] =
        unsafe { std::slice::from_raw_parts_mut(pages.as_ptr().cast(), len) };

    let is_other =
        |text: &[u8]| text.strip_prefix(name.as_bytes()).is_none_or(|rest| !rest.starts_with(b"="));
    let others = pointers().zip(variables()).filter(|entry| is_other(entry.1)).map(|entry| entry.0);
    let auxiliary = (0..AUXILIARY_WORDS / 2)
        .take_while(|_| entries() == initial_entries())
        // SAFETY: on the first stack, pairs follow the environment, up to one of type 0.
        .map(|index| unsafe { *entries().add(count + 1).cast::<[*const c_char; 2]>().add(index) })
        .take_while(|pair| !pair[0].is_null());
    let words = others.chain([variable.as_ptr(), std::ptr::null()]).chain(auxiliary.flatten());
    new.iter_mut().zip(words).for_each(|(slot, word)| *slot = word);
    // SAFETY: the array is complete and lasts for ever. libc copies it before changing it.
    unsafe { environ = new.as_mut_ptr() };
}
