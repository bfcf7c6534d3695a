//! Summarises the events that are to be folded: their totals and history ([`Past`]), and the blocks
//! and mappings that they leave live ([`Survivors`]).

use std::collections::BTreeMap;

use anyhow::Result;
use tracemalloc_trace::{Event, Op};

use crate::heap_state::{HeapState, MappingKind};
use crate::input::{Metadata, Past, Trace, marks_census};
use crate::measures::timeline::{Thinner, fold_into_past};
use crate::measures::{external, trend};

const HISTORY_POINTS: usize = 2000;
/// Times of birth are rounded down to about a millisecond, so that they take next to no room.
const BIRTH_STEP_NANOS: u64 = 1 << 20;

/// The heap at the end of the folded events.
pub(super) struct Survivors {
    heap: HeapState,
    until_ns: u64,
    /// By block id.
    births: Vec<u64>,
    pool_sizes: BTreeMap<u16, i64>,
    rss: Option<Event>,
    is_paused: bool,
}

pub(super) fn summarise(trace: &Trace, until_ns: u64) -> Result<(Past, Survivors)> {
    let meta = &trace.meta;
    let mut heap = HeapState::new(meta);
    heap.sum_by_stack(meta.stacks.id_limit());
    let (mut external, mut trend) = (external::Tracker::new(meta), trend::Tracker::of(meta));
    let mut timeline = Thinner::new(&meta.has, HISTORY_POINTS);
    let mut markers = meta.past().map(|past| past.markers.clone()).unwrap_or_default();
    let (mut births, mut pool_sizes) = (Vec::new(), BTreeMap::<u16, i64>::new());
    let (mut rss, mut is_paused) = (None, false);
    heap.follow(trace, |heap, event| {
        if event.time > until_ns && (marks_census(event) || event.op == Op::Marker) {
            return;
        }
        if let Some(id) = heap.apply(event).begun {
            births.resize(births.len().max(id.index() + 1), 0);
            births[id.index()] = event.time;
        }
        external.after(event, heap.totals());
        timeline.after(event, heap.totals());
        match event.op {
            _ if trend::is_work(event, heap) => trend.after_work(heap),
            Op::HeapChange => {
                let size = pool_sizes.entry(event.pool).or_default();
                *size = size.saturating_add(event.size as i64);
            }
            Op::Rss => rss = Some(Event { pool: 0, ..*event }),
            Op::Pause | Op::Resume => is_paused = event.op == Op::Pause,
            Op::Marker => *markers.entry(marker_name(meta, event)).or_default() += 1,
            _ => {}
        }
    })?;
    let totals = heap.totals();
    let past = Past {
        until_ns,
        mean_fragmentation: external.finish(totals).fragmentation.average.unwrap_or(0.0),
        markers,
        levels: fold_into_past(meta, timeline.finish(totals), HISTORY_POINTS),
        trend: trend.into_past(),
        ..totals.as_past()
    };
    Ok((past, Survivors { heap, until_ns, births, pool_sizes, rss, is_paused }))
}

fn marker_name(meta: &Metadata, marker: &Event) -> String {
    meta.markers.get(&marker.address).cloned().unwrap_or_default()
}

impl Survivors {
    /// The blocks, oldest first, and then the rest of the state, in thread 0.
    pub fn events(&self) -> impl Iterator<Item = Event> {
        let mut blocks: Vec<_> = self.heap.live_blocks().map(|(id, it)| (it.born, id)).collect();
        blocks.sort_unstable_by_key(|&(born, _)| born);
        let blocks = blocks.into_iter().map(|(_, id)| {
            let block = self.heap.block(id);
            Event {
                time: self.births[id.index()] / BIRTH_STEP_NANOS * BIRTH_STEP_NANOS,
                slack: block.slack,
                stack: block.stack,
                thread: block.thread,
                pool: block.pool,
                align_log2: block.align_log2,
                ..Event::new(Op::Inherited, block.address, block.requested)
            }
        });
        let mappings = self.heap.mappings().iter().map(|(range, mapping)| Event {
            stack: mapping.stack,
            pool: match mapping.kind {
                MappingKind::Private => 0,
                MappingKind::Reserved => 1,
                MappingKind::Shared => 2,
            },
            ..Event::new(Op::Mmap, range.start, range.end - range.start)
        });
        let pools = self.pool_sizes.iter().map(|(&pool, &size)| Event::heap_change(pool, size));
        let switches = [Op::Pause, Op::Resume].map(|op| Event::new(op, 0, 0)).into_iter();
        let switches =
            switches.take(usize::from(self.heap.was_paused()) * (2 - usize::from(self.is_paused)));
        let state = mappings.chain(pools).chain(switches).chain(self.rss);
        blocks.chain(state.map(|event| Event { time: self.until_ns, thread: 0, ..event }))
    }
}
