//! The account and the findings of a running program, kept up to date from what is new in its trace.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;

use super::findings::{self, EstimatedSite, Evidence, Finding, Gauge, Measured, Scene, Trims};
use crate::heap_state::HeapState;
use crate::input::native::{Regions, Tail, thread_time};
use crate::input::{Census, Metadata, OwnPool, Trace};
use crate::measures::account::{
    self, Account, Charge, Contents, Figure, HeapExtent, Memory, PoolState,
};
use crate::measures::moments::{Finder, Moment};
use crate::measures::sites::StackTotals;
use crate::measures::state::{Focus, Moments, State};
use crate::measures::{bursts, external, heap_growth, trend};
use crate::symbols::{self, Symbols};
use crate::{Event, Op};

/// The most accounts to compute for the time before watching began.
const EARLIER_POINTS: usize = 40;
const MAX_SITES: usize = 5;
/// With more new calls than this, reading them takes longer than the rest of an update.
const BUSY_CALLS: u64 = 100_000;

/// A running program's present memory.
#[derive(Debug, Clone)]
pub(crate) struct Status {
    pub memory: Memory,
    pub findings: Vec<Finding>,
    /// The few sites with the most resident blocks and mappings.
    pub users: Vec<EstimatedSite>,
    /// The few sites that pin the most.
    pub pinners: Vec<EstimatedSite>,
}

pub(crate) struct Live {
    pub meta: Metadata,
    tail: Tail,
    measures: Measures,
}

struct Measures {
    heap: HeapState,
    now: Finder,
    extent: HeapExtent,
    external: external::Tracker,
    growth: heap_growth::Tracker,
    trend: trend::Tracker,
    bursts: bursts::Tracker,
    trims: Trims,
    /// The program's own pools, by id.
    pools: BTreeMap<u16, (Regions, PoolState)>,
}

impl Live {
    /// Reads the trace so far. Also returns the accounts up to now, for the chart.
    pub fn open(path: &Path) -> Result<(Live, Vec<Memory>)> {
        let (tail, trace) = Tail::open(path)?;
        let meta = &trace.meta;
        let mut heap = HeapState::new(meta);
        let mut measures = Measures {
            now: Finder::new(&Moment::End, meta, &mut heap)?,
            heap,
            extent: HeapExtent::new(meta),
            external: external::Tracker::new(meta),
            trend: trend::Tracker::of(meta),
            growth: heap_growth::Tracker::new(meta),
            bursts: bursts::Tracker::default(),
            trims: Trims::default(),
            pools: BTreeMap::new(),
        };
        measures.heap.sum_by_stack(meta.stacks.id_limit());
        trace.for_each(|event| measures.take(event))?;
        for pool in meta.own_pools() {
            let events = trace.of_pool(pool)?;
            events.read(|batch| {
                measures.take_in_pool(pool, batch, &events.meta);
                ControlFlow::Continue(())
            })?;
        }
        let earlier = account::over_time(&trace, EARLIER_POINTS)?;
        Ok((Live { meta: trace.meta, tail, measures }, earlier))
    }

    /// Reads the new events and judges the program again. Also returns the processor time that this
    /// took, so that the caller can pace itself. Reading a busy program's events is not counted,
    /// since waiting longer would not save that work.
    ///
    /// After an error, open the trace again.
    pub fn look(&mut self, naming: &symbols::Options) -> Result<(Status, Duration)> {
        let (measures, began) = (&mut self.measures, thread_time());
        let calls_before = measures.heap.totals().calls;
        let census = self.tail.catch_up(&mut self.meta, |pool, events, meta| {
            if let Some(pool) = pool {
                return measures.take_in_pool(pool, events, meta);
            }
            measures.heap.sum_by_stack(meta.stacks.id_limit());
            events.iter().for_each(|event| measures.take(event));
        })?;
        let is_busy = measures.heap.totals().calls - calls_before > BUSY_CALLS;
        let began = if is_busy { thread_time() } else { began };
        let symbols = Symbols::new(&self.meta.stacks, naming);
        let status = measures.judge(census, &self.meta, &symbols)?;
        let names = symbols.into_new_names();
        // Reading new names is slow, but does not recur.
        let cost =
            if names.is_empty() { thread_time().saturating_sub(began) } else { Duration::ZERO };
        self.meta.stacks.names.extend(names);
        Ok((status, cost))
    }
}

impl Measures {
    fn take(&mut self, event: &Event) {
        self.heap.apply(event);
        let totals = self.heap.totals();
        self.extent.after(event);
        self.external.after(event, totals);
        self.growth.after(event, totals);
        if trend::is_work(event, &self.heap) {
            self.trend.after_work(&self.heap);
            self.bursts.note(totals.time, totals.live_requested, totals.live_requested);
        } else if event.op == Op::Trim {
            self.trims.note(totals);
        }
    }

    fn take_in_pool(&mut self, pool: &OwnPool, events: &[Event], meta: &Metadata) {
        let new = || (Regions::new(pool), PoolState::new(pool, meta));
        let ((regions, state), mut completed) =
            (self.pools.entry(pool.id).or_insert_with(new), Vec::new());
        regions.complete(events, &mut completed);
        state.expect_stacks(meta.stacks.id_limit());
        completed.iter().for_each(|event| state.take(event));
    }

    fn judge(&self, census: Census, meta: &Metadata, symbols: &Symbols) -> Result<Status> {
        let (heap, mut by_stack) = (&self.heap, StackTotals::default());
        let state = State::new(&self.now, heap, meta, Some(&mut by_stack))?;
        let focus =
            Focus { moment: Moment::End, pools: state.pools(meta, symbols), pinning_sites: None };
        let [peak_heap, worst, end] = [(); 3].map(|()| state.clone());
        let moments = Moments { peak_heap, worst, end, chosen: None };
        let mut scene = Scene { moments, torn_down: false, state, problem: None, focus, by_stack };
        let contents = Contents {
            snapshot: &heap.snapshot_now(),
            mappings: heap.mappings(),
            extent: &self.extent,
        };
        let mut pools = Vec::new();
        for (_, state) in meta.own_pools().filter_map(|pool| self.pools.get(&pool.id)) {
            pools.push(state.account(&census, &pools));
        }
        let account = Account::with_pools(census, contents, meta, pools);
        scene.correct_for_sample(&account);
        let (totals, Measures { trend, bursts, .. }) = (heap.totals(), self);
        // Finding whose freed blocks left a page would mean reading the whole trace again.
        let trace = &Trace::of_events(Vec::new());
        let evidence = Evidence {
            meta,
            symbols,
            totals,
            paused: heap.was_paused(),
            summary: &self.external.finish(totals),
            failures: &[],
            growth: &self.growth.clone().finish(),
            trims: &self.trims,
            outside: None,
            scene: Some(&scene),
            measured: Some(Measured {
                trace,
                account: &account,
                is_current: true,
                then: totals,
                trend,
                bursts,
                doubling: None,
                owners: None,
            }),
        };
        let gauge = Gauge::new(&evidence);
        let largest = |part: fn(&Charge) -> u64, figure| match &gauge {
            Some(gauge) => gauge.sites(part, figure, MAX_SITES),
            None => {
                let sites = evidence.charged_in_all(&account, part).into_iter().take(MAX_SITES);
                sites.map(EstimatedSite::exact).collect()
            }
        };
        Ok(Status {
            findings: findings::find(&evidence)?,
            users: largest(Charge::in_use, Figure::Live),
            pinners: largest(|charge| charge.pinned, Figure::Pinned),
            memory: account.memory.clone(),
        })
    }
}
