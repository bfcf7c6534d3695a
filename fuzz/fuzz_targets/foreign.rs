//! Any bytes, as a file of unknown format.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| tracemalloc_fuzz::read(bytes));
