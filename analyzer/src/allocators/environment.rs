//! The changes to a program's environment that give it another allocator or other settings.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use serde::Serialize;

use super::glibc::TRIM_VARIABLE;
use super::{Known, Settings, TRIM_LIBRARY, TRIM_OPTION, Variables};
use crate::words::file_name;

const PRELOAD: &str = "LD_PRELOAD";
const TRACER: &str = "libtracemalloc.so";
/// Variables that make a runtime call malloc instead of its own allocator. A cure keeps them,
/// because without them the program would not make the calls that were replayed.
const SHAPE_THE_CALLS: [&str; 3] = ["PYTHONMALLOC", "GLIBCXX_FORCE_NEW", "G_SLICE"];

/// Each variable's whole new value, or `None` if it has to be removed.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
pub(crate) struct Environment(BTreeMap<String, Option<String>>);

/// The allocator that a program should get.
pub(crate) struct Wanted<'a> {
    /// `None` for a library that is known only by its path.
    pub allocator: Option<&'static Known>,
    pub settings: &'a Settings,
    /// The libraries to preload: the allocator's own, and `libtracemalloc_trim.so` if it is needed.
    pub libraries: Vec<&'a Path>,
}

impl Environment {
    /// The changes that turn the `recorded` environment into one for `wanted`. `old` is the
    /// recorded allocator, and `old_library` its file. If the allocator stays the same, so does its
    /// entry in `LD_PRELOAD`.
    pub fn change(
        recorded: &[String],
        (old, old_library): (Option<&'static Known>, &str),
        wanted: &Wanted,
    ) -> Result<Environment> {
        let (mut change, mut variables) = (Environment::default(), Variables::new());
        let mut preloaded = "";
        for (name, value) in recorded.iter().filter_map(|entry| entry.split_once('=')) {
            let mut owners = [wanted.allocator, old].into_iter().flatten();
            if name == PRELOAD {
                preloaded = value;
            } else if SHAPE_THE_CALLS.contains(&name) {
                variables.push((name.into(), value.into()));
            } else if let Some(reading) = owners.find_map(|known| (known.read)(name, value))
                && is_variable_name(name)
            {
                change.0.insert(name.into(), None);
                variables.extend((!reading.rest.is_empty()).then(|| (name.into(), reading.rest)));
            }
        }
        if let Some(known) = wanted.allocator {
            known.add_to(&mut variables, wanted.settings)?;
        }
        let period = wanted.settings.get(TRIM_OPTION);
        variables.extend(period.map(|period| (TRIM_VARIABLE.into(), period.into())));
        change.0.extend(variables.into_iter().map(|(name, value)| (name, Some(value))));

        let stays = old.is_some() && old == wanted.allocator;
        let is_replaced = |entry: &str| {
            (!stays && is_allocator(entry, old_library))
                || (period.is_some() && file_name(entry) == TRIM_LIBRARY)
        };
        let kept = entries(preloaded).filter(|entry| !is_replaced(entry)).map(String::from);
        let added = wanted.libraries.iter().map(|path| path.display().to_string());
        let libraries = added.chain(kept).collect::<Vec<_>>().join(":");
        if !libraries.is_empty() || entries(preloaded).next().is_some() {
            change.0.insert(PRELOAD.into(), Some(libraries).filter(|it| !it.is_empty()));
        }
        Ok(change)
    }

    /// Whether the `recorded` environment has an allocator in `LD_PRELOAD`.
    pub fn preloads_allocator(recorded: &[String], library: &str) -> bool {
        let lists = recorded.iter().filter_map(|entry| entry.strip_prefix("LD_PRELOAD="));
        lists.flat_map(entries).any(|entry| is_allocator(entry, library))
    }

    /// The changes as words to put before a shell command, such as `env -u MALLOC_CONF
    /// MALLOC_ARENA_MAX=1`.
    pub fn shell_words(&self) -> String {
        let removed = self.0.iter().filter(|it| it.1.is_none()).map(|it| format!("-u {}", it.0));
        let set = self.0.iter().filter_map(|(name, value)| {
            let value = value.as_ref()?;
            let is_plain = |it: char| it.is_ascii_alphanumeric() || "_.-:,=/".contains(it);
            Some(match value.chars().all(is_plain) {
                true => format!("{name}={value}"),
                false => format!("{name}='{}'", value.replace('\'', r"'\''")),
            })
        });
        let env = self.0.values().any(Option::is_none).then(|| "env".to_string());
        env.into_iter().chain(removed).chain(set).collect::<Vec<_>>().join(" ")
    }

    pub fn apply(&self, command: &mut Command) {
        for (name, value) in &self.0 {
            match value {
                Some(value) => command.env(name, value),
                None => command.env_remove(name),
            };
        }
    }
}

/// The libraries in a value of `LD_PRELOAD`, apart from the tracer.
fn entries(list: &str) -> impl Iterator<Item = &str> {
    list.split([':', ' ']).filter(|entry| !entry.is_empty() && file_name(entry) != TRACER)
}

fn is_allocator(entry: &str, library: &str) -> bool {
    file_name(entry) == file_name(library) || super::of_library(Path::new(entry)).is_some()
}

fn is_variable_name(name: &str) -> bool {
    name.chars().all(|letter| letter.is_ascii_alphanumeric() || letter == '_')
}

#[cfg(test)]
mod tests {
    use super::super::named;
    use super::*;

