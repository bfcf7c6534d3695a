//! Suppression files as LeakSanitizer reads them: one `leak:PATTERN` a line.
//!
//! A pattern matches any part of the function, source file or module of any frame. `*` stands for
//! any text, and `^` and `$` tie it to the start and the end.

use std::path::PathBuf;
use std::rc::Rc;

use anyhow::{Context, Result, bail};
use foldhash::HashMap;

use crate::input::foreign::text::read_to_string;
use crate::symbols::{Frame, Pattern};

const MAX_FILE_SIZE: u64 = 1 << 20;

#[derive(Debug, Clone, Default)]
pub struct Suppressions {
    rules: Vec<Rule>,
}

#[derive(Debug, Clone)]
struct Rule {
    text: String,
    anywhere: Pattern,
    /// LeakSanitizer's names have parameters and ours do not, so this is the rule without them.
    function: Pattern,
}

impl Rule {
    fn new(text: &str) -> Rule {
        let function = text.replace("(anonymous namespace)::", "");
        let mut openings = function.match_indices('(').map(|(at, _)| &function[..at]);
        let name = openings
            .find(|name| name.contains(char::is_alphanumeric) && !name.ends_with("operator"));
        let function =
            name.map_or_else(|| anchored(&function), |name| anchored(&format!("{name}$")));
        Rule { text: text.into(), anywhere: anchored(text), function }
    }

    fn matches(&self, frame: &Frame) -> bool {
        let mut places = frame.file.iter().chain([&frame.module]).filter(|it| !it.is_empty());
        places.any(|place| self.anywhere.matches(place))
            || (frame.named
                && [&self.anywhere, &self.function].iter().any(|it| it.matches(&frame.function)))
    }
}

fn anchored(text: &str) -> Pattern {
    let text = text.strip_prefix('^').map_or_else(|| format!("*{text}"), String::from);
    text.strip_suffix('$').map_or_else(|| format!("{text}*"), String::from).as_str().into()
}

impl Suppressions {
    pub fn read(paths: &[PathBuf]) -> Result<Suppressions> {
        let mut all = Suppressions::default();
        for path in paths {
            let text = read_to_string(path, MAX_FILE_SIZE)?;
            all.add(&text).with_context(|| format!("cannot read {}", path.display()))?;
        }
        Ok(all)
    }

    fn add(&mut self, text: &str) -> Result<()> {
        for (number, line) in (1..).zip(text.lines().map(str::trim)) {
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            // Strip a trailing comment, which would keep the rule from matching. No name has a
            // space before `#`.
            let rule = line.split(" #").next().unwrap_or(line).split("\t#").next().unwrap_or(line);
            match rule.split_once(':').map(|(kind, pattern)| (kind.trim(), pattern.trim())) {
                Some((kind, pattern))
                    if kind.eq_ignore_ascii_case("leak") && !pattern.is_empty() =>
                {
                    self.rules.push(Rule::new(pattern))
                }
                _ => {
                    let start: String = line.chars().take(60).collect();
                    bail!(
                        "line {number}, `{start}`, is no rule; write `leak:PATTERN`, or start a comment with #"
                    )
                }
            }
        }
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    /// Gives the pattern of the first rule that matches a stack. It tries each frame only once.
    pub fn matcher<'a>(&'a self) -> impl FnMut(&[Rc<Frame>]) -> Option<&'a str> {
        let mut by_frame = HashMap::default();
        move |frames| {
            let rules = frames.iter().filter_map(|frame| {
                let first_match = || self.rules.iter().position(|rule| rule.matches(frame));
                *by_frame.entry(frame.id).or_insert_with(first_match)
            });
            rules.min().map(|index| self.rules[index].text.as_str())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_as_in_leak_sanitizer() {
        let frame = Frame {
            id: 0,
            function: "db::Cache::fill".into(),
            named: true,
            file: Some("/src/db/cache.cc".into()),
            line: Some(7),
            module: "/usr/lib/libdb.so.3".into(),
            wrapper: false,
        };
        let matches = |pattern| Rule::new(pattern).matches(&frame);
        for pattern in ["Cache", "^db::", "fill$", "db*fill", "cache.cc", "libdb.so", "fill(int)"] {
            assert!(matches(pattern), "{pattern}");
        }
        for pattern in ["^Cache", "Cache$", "fill*db", "libdb.so$", "Cache(int)", "(int)"] {
            assert!(!matches(pattern), "{pattern}");
        }
    }

    #[test]
    fn a_bad_line_is_named() {
        for line in ["race:foo", "foo", "leak:", "leak: # all"] {
            let error =
                Suppressions::default().add(&format!("# ok\n\nleak:a\n{line}")).unwrap_err();
            assert!(error.to_string().starts_with("line 4, "), "{error}");
        }
    }
}
