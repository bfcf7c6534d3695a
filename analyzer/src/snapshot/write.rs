//! Writes a snapshot as a trace, with the pools that the tracer would give.

use std::io::{self, Write};
use std::time::SystemTime;

use tracemalloc_glibc::{HEAP_SPAN, chunk};
use tracemalloc_trace::note::NoteWriter;
use tracemalloc_trace::{Event, Op, STACK_ROOT, Writer};

use super::heap::{Arena, Heap};
use super::{FORMAT, Snapshot};
use crate::input::native::{write_census, write_names};
use crate::input::{Location, Pool, PoolKind, SourceFrame};

const MAIN_POOL: u16 = 0;
const MAPPED_POOL: u16 = 1;

impl Snapshot {
    pub fn write<W: Write>(&self, output: W) -> io::Result<W> {
        let mut writer = Writer::new(output)?;
        writer.note("process", |note| {
            self.describe(note.text("format", FORMAT));
            note.text("has", "addresses").text("has", "stacks");
            if self.heap.is_some() {
                note.text("has", "allocated").text("has", "heap_size");
                note.text("heap_method", "read from the arenas");
            }
        })?;
        for (id, (pool, _)) in (0..).zip(self.pools()) {
            write_pool(&mut writer, id, &pool)?;
        }
        self.write_contents(&mut writer)?;
        writer.finish()
    }

    /// The keys of the process note that say who the process is.
    pub(super) fn describe(&self, note: &mut NoteWriter) {
        let Snapshot { identity, allocator, .. } = self;
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        note.number("id", fastrand::u64(1..)).number("run", fastrand::u64(1..));
        note.number("pid", identity.pid).number("started", now);
        note.number("page_size", tracemalloc_census::page_size());
        note.text("executable", &identity.executable);
        note.text("allocator", allocator.name).text("allocator_detail", &allocator.path);
        if let Some(version) = allocator.glibc_version {
            note.text("glibc", format!("2.{}", version.0));
        }
        identity.command.iter().for_each(|argument| _ = note.text("argument", argument));
        identity.tuning.iter().for_each(|variable| _ = note.text("variable", variable));
    }

    /// By id, each with the size that it reports.
    pub(super) fn pools(&self) -> Vec<(Pool, u64)> {
        let Some(Heap { arenas, .. }) = &self.heap else { return Vec::new() };
        let pool = |(index, arena): (usize, &Arena)| {
            let oldest = arena.regions.last();
            let kind = match oldest.filter(|_| arena.is_contiguous || !arena.is_main) {
                Some(region) if arena.is_main => PoolKind::Contiguous { base: region.whole.start },
                Some(region) => PoolKind::Regions {
                    base: region.first_chunk + chunk::SIZE as u64,
                    span: HEAP_SPAN as u64,
                },
                None => PoolKind::Opaque,
            };
            let name = if arena.is_main { "main arena".into() } else { format!("arena {index}") };
            (Pool { name, kind, header: chunk::OVERHEAD as u64 }, arena.size())
        };
        let mut pools: Vec<_> = arenas.iter().enumerate().map(pool).collect();
        let header = chunk::BLOCK as u64;
        pools.insert(
            MAPPED_POOL.into(),
            (Pool { name: "mmapped".into(), kind: PoolKind::Mapped, header }, 0),
        );
        pools
    }

    /// The warnings, the pools' sizes, the blocks and the census, all at time 0.
    pub(super) fn write_contents(&self, writer: &mut Writer<impl Write>) -> io::Result<()> {
        for warning in &self.warnings {
            writer.note("warning", |note| _ = note.text("text", warning))?;
        }
        let (groups, names) = &self.groups;
        let stacks = write_groups(writer, names)?;
        for (id, (_, size)) in (0..).zip(self.pools()).filter(|(_, (_, size))| *size > 0) {
            writer.event(&Event::heap_change(id, size as i64))?;
        }
        for (block, &group) in self.heap.iter().flat_map(Heap::blocks).zip(groups) {
            let pool = match block.arena {
                Some(0) => MAIN_POOL,
                Some(index) => MAPPED_POOL + index as u16,
                None => MAPPED_POOL,
            };
            let slack = u32::try_from(block.allocated - block.usable).unwrap_or(u32::MAX);
            let event = Event::new(Op::Inherited, block.address, block.usable);
            writer.event(&Event { slack, pool, stack: stacks[group as usize], ..event })?;
        }
        match &self.census {
            Some(census) => write_census(writer, 0, census),
            // The measures ignore `Inherited` and `HeapChange` events until another kind follows,
            // so end with one.
            None if self.heap.is_some() => {
                writer.event(&Event::new(Op::ThreadStart, self.identity.pid, 0))
            }
            None => Ok(()),
        }
    }
}

pub(super) fn write_pool(writer: &mut Writer<impl Write>, id: u16, pool: &Pool) -> io::Result<()> {
    writer.note("pool", |note| {
        note.number("id", id.into()).text("name", &pool.name).number("header", pool.header);
        match pool.kind {
            PoolKind::Contiguous { base } => note.text("kind", "contiguous").number("base", base),
            PoolKind::Regions { base, span } => {
                note.text("kind", "regions").number("base", base).number("span", span)
            }
            PoolKind::Mapped => note.text("kind", "mapped"),
            PoolKind::Opaque => note.text("kind", "opaque"),
        };
    })
}

/// Gives each group a stack of one frame with the group's name, at an address too low for code.
fn write_groups(writer: &mut Writer<impl Write>, names: &[String]) -> io::Result<Vec<u32>> {
    let frame =
        |name: &String| SourceFrame { function: Some(name.clone()), ..SourceFrame::default() };
    let located: Vec<_> = (1..)
        .zip(names)
        .map(|(address, name)| (Location { module: 0, address }, vec![frame(name)]))
        .collect();
    write_names(writer, &located)?;
    located.iter().map(|(at, _)| writer.frame(STACK_ROOT, at.module, at.address)).collect()
}
