//! The summaries that runs are compared with, and their file.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};

use super::summary::Summary;
use super::{Checked, Measure};
use crate::input::foreign::text::read_to_string;

const KIND: &str = "tracemalloc-baseline";
/// Raise this when a measure changes its meaning, so that old and new figures are never compared.
const VERSION: u64 = 1;
const MAX_FILE_SIZE: u64 = 16 << 20;
const SITES_KEPT: usize = 50;

#[derive(Debug, Serialize, Deserialize)]
pub struct Baseline {
    kind: String,
    version: u64,
    programs: BTreeMap<String, Summary>,
}

impl Baseline {
    /// Several runs of one program give the highest of each measure.
    pub fn of_runs(runs: Vec<Checked>) -> Result<Baseline> {
        let mut programs: BTreeMap<String, Summary> = BTreeMap::new();
        for Checked { trace, program, problem, summary, .. } in runs {
            if let Some(problem) = problem {
                bail!("{trace} cannot be a baseline, because {problem}; record it again");
            }
            programs.entry(program).or_default().raise_to(summary);
        }
        Ok(Baseline { kind: KIND.into(), version: VERSION, programs })
    }

    /// Drops the small sites, which would only make the file long.
    pub fn shortened(mut self) -> Baseline {
        for summary in self.programs.values_mut() {
            let scopes = summary.functions.values_mut().chain([&mut summary.measures]);
            scopes
                .flat_map(|it| it.values_mut())
                .chain(summary.memory.values_mut())
                .for_each(|it| it.keep_largest_sites(SITES_KEPT));
        }
        self
    }

    /// The summary of `program`. A baseline with only one program matches any name, since two
    /// builds often have different names.
    pub fn for_program(&self, program: &str) -> Option<&Summary> {
        let only = self.programs.values().next().filter(|_| self.programs.len() == 1);
        self.programs.get(program).or(only)
    }

    /// The name of every site that it lists.
    pub(crate) fn sites(&self) -> BTreeSet<&str> {
        let readings = self.programs.values().flat_map(|summary| summary.measures.values());
        readings.flat_map(|reading| reading.sites.keys().map(String::as_str)).collect()
    }

    /// Whether `path` holds JSON, in any encoding, rather than a trace.
    pub fn is_summary(path: &Path) -> bool {
        let mut start = Vec::new();
        let is_read = path.is_file()
            && File::open(path).and_then(|file| file.take(256).read_to_end(&mut start)).is_ok();
        let first = start.iter().find(|&&byte| byte.is_ascii_graphic() || byte == 0x89);
        let named_json = path.extension().is_some_and(|extension| extension == "json");
        !is_read || first.is_none_or(|&byte| byte == b'{' || (named_json && byte != 0x89))
    }

    /// Whether writing a baseline at `path` would lose nothing but an older one.
    pub fn may_replace(path: &Path) -> bool {
        let is_ours = |text: String| text.trim().is_empty() || text.contains(KIND);
        !path.is_file() || read_to_string(path, MAX_FILE_SIZE).is_ok_and(is_ours)
    }

    pub fn read(path: &Path) -> Result<Baseline> {
        if !path.exists() {
            bail!(
                "cannot read {}: no such file; write it with `analyze check --baseline FILE --update-baseline`",
                path.display()
            );
        }
        let text = read_to_string(path, MAX_FILE_SIZE)?;
        Baseline::parse(&text).with_context(|| format!("cannot read {}", path.display()))
    }

    fn parse(text: &str) -> Result<Baseline> {
        let again = |error| anyhow::anyhow!("{error}; write it again with --update-baseline");
        let json: serde_json::Value = serde_json::from_str(text).map_err(again)?;
        if json["kind"] != KIND {
            bail!("it is no baseline; write one with --update-baseline");
        }
        if json["version"] != VERSION {
            let version = &json["version"];
            bail!(
                "it has version {version}, and this analyze reads version {VERSION}; upgrade tracemalloc, or write it again with --update-baseline"
            );
        }
        let baseline: Baseline = serde_json::from_str(text).map_err(again)?;
        for (program, summary) in &baseline.programs {
            if let Some(missing) = Measure::ALL.iter().find(|it| !summary.measures.contains_key(it))
            {
                bail!(
                    "`{program}` lacks {}; write it again with --update-baseline, and turn measures off in a budget",
                    missing.key()
                );
            }
        }
        Ok(baseline)
    }
}
