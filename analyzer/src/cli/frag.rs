use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use serde::Serialize;

use super::common;
use super::naming::NamingArgs;
use super::view::WhatIfArgs;
use crate::answer::family::{self, Family};
use crate::answer::frag::{self, Judged};
use crate::answer::service::{Member, Service};
use crate::input::Trace;
use crate::measures::moments::{MOMENT_HELP, Moment};
use crate::output::{json, text};
use crate::symbols::Symbols;
use crate::words::shell_word;

/// Show where the memory is, what is wrong, and which code causes it
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  analyze frag trace.bin
  analyze frag trace.bin --at 90s    # as it was after 90 seconds
  analyze frag traces/               # every process of a service, and their total")]
pub struct Args {
    /// The traces to read, or their directory
    #[arg(value_name = "TRACE", default_value = "trace.bin")]
    traces: Vec<PathBuf>,
    #[arg(long, value_name = "MOMENT", help = format!("Judge this moment: {MOMENT_HELP} [default: the steady state]"))]
    at: Option<Moment>,
    /// How many sites to show in each list [default: 5, or with --json all that pin and the 50
    /// largest in use]
    #[arg(long, value_name = "N")]
    top: Option<usize>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    naming: NamingArgs,
    #[command(flatten)]
    what_if: WhatIfArgs,
}

const DEFAULT_TOP: usize = 5;
/// The default length of `users` in JSON. `analyze sites --by live` lists all of them.
const MAX_USERS: usize = 50;

#[derive(Serialize)]
struct Output<'a> {
    #[serde(flatten)]
    judged: &'a Judged,
    other_traces: &'a Family,
    #[serde(flatten)]
    service: Option<&'a Service>,
}

impl Args {
    fn judge(&self, path: &Path) -> Result<(Trace, Judged)> {
        let trace = self.what_if.apply(common::open_any(path)?)?;
        let symbols = Symbols::new(&trace.meta.stacks, &self.naming.options());
        let judged = frag::judge(&trace, self.at.as_ref(), &symbols)?;
        drop(symbols);
        Ok((trace, judged))
    }

    /// Judges every process. Also returns the details of the one that matters most.
    fn judge_all(&self, paths: &[PathBuf]) -> Result<(Service, Judged)> {
        let (mut members, mut first) = (Vec::new(), None);
        for path in paths {
            let (trace, judged) = self.judge(path)?;
            let member = Member::new(&trace, &judged)?;
            if first.as_ref().is_none_or(|(rank, _)| member.rank() < *rank) {
                first = Some((member.rank(), judged));
            }
            members.push(member);
        }
        Ok((Service::new(members), first.expect("there are several traces").1))
    }
}

pub fn run(args: Args, out: &mut dyn Write) -> Result<ExitCode> {
    let (mut judged, path, family, service) = match &common::trace_files(&args.traces)?[..] {
        [only] => {
            let (trace, judged) = args.judge(only)?;
            let peak = judged.frag.summary.peak_heap_bytes.unwrap_or(u64::MAX);
            (judged, only.to_string_lossy().into_owned(), family::survey(&trace, peak), None)
        }
        several => {
            let (service, judged) = args.judge_all(several)?;
            (judged, service.processes[0].path.clone(), Family::default(), Some(service))
        }
    };
    let top = common::rows_to_show(args.top, args.json, DEFAULT_TOP);
    let pinning_sites = judged.frag.focus.iter_mut().flat_map(|focus| &mut focus.pinning_sites);
    pinning_sites.for_each(|sites| sites.truncate(top));
    judged
        .users
        .iter_mut()
        .for_each(|sites| sites.truncate(top.min(args.top.unwrap_or(MAX_USERS))));
    if let Some(estimates) = &mut judged.estimates {
        estimates.users.truncate(top);
        estimates.pinning_sites.truncate(top);
    }
    if args.json {
        let output = Output { judged: &judged, other_traces: &family, service: service.as_ref() };
        match &judged.estimates {
            Some(estimates) => json::write(out, &estimates.restrict(&output)?)?,
            None => json::write(out, &output)?,
        }
    } else {
        write!(out, "{}", service.as_ref().map(text::frag::processes).unwrap_or_default())?;
        let why = why_command(&path, args.at.as_ref());
        text::frag::write_judged(out, (&judged, &why), &family, top)?;
    }
    Ok(ExitCode::SUCCESS)
}

/// The command that tests cures for the same findings, which may only exist at the moment `at`.
fn why_command(path: &str, at: Option<&Moment>) -> String {
    let at = at.map(|at| match (at, at.to_string()) {
        // A time is displayed with only three digits.
        (Moment::Time(nanos), _) => format!("{}s", *nanos as f64 / 1e9),
        (_, name) if name.starts_with('-') || name.parse().as_ref() != Ok(at) => {
            format!("marker:{name}")
        }
        (_, name) => name,
    });
    let flag = at.map(|at| format!(" --at {}", shell_word(&at)));
    format!("analyze why {}{}", shell_word(path), flag.unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hint_keeps_the_moment() {
        assert_eq!(why_command("t.bin", None), "analyze why t.bin");
        for at in ["worst", "1234.5s", "deployed", "'round#3'", "'marker:end'"] {
            let moment: Moment = at.trim_matches('\'').parse().unwrap();
            assert_eq!(why_command("t.bin", Some(&moment)), format!("analyze why t.bin --at {at}"));
        }
    }
}
