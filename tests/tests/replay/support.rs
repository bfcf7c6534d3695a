//! Made-up traces, and the report of a replay.

use serde_json::Value;
use tracemalloc::{Event, Op};
use tracemalloc_tests::Scenario;
use tracemalloc_trace::Writer;

pub const MIB: u64 = 1 << 20;

pub fn replay_with(scenario: &Scenario, names: &[&str], flags: &[&str]) -> Value {
    let with: Vec<&str> = names.iter().flat_map(|name| ["--with", name]).collect();
    scenario.json(&[&["replay"], with.as_slice(), flags].concat())
}

pub fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value} is no number"))
}

pub fn scenario_of(events: impl IntoIterator<Item = Event>) -> Scenario {
    let mut writer = Writer::new(Vec::new()).unwrap();
    writer.note("process", |note| _ = note.text("has", "time")).unwrap();
    events.into_iter().for_each(|event| writer.event(&event).unwrap());
    let scenario = Scenario::new();
    scenario.write("trace.bin", writer.finish().unwrap());
    scenario
}

pub fn by(thread: u32, op: Op, address: u64, size: u64) -> Event {
    Event { thread, ..Event::new(op, address, size) }
}
