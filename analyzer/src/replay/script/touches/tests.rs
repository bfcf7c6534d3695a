use std::collections::BTreeSet;
use std::ops::Range;

use tracemalloc_trace::{Event, Op};

use crate::heap_state::PAGE;
use crate::input::{Area, AreaKind, CENSUS_MARK, Census, Censuses, Trace};
use crate::replay::script::{Call, Kind, Writer, compile};

/// A made-up run in which a second passes between events, and all sizes are in pages.
#[derive(Default)]
struct Run {
    events: Vec<Event>,
    censuses: Vec<Census>,
}

impl Censuses for Vec<Census> {
    fn began(&self) -> u64 {
        0
    }

    fn times(&self) -> &[u64] {
        &[0; 8][..self.len()]
    }

    fn get(&self, index: usize) -> anyhow::Result<Census> {
        Ok(self[index].clone())
    }
}

impl Run {
    fn then(mut self, event: Event) -> Run {
        self.events.push(Event { time: self.events.len() as u64 * 1_000_000_000, ..event });
        self
    }

    fn malloc(self, stack: u32, pages: Range<u64>) -> Run {
        let size = (pages.end - pages.start) * PAGE;
        self.then(Event { stack, ..Event::new(Op::Malloc, pages.start * PAGE, size) })
    }

    fn free(self, page: u64) -> Run {
        self.then(Event::new(Op::Free, page * PAGE, 0))
    }

    fn census(mut self, resident: &[(u64, u64)]) -> Run {
        let resident = resident.iter().map(|(first, end)| first * PAGE..end * PAGE).collect();
        let (range, name) = (0..1 << 30, String::new());
        let areas = vec![Area { range, kind: AreaKind::Heap, shared_resident_bytes: 0, name }];
        self.censuses.push(Census { resident, areas, ..Census::default() });
        self.then(Event { pool: CENSUS_MARK, ..Event::new(Op::Rss, 0, 0) })
    }

    /// How many pages of each block a worker would touch.
    fn touched(self) -> Vec<usize> {
        let mut trace = Trace::of_events(self.events);
        trace.meta.process.allocator = "glibc".into();
        trace.censuses = Some(Box::new(self.censuses));
        let mut blocks: Vec<(Call, BTreeSet<u64>)> = Vec::new();
        for call in compile(&trace, Writer::new().unwrap()).unwrap().script.calls() {
            if call.kind.allocates() {
                let pages = if call.is_partly_touched() { 1 } else { call.size.div_ceil(PAGE) };
                blocks.push((call, (0..pages).collect()));
            } else if call.kind == Kind::Touch {
                let block = blocks.iter_mut().rfind(|block| block.0.slot == call.slot).unwrap();
                block.1.extend(call.touched_offsets().map(|offset| offset / PAGE));
            }
        }
        blocks.into_iter().map(|block| block.1.len()).collect()
    }
}

#[test]
fn a_block_is_touched_as_each_census_finds_it() {
    let run = || Run::default().malloc(1, 100..164).census(&[(100, 103), (140, 142)]);
    assert_eq!(run().touched(), [5]);
    assert_eq!(run().census(&[(100, 110), (140, 142)]).touched(), [12]);
}

#[test]
fn pages_left_by_an_earlier_block_are_judged_by_the_stacks_other_blocks() {
    let run = Run::default().malloc(1, 100..164).census(&[(100, 164)]).free(100);
    let run = run.malloc(2, 100..164).malloc(2, 200..264).census(&[(100, 164), (200, 208)]);
    assert_eq!(run.touched(), [64, 8, 8]);
}

#[test]
fn an_unseen_block_is_like_its_stacks_others_and_else_touched_whole() {
    let run = Run::default().malloc(1, 100..164).census(&[(100, 116)]);
    let unseen =
        |run: Run, (stack, pages): (u32, u64)| run.malloc(stack, 500..500 + pages).free(500);
    let run = [(1, 64), (1, 32), (1, 8), (1, 128), (2, 64)].into_iter().fold(run, unseen);
    assert_eq!(run.touched(), [16, 16, 16, 8, 32, 64]);
}

#[test]
fn the_pages_of_a_freed_block_tell_unless_the_heap_gave_some_back() {
    let run = || Run::default().malloc(1, 100..164).free(100);
    assert_eq!(run().census(&[(100, 104)]).touched(), [4]);
    for event in [Event::new(Op::Trim, 1, 0), Event::heap_change(0, -4096)] {
        assert_eq!(run().then(event).census(&[(100, 104)]).touched(), [64]);
    }
}

#[test]
fn an_outgrown_block_was_full_unless_its_successor_shows_otherwise() {
    let run = || Run::default().malloc(1, 100..164).census(&[(100, 110)]).malloc(1, 200..328);
    assert_eq!(run().free(100).census(&[(200, 270)]).touched(), [64, 70]);
    assert_eq!(run().free(100).census(&[(200, 210)]).touched(), [10, 10]);
}

#[test]
fn a_copy_that_a_census_interrupts_is_finished_all_the_same() {
    let run = Run::default().malloc(1, 100..164).malloc(1, 200..328);
    assert_eq!(run.census(&[(100, 164), (200, 210)]).free(100).free(200).touched(), [64, 64]);
}

#[test]
fn a_block_that_is_shrunk_was_used_as_far_as_it_is_kept() {
    let shrink = Event { old_address: 100 * PAGE, ..Event::new(Op::Realloc, 100 * PAGE, 5000) };
    assert_eq!(Run::default().malloc(1, 100..164).then(shrink).touched()[0], 2);
}

#[test]
fn a_census_in_the_middle_of_a_fill_is_not_believed() {
    let mut run = Run::default().malloc(1, 100..164).census(&[(100, 110)]).free(100);
    run.events[1].time = 1000;
    assert_eq!(run.touched(), [64]);
}
