//! Says what each part of each mapping is used for.

use tracemalloc_glibc::{HEAP_SPAN, HeapLayout};
use tracemalloc_trace::census::Use;

use crate::list::{List, Run, first_in};
use crate::maps::{Backing, Mapping, Name};
use crate::memory::Memory;
use crate::stacks::{self, Stack};
use crate::{Hints, Result, page_size, pages};

#[derive(Clone, Copy)]
pub(crate) struct Area {
    pub run: Run,
    pub used_for: Use,
    pub shared: u64,
    pub name: Name,
}

pub(crate) struct Areas<'a> {
    /// In no order, without overlaps.
    pub areas: List<'a, Area>,
    /// The thread pointer of each stack that was found.
    pub threads: List<'a, u64>,
    /// The first mapping of the latest program or library.
    pub module: Option<Mapping>,
}

impl Areas<'_> {
    pub fn clear(&mut self) {
        self.areas.clear();
        self.threads.clear();
        self.module = None;
    }

    /// Classifies mapping `index` from `end` downwards. If a lower part is left for the next step,
    /// returns that part's end.
    pub fn step(
        &mut self,
        memory: &mut Memory,
        hints: &Hints,
        mappings: &[Mapping],
        index: usize,
        end: u64,
    ) -> Result<Option<u64>> {
        let mapping = &mappings[index];
        let Mapping { run, name, .. } = *mapping;
        if mapping.is_file_backed() && self.module.is_none_or(|it| it.inode != mapping.inode) {
            self.module = starts_module(&mappings[index..]).then_some(*mapping);
        }
        let has_pages = first_in(memory.resident, run.start).is_some_and(|at| at < run.end);
        match mapping.backing {
            _ if mapping.is_tracers => {}
            Backing::Shared if !mapping.is_private() => self.areas.push(Area {
                run,
                used_for: Use::Shared,
                shared: mapping.mapped,
                name,
            })?,
            _ if !has_pages && (mapping.is_file_backed() || !mapping.is_writable()) => {}
            _ if mapping.is_file_backed() => {
                self.add(run, if self.module.is_some() { Use::Data } else { Use::File }, name)?
            }
            Backing::Break => self.add(run, Use::Heap, name)?,
            Backing::FirstStack => self.add(run, Use::Stack, name)?,
            _ if hints.embedded_heap.contains(&run.start) => self.add(run, Use::Heap, name)?,
            _ => match stacks::ending_at(memory, end) {
                Some(stack) => {
                    let start = self.add_stack(&stack, run.start)?;
                    return Ok((start > run.start).then_some(start));
                }
                None => self.add_anonymous(memory, &mappings[..=index], end)?,
            },
        }
        Ok(None)
    }

    fn add(&mut self, run: Run, used_for: Use, name: Name) -> Result<()> {
        match self.areas.last_mut() {
            _ if run.start >= run.end => {}
            Some(last)
                if (last.run.end, last.used_for, last.name) == (run.start, used_for, name)
                    && used_for == Use::Data =>
            {
                last.run.end = run.end
            }
            _ => self.areas.push(Area { run, used_for, shared: 0, name })?,
        }
        Ok(())
    }

    /// Returns where the area starts.
    fn add_stack(&mut self, stack: &Stack, lowest: u64) -> Result<u64> {
        let start = stack.run.start.max(lowest);
        self.threads.push(stack.thread_pointer)?;
        self.add(Run::new(start, stack.run.end), Use::Stack, Name::default()).map(|()| start)
    }

    /// Splits the last of `mappings`, up to `end`, into zero-filled data, a stack, arenas' heaps
    /// and the rest. One mapping can hold all of these, because the kernel joins neighbours that
    /// have equal rights.
    fn add_anonymous(&mut self, memory: &mut Memory, mappings: &[Mapping], end: u64) -> Result<()> {
        const LARGEST_GUARD: u64 = 1 << 20;
        let [earlier @ .., mapping] = mappings else { return Ok(()) };
        let mut start = mapping.run.start;
        let below = earlier.last().filter(|below| below.run.end == start && !below.is_tracers);
        if let Some(module) =
            self.module.filter(|it| below.is_some_and(|below| below.inode == it.inode))
        {
            let is_program = module.inode == earlier[0].inode;
            let guess = if is_program || end - start <= 1 << 20 { end } else { start };
            let data_end = module_end(memory, module.run.start).unwrap_or(guess).clamp(start, end);
            self.add(Run::new(start, data_end), Use::Data, module.name)?;
            start = data_end;
        } else if below.is_some_and(|it| it.is_inaccessible() && it.run.len() <= LARGEST_GUARD)
            && let Some(stack) = stacks::starting(memory, Run::new(start, end))
        {
            self.add_stack(&stack, start)?;
            start = stack.run.end;
        }

        let mut from = start;
        while let Some(used) = first_in(memory.resident, from)
            && let heap = used.next_multiple_of(HEAP_SPAN as u64)
            && heap < end
        {
            if let Some(len) = arena_heap_len(memory, heap) {
                self.add(Run::new(start, heap), Use::Anonymous, mapping.name)?;
                start = end.min(heap + len);
                self.add(Run::new(heap, start), Use::Heap, Name::default())?;
            }
            from = heap + page_size();
        }
        self.add(Run::new(start, end), Use::Anonymous, mapping.name)
    }
}

/// Whether the first mapping's file has code among the next few.
fn starts_module(mappings: &[Mapping]) -> bool {
    let same_file = mappings.iter().take(8).filter(|it| it.inode == mappings[0].inode);
    mappings[0].is_private() && same_file.into_iter().any(Mapping::is_executable)
}

/// Where the zero-filled data of the ELF file at `base` ends. `None` if its header is not resident,
/// as in a forked child.
fn module_end(memory: &mut Memory, base: u64) -> Option<u64> {
    const HEADER_WORDS: usize = 7;
    pages::is_present(memory.files, base).ok().filter(|&is_present| is_present)?;
    let page =
        memory.present_piece(base).filter(|page| page[0].to_le_bytes().starts_with(b"\x7fELF"))?;
    let (offset, count) = (page[4] as usize, page[7] as u16);
    let headers = page.get(offset / 8..)?.chunks_exact(HEADER_WORDS).take(count.into());
    let mut loaded = headers.filter(|header| header[0] as u32 == libc::PT_LOAD);
    let first = loaded.next()?;
    let last = loaded.next_back().unwrap_or(first);
    let len = last[2].checked_add(last[5])?.checked_sub(first[2] / page_size() * page_size())?;
    base.checked_add(len)?.checked_next_multiple_of(page_size())
}

/// The writable length of the heap of a thread arena, if one starts at `heap`.
fn arena_heap_len(memory: &mut Memory, heap: u64) -> Option<u64> {
    let span = HEAP_SPAN as u64;
    let (arena, previous) =
        (memory.field(heap, HeapLayout::ARENA)?, memory.field(heap, HeapLayout::PREVIOUS)?);
    let (size, len) =
        (memory.field(heap, HeapLayout::SIZE)?, memory.field(heap, HeapLayout::WRITABLE_SIZE)?);
    let follows_header = arena > span && matches!(arena % span, 32 | 48);
    let fits = (1..=len).contains(&size) && len <= span && len.is_multiple_of(page_size());
    (follows_header && previous.is_multiple_of(span) && fits).then_some(len)
}
