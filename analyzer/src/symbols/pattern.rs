//! Names with `*` for any text.

use std::fmt;

use crate::words::bare_name;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Pattern(String);

impl From<&str> for Pattern {
    fn from(text: &str) -> Pattern {
        Pattern(text.trim().into())
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl Pattern {
    /// Whether it matches all of `text`.
    pub fn matches(&self, text: &str) -> bool {
        glob(&self.0, text)
    }

    /// `insert`, `Map::insert` and `db::Map<int>::insert` all name the last of these.
    pub fn matches_function(&self, function: &str) -> bool {
        let bare = bare_name(function);
        let mut unscoped = bare.match_indices("::").map(|(at, _)| &bare[at + 2..]);
        self.matches(function) || self.matches(&bare) || unscoped.any(|name| self.matches(name))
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
