//! Waste inside the pools that a program manages itself.

use super::evidence::{ORDINARY_BYTES, from_whom};
use super::free_memory::pinner;
use super::{Evidence, Finding, Kind};
use crate::measures::account::{Account, Charge, PoolAccount};
use crate::words::bytes;

pub(super) fn find(evidence: &Evidence, account: &Account) -> Vec<Finding> {
    let matters = |waste| evidence.matters(waste, account.memory.parts.live);
    let mut findings = Vec::new();
    for pool in &account.pools {
        let memory = &pool.memory;
        let mut add = |it: Finding| findings.push(it.in_pool(Some(&memory.name)));
        // Any Python leaves a few MiB of its pool free as it starts.
        let least = if is_pythons(pool) { ORDINARY_BYTES } else { 0 };
        let is_waste = |free| free >= least && matters(free) && !pool.is_reused && !evidence.paused;
        if is_waste(memory.pinned) {
            add(pinned(evidence, pool));
        }
        if is_waste(memory.releasable) {
            add(releasable(pool));
        }
        if memory.rounding >= least.max(memory.live / 2) && matters(memory.rounding) {
            add(rounding(evidence, pool));
        }
    }
    findings
}

fn is_pythons(pool: &PoolAccount) -> bool {
    pool.memory.name == "pymalloc"
}

fn pinned(evidence: &Evidence, pool: &PoolAccount) -> Finding {
    let (name, amount) = (&pool.memory.name, pool.memory.pinned);
    let site = evidence.charged_among(pool.by_stack.iter(), |it| it.pinned).into_iter().next();
    let (why, advice) = match () {
        () if is_pythons(pool) => (
            "Python gives back only whole arenas of 1 MiB, and each has a live object",
            "Try creating those objects after the others are freed, or record with PYTHONMALLOC=malloc to test allocators on them.",
        ),
        () if pool.keeps_whole_regions => (
            "it gives back only whole regions, and each has a live block",
            "Try giving those blocks regions of their own.",
        ),
        () => ("it shares its pages with live blocks", "Try another pool for those blocks."),
    };
    let culprit = pinner(site.as_ref(), amount);
    let text = format!(
        "{} is free but pinned in the pool {name}: {why}. {culprit} {advice}",
        bytes(amount)
    );
    Finding::new(Kind::Pinned, amount, site, text)
}

fn releasable(pool: &PoolAccount) -> Finding {
    let (name, amount) = (&pool.memory.name, pool.memory.releasable);
    let what = if pool.keeps_whole_regions { "regions" } else { "pages" };
    let text = format!(
        "{} is releasable: whole free {what} that the pool {name} keeps in RAM. Try making the pool give them back sooner.",
        bytes(amount)
    );
    Finding::new(Kind::Releasable, amount, None, text)
}

fn rounding(evidence: &Evidence, pool: &PoolAccount) -> Finding {
    let (name, amount) = (&pool.memory.name, pool.memory.rounding);
    let part = |charge: &Charge| charge.rounding;
    let site = evidence.charged_among(pool.by_stack.iter(), part).into_iter().next();
    let text = format!(
        "{} is rounding in the pool {name}{}. Try request sizes that are closer to the pool's block sizes.",
        bytes(amount),
        from_whom(site.as_ref(), amount)
    );
    Finding::new(Kind::Rounding, amount, site, text)
}
