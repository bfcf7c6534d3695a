//! Runs `programs/census/known.c`, and reads census blocks as they are stored.

use std::ops::Range;
use std::path::Path;

use tracemalloc_tests::{Finished, Run, Scenario};
use tracemalloc_trace::block::{FILE_HEADER_LEN, HEADER_LEN, Header, KIND_CENSUS};
use tracemalloc_trace::census::{self, Item, Part, Totals, Use};

pub const PAGE: u64 = 4096;
pub const MIB: u64 = 1 << 20;

pub fn built() -> Scenario {
    let scenario = Scenario::new();
    scenario.compile("tests/programs/census/known.c", &[]);
    scenario
}

pub fn preloaded(scenario: &Scenario, arguments: &str) -> Run {
    scenario.run(scenario.path("known")).args(arguments.split(' ')).traced()
}

pub fn recorded(scenario: &Scenario, arguments: &str) -> Run {
    scenario.analyze(&["record", "--", "./known"]).args(arguments.split(' '))
}

/// What the program printed.
pub struct Truth(pub Finished);

impl Truth {
    pub fn all(&self, name: &str) -> Vec<u64> {
        let lines = self.0.stdout.lines().filter_map(|line| line.split_once(' '));
        lines.filter(|line| line.0 == name).map(|line| line.1.parse().unwrap()).collect()
    }

    pub fn one(&self, name: &str) -> u64 {
        self.all(name)[0]
    }
}

#[track_caller]
pub fn assert_near(measured: u64, expected: u64, tolerance: u64) {
    assert!(measured.abs_diff(expected) <= tolerance, "{measured} is not near {expected}");
}

pub struct Census {
    pub header: Header,
    pub totals: Totals,
    /// Each with its use, its shared resident bytes and its name.
    pub areas: Vec<(Range<u64>, Use, u64, String)>,
    ranges: Vec<(Part, Range<u64>)>,
}

impl Census {
    pub fn bytes(&self, part: Part, within: Range<u64>) -> u64 {
        let ranges = self.ranges.iter().filter(|it| it.0 == part).map(|it| &it.1);
        ranges.map(|it| it.end.min(within.end).saturating_sub(it.start.max(within.start))).sum()
    }

    pub fn has(&self, part: Part, address: u64) -> bool {
        self.bytes(part, address..address + 1) == 1
    }

    pub fn area(&self, address: u64) -> &(Range<u64>, Use, u64, String) {
        self.areas.iter().find(|area| area.0.contains(&address)).expect("no area holds it")
    }
}

/// Each whole block of a file, from `start` on.
pub fn blocks(bytes: &[u8], start: usize) -> impl Iterator<Item = (Header, &[u8])> {
    let mut rest = &bytes[start..];
    std::iter::from_fn(move || {
        let header = Header::parse(rest.first_chunk()?).ok()?;
        let payload;
        (payload, rest) = rest[HEADER_LEN..].split_at_checked(header.payload_len as usize)?;
        header.verify(payload).ok().map(|()| (header, payload))
    })
}

/// Of a trace, or of the file that `analyze record` keeps beside one.
pub fn censuses(path: &Path) -> Vec<Census> {
    let bytes = std::fs::read(path).unwrap_or_default();
    let start = if bytes.starts_with(b"\x89") { FILE_HEADER_LEN } else { 0 };
    let decode = |(header, payload): (Header, &[u8])| {
        let (mut areas, mut ranges) = (Vec::new(), Vec::new());
        let visit = |item: Item| match item {
            Item::Area(it) => areas.push((
                it.range,
                it.used_for,
                it.shared,
                String::from_utf8_lossy(it.name).into(),
            )),
            Item::Range(part, range) => ranges.push((part, range)),
            _ => unreachable!(),
        };
        census::read(payload, visit).unwrap();
        Census { header, totals: census::read_totals(payload).unwrap(), areas, ranges }
    };
    blocks(&bytes, start).filter(|block| block.0.kind == KIND_CENSUS).map(decode).collect()
}

/// The last census of a scenario from inside, at its exit, and from outside, before a signal.
pub fn from_both_sides(name: &str) -> [(Truth, Census); 2] {
    let scenario = built();
    let last = |finished, lane| {
        let last = censuses(&scenario.path("trace.bin")).pop().expect("no census");
        assert_eq!(last.header.lane, lane);
        (Truth(finished), last)
    };
    let inside = last(preloaded(&scenario, name).succeeds(), census::FROM_INSIDE);
    let mut running = recorded(&scenario, &format!("{name} wait")).start();
    running.wait_for("done");
    running.signal(libc::SIGTERM);
    [inside, last(running.finish(), census::FROM_OUTSIDE)]
}
