//! The input and the result of [`compare`](super::compare).

use std::sync::atomic::AtomicBool;

use serde_json::Value;

use super::advice::Advice;
use super::plan::Tried;
use crate::answer::frag::Judged;
use crate::measures::moments::Moment;
use crate::replay::Report;

#[derive(Clone, Copy, Default)]
pub(crate) struct Question<'a> {
    /// Allocators, as `--with` names them.
    pub names: &'a [String],
    /// Sites, as `--apart` names them.
    pub apart: &'a [String],
    pub scope: Scope,
    pub at: Option<&'a Moment>,
    /// The trace as judged at `at`, if the caller has done that already.
    pub judged: Option<&'a Judged>,
    /// Setting this flag ends the replays early. The results of those that have finished are kept.
    pub stop: Option<&'a AtomicBool>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Scope {
    /// Replay the named allocators. If none is named, search for cures and list every replay.
    #[default]
    Table,
    /// Search for cures if a finding is about the allocator, but list only the named allocators.
    Cures,
}

pub(crate) struct Comparison {
    /// Its `verdict` is not filled in.
    pub report: Report,
    pub tried: Vec<Tried>,
    /// The index of the recorded allocator in `tried`.
    pub baseline: Option<usize>,
    /// `None` if only embedded heaps were replayed, or no verdict was asked for.
    pub advice: Option<Advice>,
}

impl Comparison {
    /// The report, with the advice and each row's RSS at the judged moment added.
    pub fn to_json(&self) -> serde_json::Result<Value> {
        let mut json = serde_json::to_value(&self.report)?;
        let judged = |row: &mut Value| {
            let tried = self.tried.iter().find(|it| row["allocator"] == *it.trial.row.allocator);
            row["judged_rss_bytes"] = tried.and_then(Tried::rss_bytes).into();
        };
        json["results"].as_array_mut().into_iter().flatten().for_each(judged);
        json.get_mut("baseline").filter(|row| !row.is_null()).map(judged);
        if let Some(advice) = &self.advice {
            if !json["verdict"].is_null() {
                json["verdict"]["uncertain"] = advice.uncertain.into();
            }
            for (key, value) in serde_json::to_value(advice)?.as_object().into_iter().flatten() {
                json[key] = value.clone();
            }
        }
        Ok(json)
    }
}
