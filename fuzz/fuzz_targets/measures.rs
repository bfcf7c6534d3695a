//! A well-formed trace of events that no program could cause, through the commands that measure.

#![no_main]

use libfuzzer_sys::arbitrary::{Result, Unstructured};
use tracemalloc_trace::{Event, Op, Writer};

const COMMANDS: &[&str] = &[
    "frag",
    "frag --json",
    "sizes",
    "timeline",
    "timeline --every-event --csv",
    "lifetimes",
    "dump",
    "sites --by pinned",
    "sites --by bytes",
    "sites --by rounding --at peak-heap",
];
const FEATURES: [&str; 7] =
    ["addresses", "allocated", "heap_size", "time", "timing", "stacks", "accesses"];

/// Mostly small, so that addresses meet, but also near every power of two.
fn number(input: &mut Unstructured) -> Result<u64> {
    let [kind, small]: [u8; 2] = input.arbitrary()?;
    Ok(match kind {
        0..64 => u64::from(small) << kind,
        64..=128 => (1u128 << (kind - 64)).wrapping_sub(small.into()) as u64,
        _ => u64::from(small % 32) * 16,
    })
}

fn event(input: &mut Unstructured) -> Result<Event> {
    let op = *input.choose(Op::ALL)?;
    Ok(Event {
        time: number(input)?,
        old_address: if op == Op::Realloc { number(input)? } else { 0 },
        slack: number(input)? as u32,
        stack: input.int_in_range(0..=7)?,
        thread: number(input)? as u32,
        duration: number(input)? as u32,
        pool: *input.choose(&[0, 1, 2, 3, u16::MAX])?,
        align_log2: input.arbitrary()?,
        ..Event::new(op, number(input)?, number(input)?)
    })
}

fn trace(input: &mut Unstructured) -> Result<Vec<u8>> {
    let mut writer = Writer::new(Vec::new()).unwrap();
    let lacks: u8 = input.arbitrary()?;
    let allocator = *input.choose(&["glibc", "embedded", "jemalloc"])?;
    let process = writer.note("process", |note| {
        note.text("allocator", allocator).number("heap_sampled", (lacks >> 7).into());
        for (_, feature) in (0..).zip(FEATURES).filter(|(bit, _)| lacks >> bit & 1 == 0) {
            note.text("has", feature);
        }
    });
    process.unwrap();
    for (id, kind) in (0..).zip(["contiguous", "mapped", "regions"]) {
        let (base, span, header) = (number(input)?, number(input)?, number(input)?);
        let pool = writer.note("pool", |note| {
            note.number("id", id).text("kind", kind);
            note.number("base", base).number("span", span).number("header", header);
        });
        pool.unwrap();
        writer.frame(id as u32 + 2, 0, base).unwrap();
    }
    while !input.is_empty() {
        writer.event(&event(input)?).unwrap();
    }
    Ok(writer.finish().unwrap())
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut input = Unstructured::new(bytes);
    if let (Ok(command), Ok(trace)) = (input.choose(COMMANDS), trace(&mut input)) {
        tracemalloc_fuzz::analyze(command, &trace);
    }
});
