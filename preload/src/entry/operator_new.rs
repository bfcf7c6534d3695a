//! C++'s new and delete.
//!
//! The standard library's operators call malloc and free, and so need nothing from us. Those of
//! jemalloc, tcmalloc and mimalloc go past them. Only those are replaced: every other definition is
//! jumped to, and if there is none, ours are withdrawn so that a C++ library loaded later binds as
//! it would without us.

use std::ffi::CStr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Release};

use tracemalloc_trace::Op;

use super::serve;
use crate::allocator::{Request, next};
use crate::glibc::loader::{self, Library};
use crate::processor::{Caller, Decision, export_deciding};

#[derive(Clone, Copy)]
enum Operator {
    New { aligned: bool, throws: bool },
    Delete,
}

use Operator::{Delete, New};

macro_rules! operators {
    ($($index:literal $name:ident $operator:expr,)*) => {
        const OPERATORS: &[(&str, Operator)] = &[$((concat!(stringify!($name), "\0"), $operator),)*];
        $(export_deciding!($name, PASS_TO, $index, decide);)*
    };
}

operators! {
    0 _Znwm New { aligned: false, throws: true },
    1 _Znam New { aligned: false, throws: true },
    2 _ZnwmRKSt9nothrow_t New { aligned: false, throws: false },
    3 _ZnamRKSt9nothrow_t New { aligned: false, throws: false },
    4 _ZnwmSt11align_val_t New { aligned: true, throws: true },
    5 _ZnamSt11align_val_t New { aligned: true, throws: true },
    6 _ZnwmSt11align_val_tRKSt9nothrow_t New { aligned: true, throws: false },
    7 _ZnamSt11align_val_tRKSt9nothrow_t New { aligned: true, throws: false },
    8 _ZdlPv Delete,
    9 _ZdaPv Delete,
    10 _ZdlPvm Delete,
    11 _ZdaPvm Delete,
    12 _ZdlPvRKSt9nothrow_t Delete,
    13 _ZdaPvRKSt9nothrow_t Delete,
    14 _ZdlPvSt11align_val_t Delete,
    15 _ZdaPvSt11align_val_t Delete,
    16 _ZdlPvmSt11align_val_t Delete,
    17 _ZdaPvmSt11align_val_t Delete,
    18 _ZdlPvSt11align_val_tRKSt9nothrow_t Delete,
    19 _ZdaPvSt11align_val_tRKSt9nothrow_t Delete,
}

type Table = [AtomicUsize; OPERATORS.len()];

/// The next definition, if it is not the allocator's.
static PASS_TO: Table = [const { AtomicUsize::new(0) }; OPERATORS.len()];
/// The next definition, if it is. It knows how to fail.
static ALLOCATORS_OWN: Table = [const { AtomicUsize::new(0) }; OPERATORS.len()];
static GET_NEW_HANDLER: AtomicUsize = AtomicUsize::new(0);

pub(super) fn resolve() {
    let names =
        || OPERATORS.iter().filter_map(|(name, _)| CStr::from_bytes_with_nul(name.as_bytes()).ok());
    let mut is_defined = [false; OPERATORS.len()];
    for (index, definition) in
        names().enumerate().filter_map(|(index, name)| Some((index, loader::next(name)?)))
    {
        let table = if next().code.contains(&definition) { &ALLOCATORS_OWN } else { &PASS_TO };
        table[index].store(definition, Release);
        is_defined[index] = true;
    }
    if let Some(ours) = Library::ours() {
        ours.hide(names().zip(is_defined).filter(|(_, defined)| !defined).map(|(name, _)| name));
    }
    // Built as C, mimalloc ignores the handler. Its own operator is left to decide.
    if next().defines(c"mi_new").is_none() {
        GET_NEW_HANDLER.store(loader::next(c"_ZSt15get_new_handlerv").unwrap_or(0), Release);
    }
}

fn new_handler() -> Option<usize> {
    // SAFETY: the address is 0, or that of `std::get_new_handler`.
    let get: Option<extern "C" fn() -> usize> =
        unsafe { std::mem::transmute(GET_NEW_HANDLER.load(Acquire)) };
    Some(get?()).filter(|&handler| handler != 0)
}

unsafe extern "C" fn decide(
    first: usize,
    second: usize,
    _: usize,
    index: usize,
    caller: Caller,
) -> Decision {
    super::start::allocator_is_known();
    if let definition @ 1.. = PASS_TO[index].load(Acquire) {
        return Decision::jump_to(definition);
    }
    let New { aligned, throws } = OPERATORS[index].1 else {
        // SAFETY: the program deletes a block that it got from new.
        unsafe { super::malloc::serve_free(first) };
        return Decision::give(0);
    };
    let request = if aligned {
        Request::new(Op::Memalign, first, second)
    } else {
        Request::new(Op::Malloc, first, 0)
    };
    match (serve::allocate(request, caller).block, ALLOCATORS_OWN[index].load(Acquire)) {
        (0, 0) if throws => std::process::abort(),
        (0, own @ 1..) => {
            new_handler().filter(|_| throws).map_or(Decision::jump_to(own), Decision::retry_after)
        }
        (block, _) => Decision::give(block),
    }
}
