//! No import goes up a layer, and the modules within a layer form no circle.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use tracemalloc_tests::source;

/// Lowest first. `released` gathers old paths from everywhere, and nothing is built on it.
const ANALYZER: &str = "threads words processor allocators input symbols heap_state measures record \
                        snapshot replay answer output cli facade released";
const TRACER: &str =
    "processor sys glibc python settings files allocator recording life_cycle attach entry";
/// Paths that only `released` provides, through which an import could go up unseen.
const OLD_PATHS: [&str; 8] = [
    "heap",
    "measures::check",
    "measures::diagnosis",
    "measures::frag",
    "measures::report",
    "replay::run",
    "output::export::csv::write_calls",
    "output::export::rep::write",
];

type Module = Vec<String>;

/// The paths that `text`, which starts right after a `::`, spells: several if it has braces.
fn paths(text: &str) -> Vec<Module> {
    if let Some(group) = text.strip_prefix('{') {
        let (mut depth, mut starts) = (0, vec![0]);
        for (at, letter) in group.char_indices() {
            match letter {
                '}' if depth == 0 => break,
                '{' | '}' => depth += if letter == '{' { 1 } else { -1 },
                ',' if depth == 0 => starts.push(at + 1),
                _ => {}
            }
        }
        return starts.into_iter().flat_map(|at| paths(group[at..].trim_start())).collect();
    }
    let end = text.find(|it: char| !it.is_alphanumeric() && it != '_').unwrap_or(text.len());
    let tails = text[end..].strip_prefix("::").map_or(vec![Vec::new()], paths);
    tails.into_iter().map(|tail| [vec![text[..end].to_string()], tail].concat()).collect()
}

/// What the code of `module` names through `crate::` and `super::`, from the crate's root.
fn named_by(module: &[String], text: &str) -> Vec<Module> {
    let text = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let is_code = |line: &&str| {
        !line.trim_start().starts_with("//") && !line.starts_with("pub use crate::released::")
    };
    let code = text.lines().filter(is_code).collect::<Vec<_>>().join("\n");
    let after = |word: &'static str| {
        let starts = code.match_indices(word).filter(|(at, _)| !code[..*at].ends_with("::"));
        starts.flat_map(|(at, word)| paths(&code[at + word.len()..])).collect::<Vec<_>>()
    };
    let relative = after("super::").into_iter().map(|path| {
        let further = path.iter().take_while(|part| *part == "super").count();
        [&module[..module.len().saturating_sub(further + 1)], &path[further..]].concat()
    });
    after("crate::").into_iter().chain(relative).collect()
}

fn imports_under(directory: &Path, module: &[String]) -> Vec<(Module, Module)> {
    let mut imports = Vec::new();
    for path in directory.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        let name = path.file_stem().unwrap().to_str().unwrap();
        let own = if name == "mod" { module.to_vec() } else { [module, &[name.into()]].concat() };
        if path.is_dir() {
            imports.extend(imports_under(&path, &own));
        } else if path.extension().is_some_and(|it| it == "rs")
            && !["lib", "main", "tests"].contains(&name)
        {
            let named = named_by(&own, &std::fs::read_to_string(&path).unwrap());
            imports.extend(named.into_iter().map(|target| (own.clone(), target)));
        }
    }
    imports
}

fn going_up(imports: &[(Module, Module)], layers: &str) -> Vec<String> {
    let height = |module: &Module| layers.split_whitespace().position(|it| it == module[0]);
    let is_old = |path: &str| {
        OLD_PATHS.iter().any(|old| format!("{path}::").starts_with(&format!("{old}::")))
    };
    let wrong = imports.iter().filter(|(from, to)| {
        let own = height(from).unwrap_or_else(|| panic!("give `{}` a layer in this test", from[0]));
        !to.is_empty() && (height(to) > Some(own) || is_old(&to.join("::")))
    });
    wrong.map(|(from, to)| format!("{} uses {}", from.join("::"), to.join("::"))).collect()
}

#[test]
fn no_import_goes_up() {
    for (root, layers) in [("analyzer/src", ANALYZER), ("preload/src", TRACER)] {
        let imports = imports_under(&source(root), &[]);
        assert!(imports.len() > 100, "only {} imports were found in {root}", imports.len());
        assert_eq!(going_up(&imports, layers), [""; 0], "in {root}");
    }
}

#[test]
fn measures_and_answers_form_no_circle() {
    let mut needs: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
    for (from, to) in imports_under(&source("analyzer/src"), &[]) {
        if let ([layer, user, ..], [same, used, ..]) = (&from[..], &to[..])
            && layer == same
            && user != used
            && ["measures", "answer"].contains(&layer.as_str())
        {
            needs.entry(format!("{layer}::{user}")).or_default().insert(format!("{layer}::{used}"));
        }
    }
    while let Some(leaf) =
        needs.keys().find(|it| needs[*it].iter().all(|used| !needs.contains_key(used)))
    {
        needs.remove(&leaf.clone());
    }
    assert!(needs.is_empty(), "there is a circle among {needs:#?}");
}

#[test]
fn every_form_of_import_is_seen() {
    let from = ["input".to_string(), "native".to_string()];
    let text = "use crate::{Event, output::{json, text::Table}};\nuse super::super::cli;\n\
                // crate::replay\nfn f() { crate::measures::check::judge() }";
    let imports: Vec<_> = named_by(&from, text).into_iter().map(|to| (from.to_vec(), to)).collect();
    let expected = ["output::json", "output::text::Table", "measures::check::judge", "cli"];
    assert_eq!(going_up(&imports, ANALYZER), expected.map(|it| format!("input::native uses {it}")));
}
