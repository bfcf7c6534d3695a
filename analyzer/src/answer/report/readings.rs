//! Builds the report's data in two passes over the trace.

use anyhow::Result;

use super::sites::{Charges, Sites};
use super::{Focus, Landmark, Page, Report, Sizes};
use crate::Op;
use crate::answer::frag::{self, Judged};
use crate::heap_state::HeapState;
use crate::input::Trace;
use crate::measures::heapmap::{Camera, Survey};
use crate::measures::moments::{Finder, Moment};
use crate::measures::timeline::{Point, Thinner, whole_run};
use crate::measures::{lifetimes, sites, sizes};
use crate::symbols::Symbols;
use crate::words::{command_title, file_name};

const MAX_POINTS: usize = 4000;
const MAX_MARKERS: usize = 200;
const MAX_WARNINGS: usize = 20;
const MIN_FRAMES: u64 = 16;
const MAX_FRAMES: u64 = 96;
/// Drawing a frame of the map sorts the live blocks. To bound that work, all frames together sort
/// about this many blocks, or one for each call in the trace if that is more.
const SORTED_BLOCKS: u64 = 20_000_000;

/// The part of [`page`] that version 0.1 published.
pub fn measure(trace: &Trace, at: Option<&Moment>, symbols: &Symbols) -> Result<Report> {
    Ok(page(trace, at, symbols)?.report)
}

/// Builds the page's data. Without `at`, it judges the steady state.
pub(crate) fn page(trace: &Trace, at: Option<&Moment>, symbols: &Symbols) -> Result<Page> {
    let meta = &trace.meta;
    let mut first = read_totals(trace, at, symbols)?;
    let focus = first.page.report.frag.focus.take().map(|focus| focus.moment);
    let report = &mut first.page.report;

    let mut heap = HeapState::new(meta);
    let mut moments = match meta.has.heap_size {
        true => vec![Moment::PeakLive, Moment::PeakHeap, Moment::Worst, Moment::End],
        false => vec![Moment::PeakLive, Moment::End],
    };
    moments.extend(focus.clone().filter(|focus| !moments.contains(focus)));
    let finders = moments.iter().map(|moment| Finder::new(moment, meta, &mut heap));
    let mut finders: Vec<Finder> = finders.collect::<Result<_>>()?;
    let mut camera = first.camera;
    trace.for_each(|event| {
        finders.iter_mut().for_each(|finder| finder.before(event, &mut heap));
        heap.apply(event);
        finders.iter_mut().for_each(|finder| finder.after(event, &mut heap));
        camera.iter_mut().for_each(|camera| camera.after(&heap));
    })?;

    for finder in &finders {
        let (moment, snapshot) = (finder.moment(), finder.snapshot(&heap)?);
        let point = Point::new(&snapshot.totals, &meta.has);
        report.moments.push(Landmark { name: moment.to_string(), point });
        camera.iter_mut().for_each(|camera| camera.shoot(&snapshot, Some(moment)));
        if meta.has.stacks && *moment == Moment::PeakLive {
            first.charges.at_peak.add_snapshot(&snapshot, meta, |_| true);
        }
        if meta.has.stacks && Some(moment) == focus.as_ref() {
            first.charges.at_focus.add_snapshot(&snapshot, meta, |_| true);
        }
    }
    report.map = camera.map(Camera::finish);
    report.sites = meta.has.stacks.then(|| Sites::new(&first.charges, symbols));
    let warnings = meta.warnings.iter().cloned().chain(symbols.warnings());
    report.warnings = warnings.take(MAX_WARNINGS).collect();
    Ok(first.page)
}

/// If the first finding lies in one of the program's own pools, makes the charts, the map and the
/// sites show that pool instead of malloc's heap.
pub(crate) fn show_pool_at_fault(page: &mut Page, trace: &Trace, symbols: &Symbols) -> Result<()> {
    let Some(name) = page.findings.first().and_then(|first| first.pool.as_ref()) else {
        return Ok(());
    };
    let at = match page.judged.as_ref().filter(|it| Some(it.time_ns) != it.frag.duration_ns) {
        Some(judged) => Moment::Time(judged.time_ns),
        None => Moment::End,
    };
    let pool = self::page(&trace.of_pool_named(name)?, Some(&at), symbols)?.report;
    let Report { frag, replays, mut warnings, .. } = std::mem::replace(&mut page.report, pool);
    let note = format!(
        "The charts, the map and the sites are of the pool {name}, and not of malloc's heap."
    );
    warnings.insert(0, note);
    let report = &mut page.report;
    (report.frag.diagnosis, report.replays, report.warnings) = (frag.diagnosis, replays, warnings);
    Ok(())
}

