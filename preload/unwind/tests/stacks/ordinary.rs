//! Stacks with true unwind information: every frame must match `backtrace`.

use std::thread;

use tracemalloc_unwind::{CUT, ROOT, Registers, TRUNCATED, Walker};

use crate::frames::*;
use crate::host::{READ_WRITE, REFUSE_EVERY, REQUESTS, Stack, capture, map};

/// What glibc finds, in the unwinder's terms.
pub fn expected(from: Registers, depth: usize) -> Stack {
    let mut buffer = [0usize; 1024];
    // SAFETY: the buffer has that length.
    let len = unsafe { libc::backtrace(buffer.as_mut_ptr().cast(), buffer.len() as i32) };
    let all = buffer[..len as usize].iter().copied().skip_while(|&address| address != from.ip);
    let mut addresses: Vec<usize> = all.collect();
    let trampoline = signal_trampoline();
    for i in 1..addresses.len() {
        addresses[i] += usize::from(addresses[i - 1] == trampoline);
    }
    let end = if addresses.len() > depth { TRUNCATED } else { ROOT };
    addresses.truncate(depth);
    Stack { addresses, end }
}

fn signal_trampoline() -> usize {
    // SAFETY: it only reads the action, into a structure of plain numbers.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(libc::SIGUSR1, std::ptr::null(), &mut action);
        action.sa_restorer.map_or(0, |restorer| restorer as usize)
    }
}

/// Visits stacks as a program would: mostly near the last one, sometimes far off or back again.
fn wander(
    seed: u64,
    base: &[(Shape, usize)],
    kinds: &[Shape],
    longest: usize,
    mut visit: impl FnMut(Registers),
) {
    let mut random = fastrand::Rng::with_seed(seed);
    let (mut path, mut earlier) = (Vec::new(), vec![Vec::new(); 16]);
    for _ in 0..3000 {
        let fresh =
            |random: &mut fastrand::Rng| (kinds[random.usize(..kinds.len())], random.usize(..64));
        match random.usize(..16) {
            0 => path = (0..random.usize(..longest)).map(|_| fresh(&mut random)).collect(),
            1 => earlier[random.usize(..16)] = path.clone(),
            2..=5 => path = earlier[random.usize(..16)].clone(),
            6..=8 if !path.is_empty() => {
                let middle = random.usize(..path.len());
                path[middle] = fresh(&mut random);
            }
            9 if path.len() > 1 => {
                let middle = random.usize(..path.len() - 1);
                path.swap(middle, middle + 1);
            }
            _ => {
                path.truncate(path.len().saturating_sub(random.usize(..4)).min(longest));
                path.extend((0..random.usize(..4)).map(|_| fresh(&mut random)));
            }
        }
        through(&[base, &path].concat(), &mut visit);
    }
}

const ALL: [Shape; 6] = [plain, hollow, scratch_bp, framed, realigned, large];

fn compare(seed: u64, base: &[(Shape, usize)], kinds: &[Shape], longest: usize, depth: usize) {
    let mut walker = Walker::new();
    wander(seed, base, kinds, longest, |from| {
        assert_eq!(capture(&mut walker, from, depth), expected(from, depth), "seed {seed}");
    });
}

#[test]
fn stacks_match_at_every_depth_limit() {
    for (seed, depth) in (1..).zip([1, 2, 7, 20, 64, 256]) {
        compare(seed, &[], &ALL, 12, depth);
        compare(seed, &[], &ALL[..5], depth + 60, depth);
    }
}

#[test]
fn stacks_that_share_stack_pointers_are_told_apart() {
    compare(1, &[], &[plain, hollow], 6, 64);
    compare(2, &[], &[framed], 5, 64);
    compare(3, &[], &[framed, scratch_bp, hollow], 5, 64);
    compare(4, &[], &[realigned, plain], 4, 64);
}

#[test]
fn threads_define_each_stack_once() {
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| compare(9, &[], &ALL, 30, 24));
        }
    });
}

#[test]
fn signal_frames_are_crossed() {
    set_signal_stack(None);
    compare(1, &[], &[plain, framed, scratch_bp, realigned, signalled], 8, 64);
    set_signal_stack(Some(map(FIBER_BYTES, READ_WRITE)));
    compare(2, &[(framed, 16), (signalled, 0)], &ALL[..5], 8, 64);
}

#[test]
fn a_fiber_ends_at_its_own_root() {
    compare(1, &[(in_fiber, map(FIBER_BYTES, READ_WRITE) as usize)], &ALL, 8, 64);
}

#[test]
fn a_switch_of_stacks_is_followed() {
    let top = map(FIBER_BYTES, READ_WRITE) as usize + FIBER_BYTES;
    compare(1, &[(switched, top)], &ALL, 8, 64);
}

#[test]
fn one_walker_serves_changing_depths_and_then_another_thread() {
    let mut walker = Walker::new();
    for seed in 0..2 {
        let mut visits = 0;
        let visit = |from| {
            visits += 1;
            let depth = [64, 3][visits / 100 % 2];
            assert_eq!(capture(&mut walker, from, depth), expected(from, depth));
        };
        thread::scope(|scope| scope.spawn(|| wander(seed, &[], &ALL, 8, visit)).join().unwrap());
        walker.reset();
    }
}

#[test]
fn a_refusal_loses_one_stack_and_spoils_no_other() {
    let (mut walker, mut lost) = (Walker::new(), 0);
    REFUSE_EVERY.set(5);
    wander(77, &[], &ALL, 100, |from| match capture(&mut walker, from, 64) {
        Stack { addresses, end: CUT } if addresses.is_empty() => lost += 1,
        stack => assert_eq!(stack, expected(from, 64)),
    });
    assert!((1..1500).contains(&lost), "{lost}");
}

#[test]
fn a_known_stack_needs_nothing_from_the_host() {
    let (mut walker, mut requests) = (Walker::new(), Vec::new());
    for noise in 0..200 {
        through(&[(framed, 0), (scratch_bp, noise), (plain, noise)], |from| {
            capture(&mut walker, from, 64);
            requests.push(REQUESTS.get());
        });
    }
    assert!(requests[0] > 0);
    assert_eq!(requests[100], requests[199]);
}
