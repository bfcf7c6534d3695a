//! Captures stacks made of every kind of frame, and compares them with glibc's `backtrace`.

mod frames;
mod host;
mod ordinary;
mod unusual;