/// A report that lacks its moments, map and sites, and what is needed to add them.
struct FirstReading<'a> {
    page: Page,
    charges: Charges,
    camera: Option<Camera<'a>>,
}

fn read_totals<'a>(
    trace: &'a Trace,
    at: Option<&Moment>,
    symbols: &'a Symbols<'a>,
) -> Result<FirstReading<'a>> {
    let (meta, has) = (&trace.meta, &trace.meta.has);
    let mut heap = HeapState::new(meta);
    let mut frag = frag::Tracker::of_trace(trace, at, &mut heap)?;
    let mut timeline = Thinner::new(has, MAX_POINTS);
    let (mut sizes, mut sites) = (sizes::Tracker::default(), sites::Tracker::default());
    let (mut lifetimes, mut survey) = (lifetimes::Tracker::new(meta), Survey::new(meta));
    let (mut markers, mut marker_count, mut most_blocks) = (Vec::new(), 0, 1);
    trace.for_each(|event| {
        frag.before(event, &mut heap);
        let step = heap.apply(event);
        frag.after(event, &mut heap);
        timeline.after(event, heap.totals());
        sizes.after(event);
        lifetimes.after(event, &step, &heap);
        most_blocks = most_blocks.max(heap.totals().live_blocks);
        if has.stacks {
            sites.after(event, &step, &heap);
        }
        if has.addresses {
            survey.after(event, &step, &heap);
        }
        marker_count += u64::from(event.op == Op::Marker);
        if event.op == Op::Marker && markers.len() < MAX_MARKERS {
            let name = meta.markers.get(&event.address).cloned().unwrap_or_default();
            markers.push(Landmark { name, point: Point::new(heap.totals(), has) });
        }
    })?;

    let calls = heap.totals().calls;
    let mut camera = Camera::new(survey.finish(), meta, has.stacks.then_some(symbols));
    camera.schedule((SORTED_BLOCKS.max(calls) / most_blocks).clamp(MIN_FRAMES, MAX_FRAMES), calls);
    sites.totals.add_leaks(&heap, |_| true);
    sites.totals.forget_leaks(|stack| symbols.is_kept_by_runtime(stack));
    let judged = frag.judge(&heap, meta, Some(trace), symbols)?;
    let measured_when =
        judged.memory.as_ref().map(|it| judged.when_measured(it)).unwrap_or_default();
    let focus = focus(&judged);
    let Judged { mut frag, memory, findings, .. } = judged.clone();
    let report = Report {
        title: title(frag.program.command.take(), trace),
        focus,
        frag,
        warnings: Vec::new(),
        timeline: whole_run(meta, timeline.finish(heap.totals()), MAX_POINTS),
        moments: Vec::new(),
        markers,
        marker_count,
        map: None,
        sites: None,
        sizes: Sizes::new(sizes.finish(meta)),
        lifetimes: lifetimes.finish(&heap, meta),
        replays: None,
        baseline: None,
    };
    let charges = Charges { over_run: sites.totals, ..Charges::default() };
    let page = Page { report, memory, measured_when, findings, judged: Some(judged), advice: None };
    Ok(FirstReading { page, charges, camera: has.addresses.then_some(camera) })
}

fn title(command: Option<Vec<String>>, trace: &Trace) -> String {
    let title = command.as_deref().and_then(command_title);
    title.unwrap_or_else(|| file_name(&trace.path.to_string_lossy()).into())
}

fn focus(judged: &Judged) -> Option<Focus> {
    let (moment, waste) = (&judged.frag.focus.as_ref()?.moment, judged.waste?);
    Some(Focus {
        at: moment.clone(),
        moment: moment.to_string(),
        in_words: moment.in_words(),
        waste,
    })
}
