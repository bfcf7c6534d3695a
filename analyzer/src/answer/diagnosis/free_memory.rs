//! Why a heap holds much free memory, and what would make it let go.

use std::cmp::Reverse;

use foldhash::HashMap;

use super::{Diagnosis, Evidence, Kind, Scene};
use crate::measures::heap_growth::LARGE_REQUEST;
use crate::measures::sites::Site;
use crate::words::{bytes, counted, percent};

pub(super) fn diagnose(
    evidence: &Evidence,
    scene: &Scene,
    pinned: u64,
    releasable: u64,
) -> Diagnosis {
    let case = Case { evidence, scene, pinned, releasable };
    case.aligned().unwrap_or_else(|| match pinned >= releasable {
        true => case.pinned(),
        false => case.arenas().unwrap_or_else(|| case.releasable()),
    })
}

struct Case<'a> {
    evidence: &'a Evidence<'a>,
    scene: &'a Scene,
    pinned: u64,
    releasable: u64,
}

impl Case<'_> {
    /// "At the end, 90.0 MiB of the 120 MiB heap". `part` is as the waste split has it, and `costly`
    /// is what of that lasted and was resident.
    fn opening(&self, part: u64, costly: u64) -> String {
        let (moment, heap) = (&self.scene.state.moment, self.scene.state.waste.heap_bytes);
        let aside = match costly < part / 10 * 9 {
            true => format!(" (about {} of it lasting and in RAM)", bytes(costly)),
            false => String::new(),
        };
        format!("At {}, {}{aside} of the {} heap", moment.in_words(), bytes(part), bytes(heap))
    }

    fn is_glibc(&self) -> bool {
        self.evidence.meta.process.allocator == "glibc"
    }

    /// The site with the most of these bytes, if it has a third of them or more.
    fn main_site(&self, by_stack: &HashMap<u32, u64>, total: u64) -> Option<Site> {
        let mut sites: HashMap<u32, Site> = HashMap::default();
        for (&stack, &bytes) in by_stack.iter().filter(|_| self.evidence.meta.has.stacks) {
            let frame = self.evidence.symbols.site(stack);
            let site = sites.entry(frame.id).or_insert_with(|| Site::at(&frame));
            site.bytes = site.bytes.saturating_add(bytes);
        }
        let (id, mut site) =
            sites.into_iter().min_by_key(|(_, site)| (Reverse(site.bytes), site.label()))?;
        for (stack, usage) in self.scene.by_stack.stacks() {
            if self.evidence.symbols.site(stack).id == id {
                site.count += usage.live_blocks;
                site.live_bytes = site.live_bytes.saturating_add(usage.live_bytes);
            }
        }
        (site.bytes >= total / 3).then_some(site)
    }

    /// The site whose blocks lie right above the free pages, and words that say so.
    fn holder(&self) -> (Option<Site>, String) {
        let site = self.main_site(&self.scene.state.bytes_below, self.releasable);
        let words = site.as_ref().map(|site| format!(", under blocks from {}", site.label()));
        (site, words.unwrap_or_default())
    }

    /// The setting that returns large blocks to the kernel, if they are what grew the heap.
    fn mmap_setting(&self) -> Option<String> {
        let grew_it = self.evidence.growth.by_large_requests >= (self.pinned + self.releasable) / 2;
        (self.is_glibc() && grew_it).then(|| format!("MALLOC_MMAP_THRESHOLD_={LARGE_REQUEST}"))
    }

    fn pinned(&self) -> Diagnosis {
        let site = self.scene.focus.pinning_sites.iter().flatten().next().cloned();
        let culprit = match &site {
            Some(site) => format!(
                "; {} pins {} of it with {} in {}",
                site.label(),
                percent(site.bytes as f64 / self.scene.state.waste.pinned_bytes as f64),
                bytes(site.live_bytes),
                counted(site.count, "block")
            ),
            None => " (record with call stacks to see whose)".into(),
        };
        let text = format!(
            "{} is free but pinned by the live blocks on its pages{culprit}. No trim or allocator setting can release those pages: allocate the survivors apart from the short-lived blocks, in a pool of their own or by copying them once the rest is freed.",
            self.opening(self.scene.state.waste.pinned_bytes, self.pinned)
        );
        Diagnosis { kind: Kind::Pinned, text, site }
    }

    fn aligned(&self) -> Option<Diagnosis> {
        let (by_stack, free) = (&self.evidence.growth.despite_room, self.pinned + self.releasable);
        let growth: u64 = by_stack.values().sum();
        if growth < free / 2 {
            return None;
        }
        let site = self.main_site(by_stack, growth);
        let from = site.as_ref().map(|site| format!(" from {}", site.label())).unwrap_or_default();
        let waste = &self.scene.state.waste;
        let setting = self.mmap_setting().map(|setting| format!("set {setting}, "));
        let text = format!(
            "{} is free, yet aligned blocks{from} do not reuse the holes: one does not fit where another was, as it needs room to align too, so the heap grows. Keep and reuse those buffers, {}or try another allocator with `analyze replay`.",
            self.opening(waste.pinned_bytes + waste.releasable_bytes, free),
            setting.unwrap_or_default()
        );
        Some(Diagnosis { kind: Kind::Aligned, text, site })
    }

    /// Sharing one arena only saves memory if the arenas were not all full at once.
    fn arenas(&self) -> Option<Diagnosis> {
        let (summary, pools) = (self.evidence.summary, &self.scene.focus.pools);
        let largest = pools.iter().map(|pool| pool.waste.releasable_bytes).max()?;
        let spread = largest <= self.scene.state.waste.releasable_bytes / 3 * 2;
        let in_turn = summary.peak_live_bytes <= summary.peak_heap_bytes? / 5 * 3;
        if !(self.is_glibc() && spread && in_turn) {
            return None;
        }
        let arenas =
            pools.iter().filter(|pool| pool.waste.releasable_bytes >= largest / 10).count();
        let (site, under) = self.holder();
        let text = format!(
            "{} is releasable pages in {arenas} arenas{under}: each keeps what its own threads freed, though at most {} was ever live at once. Set MALLOC_ARENA_MAX=1 (or 2) so that threads share their free memory, or call malloc_trim(0) after each burst.",
            self.opening(self.scene.state.waste.releasable_bytes, self.releasable),
            bytes(summary.peak_live_bytes)
        );
        Some(Diagnosis { kind: Kind::Arenas, text, site })
    }

    fn releasable(&self) -> Diagnosis {
        let advice = match (&*self.evidence.meta.process.allocator, self.mmap_setting()) {
            (_, Some(setting)) => &format!(
                "Large blocks came from the heap because glibc had raised its mmap threshold: set {setting}, or call malloc_trim(0) after freeing them"
            ),
            ("glibc", _) => "Call malloc_trim(0) after freeing much, which gives such pages back",
            ("jemalloc", _) => "Set MALLOC_CONF=dirty_decay_ms:0 to give them back at once",
            ("tcmalloc", _) => "Call MallocExtension_ReleaseFreeMemory() after freeing much",
            ("mimalloc", _) => "Call mi_collect(true) after freeing much",
            ("embedded", _) => {
                "This heap only shrinks from its top: allocate long-lived blocks first, or compare other policies with `analyze replay`"
            }
            _ => "See with `analyze replay` which allocator or setting gives them back",
        };
        let (site, under) = self.holder();
        let text = format!(
            "{} is releasable: whole free pages that the allocator keeps{under}. {advice}.",
            self.opening(self.scene.state.waste.releasable_bytes, self.releasable)
        );
        Diagnosis { kind: Kind::Releasable, text, site }
    }
}
