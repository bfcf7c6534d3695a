//! A real allocator with its settings, and the environment that gives it to a process.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use tracemalloc_heaps::parse_size;

use super::library::Library;
use crate::allocators::{self, Known, Settings, TRIM_OPTION};
use crate::input::Process;
use crate::words::parse_time;

/// How often `malloc_trim(0)` is called.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Period {
    /// Of the recorded run.
    Nanos(u64),
    BytesAllocated(u64),
}

impl Period {
    fn parse(text: &str) -> Result<Period> {
        let period = match text.ends_with('s') || text.ends_with("min") {
            true => parse_time(text).filter(|&nanos| nanos > 0).map(Period::Nanos),
            false => parse_size(text).ok().filter(|&it| it > 0).map(Period::BytesAllocated),
        };
        period.context("expected a time such as trim=1s, or bytes allocated such as trim=64M")
    }

    /// The period as (nanoseconds, bytes). At most one is `Some`.
    pub fn split(period: Option<Period>) -> (Option<u64>, Option<u64>) {
        match period {
            Some(Period::Nanos(nanos)) => (Some(nanos), None),
            Some(Period::BytesAllocated(bytes)) => (None, Some(bytes)),
            None => (None, None),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct System {
    pub library: Library,
    pub variables: Vec<(String, String)>,
    pub trim: Option<Period>,
}

impl System {
    /// `None` if the name is not that of a real allocator.
    pub fn parse(text: &str, directories: &[PathBuf]) -> Result<Option<System>> {
        let (name, options) = text.split_once(':').unwrap_or((text, ""));
        let name = name.trim().to_ascii_lowercase();
        match allocators::named(&name) {
            Some(known) => Self::new(known, &Settings::parse(options), directories).map(Some),
            None if name.contains('/') || name.contains(".so") => Self::own(text).map(Some),
            None => Ok(None),
        }
    }

    fn new(known: &'static Known, settings: &Settings, directories: &[PathBuf]) -> Result<System> {
        let library = Library::of(known, directories);
        let trim = settings.get(TRIM_OPTION).filter(|_| library == Library::Glibc).map(|period| {
            Period::parse(period)
                .with_context(|| format!("bad option `{TRIM_OPTION}={period}` for {}", known.name))
        });
        Ok(System { library, variables: known.variables(settings)?, trim: trim.transpose()? })
    }

    fn own(path: &str) -> Result<System> {
        let path = std::path::absolute(path)?;
        if !path.is_file() {
            bail!("there is no malloc library at {}", path.display());
        }
        Ok(System { library: Library::Own(path), variables: Vec::new(), trim: None })
    }

    /// The allocator that a process ran on, if a replay can have it, and its name.
    ///
    /// A trace may come from anyone, so it chooses no library by path and no arbitrary variable.
    pub fn recorded(process: &Process, directories: &[PathBuf]) -> Option<(System, String)> {
        let known = allocators::recorded(&process.allocator)?;
        let system =
            Self::new(known, &known.settings_in(&process.environment), directories).ok()?;
        let suffix = if system.variables.is_empty() { "" } else { " (as recorded)" };
        Some((system, format!("{}{suffix}", known.name)))
    }

    pub fn path(&self) -> Option<&Path> {
        match &self.library {
            Library::Installed(path) | Library::Own(path) => Some(path),
            Library::Glibc | Library::Missing(_) => None,
        }
    }

    /// What to put before a command, or `None` if that is nothing.
    pub fn shell_words(&self) -> Option<String> {
        let preload = self.path().map(|path| ("LD_PRELOAD".into(), path.display().to_string()));
        let words = preload.iter().chain(&self.variables).map(|(name, value)| {
            match is_plain(&value.replace('/', "")) {
                true => format!("{name}={value}"),
                false => format!("{name}='{}'", value.replace('\'', r"'\''")),
            }
        });
        Some(words.collect::<Vec<_>>().join(" ")).filter(|words| !words.is_empty())
    }
}

fn is_plain(text: &str) -> bool {
    text.chars().all(|letter| letter.is_ascii_alphanumeric() || "_.-:,=".contains(letter))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(name: &str) -> System {
        System::parse(name, &["/nowhere".into()]).unwrap().unwrap()
    }

    #[test]
    fn options_become_the_variables_to_paste() {
        let words = |name| parsed(name).shell_words().unwrap();
        assert_eq!(
            words("glibc: arena-max=1, mmap_threshold=128K,tcache_count=0,mxfast=0"),
            "MALLOC_ARENA_MAX=1 MALLOC_MMAP_THRESHOLD_=131072 \
             GLIBC_TUNABLES=glibc.malloc.tcache_count=0:glibc.malloc.mxfast=0"
        );
        assert_eq!(words("jemalloc:narenas=1,tcache=false"), "MALLOC_CONF=narenas:1,tcache:false");
        assert_eq!(words("tcmalloc:release_rate=10"), "TCMALLOC_RELEASE_RATE=10");
        assert_eq!(words("jemalloc:tcache_max=64KiB"), "MALLOC_CONF=tcache_max:65536");
        assert_eq!(
            words("tcmalloc:max_total_thread_cache_bytes=1MB,heap_limit_mb=1G"),
            "TCMALLOC_MAX_TOTAL_THREAD_CACHE_BYTES=1048576 TCMALLOC_HEAP_LIMIT_MB=1024"
        );
        assert_eq!(parsed("glibc:trim=5ms").trim, Some(Period::Nanos(5_000_000)));
        assert_eq!(parsed("glibc:trim=1M").trim, Some(Period::BytesAllocated(1 << 20)));
    }

    #[test]
    fn a_trace_sets_only_the_allocators_own_variables() {
        let environment = [
            "LD_PRELOAD=other.so",
            "MALLOC_TRACE=log",
            "MALLOC_TOP_PAD_=1;ls",
            "GLIBC_TUNABLES=glibc.cpu.hwcaps=-AVX:glibc.malloc.arena_max=1",
        ];
        let process =
            Process { environment: environment.map(Into::into).into(), ..Process::default() };
        let expected = (parsed("glibc:arena_max=1"), "glibc (as recorded)".into());
        assert_eq!(System::recorded(&process, &[]), Some(expected));
    }
}
