//! The account and the findings in Prometheus's text format, for node_exporter's textfile collector.

use std::collections::BTreeMap;
use std::io::{self, Write};

use crate::answer::findings::Finding;
use crate::input::Process;
use crate::measures::account::Memory;
use crate::words::{file_name, printable};

pub(crate) fn write(
    out: &mut dyn Write,
    process: &Process,
    memory: &Memory,
    findings: &[Finding],
) -> io::Result<()> {
    let who = format!("program={},pid=\"{}\"", quoted(file_name(&process.executable)), process.pid);
    let mut gauge = |name: &str, help: &str, samples: &[(String, u64)]| {
        writeln!(out, "# HELP tracemalloc_{name} {help}\n# TYPE tracemalloc_{name} gauge")?;
        samples.iter().try_for_each(|(more, value)| {
            writeln!(out, "tracemalloc_{name}{{{who}{more}}} {value}")
        })
    };
    let parts = memory.parts.named().map(|(part, bytes)| (format!(",part=\"{part}\""), bytes));
    gauge("resident_bytes", "Resident memory by its use. The parts add up to RSS.", &parts)?;
    if let Some(sample) = &memory.sample {
        let errors =
            sample.errors.named().map(|(part, error)| (format!(",part=\"{part}\""), error));
        let help = "The parts are estimates from a sample, and this close 19 times in 20.";
        gauge("resident_error_bytes", help, &errors)?;
    }
    let one = |value| [(String::new(), value)];
    gauge(
        "huge_page_bytes",
        "The resident memory that lies in huge pages.",
        &one(memory.huge_page_bytes),
    )?;
    gauge("swapped_bytes", "The memory that is in swap.", &one(memory.swapped_bytes))?;

    // The collector rejects a file in which two samples have the same labels.
    let mut by_labels: BTreeMap<String, (u64, u64)> = BTreeMap::new();
    for Finding { kind, bytes, site, errors, .. } in findings {
        let site = site.as_ref().map(|site| site.label()).unwrap_or_default();
        let sum = by_labels
            .entry(format!(",kind=\"{}\",site={}", kind.name(), quoted(&site)))
            .or_default();
        *sum =
            (sum.0.saturating_add(*bytes), sum.1.saturating_add(errors.map_or(0, |it| it.bytes)));
    }
    gauge(
        "finding_bytes",
        "The resident memory at stake in each finding.",
        &Vec::from_iter(by_labels.iter().map(|(labels, sum)| (labels.clone(), sum.0))),
    )?;
    if memory.sample.is_some() {
        let errors = Vec::from_iter(by_labels.into_iter().map(|(labels, sum)| (labels, sum.1)));
        gauge("finding_error_bytes", "How far each finding's bytes may be off.", &errors)?;
    }
    let measured_at = process.started.saturating_add(memory.time_ns / 1_000_000_000);
    gauge(
        "measured_timestamp_seconds",
        "When these figures were measured, as Unix time.",
        &one(measured_at),
    )
}

fn quoted(text: &str) -> String {
    format!("\"{}\"", printable(text).replace('\\', r"\\").replace('"', "\\\""))
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_name_stays_one_label() {
        assert_eq!(super::quoted("f\"} 1\nx\\"), r#""f\"} 1\\nx\\""#);
    }
}
