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

/// Each contender's median time on each workload. They all take turns, and so meet the same noise.
fn race<const N: usize>(
    names: &[&str],
    memory: &mut [MaybeUninit<u8>],
    workloads: &[Workload; N],
) -> Vec<[f64; N]> {
    let mut times = vec![[[0.0; ROUNDS]; N]; names.len()];
    for round in 0..ROUNDS {
        for (column, workload) in workloads.iter().enumerate() {
            for (row, name) in times.iter_mut().zip(names) {
                row[column][round] = contenders::measure(name, memory, workload);
            }
        }
    }
    let median =
        |mut rounds: [f64; ROUNDS]| *rounds.select_nth_unstable_by(ROUNDS / 2, f64::total_cmp).1;
    times.into_iter().map(|row| row.map(median)).collect()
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
    let memory = memory.spare_capacity_mut();

    println!("Nanoseconds per operation (ratio to talc, to rlsf)\n");
    println!("| Heap | Small churn | Mixed churn | Phases |\n|---|---|---|---|");
    let rows =
        race(&names, memory, &[workloads::churn(8), workloads::churn(14), workloads::phases()]);
    for (name, row) in names.iter().zip(&rows) {
        let cells = [0, 1, 2].map(|column| {
            let (time, talc, rlsf) = (row[column], rows[0][column], rows[1][column]);
            format!("{time:.0} ({:.1}, {:.1})", time / talc, time / rlsf)
        });
        println!("| {name} | {} |", cells.join(" | "));
    }

    println!("\n| Heap | 10⁴ free blocks | 10⁶ free blocks | Ratio |\n|---|---|---|---|");
    let rows = race(&names, memory, &[10_000, 1_000_000].map(workloads::among_holes));
    for (name, [few, many]) in names.iter().zip(rows) {
        println!("| {name} | {few:.0} | {many:.0} | {:.1} |", many / few);
    }
}
