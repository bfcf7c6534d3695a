//! Limits from a TOML file. Whatever is not understood is an error, so no typo turns a limit off.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;

use anyhow::{Result, anyhow, ensure};
use toml::Spanned;
use toml::de::{DeTable, DeValue};
use tracemalloc_heaps::parse_size;

use super::{Gauge, Measure};
use crate::input::foreign::text::read_to_string;

const MAX_FILE_SIZE: u64 = 1 << 20;
/// Each function needs a [`Hold`](crate::heap_state::Hold) for its peak, which slows every free.
const MAX_FUNCTIONS: usize = 100;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Limit {
    AtMost(f64),
    /// Over the baseline, in the measure's unit.
    MoreBy(f64),
    /// Over the baseline, as a share of it. For fragmentation, the share applies to heap / live.
    MoreByShare(f64),
}

/// Every limit on a measure must hold. An empty list turns the measure off.
pub type Limits = BTreeMap<Measure, Vec<Limit>>;

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Budget {
    pub overall: Limits,
    pub functions: BTreeMap<String, Limits>,
}

/// A budget with its limits on RSS and its parts.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct WholeBudget {
    pub heap: Budget,
    pub memory: BTreeMap<Gauge, Vec<Limit>>,
}

/// A range of the file's text, and what is wrong there.
type Mistake = (Range<usize>, String);

impl Budget {
    pub fn read(path: &Path) -> Result<Budget> {
        let WholeBudget { heap, memory } = WholeBudget::read(path)?;
        ensure!(
            memory.is_empty(),
            "{} limits RSS, which only `analyze check` can do",
            path.display()
        );
        Ok(heap)
    }

    pub fn function_names(&self) -> Vec<&str> {
        self.functions.keys().map(String::as_str).collect()
    }

    pub fn limits(&self) -> impl Iterator<Item = &Limit> {
        self.functions.values().chain([&self.overall]).flat_map(Limits::values).flatten()
    }
}

impl WholeBudget {
    pub fn has_limits(&self) -> bool {
        self.heap.limits().chain(self.memory.values().flatten()).next().is_some()
    }

    pub fn read(path: &Path) -> Result<WholeBudget> {
        let text = read_to_string(path, MAX_FILE_SIZE)?;
        // Text pasted from a web page has spaces that TOML does not know.
        let text = text.replace('\u{a0}', " ");
        WholeBudget::parse(&text).map_err(|(span, mistake)| {
            let before = text.as_bytes().get(..span.start).unwrap_or_default();
            let line = before.iter().filter(|&&byte| byte == b'\n').count() + 1;
            anyhow!("cannot read {}: line {line}: {mistake}", path.display())
        })
    }

    fn parse(text: &str) -> Result<WholeBudget, Mistake> {
        let table = DeTable::parse(text).map_err(|error| {
            let advice = "a limit reads like `peak_live = \"64 MiB\"`, in straight quotes";
            (error.span().unwrap_or_default(), format!("{}; {advice}", error.message()))
        })?;
        let (mut budget, mut memory) = (Budget::default(), BTreeMap::new());
        for (key, value) in table.get_ref() {
            if let Some(gauge) = Gauge::of_memory().find(|gauge| gauge.key() == *key.get_ref()) {
                memory.insert(gauge, limits_in(value, gauge)?);
                continue;
            }
            if key.get_ref() != "function" {
                add(&mut budget.overall, (key.span(), key.get_ref()), value, false)?;
                continue;
            }
            for (name, value) in table_of(value)? {
                if budget.functions.len() == MAX_FUNCTIONS {
                    return Err((
                        name.span(),
                        format!(
                            "at most {MAX_FUNCTIONS} functions can have limits; cover several with *"
                        ),
                    ));
                }
                let limits = budget.functions.entry(name.get_ref().trim().into()).or_default();
                for (key, value) in table_of(value)? {
                    add(limits, (key.span(), key.get_ref()), value, true)?;
                }
            }
        }
        if memory.is_empty()
            && budget.overall.is_empty()
            && budget.functions.values().all(Limits::is_empty)
        {
            return Err((0..0, "it sets no limit; add one such as `leaked = 0`".into()));
        }
        Ok(WholeBudget { heap: budget, memory })
    }
}

fn table_of<'a, 'i>(value: &'a Spanned<DeValue<'i>>) -> Result<&'a DeTable<'i>, Mistake> {
    let mistake = || (value.span(), "put a function's limits under `[function.\"NAME\"]`".into());
    value.get_ref().as_table().ok_or_else(mistake)
}

