//! JUnit XML: a suite for each trace, and a case for each limit.

use std::io::{self, Write};

use crate::answer::check::{Gauge, Report, Verdict};
use crate::output::text::check::{cause_table, failure, name};
use crate::words::{markup_text, printable};

/// A name, and for a failure its message and details.
type Case = (String, Option<(String, String)>);

pub fn write<M: Into<Gauge> + Copy>(out: &mut dyn Write, report: &Report<M>) -> io::Result<()> {
    let suites: Vec<Vec<Case>> = report.traces.iter().map(cases).collect();
    writeln!(out, r#"<?xml version="1.0" encoding="UTF-8"?>"#)?;
    writeln!(out, r#"<testsuites name="tracemalloc" {}>"#, counts(&suites.concat()))?;
    for (verdict, cases) in report.traces.iter().zip(&suites) {
        let (trace, program) = (escape(&verdict.trace), escape(&verdict.program));
        writeln!(out, r#"  <testsuite name="{trace}" {}>"#, counts(cases))?;
        for (name, failure) in cases {
            write!(
                out,
                r#"    <testcase classname="tracemalloc.{program}" name="{}""#,
                escape(name)
            )?;
            let Some((message, details)) = failure else {
                writeln!(out, "/>")?;
                continue;
            };
            // Some viewers show only the message, and some only the body.
            let message = escape(message);
            writeln!(out, ">\n      <failure message=\"{message}\">{message}")?;
            details.lines().try_for_each(|line| writeln!(out, "{}", escape(line)))?;
            writeln!(out, "</failure>\n    </testcase>")?;
        }
        writeln!(out, "  </testsuite>")?;
    }
    writeln!(out, "</testsuites>")
}

fn cases<M: Into<Gauge> + Copy>(verdict: &Verdict<M>) -> Vec<Case> {
    let usable = ("trace".into(), verdict.problem.clone().map(|problem| (problem, String::new())));
    let checked = verdict.checks.iter().filter(|row| row.limit.is_some());
    let checked =
        checked.map(|row| (name(row), (!row.passed).then(|| (failure(row), cause_table(row)))));
    [usable].into_iter().chain(checked).collect()
}

fn counts(cases: &[Case]) -> String {
    let failures = cases.iter().filter(|case| case.1.is_some()).count();
    format!(r#"tests="{}" failures="{failures}" errors="0""#, cases.len())
}

fn escape(text: &str) -> String {
    let text = printable(text).replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}");
    markup_text(&text).replace('"', "&quot;")
}
