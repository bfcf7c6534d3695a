//! The screen of `analyze why`.

use std::io::{self, Write};

use super::{cures, memory, paragraph};
use crate::answer::cures::Conclusion;
use crate::answer::findings::{Finding, Kind};
use crate::answer::why::Why;
use crate::words::{bytes, counted};

pub(crate) fn write(out: &mut dyn Write, why: &Why, offers_verify: bool) -> io::Result<()> {
    let mut parts = vec![
        paragraph(&format!("{} {}", holding(why), why.advice.answer)) + &cures::paste(&why.advice),
    ];
    if let Some(account) = &why.memory {
        parts.push(format!("Where the memory is\n{}", memory::account(account)));
    }
    match &why.findings[..] {
        [] if why.advice.conclusion == Conclusion::NothingWrong => {}
        [] => parts.push(paragraph(&why.diagnosis.text)),
        findings => parts.push(format!("What is wrong\n{}", memory::findings(findings))),
    }
    parts.extend(cures::list(&why.advice));

    let mut notes = why.advice.caveats.clone();
    if let (2.., Some(trace)) = (why.traces, &why.trace) {
        let traces = counted(why.traces as u64, "trace");
        notes.insert(
            0,
            format!("Of {traces}, this is the one with the most memory at stake: {trace}."),
        );
    }
    if offers_verify && why.advice.cures.iter().any(|cure| cure.environment.is_some()) {
        notes.push("Add --verify to run the command under the best cure and measure it.".into());
    }
    parts.extend((!notes.is_empty()).then(|| paragraph(&notes.join(" "))));
    out.write_all(parts.join("\n").as_bytes())
}

/// The opening sentences: how much the process holds, and how much of that the first finding is.
fn holding(why: &Why) -> String {
    let mut name = why.name.clone().unwrap_or("The program".into());
    name.extend(why.program.pid.filter(|_| why.traces > 1).map(|pid| format!(" (process {pid})")));
    let holds = match (&why.memory, why.advice.recorded_rss_bytes) {
        (Some(memory), _) => {
            format!("{name} holds {}{}.", bytes(memory.rss_bytes), why.measured_when)
        }
        (None, Some(rss)) => format!("{name} holds {} at {}.", bytes(rss), why.advice.moment),
        (None, None) => format!("{name} holds an unknown amount of memory."),
    };
    let is_part = why.memory.is_none() || why.memory_is_current;
    let opening = if is_part { "Of that".into() } else { format!("At {}", why.advice.moment) };
    match why.findings.first().and_then(waste) {
        Some(waste) => format!("{holds} {opening}, {waste}."),
        None => holds,
    }
}

/// A clause on a finding about the allocator. The advice describes the other kinds itself.
fn waste(finding: &Finding) -> Option<String> {
    let what = match finding.kind {
        Kind::Pinned => "free memory that scattered live blocks keep in RAM",
        Kind::Releasable => "free pages that the allocator has not given back",
        Kind::Cached => "freed blocks that wait in the allocator's caches",
        Kind::Rounding => "lost to headers and to sizes rounded up",
        Kind::HugePages => "untouched memory that huge pages keep in RAM",
        _ => return None,
    };
    Some(format!("{} is {what}", finding.amount()))
}
