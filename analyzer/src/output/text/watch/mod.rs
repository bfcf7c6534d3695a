//! The screen of `analyze watch`, and the single line that it prints when there is no terminal.

mod chart;

use console::{style, truncate_str};

use super::paragraph::fill_lines;
use super::{Table, wrapped};
use crate::answer::findings::{EstimatedSite, Finding, Kind};
use crate::answer::live::Status;
use crate::input::Process;
use crate::measures::account::Memory;
use crate::words::{bytes, count, duration, file_name, printable, within};

/// RSS, its parts that are a hundredth of it or more, and the first finding.
pub(crate) fn line(Status { memory, findings, .. }: &Status) -> String {
    let parts = chart::large_parts(std::slice::from_ref(memory));
    let part = |index: usize| {
        let (name, part) = memory.parts.named()[index];
        let error = memory.sample.as_ref().map_or(0, |sample| sample.errors.named()[index].1);
        format!("{name} {}", within(part, error, bytes))
    };
    let parts: Vec<_> = parts.map(part).collect();
    let finding = findings.first().map_or("no finding".into(), |finding| {
        let site = finding.site.as_ref().map(|site| format!(" at {}", site.label()));
        format!("{} {}{}", finding.kind.name(), finding.amount(), site.unwrap_or_default())
    });
    let (time, rss) = (duration(memory.time_ns), bytes(memory.rss_bytes));
    printable(&format!("{time}: RSS {rss} ({}); {finding}", parts.join(", ")))
}

/// At most `height` lines of at most `width` columns. `history` ends with the present.
pub(crate) fn screen(
    process: &Process,
    status: &Status,
    history: &[Memory],
    (width, height): (usize, usize),
) -> Vec<String> {
    const MOST_CHART_ROWS: usize = 16;
    let (program, memory) = (printable(file_name(&process.executable)), &status.memory);
    let title = format!("{program} (pid {}): RSS {}", process.pid, bytes(memory.rss_bytes));
    let mut lines = vec![format!("{} after {}", style(title).bold(), duration(memory.time_ns))];
    lines.extend(memory.sample.as_ref().map(|sample| {
        let error = sample.errors.named().iter().map(|error| error.1).max().unwrap_or(0);
        format!("From a sample: the heap's parts are estimates, within {}.", bytes(error))
    }));
    lines.extend(match status.findings.first() {
        Some(finding) => wrapped(&finding.text, width),
        None => vec!["No waste or growth stands out.".into()],
    });
    lines.push(String::new());
    let mut below = fill_lines(chart::legend(history), "  ", width);
    below.push(String::new());
    below.extend(sites(status).to_string().lines().map(String::from));
    let rows = height.saturating_sub(lines.len() + below.len() + 1).clamp(3, MOST_CHART_ROWS);
    lines.extend(chart::draw(history, width, rows));
    lines.extend(below);
    lines.iter().take(height).map(|line| truncate_str(line, width, "…").into_owned()).collect()
}

fn sites(status: &Status) -> Table {
    const EACH: usize = 3;
    let growing = status.findings.iter().filter(|finding| finding.kind == Kind::Growing);
    let site_of = |finding: &Finding| {
        let errors = finding.errors.and_then(|errors| errors.site).unwrap_or_default();
        Some(EstimatedSite { site: finding.site.clone()?, errors })
    };
    let growing: Vec<_> = growing.filter_map(site_of).collect();
    let mut table = Table::new(&["", ">in RAM", ">count", "site"]);
    for (verb, sites) in [("grows", &growing), ("pins", &status.pinners), ("holds", &status.users)]
    {
        let is_told = |label| verb == "holds" && growing.iter().any(|it| it.site.label() == label);
        let large = sites.iter().filter(|it| it.site.bytes >= status.memory.rss_bytes / 100);
        for EstimatedSite { site, errors } in
            large.filter(|it| !is_told(it.site.label())).take(EACH)
        {
            let (in_ram, blocks) =
                (within(site.bytes, errors.bytes, bytes), within(site.count, errors.count, count));
            table.row([verb.into(), in_ram, blocks, site.label()]);
        }
    }
    table
}
