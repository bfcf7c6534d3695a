//! A forked child's trace starts with the blocks that it has from all its ancestors.

use tracemalloc::{Event, Op};
use tracemalloc_tests::Scenario;
use tracemalloc_trace::Writer;

/// Process `id` allocates `id` bytes, forks the next at time 2, and then allocates again.
fn write_process(scenario: &Scenario, id: u64, parent: Option<u64>, frees: Option<u64>) {
    let mut writer = Writer::new(Vec::new()).unwrap();
    let process = writer.note("process", |note| {
        note.number("id", id);
        parent.inspect(|&parent| _ = note.number("forked_from", parent).number("forked_at", 2));
    });
    process.unwrap();
    let free = frees.map(|owner| Event::new(Op::Free, owner * 16, 0));
    for event in free.into_iter().chain([Event::new(Op::Malloc, id * 16, id)]) {
        writer.event(&Event { time: 1, ..event }).unwrap();
    }
    writer.event(&Event { time: 3, ..Event::new(Op::Malloc, id * 4096, 99) }).unwrap();
    scenario.write(&format!("{id}.bin"), writer.finish().unwrap());
}

#[test]
fn blocks_pass_down_until_they_are_freed() {
    let scenario = Scenario::new();
    write_process(&scenario, 1, None, None);
    write_process(&scenario, 2, Some(1), None);
    write_process(&scenario, 3, Some(2), Some(2));
    write_process(&scenario, 4, Some(3), None);
    let inherited = scenario.events("4.bin").into_iter().filter(|event| event.op == Op::Inherited);
    assert_eq!(inherited.map(|event| event.size).collect::<Vec<_>>(), [1, 3]);
    assert!(scenario.trace("4.bin").meta.complete());

    std::fs::remove_file(scenario.path("2.bin")).unwrap();
    let meta = scenario.trace("4.bin").meta;
    assert!(!meta.complete() && meta.warnings[0].contains("an ancestor's trace is not in"));
}

#[test]
fn a_circle_of_parents_ends_in_a_warning() {
    let scenario = Scenario::new();
    write_process(&scenario, 1, Some(2), None);
    write_process(&scenario, 2, Some(1), None);
    assert!(scenario.trace("1.bin").meta.warnings[0].contains("more than 64 forks"));
}
