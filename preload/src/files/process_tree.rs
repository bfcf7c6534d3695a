//! A first process and all its descendants, which traces and the docs call a run.
//!
//! They learn of it through [`RUN_VARIABLE`], which holds `ID:PID:START:HASH:DIRECTORY`: the fields
//! of a [`ProcessTree`], and a hash of `TRACEMALLOC_OUT`.

use crate::glibc::environment;
use crate::settings::{RUN_VARIABLE, Settings};
use crate::sys::file::{self, Path};
use crate::sys::process::{self, parse_number};
use crate::sys::{Text, memory, name_id};

#[derive(Clone)]
pub struct ProcessTree {
    /// 0 if the first process could not record, and has said so for all.
    pub id: u64,
    /// The id and start time of the first process.
    pub first: (u64, u64),
    /// What a relative trace path starts from, wherever a descendant has moved to.
    pub directory: Path,
}

fn hash(settings: &Settings) -> u64 {
    name_id(&settings.out)
}

impl ProcessTree {
    pub fn starting_here(process_start: u64) -> ProcessTree {
        ProcessTree {
            id: process::random(),
            first: (process::id().into(), process_start),
            directory: file::current_directory(),
        }
    }

    /// A descendant that was given another trace path starts a run of its own.
    pub fn inherited(settings: &Settings) -> Option<ProcessTree> {
        let mut fields = environment::get(RUN_VARIABLE)?.splitn(5, |&byte| byte == b':');
        let mut number = || parse_number(fields.next()?);
        let (id, first, out_hash) = (number()?, (number()?, number()?), number()?);
        (out_hash == hash(settings)).then_some(ProcessTree {
            id,
            first,
            directory: Text::of(fields.next()?),
        })
    }

    /// Only for start-up, with signals blocked.
    pub fn export(&self, settings: &Settings) {
        let ProcessTree { id, first: (pid, start), directory } = self;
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
