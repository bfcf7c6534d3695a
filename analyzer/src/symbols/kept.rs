//! The blocks that the runtimes make for themselves and never free.

use super::pattern::glob;
use super::wrappers::CPP_EMERGENCY_POOL;
use super::{MAX_DEPTH, Symbols, names};
use crate::input::Location;
use crate::words::file_name;

/// What these allocate is kept until exit on purpose, and no program can free it.
const KEEPERS: &[&str] = &[
    "*_IO_*file_doallocate",
    "setlocale",
    "*gettext",
    "*textdomain*",
    "tzset",
    "__tz*",
    "localtime*",
    "gmtime*",
    "mktime",
    "timelocal",
    "__cxa_atexit",
    "__cxa_thread_atexit*",
    "__register_atfork",
    "__nss_*",
    "getpw*",
    "getgr*",
    "setenv",
    "putenv",
    "pthread_setspecific",
    CPP_EMERGENCY_POOL,
    "std::ios_base::sync_with_stdio",
    "std::io::stdio::*",
    "std::rt::init",
    "std::sys::*stack_overflow::*",
    "std::thread::current::*",
];

fn is_keeper(function: &str) -> bool {
    KEEPERS.iter().any(|keeper| glob(keeper, function))
}

impl Symbols<'_> {
    /// Only the frames below the site count: what a runtime calls back is the program's own.
    pub fn is_kept_by_runtime(&self, stack: u32) -> bool {
        let verdict = |location: Location| {
            if self.runtime_modules.contains(&location.module) {
                return self.is_runtime_keeper(location).then_some(true);
            }
            let frames = self.at(location);
            let decides = frames.iter().find(|it| !it.wrapper || is_keeper(&it.function));
            decides.map(|frame| frame.wrapper)
        };
        self.stacks.walk(stack).take(MAX_DEPTH).find_map(verdict).unwrap_or(false)
    }

    /// Goes by symbols alone, since a runtime's DWARF takes longer to load than most traces.
    fn is_runtime_keeper(&self, location: Location) -> bool {
        let module = self.stacks.modules[&location.module].path.to_string_lossy();
        // The loader's own tables, and what it has the runtimes' constructors allocate.
        if file_name(&module).starts_with("ld-") {
            return true;
        }
        if self.stacks.names.contains_key(&location) {
            return self.at(location).iter().any(|frame| is_keeper(&frame.function));
        }
        let name = self.ask_binary(location, |it, address| it.symbol(address).map(names::demangle));
        name.flatten().is_some_and(|name| is_keeper(&name))
    }
}
