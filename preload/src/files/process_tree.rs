//! A run is a first process and all its descendants. They learn of it through one variable.

use crate::glibc::environment;
use crate::settings::Settings;
use crate::sys::file::{self, Path};
use crate::sys::process::{self, parse_number};
use crate::sys::{Text, memory};

/// `ID:PID:START:HASH:DIRECTORY`: the fields of a [`Run`], and a hash of `TRACEMALLOC_OUT`.
pub const RUN_VARIABLE: &str = "TRACEMALLOC_RUN";

#[derive(Clone)]
pub struct Run {
    /// 0 if the first process could not record, and has said so for all.
    pub id: u64,
    /// The id and start time of the first process.
    pub first: (u64, u64),
    /// What a relative trace path starts from, wherever a descendant has moved to.
    pub directory: Path,
}

fn hash(settings: &Settings) -> u64 {
    crate::recording::name_id(&settings.out)
}

impl Run {
    pub fn starting_here(process_start: u64) -> Run {
        Run {
            id: process::random(),
            first: (process::id().into(), process_start),
            directory: file::current_directory(),
        }
    }

    /// A descendant that was given another trace path starts a run of its own.
    pub fn inherited(settings: &Settings) -> Option<Run> {
        let mut fields = environment::get(RUN_VARIABLE)?.splitn(5, |&byte| byte == b':');
        let mut number = || parse_number(fields.next()?);
        let (id, first, out_hash) = (number()?, (number()?, number()?), number()?);
        (out_hash == hash(settings)).then_some(Run {
            id,
            first,
            directory: Text::of(fields.next()?),
        })
    }

    /// Only for start-up, with signals blocked.
    pub fn export(&self, settings: &Settings) {
        let Run { id, first: (pid, start), directory } = self;
        let mut variable = Text::<4000>::formatted(format_args!(
            "{RUN_VARIABLE}={id}:{pid}:{start}:{}:",
            hash(settings)
        ));
        variable.push(directory);
        if let Ok(variable) = memory::leak(variable) {
            environment::set(RUN_VARIABLE, variable.as_c_str());
        }
    }
}
