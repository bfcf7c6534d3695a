//! Stacks that cannot be followed to their end: the frames up to the trouble are kept.

use tracemalloc_unwind::{CUT, ROOT, Walker};

use crate::frames::*;
use crate::host::{READ_WRITE, Stack, capture, map};
use crate::ordinary::expected;

/// Captures often enough that the memo is in use, and expects the same each time.
fn captured(walker: &mut Walker, shapes: &[(Shape, usize)], depth: usize) -> Stack {
    let mut stacks = Vec::new();
    through(shapes, |from| stacks.extend((0..40).map(|_| capture(walker, from, depth))));
    stacks.dedup();
    assert_eq!(stacks.len(), 1, "{stacks:x?}");
    stacks.remove(0)
}

fn outline(walker: &mut Walker, shapes: &[(Shape, usize)]) -> (usize, u32) {
    let stack = captured(walker, shapes, 64);
    (stack.addresses.len(), stack.end)
}

fn forbid(start: *mut u8, bytes: usize) {
    // SAFETY: the pages are the test's own, and it has finished with them.
    assert_eq!(unsafe { libc::mprotect(start.cast(), bytes, libc::PROT_NONE) }, 0);
}

#[test]
fn a_garbage_frame_pointer_cuts_the_stack_and_leaves_errno_alone() {
    let (mut walker, forbidden) = (Walker::new(), map(4096, libc::PROT_NONE) as usize);
    for bp in [0, 8, 0x1001, forbidden, 1 << 47, 1 << 63, usize::MAX - 15, usize::MAX - 7] {
        assert_eq!(outline(&mut walker, &[(false_bp, bp), (plain, 0)]), (2, CUT), "{bp:#x}");
        through(&[(false_bp, bp), (plain, 0)], |from| {
            // SAFETY: the pointer is to this thread's errno.
            let errno = unsafe { &mut *libc::__errno_location() };
            *errno = libc::EDOM;
            capture(&mut walker, from, 64);
            // The test's own locks may be interrupted or contended, but cause no other error.
            let after = std::io::Error::last_os_error().raw_os_error().unwrap();
            assert!([libc::EDOM, libc::EAGAIN, libc::EINTR].contains(&after), "{after}");
        });
    }
}

#[test]
fn unwind_information_that_is_wrong_or_unsupported_cuts_the_stack() {
    let mut walker = Walker::new();
    let fiber = map(FIBER_BYTES + (1 << 30), libc::PROT_NONE);
    // SAFETY: the start of the mapping just made.
    assert_eq!(unsafe { libc::mprotect(fiber.cast(), FIBER_BYTES, READ_WRITE) }, 0);
    assert_eq!(outline(&mut walker, &[(in_fiber, fiber as usize), (false_size, 0)]), (1, CUT));
    assert_eq!(outline(&mut walker, &[(from_rbx, 0), (plain, 0)]), (2, CUT));
    assert_eq!(outline(&mut walker, &[(false_return, usize::MAX), (plain, 0)]), (2, CUT));
    assert_eq!(outline(&mut walker, &[(false_return, 0), (plain, 0)]), (2, ROOT));
}

#[test]
fn a_frame_pointer_that_points_to_itself_ends() {
    let mut walker = Walker::new();
    let inside = captured(&mut walker, &[(framed, 0)], 1).addresses[0];
    let mut frame = Box::new([0, inside]);
    frame[0] = frame.as_ptr() as usize;
    assert_eq!(outline(&mut walker, &[(false_bp, frame[0])]), (2, CUT));
}

#[test]
fn memory_that_a_walk_strayed_into_may_vanish() {
    let mut walker = Walker::new();
    let outermost = *captured(&mut walker, &[], 64).addresses.last().unwrap();
    let page = map(4096, READ_WRITE);
    // SAFETY: within the page just mapped.
    unsafe { page.cast::<[usize; 2]>().write([0, outermost]) };
    through(&[(false_bp, page as usize)], |from| {
        for _ in 0..40 {
            assert_eq!(capture(&mut walker, from, 64).addresses, [from.ip, outermost]);
        }
        forbid(page, 4096);
        assert_eq!(capture(&mut walker, from, 64), Stack { addresses: vec![from.ip], end: CUT });
    });
}

#[test]
fn a_smaller_fiber_stack_may_replace_a_larger_one() {
    let (mut walker, stack) = (Walker::new(), map(2 * FIBER_BYTES, READ_WRITE));
    let (lower, upper) = (stack as usize, stack as usize + FIBER_BYTES);
    let mut deep: Vec<(Shape, usize)> = vec![(large, 0); 30];
    deep[0] = (in_fiber, upper);
    assert_eq!(captured(&mut walker, &deep, 64).end, ROOT);
    forbid(upper as *mut u8, FIBER_BYTES);
    assert_eq!(outline(&mut walker, &[(in_fiber, lower), (false_bp, upper + 64)]), (1, CUT));
}

fn generated_code() -> Shape {
    let push_call_pop_ret = [0x50, 0xff, 0xd6, 0x58, 0xc3];
    let page = map(4096, READ_WRITE | libc::PROT_EXEC);
    // SAFETY: the page is executable, and the code keeps the calling convention.
    unsafe {
        page.cast::<[u8; 5]>().write(push_call_pop_ret);
        std::mem::transmute::<*mut u8, Shape>(page)
    }
}

#[test]
fn generated_code_is_the_last_frame() {
    let code = generated_code();
    let stack = captured(&mut Walker::new(), &[(code, 0), (framed, 0), (plain, 0)], 64);
    assert_eq!((&stack.addresses[2..], stack.end), (&[code as usize + 3][..], CUT));
}

#[test]
fn generated_code_beyond_the_depth_limit_does_not_show() {
    let (mut walker, code) = (Walker::new(), generated_code());
    for frames in (0..40).chain((0..40).rev()) {
        let mut shapes: Vec<(Shape, usize)> = vec![(plain, 0); frames + 1];
        shapes[0] = (code, 0);
        through(&shapes, |from| {
            let mut expected = expected(from, 8);
            if frames < 8 {
                expected.end = CUT;
            }
            assert_eq!(capture(&mut walker, from, 8), expected);
        });
    }
}
