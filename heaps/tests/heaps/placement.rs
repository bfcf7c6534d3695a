//! The indexed heaps put every block exactly where the list-walking model does.

use fastrand::Rng;
use tracemalloc_heaps::{Heap, Stats};

use crate::model::{Model, Order, Rules, Search};
use crate::support::{TestHeap, random_size, seeds};

const DEFAULT: Rules = Rules {
    search: Search::First,
    order: Order::Address,
    header: 8,
    align: 16,
    min_block: 32,
    step: 4096,
};

fn compare(spec: &str, rules: Rules) {
    for seed in seeds() {
        let (mut heap, mut model) = (TestHeap::new(spec), Model::new(rules));
        let (mut random, mut live) = (Rng::with_seed(seed), Vec::new());
        for step in 0..8000 {
            let (size, dice) = (random_size(&mut random), random.u32(..100));
            let allocating_percent = [65, 40, 20, 45][step / 2000];
            let placed = if live.is_empty() || dice < allocating_percent {
                Some((heap.new_block(size), model.allocate(size)))
            } else {
                let (payload, block) = live.swap_remove(random.usize(..live.len()));
                if dice < 85 {
                    heap.delete(payload);
                    model.free(block);
                    None
                } else {
                    Some((heap.resize(payload, size, 1).unwrap(), model.reallocate(block, size)))
                }
            };
            if let Some((payload, block)) = placed {
                let actual = payload - rules.header..payload + heap.info(payload).usable;
                assert_eq!(actual, block, "{spec}, seed {seed}, step {step}");
                live.push((payload, block));
            }
            let sizes = model.holes.iter().map(|hole| hole.len());
            let (free_bytes, largest_free) = (sizes.clone().sum(), sizes.max().unwrap_or(0));
            let stats =
                Stats { size: model.size, free_bytes, largest_free, holes: model.holes.len() };
            assert_eq!(heap.stats(), stats, "{spec}, seed {seed}, step {step}");
        }
    }
}

#[test]
fn sequential_fits_in_every_order_and_word_size() {
    let searches = [Search::First, Search::Next, Search::Best, Search::Worst];
    for (search, order) in searches
        .into_iter()
        .flat_map(|search| [Order::Address, Order::Lifo, Order::Fifo].map(|order| (search, order)))
    {
        let spec = format!("{search:?}-fit:order={order:?}");
        compare(&spec, Rules { search, order, ..DEFAULT });
        let min_block = if order == Order::Address { 12 } else { 20 };
        let narrow = Rules { search, order, header: 4, align: 4, min_block, step: 256 };
        compare(&format!("{spec},header=4,align=4,min_block=12,grow=256"), narrow);
    }
}

#[test]
fn segregated_fits() {
    let lists =
        |min, max| Rules { search: Search::Segregated(min, max), order: Order::Lifo, ..DEFAULT };
    compare("segregated", lists(0, 32 + 511 * 16));
    compare("segregated:min=100,max=4K", lists(100, 4096));
    compare("myheap", Rules { align: 4, min_block: 12, ..lists(128, 256) });
}

#[test]
fn presets_of_first_and_best_fit() {
    compare("symbian", Rules { header: 4, align: 4, min_block: 12, ..DEFAULT });
    compare("static-array", Rules { header: 16, align: 4, min_block: 20, step: 1, ..DEFAULT });
    compare("dalvik:start=0", Rules { search: Search::Best, ..DEFAULT });
}
