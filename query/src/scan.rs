//! Turns one trace into rows. Memory follows the live blocks, not the length of the trace.

use std::collections::HashMap;

use anyhow::{Context, Result};
use tracemalloc::Op;
use tracemalloc::cli::common;
use tracemalloc::heap::{Block, BlockId, HeapState, is_settled};
use tracemalloc::input::{Features, Trace};
use tracemalloc::measures::moments::{Finder, Moment};
use tracemalloc::measures::sites::{Key, StackTotals, Tracker};
use tracemalloc::measures::timeline::Point;
use tracemalloc::measures::waste;
use tracemalloc::symbols::Symbols;

use crate::args::{Inputs, Run};
use crate::parquet::Sink;
use crate::sites::Sites;
use crate::tables::{BlockRow, EventRow, Row, RunRow, SiteRow, Table, TimelineRow, Wanted};

/// Gives the sink for the table of this name.
pub type Sinks<'a> = dyn Fn(&str) -> Box<dyn Sink + 'a> + 'a;

struct Output<'a, 'b> {
    run: &'a str,
    has: Features,
    wanted: &'b Wanted<'b>,
    sinks: &'b Sinks<'a>,
}

impl<'a> Output<'a, '_> {
    fn table<R: Row>(&self) -> Option<Table<'a, R>> {
        let table = || Table::new(self.run, self.has, self.wanted, (self.sinks)(R::TABLE));
        self.wanted.tables.contains(&R::TABLE).then(table)
    }
}

/// Writes the run's tables, and says whether its trace is complete.
pub fn scan<'a>(run: &'a Run, inputs: &Inputs, wanted: &Wanted, sinks: &Sinks<'a>) -> Result<bool> {
    let trace = common::open(&run.trace)?;
    let meta = &trace.meta;
    let output = Output { run: &run.name, has: meta.has, wanted, sinks };
    let moment = inputs.moment.clone().unwrap_or(Moment::usual(meta));

    let needs_names = (wanted.column)("site") || wanted.tables.contains(&SiteRow::TABLE);
    let needs_moment = (wanted.column)("pinned_bytes") || wanted.tables.contains(&RunRow::TABLE);
    let mut survey = match needs_names || needs_moment {
        true => survey(&trace, &moment).with_context(|| run.trace.display().to_string())?,
        false => Survey::default(),
    };
    let mut sites = match needs_names {
        true => {
            let symbols = Symbols::new(&meta.stacks, &inputs.naming);
            survey.totals.forget_leaks(|stack| symbols.is_kept_by_runtime(stack));
            Sites::new(&survey.totals, &symbols)
        }
        false => Sites::default(),
    };
    let about = RunRow {
        process: meta.process.clone(),
        command: meta.process.command.join(" "),
        complete: meta.complete(),
        moment: moment.to_string(),
        moment_position: survey.position,
    };
    write_all(output.table(), [about])?;
    write_all(output.table(), std::mem::take(&mut sites.rows))?;
    write_long_tables(&trace, &survey, &sites, &output)?;
    Ok(meta.complete())
}

fn write_all<R: Row>(table: Option<Table<R>>, rows: impl IntoIterator<Item = R>) -> Result<()> {
    let Some(mut table) = table else { return Ok(()) };
    rows.into_iter().try_for_each(|row| table.push(row))?;
    table.finish()
}

/// What is only known after the last event.
#[derive(Default)]
struct Survey {
    totals: StackTotals,
    /// Of the moment.
    position: u64,
    /// By the birth of the block that is charged.
    pinned_bytes: HashMap<u64, u64>,
}

fn survey(trace: &Trace, moment: &Moment) -> Result<Survey> {
    let (mut heap, mut tracker) = (HeapState::new(&trace.meta), Tracker::default());
    let mut finder = Finder::new(moment, &trace.meta, &mut heap)?;
    trace.for_each(|event| {
        finder.before(event, &mut heap);
        let step = heap.apply(event);
        tracker.after(event, &step, &heap);
        finder.after(event, &mut heap);
    })?;
    let (snapshot, mut totals) = (finder.snapshot(&heap)?, tracker.totals);
    totals.add_snapshot(&snapshot, &trace.meta, |_| true);
    totals.add_leaks(&heap, |_| true);
    let mut pinned_bytes = HashMap::new();
    if Key::Pinned.is_known(&trace.meta) {
        waste::split_and_charge(&snapshot, &trace.meta, |block, bytes| {
            *pinned_bytes.entry(block.born).or_default() += bytes
        });
    }
    Ok(Survey { totals, position: snapshot.totals.position, pinned_bytes })
}

fn write_long_tables(trace: &Trace, survey: &Survey, sites: &Sites, output: &Output) -> Result<()> {
    let (mut blocks, mut events, mut timeline) = (output.table(), output.table(), output.table());
    if blocks.is_none() && events.is_none() && timeline.is_none() {
        return Ok(());
    }
    let block_row = |id: BlockId, block: Block, birth_times: &[u64], death| BlockRow {
        block,
        birth_time: birth_times[id.index()],
        death,
        site: sites.label(block.stack),
        pinned_bytes: survey.pinned_bytes.get(&block.born).copied().unwrap_or(0),
    };
    let (mut heap, mut birth_times) = (HeapState::new(&trace.meta), Vec::new());
    trace.try_for_each(|&event| {
        let step = heap.apply(&event);
        let (totals, position) = (heap.totals(), heap.totals().position);
        if let Some(blocks) = &mut blocks {
            for (id, block) in step.ended.into_iter().chain(step.displaced) {
                blocks.push(block_row(id, block, &birth_times, Some((position, event))))?;
            }
            if let Some(id) = step.begun {
                birth_times.resize(birth_times.len().max(id.index() + 1), 0);
                birth_times[id.index()] = event.time;
            }
        }
        if let Some(events) = events.as_mut().filter(|_| event.op.is_call()) {
            let freed = step.ended.map(|(_, block)| block.requested);
            let site = sites.label(event.stack).filter(|_| event.op.is_allocation());
            events.push(EventRow { position, event, freed, site })?;
        }
        if let Some(timeline) = timeline.as_mut().filter(|_| is_settled(&event)) {
            let marker = (event.op == Op::Marker).then(|| trace.meta.markers.get(&event.address));
            timeline.push(TimelineRow {
                position,
                point: Point::new(totals, &trace.meta.has),
                marker: marker.flatten().map(|name| name.as_str().into()),
            })?;
        }
        Ok(())
    })?;
    write_all(blocks, heap.live_blocks().map(|(id, it)| block_row(id, *it, &birth_times, None)))?;
    write_all(events, [])?;
    write_all(timeline, [])
}
