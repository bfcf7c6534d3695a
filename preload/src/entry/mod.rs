//! The functions that the library exports.

mod api;
mod malloc;
mod mapping;
mod operator_new;
mod process;
mod serve;

/// Looks up the functions that the entry points pass calls on to. Runs once, at start-up.
pub fn resolve() {
    operator_new::resolve();
    process::resolve();
}
