//! What a census says, from inside and from outside.

use tracemalloc::{Event, Op};
use tracemalloc_trace::census::{Part, Use};

use crate::support::*;

const ALL: std::ops::Range<u64> = 0..u64::MAX;

#[track_caller]
fn assert_pages(truth: &Truth, census: &Census) {
    let start = truth.one("mapping");
    for page in 0..3000 {
        assert_eq!(census.has(Part::Resident, start + page * PAGE), page % 3 == 0, "page {page}");
    }
    let uses = ["mapping", "data", "heap"].map(|name| census.area(truth.one(name)).1);
    assert_eq!(uses, [Use::Anonymous, Use::Data, Use::Heap]);

    let in_areas = census.areas.iter().map(|area| census.bytes(Part::Resident, area.0.clone()));
    let totals = &census.totals;
    assert_eq!([in_areas.sum(), census.bytes(Part::Resident, ALL)], [totals.anonymous; 2]);
    // The tracer touches some more pages of its own for the census.
    assert_near(totals.anonymous + totals.tracer_anonymous, truth.one("rss_anonymous"), MIB / 2);
}

#[test]
fn written_pages_are_resident_and_pages_that_were_only_read_are_not() {
    from_both_sides("pages").iter().for_each(|(truth, census)| assert_pages(truth, census));
}

#[test]
fn the_same_holds_without_the_ioctl_of_newer_kernels() {
    from_both_sides("filtered").iter().for_each(|(truth, census)| assert_pages(truth, census));
}

#[test]
fn the_tracers_own_memory_is_left_out() {
    let scenario = built();
    let untraced = Truth(scenario.run(scenario.path("known")).arg("pages").succeeds());
    for (_, census) in from_both_sides("pages") {
        assert_near(census.totals.anonymous, untraced.one("rss_anonymous"), MIB / 4);
        assert_near(census.totals.resident(), untraced.one("rss"), MIB);
        assert!(census.areas.iter().all(|area| !area.3.contains("libtracemalloc")));
    }
}

#[test]
fn shared_memory_is_counted_by_object() {
    for (truth, census) in from_both_sides("shared") {
        let [memfd, anonymous] = ["memfd", "anonymous"].map(|name| census.area(truth.one(name)));
        assert_eq!(
            (memfd.1, memfd.2, &*memfd.3),
            (Use::Shared, 5 * MIB, "/memfd:frames (deleted)")
        );
        assert_eq!((anonymous.1, anonymous.2), (Use::Shared, 2 * MIB));
        assert_near(census.totals.shared, 7 * MIB, MIB / 4);
    }
}

#[test]
fn shared_mappings_are_recorded_with_their_stacks() {
    let scenario = built();
    let truth = Truth(preloaded(&scenario, "shared").succeeds());
    let mut mappings = scenario.events("trace.bin");
    mappings.retain(|event| event.op == Op::Mmap && event.size > PAGE);
    let summary = |it: &Event| (it.address, it.size, it.pool, it.stack > 2);
    assert_eq!(
        mappings.iter().map(summary).collect::<Vec<_>>(),
        [(truth.one("memfd"), 8 * MIB, 2, true), (truth.one("anonymous"), 4 * MIB, 2, true)]
    );
    assert_ne!(mappings[0].stack, mappings[1].stack);
}

#[test]
fn stacks_are_found_of_threads_that_never_allocate_or_were_never_joined() {
    for (truth, census) in from_both_sides("stacks") {
        for (number, deep) in truth.all("stack").into_iter().enumerate() {
            let (range, used_for, ..) = census.area(deep);
            assert_eq!(*used_for, Use::Stack);
            // An ending thread gives most of its stack back.
            let is_deep = census.bytes(Part::Resident, range.clone()) >= 200 << 10;
            assert_eq!(is_deep, number % 2 == 0);
        }
        assert_eq!(census.areas.iter().filter(|area| area.1 == Use::Stack).count(), 6 + 1);
    }
}

#[test]
fn cached_chunks_and_arena_tops_are_told_from_other_memory() {
    for (truth, census) in from_both_sides("caches") {
        assert!(census.totals.has_cached);
        for block in truth.all("cached") {
            assert_eq!(census.bytes(Part::Cached, block - 16..block + 496), 512);
        }
        // Those that the thread's cache has no room for go to a fastbin, where glibc has any.
        let small =
            truth.all("small").into_iter().filter(|&it| census.has(Part::Cached, it)).count();
        assert!([150, 16].contains(&small), "{small}");
        assert_near(census.bytes(Part::Cached, ALL), 30 * 512 + small as u64 * 48, 1024);
        assert!(!census.has(Part::Cached, truth.one("live")));
        for freed in truth.all("top") {
            assert!(census.has(Part::ArenaTops, freed) && census.area(freed).1 == Use::Heap);
        }
    }
}

#[test]
fn huge_pages_are_listed_with_their_untouched_parts() {
    for (truth, census) in from_both_sides("huge") {
        // Without huge pages on this system, all three are 0.
        let huge = census.bytes(Part::Huge, ALL);
        assert_near(huge, truth.one("huge"), 4 * MIB);
        assert_near(census.bytes(Part::Blank, ALL), huge / 4 * 3, huge / 16);
    }
}

#[test]
fn a_request_for_huge_pages_is_noted() {
    let scenario = built();
    let has_asked = |name| {
        preloaded(&scenario, name).succeeds();
        censuses(&scenario.path("trace.bin")).pop().unwrap().totals.asked_for_huge_pages
    };
    assert_eq!(["huge", "pages"].map(has_asked), [true, false]);
}

#[test]
fn a_forked_child_shows_which_pages_it_has_copied() {
    let scenario = built();
    let truth = Truth(preloaded(&scenario, "copying").succeeds());
    let child = format!("trace.known.{}.bin", truth.one("pid"));
    let (all, start) = (censuses(&scenario.path(&child)), truth.one("inherited"));
    let (first, last) = (&all[0], &all[all.len() - 1]);
    assert_near(first.totals.anonymous, 40 * MIB, MIB);
    assert_near(last.bytes(Part::Common, start..start + 40 * MIB), 30 * MIB, 2 * MIB);
    assert_near(last.totals.proportional.unwrap(), truth.one("proportional"), 2 * MIB);
    let inherited = &scenario.json(&["frag", &child])["memory"]["parts"]["mappings"];
    assert_eq!(*inherited, 40 * MIB);
}
