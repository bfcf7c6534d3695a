//! The names of the heaps.

use super::Policy::{self, *};

/// A policy, or a preset: a policy with a line of options.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NamedHeap {
    /// What [`Spec::parse`](super::Spec::parse) accepts.
    pub name: &'static str,
    /// The policy underneath.
    pub policy: Policy,
    /// The options that a preset sets; empty for a policy.
    pub options: &'static str,
    /// One line for a help text.
    pub description: &'static str,
}

impl NamedHeap {
    /// Whether this is a preset rather than a policy.
    pub const fn is_preset(&self) -> bool {
        !self.options.is_empty()
    }

    /// Whether it can serve malloc in a live program.
    pub const fn runs_live(&self) -> bool {
        !matches!(self.policy, Compacting)
    }
}

const fn policy(name: &'static str, policy: Policy, description: &'static str) -> NamedHeap {
    preset(name, policy, "", description)
}

const fn preset(
    name: &'static str,
    policy: Policy,
    options: &'static str,
    description: &'static str,
) -> NamedHeap {
    NamedHeap { name, policy, options, description }
}

/// Every policy, then every preset.
#[rustfmt::skip]
pub const HEAPS: &[NamedHeap] = &[
    policy("first-fit", FirstFit, "the first free block that fits"),
    policy("next-fit", NextFit, "first fit, resuming where the last search ended"),
    policy("best-fit", BestFit, "the smallest free block that fits"),
    policy("worst-fit", WorstFit, "the largest free block"),
    policy("segregated", Segregated, "a list per exact size, with splitting and merging"),
    policy("simple-segregated", SimpleSegregated, "pages cut into one size class, never merged"),
    policy("buddy", Buddy, "binary buddies"),
    policy("double-buddy", DoubleBuddy, "two buddy series, 2^n and 3*2^n"),
    policy("tlsf", Tlsf, "two-level segregated fit, constant time"),
    policy("compacting", Compacting, "movable blocks behind handles (replay and library only)"),
    preset("symbian", FirstFit, "header=4,align=4,min_block=12",
        "Symbian's RHeap: first fit with a 4-byte header"),
    preset("myheap", Segregated, "min=128,max=256,header=8,align=4,min_block=12",
        "Kolb's RHeap replacement: exact lists from 128 to 256 bytes"),
    preset("static-array", FirstFit, "header=16,align=4,min_block=20,grow=1",
        "a microcontroller's first fit in a fixed array"),
    preset("naive", FirstFit, "header=8,align=8,min_block=16,grow=1,split=off,merge=off",
        "the tutorial malloc: never splits or merges"),
    preset("vheap", FirstFit, "break=1K,small_break=64,slide=on",
        "Solid Fluid's VHeap: places blocks mid-hole so that they can grow"),
    preset("dalvik", BestFit, "start=1M,limit=16M",
        "Dalvik's bounded mspace: best fit from 1M up to 16M"),
];
