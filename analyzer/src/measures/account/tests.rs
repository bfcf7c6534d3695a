//! The account equals one that is made byte by byte.

use super::*;
use crate::heap_state::HeapState;
use crate::input::{Area, Trace};
use crate::{Event, Op};

const HEAP_PAGES: u64 = 24;
const ALL_PAGES: u64 = 32;

#[derive(Clone, Copy, PartialEq)]
enum Byte {
    Free,
    Live,
    Rounding,
    Cached,
}

/// A heap of random blocks and cached chunks, then four pages of a mapping and four of a stack.
fn random_process(rng: &mut fastrand::Rng) -> (Trace, Census, Vec<Byte>) {
    let mut bytes = vec![Byte::Free; (HEAP_PAGES * PAGE) as usize];
    let mut events = vec![
        Event::heap_change(0, bytes.len() as i64),
        Event::new(Op::Mmap, HEAP_PAGES * PAGE, 4 * PAGE),
    ];
    let (mut at, mut cached) = (16, Vec::new());
    while at < bytes.len() - 12_000 {
        let (size, slack) = (rng.usize(1..=[60, 900, 9000][at % 3]), rng.usize(..24));
        match rng.u8(..6) {
            0 | 1 => {
                bytes[at..at + size].fill(Byte::Live);
                bytes[at + size..at + size + slack].fill(Byte::Rounding);
                let block = Event::new(Op::Malloc, at as u64, size as u64);
                events.push(Event { slack: slack as u32, stack: rng.u32(..3), ..block });
            }
            2 => {
                bytes[at..at + size].fill(Byte::Cached);
                cached.push(at as u64..(at + size) as u64);
            }
            _ => {}
        }
        at += size + slack;
    }
    let pages = (0..ALL_PAGES).filter(|_| rng.u8(..4) > 0);
    let resident: Ranges = pages.map(|page| page * PAGE..(page + 1) * PAGE).collect();
    let range = (HEAP_PAGES + 4) * PAGE..ALL_PAGES * PAGE;
    let census = Census {
        anonymous_bytes: resident.bytes() + PAGE,
        file_bytes: 7 * PAGE,
        areas: vec![Area {
            range,
            kind: AreaKind::Stack,
            shared_resident_bytes: 0,
            name: "".into(),
        }],
        resident,
        cached: Some(cached.into_iter().collect()),
        ..Census::default()
    };
    (Trace::of_events(events), census, bytes)
}

fn byte_by_byte(census: &Census, bytes: &[Byte]) -> Parts {
    let mut parts = Parts { files: census.file_bytes, unexplained: PAGE, ..Parts::default() };
    for address in census.resident.iter().flat_map(|range| range.step_by(PAGE as usize)) {
        let Some(page) = bytes.get(address as usize..(address + PAGE) as usize) else {
            let is_stack = address >= (HEAP_PAGES + 4) * PAGE;
            *if is_stack { &mut parts.stacks } else { &mut parts.mappings } += PAGE;
            continue;
        };
        let has_block = page.contains(&Byte::Live) || page.contains(&Byte::Rounding);
        let has_cached = page.contains(&Byte::Cached);
        for byte in page {
            *match byte {
                Byte::Live => &mut parts.live,
                Byte::Rounding => &mut parts.rounding,
                Byte::Free if has_block => &mut parts.pinned,
                Byte::Free if !has_cached => &mut parts.releasable,
                Byte::Free | Byte::Cached => &mut parts.cached,
            } += 1;
        }
    }
    parts
}

#[test]
fn the_parts_equal_a_count_of_single_bytes() {
    for seed in 0..40 {
        let (trace, census, bytes) = random_process(&mut fastrand::Rng::with_seed(seed));
        let expected = byte_by_byte(&census, &bytes);
        let mut heap = HeapState::new(&trace.meta);
        trace.for_each(|event| _ = heap.apply(event)).unwrap();
        let (snapshot, extent) = (&heap.snapshot_now(), &HeapExtent::new(&trace.meta));
        let contents = Contents { snapshot, mappings: heap.mappings(), extent };
        let Account { memory, by_stack, .. } = Account::new(census, contents, &trace.meta);

        assert_eq!(memory.parts, expected, "seed {seed}");
        assert_eq!(memory.rss_bytes, expected.named().iter().map(|part| part.1).sum::<u64>());
        let charged = |part: fn(&Charge) -> u64| by_stack.values().map(part).sum::<u64>();
        let charged = [charged(|it| it.live), charged(|it| it.pinned), charged(|it| it.mappings)];
        assert_eq!(charged, [expected.live, expected.pinned, expected.mappings], "seed {seed}");
    }
}
