//! The functions that the library exports.

mod api;
mod attach;
mod malloc;
mod mapping;
mod operator_new;
mod own_pool;
mod process;
mod pymalloc;
mod sampled;
mod serve;
mod start;
