//! An allocator's settings, as `--with` spells them and as its variables do.

use std::fmt;

use anyhow::{Context, Result, ensure};
use tracemalloc_heaps::parse_size;

use super::Known;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Setting {
    pub key: String,
    pub value: String,
}

/// A list of settings in which each key occurs at most once.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Settings(pub Vec<Setting>);

/// Environment variables, as names and values.
pub(crate) type Variables = Vec<(String, String)>;

/// The settings found in one environment variable.
#[derive(Default)]
pub(super) struct Reading {
    pub settings: Vec<Setting>,
    /// The rest of the variable's value, such as `prof:true`. A replay does not apply it, and a
    /// cure keeps it.
    pub rest: String,
}

impl Settings {
    /// Reads `key=value,key=value`.
    pub fn parse(text: &str) -> Settings {
        let settings = text.split(',').map(str::trim).filter(|it| !it.is_empty()).map(|setting| {
            let (key, value) = setting.split_once('=').unwrap_or((setting, ""));
            Setting::new(&key.trim().to_ascii_lowercase().replace('-', "_"), value.trim())
        });
        Settings::default().with(settings)
    }

    /// A later setting replaces an earlier one with the same key.
    pub fn with(mut self, others: impl IntoIterator<Item = Setting>) -> Settings {
        for other in others {
            match self.0.iter_mut().find(|setting| setting.key == other.key) {
                Some(setting) => *setting = other,
                None => self.0.push(other),
            }
        }
        self
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.0.iter().find(|setting| setting.key == key).map(|setting| &*setting.value)
    }
}

impl Setting {
    pub(super) fn new(key: &str, value: &str) -> Setting {
        Setting { key: key.into(), value: value.into() }
    }

    /// Whether the setting is safe to apply in a replay. It comes from a trace, which may come from
    /// anyone, so it must hold no path and must not turn on a profiler, which writes files.
    pub(super) fn is_plain(&self) -> bool {
        let is_plain = |text: &str| {
            !text.is_empty()
                && text.chars().all(|it| it.is_ascii_alphanumeric() || "_.-".contains(it))
        };
        is_plain(&self.key) && is_plain(&self.value) && !self.key.contains("prof")
    }

    pub(super) fn require_value(&self) -> Result<()> {
        let allowed = |it: char| it.is_ascii_alphanumeric() || "_.-:=".contains(it);
        ensure!(
            [&self.key, &self.value].iter().all(|it| !it.is_empty() && it.chars().all(allowed)),
            "expected NAME=VALUE, in letters, digits and `_.-`"
        );
        Ok(())
    }

    /// The value with any unit multiplied out, for an allocator that does not understand `64K`.
    pub(super) fn value_without_unit(&self) -> String {
        let has_unit = self.value.ends_with(char::is_alphabetic) && !self.value.starts_with("0x");
        match parse_size(&self.value).ok().filter(|_| has_unit) {
            Some(bytes) if self.key.ends_with("_mb") => bytes.div_ceil(1 << 20).to_string(),
            Some(bytes) => bytes.to_string(),
            None => self.value.clone(),
        }
    }
}

impl fmt::Display for Setting {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}{}{}", self.key, if self.value.is_empty() { "" } else { "=" }, self.value)
    }
}

impl Known {
    /// The name for `--with`.
    pub fn name_with(&self, settings: &Settings) -> String {
        let settings: Vec<String> = settings.0.iter().map(Setting::to_string).collect();
        format!("{}{}{}", self.name, if settings.is_empty() { "" } else { ":" }, settings.join(","))
    }

    pub fn variables(&self, settings: &Settings) -> Result<Variables> {
        let mut variables = Variables::new();
        self.add_to(&mut variables, settings)?;
        Ok(variables)
    }

    pub(super) fn add_to(&self, variables: &mut Variables, settings: &Settings) -> Result<()> {
        settings.0.iter().try_for_each(|setting| {
            (self.write)(variables, setting)
                .with_context(|| format!("bad option `{setting}` for {}", self.name))
        })
    }

    /// This allocator's settings in an environment of `NAME=value` entries.
    pub fn settings_in(&self, environment: &[String]) -> Settings {
        let pairs = environment.iter().filter_map(|entry| entry.split_once('='));
        let readings = pairs.filter_map(|(name, value)| (self.read)(name, value));
        Settings::default().with(readings.flat_map(|reading| reading.settings))
    }
}

impl Reading {
    /// Reads a variable that holds one setting, such as `MALLOC_ARENA_MAX`.
    pub fn of_one(key: &str, value: &str) -> Reading {
        match Setting::new(&key.to_ascii_lowercase(), value) {
            setting if setting.is_plain() => {
                Reading { settings: vec![setting], rest: String::new() }
            }
            _ => Reading { settings: Vec::new(), rest: value.into() },
        }
    }

    /// Reads a variable that holds a list of settings, such as `MALLOC_CONF`.
    pub fn of_list(list: &str, separator: &str, read: fn(&str) -> Option<Setting>) -> Reading {
        let (mut settings, mut rest) = (Vec::new(), Vec::new());
        for item in list.split(separator).filter(|item| !item.is_empty()) {
            match read(item).filter(Setting::is_plain) {
                Some(setting) => settings.push(setting),
                None => rest.push(item),
            }
        }
        Reading { settings, rest: rest.join(separator) }
    }
}

/// Sets a variable. With a separator, `value` is appended to the old value instead of replacing it.
pub(super) fn set(variables: &mut Variables, name: &str, value: String, separator: Option<char>) {
    match (variables.iter_mut().find(|variable| variable.0 == name), separator) {
        (Some((_, list)), Some(separator)) => *list = format!("{list}{separator}{value}"),
        (Some((_, old)), None) => *old = value,
        (None, _) => variables.push((name.into(), value)),
    }
}
