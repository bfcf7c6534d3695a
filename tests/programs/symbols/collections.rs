//! Allocates only through the standard collections, and frees nothing.

use std::collections::HashMap;
use std::hint::black_box;

mod shop {
    #[inline(never)]
    pub fn label(id: u32) -> String {
        let mut label = id.to_string();
        label.push_str(&"x".repeat(100));
        label
    }
}

#[inline(never)]
fn index(labels: &mut HashMap<u32, String>, id: u32) {
    labels.insert(id, shop::label(id));
}

fn main() {
    let mut labels = HashMap::new();
    (0..1000).for_each(|id| index(&mut labels, black_box(id)));
    println!("{}", labels.len());
    std::mem::forget(black_box(labels));
}
