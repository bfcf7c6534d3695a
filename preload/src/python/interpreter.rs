//! Finds CPython in the process, by the symbols that it exports for extensions.

use std::ffi::{CStr, c_char, c_int};

use super::freed_code;
use super::layout::{LAYOUTS, Layout, TYPE_BASIC_SIZE};
use crate::glibc::loader::Library;
use crate::sys::Text;

const MAIN_LOOP: &CStr = c"_PyEval_EvalFrameDefault";

/// Why a Python's frames cannot be read.
pub type Refusal = Text<256>;

#[derive(Clone, Copy)]
pub struct Interpreter {
    /// Where the function that runs Python code starts and ends.
    pub main_loop: [usize; 2],
    pub(super) layout: &'static Layout,
    pub(super) code_type: usize,
    /// `PyGILState_GetThisThreadState`, which only calls `pthread_getspecific`.
    pub(super) this_thread: extern "C" fn() -> usize,
    /// `Py_IsFinalizing`, which only reads a word.
    pub(super) is_finalizing: extern "C" fn() -> c_int,
}

fn symbol(name: &CStr) -> Option<usize> {
    Some(Library::first_defining(name)?.extent(name)?.start)
}

impl Interpreter {
    /// `None` if the process has no CPython. Only for start-up, inside `Thread::internally`.
    pub fn find() -> Option<Result<Interpreter, Refusal>> {
        let (code_type, version) = (symbol(c"PyCode_Type")?, symbol(c"Py_GetVersion")?);
        // SAFETY: in every CPython it has this type, needs no set-up, and returns a static string.
        let version = unsafe {
            CStr::from_ptr(std::mem::transmute::<usize, extern "C" fn() -> *const c_char>(version)())
        };
        let version = version.to_bytes().split(|&byte| byte == b' ').next()?;
        Some(Interpreter::of_version(version, code_type).map_err(|build| {
            let (version, [oldest, .., newest]) = (Text::<32>::of(version), &LAYOUTS);
            Text::formatted(format_args!(
                "the stacks have no Python frames: the program runs {build}Python {version}, and the tracer reads only ordinary builds of 3.{} to 3.{}",
                oldest.minor, newest.minor
            ))
        }))
    }

    /// The error is the words that go before "Python" in the warning. It is empty if only the
    /// version is unknown.
    fn of_version(version: &[u8], code_type: usize) -> Result<Interpreter, &'static str> {
        const UNUSUAL: &str = "an unusual build of ";
        let layout = layout_of(version).ok_or("")?;
        if symbol(c"_Py_DecRefShared").is_some() {
            return Err("a free-threaded ");
        }
        if symbol(c"_Py_NegativeRefcount").is_some() {
            return Err("a debug build of ");
        }
        // SAFETY: every type object is longer than that.
        if unsafe { *((code_type + TYPE_BASIC_SIZE) as *const usize) } != layout.code_size {
            return Err(UNUSUAL);
        }
        let this_thread = symbol(c"PyGILState_GetThisThreadState").ok_or(UNUSUAL)?;
        let is_finalizing =
            symbol(c"Py_IsFinalizing").or_else(|| symbol(c"_Py_IsFinalizing")).ok_or(UNUSUAL)?;
        let main_loop = Library::first_defining(MAIN_LOOP).and_then(|it| it.extent(MAIN_LOOP));
        let main_loop = main_loop.map_or([0; 2], |code| [code.start, code.end]);
        // SAFETY: the functions have these types in the known versions.
        unsafe {
            Ok(Interpreter {
                main_loop,
                layout,
                code_type,
                this_thread: std::mem::transmute::<usize, extern "C" fn() -> usize>(this_thread),
                is_finalizing: std::mem::transmute::<usize, extern "C" fn() -> c_int>(
                    is_finalizing,
                ),
            })
        }
    }

    /// Must come before any frame is read.
    pub fn watch_code(&self) {
        // SAFETY: that is `PyCode_Type`, and it has the layout that we know.
        unsafe { freed_code::start_watching(self.code_type) };
    }
}

/// Layouts change until the first release candidate, so `3.14.0b2` has none.
fn layout_of(version: &[u8]) -> Option<&'static Layout> {
    let (minor, patch) = std::str::from_utf8(version).ok()?.strip_prefix("3.")?.split_once('.')?;
    let minor = minor.parse().ok().filter(|_| !patch.contains(['a', 'b']))?;
    LAYOUTS.iter().find(|layout| layout.minor == minor)
}
