//! Makes 1,000 blocks of 777 bytes with Rust's default allocator, and grows one of them.

use std::hint::black_box;

fn main() {
    for _ in 0..999 {
        black_box(Box::new([1u8; 777]));
    }
    let mut bytes = black_box(vec![0u8; 777]);
    bytes.reserve_exact(1000);
    black_box(bytes);
}