    fn line(recorded: &[&str], old: &str, name: &str, libraries: &[&str]) -> String {
        let (name, settings) = name.split_once(':').unwrap_or((name, ""));
        let wanted = Wanted {
            allocator: named(name),
            settings: &Settings::parse(settings),
            libraries: libraries.iter().map(Path::new).collect(),
        };
        let recorded: Vec<String> = recorded.iter().map(|&entry| entry.into()).collect();
        Environment::change(&recorded, (named(old), ""), &wanted).unwrap().shell_words()
    }

    #[test]
    fn leaving_an_allocator_removes_it_and_its_settings_and_nothing_else() {
        let recorded =
            ["LD_PRELOAD=/a/libtracemalloc.so:/b/libjemalloc.so.2", "MALLOC_CONF=thp:always"];
        assert_eq!(
            line(&recorded, "jemalloc", "glibc:arena_max=1", &[]),
            "env -u LD_PRELOAD -u MALLOC_CONF MALLOC_ARENA_MAX=1"
        );
        let recorded =
            ["LD_PRELOAD=libtracemalloc.so libjemalloc.so.2 own.so", "PYTHONMALLOC=malloc"];
        assert_eq!(
            line(&recorded, "jemalloc", "tcmalloc", &["/tc.so"]),
            "LD_PRELOAD=/tc.so:own.so PYTHONMALLOC=malloc"
        );
    }

    #[test]
    fn a_list_keeps_the_items_that_the_replay_did_not_follow() {
        let recorded = ["GLIBC_TUNABLES=glibc.cpu.hwcaps=-AVX:glibc.malloc.mxfast=0"];
        assert_eq!(
            line(&recorded, "glibc", "glibc:tcache_count=0", &[]),
            "GLIBC_TUNABLES=glibc.cpu.hwcaps=-AVX:glibc.malloc.tcache_count=0"
        );
        let recorded = ["LD_PRELOAD=/own/libjemalloc.so", "MALLOC_CONF=prof:true,thp:always"];
        assert_eq!(
            line(&recorded, "jemalloc", "jemalloc:thp=never", &[]),
            "LD_PRELOAD=/own/libjemalloc.so MALLOC_CONF=prof:true,thp:never"
        );
    }

    #[test]
    fn text_from_a_trace_stays_text() {
        let recorded = ["PYTHONMALLOC=$(ls)", "TCMALLOC_;ls=1"];
        assert_eq!(line(&recorded, "tcmalloc", "glibc", &[]), "PYTHONMALLOC='$(ls)'");
    }
}
