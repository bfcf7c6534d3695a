//! Each access is allowed up to the top, and stopped one step beyond it.

use core::ptr::NonNull;

use super::{BASE, Memory, Span, USED};

const TOP: usize = BASE + 64;

/// There is room above the top, so that a missing assertion fails its test and harms nothing.
fn with_memory<const WIDE: bool>(test: fn(Memory<WIDE>)) {
    let mut words = [0u128; 16];
    test(Memory::new(NonNull::from(&mut words).cast(), TOP));
}

#[test]
fn the_last_word_and_the_last_byte_are_inside() {
    with_memory::<false>(|memory| {
        memory.store(TOP - 4, 7);
        memory.copy(TOP - 4, BASE, 4);
        assert_eq!(memory.load(BASE), 7);
    });
}

macro_rules! refused {
    ($($name:ident: $message:literal, $test:expr;)*) => {$(
        #[test]
        #[should_panic = $message]
        fn $name() {
            with_memory::<true>($test);
        }
    )*};
}

refused! {
    a_read_at_the_top: "outside the heap", |memory| _ = memory.tag(TOP);
    a_read_below_the_base: "outside the heap", |memory| _ = memory.tag(BASE - 8);
    a_link_at_the_top: "outside the heap", |memory| memory.set_link(TOP - 8, 0, BASE);
    a_misaligned_write: "misaligned", |memory| memory.store(BASE + 4, 0);
    a_copy_from_above_the_top: "outside the heap", |memory| memory.copy(TOP - 8, BASE, 9);
    a_copy_to_above_the_top: "outside the heap", |memory| memory.copy(BASE, TOP - 8, 9);
    a_block_that_ends_above_the_top: "outside the heap",
        |memory| memory.set_tag(Span::between(BASE, TOP + 16), USED);
    a_write_to_what_was_given_back: "outside the heap", |mut memory| {
        memory.set_top(TOP - 16);
        memory.store(TOP - 16, 0);
    };
}
