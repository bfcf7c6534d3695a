//! Explains why the allocator keeps whole free pages, and suggests how to make it return them.
//!
//! Nothing is suggested that the program already did, or already ran with.

use super::Cause;
use super::free_memory::Case;
use crate::allocators::{self, GLIBC};
use crate::measures::heap_growth::LARGE_REQUEST;
use crate::measures::sites::Site;
use crate::words::bytes;

pub(super) fn advice(case: &Case) -> (Option<Cause>, String) {
    let evidence = case.evidence;
    let suggestion = match &*evidence.meta.process.allocator {
        name if name == GLIBC.name => return for_glibc(case),
        "embedded" => {
            "This heap only shrinks from its top. Try allocating long-lived blocks first, or another policy."
        }
        name => match allocators::named(name) {
            Some(known) if known.settings_in(&evidence.meta.process.environment).0.is_empty() => {
                known.release_advice
            }
            _ => "Try other settings, or another allocator.",
        },
    };
    (None, suggestion.into())
}

fn for_glibc(case: &Case) -> (Option<Cause>, String) {
    let tops =
        case.evidence.current().map_or(0, |measured| measured.account.memory.arena_top_bytes);
    if tops >= case.releasable / 2 {
        let setting = match case.evidence.glibc_settings().get("trim_threshold").is_some() {
            true => "Try a lower trim threshold and top pad, or another allocator.",
            false => {
                "Try MALLOC_TRIM_THRESHOLD_=131072, which makes each arena shrink as it empties."
            }
        };
        let text = format!(
            "{} of it lies at the top of thread arenas, where a trim does not release it. {setting}",
            bytes(tops)
        );
        return (None, text);
    }
    let (cause, reason, setting) = match (arenas_in_turn(case), mmap_setting(case)) {
        (Some(arenas), _) => (
            Some(Cause::Arenas),
            format!(
                "It lies in {arenas} arenas, though {} was ever live at once. ",
                match case.evidence.meta.sample() {
                    Some(_) => "at most a third of the heap".into(),
                    None => format!("at most {}", bytes(case.evidence.summary.peak_live_bytes)),
                }
            ),
            Some("MALLOC_ARENA_MAX=1".into()),
        ),
        (None, Some(setting)) => (
            None,
            "Large blocks came from the heap, because glibc had raised its mmap threshold. ".into(),
            Some(setting),
        ),
        (None, None) => (None, String::new(), None),
    };
    let trim = "calling malloc_trim(0) after much has been freed";
    let text = match (setting, was_trimmed(case)) {
        (Some(setting), false) => format!("{reason}Try {setting}, or {trim}."),
        (Some(setting), true) => format!("{reason}Try {setting}."),
        (None, false) => format!("Try {trim}."),
        (None, true) => {
            "The program's own trims did not keep it down. Try another allocator.".into()
        }
    };
    (cause, text)
}

/// Whether the program trimmed when most of these pages were already free.
fn was_trimmed(case: &Case) -> bool {
    let state = &case.scene.state;
    let free_now = state.waste.pinned_bytes + state.waste.releasable_bytes;
    let free_then = case.evidence.trims.free_at_last(state.position);
    free_then.is_some_and(|free_then| free_then.saturating_add(case.releasable / 2) >= free_now)
}

/// The setting that returns large blocks to the kernel, if they are what grew the heap.
fn mmap_setting(case: &Case) -> Option<String> {
    let evidence = case.evidence;
    let grew_it = evidence.growth.by_large_requests >= (case.pinned + case.releasable) / 2;
    let is_set = evidence.glibc_settings().get("mmap_threshold").is_some();
    (evidence.meta.process.allocator == GLIBC.name && grew_it && !is_set)
        .then(|| format!("MALLOC_MMAP_THRESHOLD_={LARGE_REQUEST}"))
}

/// The number of arenas that hold the free pages, if they were full at different times. Only then
/// does sharing one arena save much.
fn arenas_in_turn(case: &Case) -> Option<usize> {
    let (summary, pools) = (case.evidence.summary, &case.scene.focus.pools);
    let largest = pools.iter().map(|pool| pool.waste.releasable_bytes).max()?;
    let spread = largest <= case.scene.state.waste.releasable_bytes / 3 * 2;
    let in_turn = summary.peak_live_bytes <= summary.peak_heap_bytes? / 3;
    let holding = pools.iter().filter(|pool| pool.waste.releasable_bytes >= largest / 10);
    (spread && in_turn).then(|| holding.count())
}

/// The site and the whole text, if aligned requests made the heap grow although it had room.
pub(super) fn aligned(case: &Case) -> Option<(Option<Site>, String)> {
    let by_stack = &case.evidence.growth.despite_room;
    if by_stack.values().sum::<u64>() < (case.pinned + case.releasable) / 2 {
        return None;
    }
    let site = case.largest_site(by_stack);
    let from = site.as_ref().map(|site| format!(" from {}", site.label())).unwrap_or_default();
    let setting = mmap_setting(case).map(|setting| format!("{setting}, "));
    let text = format!(
        "{} is releasable, yet aligned blocks{from} do not reuse the holes: each needs extra room for its alignment, so it does not fit the hole that another one left. Try reusing those buffers, {}or another allocator.",
        case.opening(case.releasable),
        setting.unwrap_or_default()
    );
    Some((site, text))
}
