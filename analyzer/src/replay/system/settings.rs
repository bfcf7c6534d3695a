//! A real allocator with its settings, and the environment that gives it to a process.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use tracemalloc_heaps::parse_size;

use super::library::{KNOWN, Known, Library};
use crate::input::Process;
use crate::words::parse_time;

/// glibc's tunables, each with its older variable if it has one.
const TUNABLES: [(&str, Option<&str>); 9] = [
    ("arena_max", Some("MALLOC_ARENA_MAX")),
    ("arena_test", Some("MALLOC_ARENA_TEST")),
    ("mmap_threshold", Some("MALLOC_MMAP_THRESHOLD_")),
    ("mmap_max", Some("MALLOC_MMAP_MAX_")),
    ("trim_threshold", Some("MALLOC_TRIM_THRESHOLD_")),
    ("top_pad", Some("MALLOC_TOP_PAD_")),
    ("tcache_count", None),
    ("tcache_max", None),
    ("mxfast", None),
];

/// How often `malloc_trim(0)` is called.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Period {
    /// Of the recorded run.
    Nanos(u64),
    BytesAllocated(u64),
}

impl Period {
    /// As nanoseconds and as bytes, of which at most one is there.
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
        let known = KNOWN.iter().find(|known| known.name == name);
        let library = match known {
            Some(known) => known.find(directories),
            None if name == "glibc" => Library::Glibc,
            None if name.contains('/') || name.contains(".so") => return Self::own(text).map(Some),
            None => return Ok(None),
        };
        let mut system = System { library, variables: Vec::new(), trim: None };
        for option in options.split(',').map(str::trim).filter(|option| !option.is_empty()) {
            let (key, value) = option.split_once('=').unwrap_or((option, ""));
            let (key, value) = (key.trim().to_ascii_lowercase().replace('-', "_"), value.trim());
            match known {
                Some(known) => system.set_library_option(known, &key, value),
                None => system.set_glibc_option(&key, value),
            }
            .with_context(|| format!("bad option `{option}` for {name}"))?;
        }
        Ok(Some(system))
    }

    fn own(path: &str) -> Result<System> {
        let path = std::path::absolute(path)?;
        if !path.is_file() {
            bail!("there is no malloc library at {}", path.display());
        }
        Ok(System { library: Library::Own(path), variables: Vec::new(), trim: None })
    }

    fn set_glibc_option(&mut self, key: &str, value: &str) -> Result<()> {
        if key == "trim" {
            let period = match value.ends_with('s') || value.ends_with("min") {
                true => parse_time(value).filter(|&nanos| nanos > 0).map(Period::Nanos),
                false => parse_size(value).ok().filter(|&it| it > 0).map(Period::BytesAllocated),
            };
            let expected = "expected a time such as trim=1s, or bytes allocated such as trim=64M";
            self.trim = Some(period.context(expected)?);
            return Ok(());
        }
        let Some((_, variable)) = TUNABLES.iter().find(|tunable| tunable.0 == key) else {
            bail!("its options are {}, trim", TUNABLES.map(|tunable| tunable.0).join(", "));
        };
        let value = parse_size(value).map_err(|error| anyhow!("{error}"))?;
        match variable {
            Some(variable) => self.set(variable, value.to_string(), None),
            None => self.set("GLIBC_TUNABLES", format!("glibc.malloc.{key}={value}"), Some(':')),
        }
        Ok(())
    }

    fn set_library_option(&mut self, known: &Known, key: &str, value: &str) -> Result<()> {
        if key.is_empty() || value.is_empty() || !is_plain(key) || !is_plain(value) {
            bail!("expected NAME=VALUE, in letters, digits and `_.-`");
        }
        let variable = format!("{}{}", known.prefix, key.to_ascii_uppercase());
        // mimalloc reads units itself. The others would refuse them, or ignore them.
        let has_unit = value.ends_with(char::is_alphabetic) && !value.starts_with("0x");
        let value = match parse_size(value).ok().filter(|_| has_unit && known.name != "mimalloc") {
            Some(bytes) if key.ends_with("_mb") => bytes.div_ceil(1 << 20).to_string(),
            Some(bytes) => bytes.to_string(),
            None => value.into(),
        };
        match known.name {
            "jemalloc" => self.set(known.prefix, format!("{key}:{value}"), Some(',')),
            _ => self.set(&variable, value, None),
        }
        Ok(())
    }

    /// With a separator, the value is added to any that the variable has.
    fn set(&mut self, name: &str, value: String, separator: Option<char>) {
        match (self.variables.iter_mut().find(|variable| variable.0 == name), separator) {
            (Some((_, list)), Some(separator)) => *list = format!("{list}{separator}{value}"),
            (Some((_, old)), None) => *old = value,
            (None, _) => self.variables.push((name.into(), value)),
        }
    }

    /// The allocator that a process ran on, if a replay can have it, and its name. A trace from
    /// another tool does not say, and is taken to be from glibc.
    ///
    /// A trace may come from anyone, so it chooses no library by path and no arbitrary variable.
    pub fn recorded(process: &Process, directories: &[PathBuf]) -> Option<(System, String)> {
        let known = KNOWN.iter().find(|known| known.name == process.allocator);
        let library = match known {
            Some(known) => known.find(directories),
            None if matches!(process.allocator.as_str(), "glibc" | "") => Library::Glibc,
            None => return None,
        };
        let mut system = System { library, variables: Vec::new(), trim: None };
        for (name, value) in process.environment.iter().filter_map(|pair| pair.split_once('=')) {
            match known {
                _ if !is_plain(name) || !is_plain(value) || value.contains("prof") => {}
                Some(known) if name.starts_with(known.prefix) => {
                    system.set(name, value.into(), None);
                }
                None if TUNABLES.iter().any(|tunable| tunable.1 == Some(name)) => {
                    system.set(name, value.into(), None);
                }
                None if name == "GLIBC_TUNABLES" => {
                    let options =
                        value.split(':').filter_map(|it| it.strip_prefix("glibc.malloc."));
                    for (key, value) in options.filter_map(|option| option.split_once('=')) {
                        _ = system.set_glibc_option(key, value);
                    }
                }
                _ => {}
            }
        }
        let suffix = if system.variables.is_empty() { "" } else { " (as recorded)" };
        Some((system, format!("{}{suffix}", known.map_or("glibc", |known| known.name))))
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
