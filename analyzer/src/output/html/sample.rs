//! The report of a sampled trace: the findings, the account and the sites, with their errors.
//!
//! The charts of a whole trace need every block, so this page has none, and no script.

use std::fmt::Write;

use super::assets::STYLES;
use crate::answer::findings::EstimatedSite;
use crate::answer::frag::Judged;
use crate::input::Trace;
use crate::measures::account::Memory;
use crate::words::{bytes, count, file_name, markup_text, printable, within};

const MAX_SITES: usize = 20;

fn text(text: &str) -> String {
    markup_text(&printable(text))
}

pub(crate) fn write(trace: &Trace, judged: &Judged) -> String {
    let title = text(file_name(&trace.meta.process.executable));
    let one_in = trace.meta.sample().map_or(1, |sample| sample.one_in());
    let mut body = format!(
        r#"<section id="verdict" style="--colour: var(--faint)"><h1>Estimates from 1 page in {one_in}</h1><p class="diagnosis">{}</p>"#,
        text(&judged.frag.diagnosis.text)
    );
    let further = judged.findings.iter().skip(1).map(|finding| &finding.text);
    for caveat in further.chain(trace.meta.warnings_to_show()) {
        let _ = write!(body, r#"<p class="caveat">{}</p>"#, text(caveat));
    }
    body.extend(judged.memory.iter().map(|memory| account(memory, &judged.when_measured(memory))));
    body += "</section>";
    if let Some(estimates) = &judged.estimates {
        body += &sites(["Sites that pin free memory", "Pins"], &estimates.pinning_sites);
        body += &sites(["Sites with the most in use", "In RAM"], &estimates.users);
    }
    let style = STYLES.concat();
    format!(
        r#"<!doctype html>
<html lang="en"><head><meta charset="utf-8" />
<meta name="viewport" content="width=device-width, initial-scale=1" />
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; img-src data:" />
<link rel="icon" href="data:," /><title>{title}: heap report</title><style>{style}</style></head>
<body><header><div><span class="brand">tracemalloc</span> <code class="command">{title}</code></div></header>
<main>{body}<section><h2>About these numbers</h2><p>A figure with ± is that close 19 times in 20.
The timeline, the heap map, the flame graph and tested cures need a trace that was recorded without
<code>--sample</code>.</p></section></main></body></html>
"#
    )
}

fn account(memory: &Memory, when: &str) -> String {
    let errors = memory.sample.as_ref().map(|sample| sample.errors.named()).unwrap_or_default();
    let (mut bar, mut keys) = (String::new(), String::new());
    for ((name, part), (_, error)) in memory.parts.named().into_iter().zip(errors) {
        if part > 0 {
            let (colour, amount) =
                (format!("background: var(--{name})"), within(part, error, bytes));
            let share = part as f64 * 1000.0 / memory.rss_bytes as f64;
            let _ = write!(bar, r#"<div style="flex: {share:.1} 0 0; {colour}"></div>"#);
            let swatch = format!(r#"<span class="swatch" style="--colour: var(--{name})"></span>"#);
            let _ = write!(keys, "<div><div>{swatch}{name}</div><b>{amount}</b></div>");
        }
    }
    format!(
        r#"<figure><figcaption>RSS was {}{when}.</figcaption><div class="bar">{bar}</div><div class="parts">{keys}</div></figure>"#,
        bytes(memory.rss_bytes)
    )
}

fn sites([title, heading]: [&str; 2], sites: &[EstimatedSite]) -> String {
    let row = |EstimatedSite { site, errors }: &EstimatedSite| {
        format!(
            "<tr><td>{}</td><td>{}</td><td>{}</td><td>{}</td></tr>",
            text(&site.label()),
            within(site.bytes, errors.bytes, bytes),
            within(site.live_bytes, errors.live_bytes, bytes),
            within(site.count, errors.count, count)
        )
    };
    match sites.iter().take(MAX_SITES).map(row).collect::<String>() {
        rows if rows.is_empty() => rows,
        rows => format!(
            "<section><h2>{title}</h2><table><thead><tr><th>Site</th><th>{heading}</th><th>Asked for</th><th>Count</th></tr></thead><tbody>{rows}</tbody></table></section>"
        ),
    }
}
