//! Names with `*` for any text.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, Mutex};

use crate::words::bare_name;

#[derive(Debug, Clone)]
pub struct Pattern {
    text: String,
    /// In [`super::Options::skip`], it then names a function that is not to be skipped.
    is_blamed: bool,
    /// Shared by its copies: `None` until a trace is searched, then whether any had a match.
    found: Option<Arc<Mutex<Option<bool>>>>,
}

impl From<&str> for Pattern {
    fn from(text: &str) -> Pattern {
        Pattern { text: text.trim().into(), is_blamed: false, found: None }
    }
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Pattern) -> bool {
        (&self.text, self.is_blamed) == (&other.text, other.is_blamed)
    }
}

impl Eq for Pattern {}

impl Hash for Pattern {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.text.hash(state);
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl Pattern {
    /// Whether it matches all of `text`.
    pub fn matches(&self, text: &str) -> bool {
        glob(&self.text, text)
    }

    /// `insert`, `Map::insert` and `db::Map<int>::insert` all name the last of these, and `put`
    /// names Java's `db.Map.put`.
    pub fn matches_function(&self, function: &str) -> bool {
        let bare = bare_name(function);
        // The dots in `libz.so.1+0x20` are no scopes.
        let dots = bare.match_indices('.').filter(|_| !bare.contains("+0x"));
        let mut unscoped =
            bare.match_indices("::").chain(dots).map(|(at, it)| &bare[at + it.len()..]);
        self.matches(function) || self.matches(&bare) || unscoped.any(|name| self.matches(name))
    }

    pub(crate) fn blamed(self) -> Pattern {
        Pattern { is_blamed: true, ..self }
    }

    pub(crate) fn is_blamed(&self) -> bool {
        self.is_blamed
    }

    /// One that learns whether any trace has a frame that it matches.
    pub(crate) fn watched(self) -> Pattern {
        Pattern { found: Some(Arc::default()), ..self }
    }

    pub(crate) fn matched_nothing(&self) -> bool {
        self.found() == Some(false)
    }

    pub(super) fn awaits_match(&self) -> bool {
        self.found.is_some() && self.found() != Some(true)
    }

    pub(super) fn note_search(&self, is_found: bool) {
        if let Some(Ok(mut found)) = self.found.as_deref().map(Mutex::lock) {
            *found = Some(is_found || *found == Some(true));
        }
    }

    fn found(&self) -> Option<bool> {
        *self.found.as_ref()?.lock().ok()?
    }
}

pub(super) fn glob(pattern: &str, text: &str) -> bool {
    let Some((first, rest)) = pattern.split_once('*') else { return pattern == text };
    let (middle, last) = rest.rsplit_once('*').unwrap_or(("", rest));
    let between = text.strip_prefix(first).and_then(|text| text.strip_suffix(last));
    let after =
        |text| middle.split('*').try_fold(text, |text: &str, part| Some(text.split_once(part)?.1));
    between.and_then(after).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stars_match_any_text() {
        assert!(glob("a*b*c", "abc") && glob("a*b*c", "axbbyc") && glob("*", ""));
        assert!(!glob("a*a", "a") && !glob("a*b*c", "acb") && !glob("ab", "abc"));
    }

    #[test]
    fn scopes_and_arguments_are_optional() {
        let names = |pattern: &str| Pattern::from(pattern).matches_function("db::Map<int>::insert");
        assert!(["insert", "Map::insert", "db::*", "db::Map<int>::insert"].into_iter().all(names));
        assert!(!["sert", "Map", "db::Map<char>::insert"].into_iter().any(names));
    }
}
