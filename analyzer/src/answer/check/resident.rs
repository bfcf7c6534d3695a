//! Measures RSS and its parts for a check. They vary more between runs than the heap's figures, so
//! they are checked only if a budget limits them.

use anyhow::Result;

use super::summary::Reading;
use super::{Checked, Gauge};
use crate::answer::frag::{Judged, judge};
use crate::input::Trace;
use crate::measures::sites::Site;
use crate::symbols::Symbols;

/// Adds RSS and its parts to the summary, which takes another pass over the trace.
pub(crate) fn add_account(checked: &mut Checked, trace: &Trace, symbols: &Symbols) -> Result<()> {
    let judged = judge(trace, None, symbols)?;
    let readings = Gauge::of_memory().map(|gauge| (gauge.key(), reading(gauge, &judged)));
    checked.summary.memory = readings.collect();
    Ok(())
}

fn reading(gauge: Gauge, judged: &Judged) -> Reading {
    let Some(memory) = &judged.memory else { return Reading::default() };
    let part = memory.parts.named().into_iter().find(|part| gauge == Gauge::Part(part.0));
    let found =
        judged.findings.iter().filter(|it| part.is_none_or(|part| it.kind.name() == part.0));
    let users = judged.users.iter().flatten().filter(|_| part.is_none_or(|part| part.0 == "live"));
    let sites: Vec<&Site> =
        found.filter_map(|finding| finding.site.as_ref()).chain(users).collect();
    let value = part.map_or(memory.rss_bytes, |part| part.1);
    let mut reading = Reading { value: Some(value.into()), ..Reading::default() };
    for site in sites {
        let share = reading.sites.entry(site.function.clone()).or_default();
        *share = site.bytes.max(*share);
        reading.places.entry(site.function.clone()).or_insert_with(|| site.clone());
    }
    reading
}
