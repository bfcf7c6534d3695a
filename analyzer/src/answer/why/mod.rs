//! The whole answer for one process: its account, its findings and their tested cures.

mod choose;
mod verify;

use std::sync::atomic::AtomicBool;

use serde::Serialize;

use super::cures::{self, Advice, Progress};
use super::findings::Finding;
use super::frag::Program;
use crate::input::Process;
use crate::measures::account::Memory;
use crate::replay::Options;
use crate::symbols::Symbols;
use crate::words::file_name;

pub(crate) use choose::{Chosen, choose};
pub(crate) use verify::Verifier;

#[derive(Debug, Serialize)]
pub(crate) struct Why {
    pub complete: bool,
    /// `None` for a snapshot that was not kept.
    pub trace: Option<String>,
    /// How many traces this one was chosen from.
    pub traces: usize,
    pub program: Program,
    pub memory: Option<Memory>,
    /// Completes "RSS was 5 MiB".
    #[serde(skip)]
    pub measured_when: String,
    /// Whether `memory` is of the same moment as the findings.
    #[serde(skip)]
    pub memory_is_current: bool,
    /// What to call the program.
    #[serde(skip)]
    pub name: Option<String>,
    pub findings: Vec<Finding>,
    pub diagnosis: super::diagnosis::Diagnosis,
    #[serde(flatten)]
    pub advice: Advice,
    pub warnings: Vec<String>,
}

impl Why {
    pub fn new(
        Chosen { trace, judged, among }: &Chosen,
        options: &Options,
        stop: &AtomicBool,
        show: &mut dyn FnMut(Progress),
    ) -> Why {
        let symbols = Symbols::new(&trace.meta.stacks, &options.symbols);
        let (advice, warnings) = cures::advice(trace, judged, Some(stop), &symbols, options, show);
        Why {
            complete: judged.frag.complete,
            trace: Some(trace.path.display().to_string()),
            traces: *among,
            program: judged.frag.program.clone(),
            memory: judged.memory.clone(),
            measured_when: judged.memory.iter().map(|it| judged.when_measured(it)).collect(),
            memory_is_current: judged.memory_is_current,
            name: name_of(&trace.meta.process),
            findings: judged.findings.clone(),
            diagnosis: judged.frag.diagnosis.clone(),
            advice,
            warnings,
        }
    }
}

/// A server may replace its command line with a title, such as `nginx: worker process`.
fn name_of(process: &Process) -> Option<String> {
    let called = process.command.first()?;
    let is_title = called.contains(' ') && !process.executable.is_empty();
    Some(file_name(if is_title { &process.executable } else { called }).into())
}
