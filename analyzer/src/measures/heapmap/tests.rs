use super::*;
use crate::heap_state::PAGE;
use crate::input::{Pool, PoolKind};
use crate::{Event, Op};

fn block(pool: u16, address: u64, size: u64) -> Event {
    Event { pool, ..Event::new(Op::Malloc, address, size) }
}

fn shares(map: &HeapMap) -> Vec<(u8, u8, u8)> {
    let cells = &map.frames.last().unwrap().cells;
    cells.iter().map(|cell| (cell.occupied, cell.fill, cell.releasable)).collect()
}

fn with_pools(events: Vec<Event>, kinds: &[PoolKind]) -> Trace {
    let mut trace = Trace::of_events(events);
    trace.meta.pools.extend(kinds.iter().map(|&kind| Pool { kind, ..Pool::default() }));
    trace
}

const FULL: (u8, u8, u8) = (100, 100, 0);
const EMPTY: (u8, u8, u8) = (0, 0, 100);
const OUTSIDE: (u8, u8, u8) = (0, 0, 0);

#[test]
fn worked_example() {
    let trace = Trace::of_events(vec![
        Event::heap_change(0, 7 * 4096),
        block(0, 16, 8),
        block(0, 3 * PAGE - 1024, 1024 + PAGE + 2048),
        Event::heap_change(0, -4096),
    ]);
    let expected = [(100, 1, 0), EMPTY, (100, 25, 0), FULL, (100, 50, 0), EMPTY, OUTSIDE];
    assert_eq!(shares(&still(&trace, &Moment::End).unwrap()), expected);
}

#[test]
fn regions_fill_oldest_first_and_mapped_blocks_lie_side_by_side() {
    let (span, base) = (4 * PAGE, 400 * PAGE);
    let events = vec![
        block(1, 9000 * PAGE, PAGE),
        block(1, 7000 * PAGE, 2 * PAGE),
        Event::heap_change(2, span as i64),
        block(2, base, PAGE),
        Event::heap_change(2, 3 * 4096),
        block(2, base - span, PAGE),
        block(2, base - span + PAGE, 2 * PAGE),
        Event::new(Op::Free, base - span + PAGE, 0),
        Event::heap_change(2, -4096),
        Event::new(Op::Free, 7000 * PAGE, 0),
    ];
    let trace = with_pools(events, &[PoolKind::Mapped, PoolKind::Regions { base, span }]);
    let (newer, older) = ([FULL, EMPTY, OUTSIDE], [FULL, EMPTY, EMPTY, EMPTY]);
    let expected = [&newer[..], &older, &[FULL, OUTSIDE, OUTSIDE]].concat();
    assert_eq!(shares(&still(&trace, &Moment::End).unwrap()), expected);
}

#[test]
fn cells_equal_a_count_of_each_page() {
    for seed in 0..20 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let pages_per_cell = 1 << (seed % 3);
        let mut used = vec![0; MAX_CELLS * pages_per_cell];
        let mut events = vec![Event::heap_change(0, used.len() as i64 * 4096)];
        let mut address = 0;
        for _ in 0..300 {
            let [gap, size] = [(); 2].map(|()| 16 << rng.u8(..11)).map(|most| rng.u64(1..most));
            address += gap;
            events.push(block(0, address, size));
            (address..address + size).for_each(|byte| used[(byte / PAGE) as usize] += 1);
            address += size;
        }
        let percent = |part: usize, whole: usize| match part {
            0 => 0,
            _ => ((part * 200 + whole) / (2 * whole)).max(1) as u8,
        };
        let expected = used.chunks(pages_per_cell).map(|pages| {
            let occupied = pages.iter().filter(|&&bytes| bytes > 0).count();
            let fill = percent(pages.iter().sum(), occupied * 4096);
            (percent(occupied, pages.len()), fill, percent(pages.len() - occupied, pages.len()))
        });
        let map = still(&Trace::of_events(events), &Moment::End).unwrap();
        assert!(shares(&map).into_iter().eq(expected), "seed {seed}");
    }
}

#[test]
fn a_film_has_evenly_spaced_frames() {
    let trace = Trace::of_events((1..=100).map(|index| block(0, index * 64, 64)).collect());
    let calls = |frames| -> Vec<u64> {
        film(&trace, frames).unwrap().frames.iter().map(|frame| frame.point.calls).collect()
    };
    assert_eq!(calls(4), [25, 50, 75, 100]);
    assert!(calls(300).into_iter().eq(1..=100));
}

#[test]
fn wild_addresses_and_sizes_keep_the_map_small() {
    for seed in 0..30 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut wild = || [0, u64::MAX][rng.usize(..2)] ^ rng.u64(..) >> rng.u8(..64);
        let kinds = [
            PoolKind::Mapped,
            PoolKind::Regions { base: wild(), span: wild() },
            PoolKind::Contiguous { base: wild() },
        ];
        let pools = [4, 200][seed as usize % 2];
        let events = (0..1500).map(|index| match index % 7 {
            0 => Event::heap_change(index % pools, wild() as i64),
            _ => block(index % pools, wild(), wild()),
        });
        let map = film(&with_pools(events.collect(), &kinds), 3).unwrap();
        assert!(map.layout.cells <= MAX_CELLS);
        assert!(map.frames.iter().all(|frame| frame.cells.len() == map.layout.cells));
    }
}
