//! The several processes of a service: each one's account and findings, and their total.

use std::cmp::Reverse;

use anyhow::Result;
use serde::Serialize;

use super::findings::Finding;
use super::frag::Judged;
use crate::input::Trace;
use crate::measures::account::Memory;

/// At most this many of a trace's censuses are read for the total.
const MAX_READINGS: usize = 400;

#[derive(Debug, Default, Serialize)]
pub(crate) struct Service {
    /// The one with the most at stake first.
    pub processes: Vec<Member>,
    /// `None` unless every trace has censuses.
    pub total: Option<Total>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Member {
    pub path: String,
    pub pid: Option<u64>,
    pub executable: String,
    pub rss_bytes: Option<u64>,
    pub memory: Option<Memory>,
    pub findings: Vec<Finding>,
    /// The process's memory over time, by the machine's monotonic clock. If it exited, the last
    /// reading is 0.
    #[serde(skip)]
    readings: Option<Vec<(u64, Total)>>,
}

/// The memory of all processes, at the moment when they held the most together.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
pub(crate) struct Total {
    /// Each page counts once, however many of the processes have it.
    pub proportional_bytes: u64,
    /// The plain sum of their RSS.
    pub rss_bytes: u64,
}

impl Member {
    pub fn new(trace: &Trace, judged: &Judged) -> Result<Member> {
        let measured = judged.memory.as_ref().map(|memory| memory.rss_bytes);
        Ok(Member {
            path: trace.path.to_string_lossy().into_owned(),
            pid: judged.frag.program.pid,
            executable: trace.meta.process.executable.clone(),
            rss_bytes: measured.or(judged.frag.final_rss_bytes),
            memory: judged.memory.clone(),
            findings: judged.findings.clone(),
            readings: readings(trace)?,
        })
    }

    /// Sorts the process that matters most first.
    pub fn rank(&self) -> impl Ord + use<> {
        let at_stake = self.findings.iter().map(Finding::importance).max();
        Reverse((at_stake, self.rss_bytes))
    }
}

impl Service {
    pub fn new(mut processes: Vec<Member>) -> Service {
        processes.sort_by_key(Member::rank);
        // A shell's child that lives only until its exec has no reading, and next to no memory.
        let is_trifle =
            |it: &Member| it.memory.as_ref().is_some_and(|it| it.anonymous_bytes < 1 << 20);
        let counted = processes.iter().filter(|it| it.readings.is_some() || !is_trifle(it));
        let readings: Option<Vec<_>> = counted.map(|it| it.readings.as_deref()).collect();
        let readings = readings.filter(|readings| !readings.is_empty());
        Service { total: readings.map(|readings| highest_total(&readings)), processes }
    }
}

fn readings(trace: &Trace) -> Result<Option<Vec<(u64, Total)>>> {
    let Some(censuses) = &trace.censuses else { return Ok(None) };
    let times = censuses.times();
    let mut readings = Vec::new();
    for index in (0..times.len()).rev().step_by(times.len() / MAX_READINGS + 1) {
        let census = censuses.get(index)?;
        let parts = [census.anonymous_bytes, census.file_bytes, census.shared_bytes];
        let rss_bytes = parts.into_iter().fold(0, u64::saturating_add);
        let time = censuses.began().saturating_add(times[index]);
        let reading =
            census.proportional_bytes.map(|it| Total { proportional_bytes: it, rss_bytes });
        readings.extend(reading.map(|reading| (time, reading)));
    }
    readings.reverse();
    // A process that has not exited is taken to hold on to what it last had.
    let end = times.last().filter(|_| trace.meta.complete());
    let end = end
        .map(|&last| (censuses.began().saturating_add(last).saturating_add(1), Total::default()));
    Ok((!readings.is_empty()).then(|| readings.into_iter().chain(end).collect()))
}

/// The highest sum over all processes. When a process forks, its last reading overstates its share
/// of the pages until the next one. So between two readings, the lower one is used.
fn highest_total(processes: &[&[(u64, Total)]]) -> Total {
    let at = |time: u64, readings: &[(u64, Total)]| {
        let next = readings.partition_point(|reading| reading.0 <= time);
        let Some((taken, before)) = next.checked_sub(1).map(|last| readings[last]) else {
            return Total::default();
        };
        let after = readings.get(next).filter(|_| taken < time).map_or(before, |next| next.1);
        if after.proportional_bytes < before.proportional_bytes { after } else { before }
    };
    let sum = |time| {
        processes.iter().map(|readings| at(time, readings)).fold(Total::default(), |sum, one| {
            Total {
                proportional_bytes: sum.proportional_bytes.saturating_add(one.proportional_bytes),
                rss_bytes: sum.rss_bytes.saturating_add(one.rss_bytes),
            }
        })
    };
    let times = processes.iter().flat_map(|readings| readings.iter().map(|reading| reading.0));
    let step = times.clone().count() * processes.len() / 10_000_000 + 1;
    times.step_by(step).map(sum).max_by_key(|total| total.proportional_bytes).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_forked_childs_pages_count_once() {
        let reading =
            |time, proportional_bytes, rss_bytes| (time, Total { proportional_bytes, rss_bytes });
        let parent =
            [reading(0, 100, 100), reading(20, 50, 100), reading(40, 100, 100), reading(41, 0, 0)];
        let child = [reading(10, 50, 100), reading(30, 60, 110), reading(31, 0, 0)];
        assert_eq!(highest_total(&[&parent, &child]), reading(0, 110, 210).1);
    }
}
