//! Starts the tracer, at the first call or when the library is loaded, and ends it.

use super::{operator_new, process};
use crate::allocator::{Kind, kind};
use crate::glibc::attached;
use crate::life_cycle;
use crate::recording::{Call, Session};

/// Looks up the functions that the entry points pass calls on to.
pub(super) fn resolve() {
    operator_new::resolve();
    process::resolve();
}

#[inline]
fn session() -> Option<&'static Session> {
    life_cycle::session(resolve)
}

/// Starts the tracer if need be. `None` if the call is not to be recorded.
pub fn enter_call() -> Option<Call> {
    Call::enter(session)
}

/// Starts the tracer if need be. False only for libc's own calls while that is under way.
pub fn allocator_is_known() -> bool {
    if kind() == Kind::Unknown {
        session();
    }
    kind() != Kind::Unknown
}

extern "C" fn construct() {
    // An attached tracer starts when analyze says so.
    if !attached::detect() {
        session();
        life_cycle::construct();
        super::pymalloc::hook();
    }
}

extern "C" fn destruct() {
    life_cycle::destruct();
}

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCT: extern "C" fn() = construct;

#[used]
#[unsafe(link_section = ".fini_array")]
static DESTRUCT: extern "C" fn() = destruct;
