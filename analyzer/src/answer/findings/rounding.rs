//! Blocks that take much more than they asked for.

use super::estimate::Problem;
use super::{Evidence, Finding, Kind, Scene};
use crate::measures::account::Account;
use crate::measures::sites::{Key, rank};
use crate::words::{bytes, counted};

const PACK: &str = "Try packing small objects into arrays or a pool, or an allocator that fits these sizes better.";

pub(super) fn find(evidence: &Evidence) -> Option<Finding> {
    match evidence.current() {
        Some(measured) => measured_rounding(evidence, measured.account),
        None => estimated(evidence, evidence.scene?),
    }
}

/// Every allocator rounds a little, so a stack counts only if rounding adds at least half to its
/// live bytes.
fn measured_rounding(evidence: &Evidence, account: &Account) -> Option<Finding> {
    let charges = || account.by_stack.values().filter(|charge| charge.rounding >= charge.live / 2);
    let rounding: u64 = charges().map(|charge| charge.rounding).sum();
    if !evidence.matters(rounding, account.memory.parts.live) {
        return None;
    }
    let sites =
        evidence.charged(account, |it| if it.rounding >= it.live / 2 { it.rounding } else { 0 });
    let site = sites.into_iter().next();
    let whose = site.as_ref().map_or_else(String::new, |site| {
        let (blocks, asked) = (counted(site.count, "block"), bytes(site.live_bytes));
        format!(" {} has {} of it, for {asked} in {blocks}.", site.label(), bytes(site.bytes))
    });
    let mapped: u64 = charges().map(|charge| charge.mapped_rounding).sum();
    let text = match mapped >= rounding / 2 {
        true => format!(
            "{} is rounding: small blocks each keep a mapping and a page of their own, as happens when realloc shrinks a large block.{whose} Try copying the data into a new block, or an mmap threshold above their size before shrinking (MALLOC_MMAP_THRESHOLD_).",
            bytes(rounding)
        ),
        false => format!("{} is rounding and headers.{whose} {PACK}", bytes(rounding)),
    };
    Some(Finding::new(Kind::Rounding, rounding, site, text))
}

fn estimated(evidence: &Evidence, scene: &Scene) -> Option<Finding> {
    let Some(Problem::Rounding) = scene.problem else { return None };
    let waste = &scene.state.waste;
    let site = rank(&scene.by_stack, evidence.symbols, Key::Rounding).into_iter().next();
    let most =
        site.as_ref().map(|site| format!(", {} of it at {}", bytes(site.bytes), site.label()));
    let text = format!(
        "At {}, rounding and headers add {} to {} of live bytes{}. {PACK}",
        scene.state.moment.in_words(),
        bytes(waste.rounding_bytes),
        bytes(waste.live_bytes),
        most.unwrap_or_default()
    );
    Some(Finding::new(Kind::Rounding, waste.rounding_bytes, site, text))
}
