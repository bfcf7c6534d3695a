//! Replays batches of plans, and passes each result on as it comes.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use anyhow::Result;
use crossbeam_channel::RecvTimeoutError;

use super::plan::{Plan, Tried};
use crate::replay::{Report, Session, Trial, Watcher};

/// Results are shown in the order of their plans, unless one keeps the later ones waiting this long.
const PATIENCE: Duration = Duration::from_secs(1);

pub(crate) enum Progress<'a> {
    /// The replays begin. The report has no rows yet.
    Begun {
        report: &'a Report,
        /// The judged moment in words, and the recorded RSS then.
        judged: Option<(&'a str, Option<u64>)>,
        uses_workers: bool,
    },
    Finished(&'a Tried),
}

pub(super) struct Runner<'a> {
    session: &'a Session<'a>,
    stop: Option<&'a AtomicBool>,
    show: &'a mut dyn FnMut(Progress),
    /// The plans not yet run, each with its [`Tried::is_result`].
    waiting: Vec<(Plan, bool)>,
    pub tried: Vec<Tried>,
}

impl<'a> Runner<'a> {
    pub fn new(
        session: &'a Session<'a>,
        stop: Option<&'a AtomicBool>,
        show: &'a mut dyn FnMut(Progress),
    ) -> Runner<'a> {
        Runner { session, stop, show, waiting: Vec::new(), tried: Vec::new() }
    }

    /// Adds a plan that the user named. It gets a row even if it repeats another.
    pub fn add_named(&mut self, plan: Plan) {
        self.waiting.push((plan, true));
    }

    pub fn add(&mut self, plans: impl IntoIterator<Item = Plan>, are_results: bool) {
        for plan in plans {
            if !self.has(&plan) {
                self.waiting.push((plan, are_results));
            }
        }
    }

    /// Adds the baseline, which the other plans are judged against.
    pub fn add_first(&mut self, plan: Plan) {
        if !self.has(&plan) {
            self.waiting.insert(0, (plan, false));
        }
    }

    fn has(&self, plan: &Plan) -> bool {
        let tried = self.tried.iter().map(|tried| &tried.plan);
        tried.chain(self.waiting.iter().map(|it| &it.0)).any(|other| other.is_same(plan))
    }

    pub fn was_stopped(&self) -> bool {
        Watcher { finished: None, stop: self.stop }.is_stopped()
    }

    pub fn run(&mut self) -> Result<()> {
        let plans = std::mem::take(&mut self.waiting);
        let candidates: Vec<_> = plans.iter().map(|(plan, _)| plan.candidate()).collect();
        let tried = |index: usize, mut trial: Trial| {
            let (plan, is_result) = plans[index].clone();
            trial.row.allocator = plan.name();
            Tried { plan, trial, is_result }
        };
        let (session, stop) = (self.session, self.stop);
        let (sender, finished) = crossbeam_channel::unbounded();
        let trials = std::thread::scope(|scope| {
            let replays = scope.spawn(move || {
                let send = |index, trial: &Trial| _ = sender.send((index, trial.clone()));
                session.try_each(&candidates, Watcher { finished: Some(&send), stop })
            });
            let (mut held, mut next) = (BTreeMap::new(), 0);
            loop {
                let news = finished.recv_timeout(PATIENCE);
                let (waited, is_over) =
                    (news.is_err(), matches!(news, Err(RecvTimeoutError::Disconnected)));
                held.extend(news);
                while let Some(first) = held.first_entry().filter(|it| waited || *it.key() <= next)
                {
                    let (index, trial) = first.remove_entry();
                    (self.show)(Progress::Finished(&tried(index, trial)));
                    next = next.max(index + 1);
                }
                if is_over {
                    break replays.join().expect("no replay panics");
                }
            }
        })?;
        self.tried
            .extend((0..).zip(trials).filter_map(|(index, trial)| Some(tried(index, trial?))));
        Ok(())
    }
}
