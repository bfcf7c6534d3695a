//! Runs the command again, untraced, and measures it at the moment that matches the judged one.

use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::Chosen;
use crate::input::Process;
use crate::record::rerun::{self, Ended, Meter, Series, Stop};
use crate::words::{duration, file_name};

/// A moment this close to the end needs a reading at the exit itself.
const NEAR_EXIT: Duration = Duration::from_millis(100);

pub(crate) struct Verifier<'a> {
    process: &'a Process,
    /// The judged moment and the end, in the recorded process's time.
    moment: Duration,
    end: Duration,
    recording: Ended,
}

impl<'a> Verifier<'a> {
    pub fn new(Chosen { trace, judged, .. }: &'a Chosen, recording: Ended) -> Verifier<'a> {
        let moment = Duration::from_nanos(judged.time_ns);
        let end = Duration::from_nanos(judged.frag.duration_ns.unwrap_or(0)).max(moment);
        Verifier { process: &trace.meta.process, moment, end, recording }
    }

    /// How the first run was stopped from outside, if it was. The second is stopped in the same
    /// way.
    pub fn stop(&self) -> Option<Stop> {
        self.recording.stop()
    }

    /// Runs the command, and returns the anonymous RSS of the process that matches the recorded
    /// one. If several match, it takes the largest.
    pub fn measure(&self, command: &mut Command) -> Result<u64> {
        // A server that was told to stop in a way that we cannot see would otherwise run for ever.
        let limit = self.recording.took * 3 + Duration::from_secs(10);
        let planned = self.stop().unwrap_or(Stop { signal: libc::SIGTERM, after: limit });
        let period = (self.end / 1000).clamp(Duration::from_millis(1), Duration::from_millis(50));
        let near_exit = self.end - self.moment < NEAR_EXIT;
        let mut meter = Meter::new(self.process.executable.clone().into(), period, near_exit);
        let ended =
            rerun::run(command, Some(planned), Some(&mut meter)).context("it did not start")?;

        let ends_alike =
            ended.interrupted.is_none() && ended.stopped_as_planned == self.stop().is_some();
        if ends_alike && !ended.stopped_as_planned && ended.status != self.recording.status {
            bail!("it ended with {}, and before with {}", ended.status, self.recording.status);
        }
        let mut all = meter.finish();
        let likeness = |series: &Series| {
            (
                series.is_fork == self.process.forked_from.is_some(),
                series.command == self.process.command,
            )
        };
        let closest = all.iter().map(likeness).max();
        all.retain(|series| Some(likeness(series)) == closest);
        ensure!(!all.is_empty(), "no process of {} was seen", file_name(&self.process.executable));
        let reading = |Series { readings, .. }: &Series| match ends_alike {
            true => matching_reading(readings, self.moment, self.end),
            false => first_from(readings, self.moment),
        };
        let moment = duration(self.moment.as_nanos() as u64);
        all.iter().filter_map(reading).max().with_context(|| format!("it ended before {moment}"))
    }
}

/// Finds the reading of the untraced run that matches `moment` of the recorded run, which lasted
/// until `end`. The untraced run works faster but waits just as long. An early moment is placed at
/// the same share of the run. A late one lies between that point and the one at the same distance
/// from the end, and the highest reading in between is taken so as not to flatter the cure.
fn matching_reading(readings: &[(Duration, u64)], moment: Duration, end: Duration) -> Option<u64> {
    let new_end = readings.last()?.0;
    let share = if end.is_zero() { 1.0 } else { moment.div_duration_f64(end) };
    let by_share = new_end.mul_f64(share).min(new_end);
    if share < 0.5 {
        return first_from(readings, by_share);
    }
    let by_distance = new_end.saturating_sub(end - moment);
    let span = by_share.min(by_distance)..=by_share.max(by_distance);
    let within = readings.iter().filter(|reading| span.contains(&reading.0));
    within.map(|reading| reading.1).max().or_else(|| {
        readings.iter().min_by_key(|reading| reading.0.abs_diff(by_share)).map(|it| it.1)
    })
}

fn first_from(readings: &[(Duration, u64)], time: Duration) -> Option<u64> {
    readings.iter().find(|reading| reading.0 >= time).map(|reading| reading.1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_moment_is_found_in_a_faster_run() {
        let millis = Duration::from_millis;
        // A burst, a wait, and a teardown that ends after 1 s. Traced, they took twice as long.
        let bytes = |time| match time {
            ..300 => 900,
            300..950 => 50,
            _ => 1,
        };
        let readings: Vec<_> =
            (0..=100).map(|step| (millis(step * 10), bytes(step * 10))).collect();
        let at = |moment| matching_reading(&readings, millis(moment), millis(2000));
        assert_eq!([at(400), at(1900), at(2000)], [Some(900), Some(50), Some(1)]);
    }
}
