//! `analyze replay`, on real allocators and on embedded heaps.

mod comparison;
mod embedded;
mod inputs;
mod predictions;
mod services;
mod support;
mod time;
mod workers;
