//! Joins the snapshot and the recording that followed it into one trace.

use std::io::Write;
use std::os::unix::ffi::OsStrExt;

use anyhow::Result;
use tracemalloc_trace::{Event, Op, Writer};

use crate::input::native::{outside_header, write_census};
use crate::input::{Ending, Metadata, Pool, PoolKind, Trace, marks_census};
use crate::snapshot::Snapshot;
use crate::snapshot::write::write_pool;

/// What we saw from outside while the tracer recorded. Times are since the recording's time 0.
pub(super) struct Seen {
    /// The payloads of censuses.
    pub censuses: Vec<(u64, Vec<u8>)>,
    pub end_time: u64,
    /// Why the recording ends, if the tracer does not say.
    pub cause: &'static str,
}

pub(super) fn write(
    output: impl Write,
    first: &Snapshot,
    recorded: &Trace,
    seen: &Seen,
) -> Result<()> {
    let (meta, knows_earlier) = (&recorded.meta, first.heap.is_some());
    let mut writer = Writer::new(output)?;
    writer.note("process", |note| {
        first.describe(note);
        let (has, method) = (meta.has, &meta.process.heap_method);
        // Without the earlier blocks, their part of the heap would look like waste.
        let heap_size = has.heap_size && knows_earlier;
        let features = ["addresses", "time", "stacks", "timing", "allocated", "heap_size"];
        let present =
            [true, true, has.stacks || knows_earlier, has.timing, has.allocated, heap_size];
        features
            .iter()
            .zip(present)
            .filter(|it| it.1)
            .for_each(|(name, _)| _ = note.text("has", name));
        note.text("heap_method", if heap_size { method } else { "" });
    })?;
    copy_stacks(&mut writer, meta)?;
    let (mut pools, mut reported): (Vec<Pool>, Vec<u64>) = first.pools().into_iter().unzip();
    let ids: Vec<u16> = meta.pools.iter().map(|pool| id_among(&mut pools, pool)).collect();
    (0..).zip(&pools).try_for_each(|(id, pool)| write_pool(&mut writer, id, pool))?;
    first.write_contents(&mut writer)?;
    if !knows_earlier {
        // As after any pause, frees of unknown blocks are then to be expected.
        [Op::Pause, Op::Resume]
            .into_iter()
            .try_for_each(|op| writer.event(&Event::new(op, 0, 0)))?;
    }

    recorded.try_for_each(|event| {
        let mut event = *event;
        if event.op.is_allocation() || event.op == Op::HeapChange {
            event.pool = ids.get(usize::from(event.pool)).copied().unwrap_or(0);
        }
        if event.op == Op::HeapChange {
            // The tracer's first report is a pool's whole size, so subtract what the snapshot has
            // already reported.
            let known = reported.get_mut(usize::from(event.pool)).map_or(0, std::mem::take);
            event.size = event.size.wrapping_sub(known);
        }
        let is_wanted = !marks_census(&event) && (event.op != Op::HeapChange || event.size != 0);
        if is_wanted {
            writer.event(&event)?;
        }
        Ok(())
    })?;
    // Without the earlier blocks, a census would show their pages as free.
    for censuses in recorded.censuses.iter().filter(|_| knows_earlier) {
        for (index, &time) in censuses.times().iter().enumerate() {
            write_census(&mut writer, time, &censuses.get(index)?)?;
        }
    }
    for (time, payload) in seen.censuses.iter().filter(|_| knows_earlier) {
        writer.copy_block(outside_header(0, *time), payload)?;
    }

    let cause = match &meta.ending {
        Ending::Exit | Ending::Exec => return Ok(writer.finish().map(drop)?),
        Ending::Stopped(cause) => cause,
        Ending::Unfinished => seen.cause,
        Ending::Cut => "the process closed the tracer's files, or damaged them",
    };
    // A trace that has stopped covers the time up to its last event.
    writer.note("marker", |note| _ = note.number("id", 1).text("name", "detach"))?;
    writer.event(&Event { time: seen.end_time, ..Event::new(Op::Marker, 1, 0) })?;
    Ok(writer.stop(cause).map(drop)?)
}

/// Copies the recording's modules and frames. They are written before the snapshot's, so they keep
/// their ids.
fn copy_stacks(writer: &mut Writer<impl Write>, meta: &Metadata) -> Result<()> {
    for (&id, module) in &meta.stacks.modules {
        writer.note("module", |note| {
            note.number("id", id.into()).text("path", module.path.as_os_str().as_bytes());
            note.text("build_id", &module.build_id).number("bias", module.bias);
            if let Some((size, modified)) = module.file_stamp {
                note.number("file_size", size).number("file_modified", modified);
            }
        })?;
    }
    meta.stacks.write_python(writer)?;
    for (at, caller) in meta.stacks.definitions() {
        writer.frame(caller, at.module, at.address)?;
    }
    Ok(())
}

/// The id of `pool` in `pools`, to which it is added if new. Arenas are matched by address, because
/// the tracer and the snapshot number them in different orders.
fn id_among(pools: &mut Vec<Pool>, pool: &Pool) -> u16 {
    let same = pools.iter().position(|known| match pool.kind {
        PoolKind::Regions { .. } => known.kind == pool.kind,
        _ => known.name == pool.name || pool.name.is_empty(),
    });
    let id = same.unwrap_or(pools.len()).min(u16::MAX.into());
    match pools.get_mut(id) {
        Some(known) if known.kind == PoolKind::Opaque && !pool.name.is_empty() => {
            *known = pool.clone()
        }
        Some(_) => {}
        None if matches!(pool.kind, PoolKind::Regions { .. }) => {
            pools.push(Pool { name: format!("arena {}", id.saturating_sub(1)), ..pool.clone() });
        }
        None => pools.push(pool.clone()),
    }
    id as u16
}
