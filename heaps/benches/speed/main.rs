//! Time per operation beside the talc and rlsf crates, and with 10⁴ and 10⁶ free blocks.
//!
//! `cargo bench -p tracemalloc-heaps [-- HEAP...]`

mod contenders;
mod workloads;

use std::mem::MaybeUninit;

use tracemalloc_heaps::{HEAPS, Spec};
use workloads::Workload;

const PEERS: [&str; 2] = ["talc", "rlsf"];
const ROUNDS: usize = 5;
const MEMORY: usize = 512 << 20;

/// Each contender's best time in rounds that take turns, so that all meet the same noise.
fn race(names: &[&str], memory: &mut [MaybeUninit<u8>], workload: &Workload) -> Vec<f64> {
    let mut best = vec![f64::INFINITY; names.len()];
    for _ in 0..ROUNDS {
        for (best, name) in best.iter_mut().zip(names) {
            *best = best.min(contenders::measure(name, memory, workload));
        }
    }
    best
}

fn main() {
    let arguments: Vec<_> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    if let Some(error) = arguments.iter().find_map(|name| Spec::parse_live(name).err()) {
        eprintln!("{error}");
        std::process::exit(2);
    }
    let policies = HEAPS.iter().filter(|heap| heap.runs_live() && !heap.is_preset());
    let mut names = PEERS.to_vec();
    names.extend(arguments.iter().map(String::as_str));
    names.extend(policies.map(|heap| heap.name).filter(|_| arguments.is_empty()));

    let mut memory = Vec::with_capacity(MEMORY);
    let mut race = |workload| race(&names, memory.spare_capacity_mut(), &workload);

    println!("Nanoseconds per operation (ratio to talc, to rlsf)\n");
    println!("| Heap | Small churn | Mixed churn | Phases |\n|---|---|---|---|");
    let columns = [workloads::churn(8), workloads::churn(14), workloads::phases()].map(&mut race);
    for (row, name) in names.iter().enumerate() {
        let cell = |times: &Vec<f64>| {
            format!(
                "{:.1} ({:.2}, {:.2})",
                times[row],
                times[row] / times[0],
                times[row] / times[1]
            )
        };
        println!("| {name} | {} |", columns.each_ref().map(cell).join(" | "));
    }

    println!("\n| Heap | 10⁴ free blocks | 10⁶ free blocks | Ratio |\n|---|---|---|---|");
    let [few, many] = [10_000, 1_000_000].map(|holes| race(workloads::among_holes(holes)));
    for ((name, few), many) in names.iter().zip(few).zip(many) {
        println!("| {name} | {few:.1} | {many:.1} | {:.2} |", many / few);
    }
}