fn add(
    limits: &mut Limits,
    (span, key): (Range<usize>, &str),
    value: &Spanned<DeValue>,
    per_function: bool,
) -> Result<(), Mistake> {
    let allowed = Measure::ALL.into_iter().filter(|it| !per_function || it.is_per_function());
    let Some(measure) = allowed.clone().find(|measure| measure.key() == key) else {
        let keys = allowed.map(Measure::key).collect::<Vec<_>>().join(", ");
        return Err(match per_function {
            true => (span, format!("unknown key `{key}`; a function's keys are {keys}")),
            false => {
                let more = Gauge::of_memory().map(Gauge::key).collect::<Vec<_>>().join(", ");
                (
                    span,
                    format!(
                        "unknown key `{key}`; the keys are {keys}, {more} and [function.\"NAME\"]"
                    ),
                )
            }
        });
    };
    limits.insert(measure, limits_in(value, measure.into())?);
    Ok(())
}

fn limits_in(value: &Spanned<DeValue>, gauge: Gauge) -> Result<Vec<Limit>, Mistake> {
    // RSS and its parts are written like any other number of bytes.
    let (key, measure) =
        (gauge.key(), if let Gauge::Heap(it) = gauge { it } else { Measure::PeakLive });
    let values = match value.get_ref() {
        DeValue::String(text) if text.trim().eq_ignore_ascii_case("off") => &[],
        DeValue::Array(values) if !values.is_empty() => &values[..],
        _ => std::slice::from_ref(value),
    };
    let parsed = values.iter().map(|value| {
        let examples = match measure {
            Measure::Fragmentation => "\"40%\", \"+10%\"",
            Measure::Allocations => "50000, \"+100\", \"+10%\"",
            _ => "\"64 MiB\", \"+1 MiB\", \"+10%\"",
        };
        let mistake = || {
            (
                value.span(),
                format!("this is no limit for {key}; write it like {examples} or \"off\""),
            )
        };
        limit(measure, value.get_ref()).ok_or_else(mistake)
    });
    parsed.collect()
}

fn limit(measure: Measure, value: &DeValue) -> Option<Limit> {
    let is_ratio = measure == Measure::Fragmentation;
    let plain = |text: &str| {
        let digits = text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
        text.parse::<f64>().ok().filter(|number| digits && number.is_finite())
    };
    let text = match value {
        DeValue::String(text) => text.trim(),
        // `fragmentation = 40` could mean 40% or 4,000%.
        DeValue::Integer(number) if !is_ratio && number.radix() == 10 => number.as_str(),
        DeValue::Float(number) if is_ratio => return plain(number.as_str()).map(Limit::AtMost),
        _ => return None,
    };
    let (grows, text) = text.strip_prefix('+').map_or((false, text), |rest| (true, rest.trim()));
    let amount = match (text.strip_suffix('%'), measure) {
        (Some(percent), _) => {
            let share = plain(percent.trim())? / 100.0;
            return if grows {
                Some(Limit::MoreByShare(share))
            } else {
                is_ratio.then_some(Limit::AtMost(share))
            };
        }
        (None, Measure::Fragmentation) => return None,
        (None, Measure::Allocations) => text.parse::<u64>().ok()?,
        (None, _) => parse_size(text).ok()?,
    };
    Some(if grows { Limit::MoreBy(amount as f64) } else { Limit::AtMost(amount as f64) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_of_limit_is_read() {
        let text = "peak_live = ['1.5 KiB', '+ 10 %']\npeak_heap = '+1M'\nfragmentation = '40%'\n\
                    pinned = 'off'\nrss_pinned = '1M'\n[function.'Db::load']\nallocations = 1_000";
        let overall = Limits::from([
            (Measure::PeakLive, vec![Limit::AtMost(1536.0), Limit::MoreByShare(0.1)]),
            (Measure::PeakHeap, vec![Limit::MoreBy(1048576.0)]),
            (Measure::Fragmentation, vec![Limit::AtMost(0.4)]),
            (Measure::Pinned, vec![]),
        ]);
        let load = Limits::from([(Measure::Allocations, vec![Limit::AtMost(1000.0)])]);
        let functions = BTreeMap::from([("Db::load".into(), load)]);
        let memory = BTreeMap::from([(Gauge::Part("pinned"), vec![Limit::AtMost(1048576.0)])]);
        assert_eq!(
            WholeBudget::parse(text),
            Ok(WholeBudget { heap: Budget { overall, functions }, memory })
        );
    }

    #[test]
    fn nothing_doubtful_is_accepted() {
        for text in [
            "",
            "peak_lvie = 1",
            "rss_heap = 1",
            "[function.f]\nrss = 1",
            "[functions.f]\nleaked = 0",
            "[function.f]\npeak_heap = 1",
            "[function]\nleaked = 0",
            "peak_live = '10%'",
            "peak_live = -1",
            "peak_live = 1.5",
            "peak_live = '1,5 MiB'",
            "peak_live = []",
            "peak_live = '+inf%'",
            "fragmentation = 40",
            "fragmentation = nan",
            "allocations = '1 MiB'",
            "leaked = true",
            "leaked = 0\nleaked = 1",
        ] {
            assert!(WholeBudget::parse(text).is_err(), "{text}");
        }
    }
}
