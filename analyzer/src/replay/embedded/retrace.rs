//! The trace that a program would have left on an embedded heap.

use anyhow::{Result, anyhow, bail};
use tracemalloc_heaps::{Heap, Spec};
use tracemalloc_trace::{Event, Op};

use super::fixed::Fixed;
use super::player::Design;
use crate::heap_state::{Block, HeapState};
use crate::input::{Features, Metadata, Pool, PoolKind, Process, Sink, Source, Trace};
use crate::replay::script::{Call, Kind};

/// Where the heap seems to start, so that addresses are the same in every reading.
const BASE: u64 = 1 << 44;

/// Replays `trace` on the embedded heap `name` each time it is read.
///
/// Stacks, threads, times and markers are kept. Addresses, slack and the heap size are the new
/// heap's, and an allocation that it has no room for fails after an [`Op::HeapFull`]. Left out are
/// RSS, call durations, the calls that failed in the recorded run, and frees of unknown blocks.
pub fn on_heap(trace: Trace, name: &str) -> Result<Trace> {
    let spec = Spec::parse(name)
        .map_err(|error| anyhow!("{error}; real allocators are for `analyze replay`"))?;
    if spec.compacting().is_some() {
        bail!("`{name}` moves its blocks, so they have no address; use `analyze replay` for it");
    }
    let header = Fixed::new(&Design::new(spec))?.heap().header_size() as u64;
    let mut meta = Metadata {
        process: Process {
            allocator: "embedded".into(),
            allocator_detail: name.into(),
            heap_method: "replayed".into(),
            heap_sampled: false,
            ..trace.meta.process.clone()
        },
        has: Features {
            addresses: true,
            allocated: true,
            heap_size: true,
            timing: false,
            ..trace.meta.has
        },
        pools: vec![Pool { name: name.into(), kind: PoolKind::Contiguous { base: BASE }, header }],
        ..trace.meta.clone()
    };
    meta.forget_own_pools();
    Ok(Trace::new(&trace.path.clone(), meta, Replayed { trace, spec }))
}

struct Replayed {
    trace: Trace,
    spec: Spec,
}

impl Source for Replayed {
    fn read(&self, sink: &mut Sink) -> Result<()> {
        let mut recorded = HeapState::new(&self.trace.meta);
        let mut retracer =
            Retracer { heap: Fixed::new(&Design::new(self.spec))?, size: 0, events: Vec::new() };
        // The inner trace shows its own progress.
        self.trace.read(|batch| {
            for event in batch {
                retracer.follow(event, &mut recorded);
                // A source may give all its events in one batch.
                if retracer.events.len() >= 1 << 14 {
                    sink(&retracer.events, 0.0)?;
                    retracer.events.clear();
                }
            }
            let flow = sink(&retracer.events, 0.0);
            retracer.events.clear();
            flow
        })?;
        retracer.heap.ensure_not_starved()
    }
}

struct Retracer {
    heap: Fixed,
    size: u64,
    events: Vec<Event>,
}

impl Retracer {
    fn follow(&mut self, event: &Event, recorded: &mut HeapState) {
        let step = recorded.apply(event);
        match event.op {
            op if op.is_call() || op == Op::Inherited => {
                Call::repeating(event, &step, recorded, |call, ended| {
                    self.play(event, call, ended)
                });
            }
            Op::Load | Op::Store | Op::Modify | Op::Lock | Op::Unlock => {
                let address =
                    recorded.find(event.address).map(|id| self.address(id.index() as u32));
                if let Some(address @ 1..) = address {
                    self.events.push(Event { address, ..*event });
                }
            }
            Op::Trim => {
                self.heap.play(&Call::new(Kind::Trim, 0, 0));
                self.report_size(event);
                self.events.push(*event);
            }
            Op::HeapChange | Op::HeapFull | Op::Rss | Op::RssPeak => {}
            _ => self.events.push(*event),
        }
    }

    fn address(&self, slot: u32) -> u64 {
        self.heap.locate(slot).map_or(0, |(offset, _)| BASE + offset)
    }

    fn play(&mut self, event: &Event, call: Call, ended: Option<&Block>) {
        let old_address = if ended.is_some() { self.address(call.slot) } else { 0 };
        let served = self.heap.play(&call);
        self.report_size(event);
        let blank = Event { address: 0, old_address: 0, slack: 0, pool: 0, duration: 0, ..*event };
        if call.kind == Kind::Free {
            let free = Event { op: Op::Free, address: old_address, size: 0, ..blank };
            let free = if event.op == Op::Free { free } else { Event { stack: 0, ..free } };
            self.events.extend((old_address != 0).then_some(Event { align_log2: 0, ..free }));
        } else if let Some((offset, footprint)) = self.heap.locate(call.slot).filter(|_| served) {
            let slack = (footprint - call.size).try_into().unwrap_or(u32::MAX);
            self.events.push(Event { address: BASE + offset, old_address, slack, ..blank });
        } else {
            let stats = self.heap.heap().stats();
            let full = Event::new(Op::HeapFull, stats.largest_free as u64, stats.free_bytes as u64);
            self.events.push(Event { time: event.time, thread: event.thread, ..full });
            self.events.push(Event { old_address, ..blank });
        }
    }

    fn report_size(&mut self, event: &Event) {
        let size = self.heap.heap().size() as u64;
        let change = size.wrapping_sub(std::mem::replace(&mut self.size, size)) as i64;
        if change != 0 {
            let Event { time, thread, .. } = *event;
            self.events.push(Event { time, thread, ..Event::heap_change(0, change) });
        }
    }
}
