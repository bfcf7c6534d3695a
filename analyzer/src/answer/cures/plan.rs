//! A [`Plan`] is one configuration to replay, and a [`Tried`] is a plan with its result.

use std::path::PathBuf;

use anyhow::Result;

use super::apart::Apart;
use crate::allocators::{self, Known, Remedy, Settings};
use crate::input::Process;
use crate::replay::{Allocator, Candidate, Status, Trial};

#[derive(Debug, Clone)]
pub(crate) struct Plan {
    pub allocator: Allocator,
    /// `None` for an embedded heap, and for a library that was named by its path.
    pub known: Option<&'static Known>,
    pub settings: Settings,
    pub apart: Option<Apart>,
}

#[derive(Debug, Clone)]
pub(crate) struct Tried {
    pub plan: Plan,
    pub trial: Trial,
    /// Whether it belongs in the table of results. If not, it was replayed only as the baseline or
    /// in the search for cures.
    pub is_result: bool,
}

impl Plan {
    pub fn of(allocator: Allocator) -> Plan {
        let (name, settings) = allocator.name.split_once(':').unwrap_or((&allocator.name, ""));
        let known = allocators::named(&name.trim().to_ascii_lowercase());
        let settings = known.map(|_| Settings::parse(settings)).unwrap_or_default();
        Plan { allocator, known, settings, apart: None }
    }

    pub fn new(known: &'static Known, settings: &Settings, libraries: &[PathBuf]) -> Result<Plan> {
        Allocator::parse(&known.name_with(settings), libraries).map(Plan::of)
    }

    /// The allocator that the process ran on, with its settings, if a replay can have it.
    pub fn recorded(process: &Process, libraries: &[PathBuf]) -> Option<Plan> {
        let known = allocators::recorded(&process.allocator)?;
        let allocator = Allocator::recorded(process, libraries)?;
        let settings = known.settings_in(&process.environment);
        Some(Plan { allocator, known: Some(known), settings, apart: None })
    }

    /// This plan with `remedy` added.
    pub fn with(&self, remedy: &Remedy, libraries: &[PathBuf]) -> Option<Plan> {
        let settings = self.settings.clone().with(Settings::parse(remedy.settings).0);
        Some(Plan {
            apart: self.apart.clone(),
            ..Plan::new(self.known?, &settings, libraries).ok()?
        })
    }

    pub fn keeping(self, apart: &Apart) -> Plan {
        Plan { apart: Some(apart.clone()), ..self }
    }

    pub fn name(&self) -> String {
        match &self.apart {
            Some(apart) => format!("{} + {} apart", self.allocator.name, apart.name),
            None => self.allocator.name.clone(),
        }
    }

    pub fn candidate(&self) -> Candidate {
        let apart = self.apart.iter().flat_map(|apart| apart.stacks.iter().copied()).collect();
        Candidate { allocator: self.allocator.clone(), apart }
    }

    /// Whether both plans replay the same configuration, whatever their names.
    pub fn is_same(&self, other: &Plan) -> bool {
        self.allocator.system().is_some_and(|system| other.allocator.system() == Some(system))
            && self.apart.is_some() == other.apart.is_some()
    }

    /// The remedies that this plan adds to `recorded`. A remedy whose settings are all part of a
    /// larger one is left out.
    pub fn remedies(&self, recorded: Option<&Plan>) -> Vec<&'static Remedy> {
        let has = |settings: &Settings, remedy: &Remedy| {
            Settings::parse(remedy.settings).0.iter().all(|setting| settings.0.contains(setting))
        };
        let old = recorded.filter(|recorded| recorded.known == self.known);
        let all = self.known.iter().flat_map(|known| known.remedies);
        let new = all
            .filter(|it| has(&self.settings, it) && !old.is_some_and(|old| has(&old.settings, it)));
        let new: Vec<&Remedy> = new.collect();
        let is_part = |part: &Remedy| {
            let mut others = new.iter().filter(|whole| whole.settings != part.settings);
            others.any(|whole| has(&Settings::parse(whole.settings), part))
        };
        new.iter().copied().filter(|remedy| !is_part(remedy)).collect()
    }
}

impl Tried {
    /// Anonymous RSS at the judged moment, if a real allocator completed.
    pub fn rss_bytes(&self) -> Option<u64> {
        self.trial.judged_rss_bytes.filter(|_| self.trial.row.status == Status::Completed)
    }
}
