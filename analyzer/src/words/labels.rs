//! How a place in the code is written.

/// Longer names lose their template arguments.
const MAX_NAME_WIDTH: usize = 48;

/// `remember_key (survivors.c:10)`, with the library where there is no file.
pub fn place(
    function: &str,
    file: Option<&str>,
    line: Option<u32>,
    module: Option<&str>,
) -> String {
    let function = short_name(function);
    match (file.map(file_name), line, module.map(file_name)) {
        (Some(file), Some(line), _) => format!("{function} ({file}:{line})"),
        (Some(file), None, _) => format!("{function} ({file})"),
        (None, _, Some(module)) if !is_named_after(&function, module) => {
            format!("{function} ({module})")
        }
        _ => function,
    }
}

/// Whether the function's name already contains its module, as for code without a symbol.
fn is_named_after(function: &str, module: &str) -> bool {
    function.starts_with(&format!("{module}+")) || function.starts_with("(unnamed code in ")
}

/// The name, without its template arguments if it is long.
pub fn short_name(function: &str) -> String {
    if function.len() > MAX_NAME_WIDTH { bare_name(function) } else { function.into() }
}

/// Without template arguments and parameters: `Map<int>::insert(int)` is `Map::insert`.
///
/// Rust's `<Type as Trait>::method` keeps its outer brackets.
pub fn bare_name(function: &str) -> String {
    let (mut bare, mut depth, mut previous) = (String::new(), 0usize, ' ');
    for character in function.chars() {
        let spells_operator = depth == 0 && {
            let before = bare.trim_end_matches(['<', '>', '-', '=', '(']);
            before.ends_with("operator") && !(character == '(' && before.len() < bare.len())
        };
        match character {
            // Java's `Class.<init>` has no arguments in its brackets.
            '<' if depth == 0 && previous == '.' => bare.push(character),
            _ if spells_operator => bare.push(character),
            '<' | '(' if depth > 0 || !bare.trim_start_matches('<').is_empty() => depth += 1,
            '>' if previous == '-' && depth > 0 => {}
            '>' | ')' if depth > 0 => depth -= 1,
            _ if depth > 0 => {}
            _ => bare.push(character),
        }
        previous = character;
    }
    let bare = bare.replace("::::", "::").replace("[abi:cxx11]", "");
    bare.trim_end_matches(" const").trim_end_matches("::").into()
}

/// What follows the last slash.
pub fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

/// A command line, with only the file name of its program. A title that a server gave itself, such
/// as `nginx: master process …`, stays whole.
pub(crate) fn command_title(words: &[String]) -> Option<String> {
    let (program, arguments) = words.split_first()?;
    let program = if program.contains(": ") { program } else { file_name(program) };
    Some(arguments.iter().fold(program.into(), |line, word| line + " " + word))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_module_is_named_once() {
        let labels = ["main", "ls+0x4786", "(unnamed code in ls)"];
        let labels = labels.map(|function| place(function, None, None, Some("/bin/ls")));
        assert_eq!(labels, ["main (ls)", "ls+0x4786", "(unnamed code in ls)"]);
    }

    #[test]
    fn a_servers_title_is_not_taken_for_a_path() {
        let title = |word: &str| command_title(&[word.into(), "-v".into()]).unwrap();
        assert_eq!(title("/usr/sbin/nginx"), "nginx -v");
        assert_eq!(title("nginx: master -c /etc/x.conf"), "nginx: master -c /etc/x.conf -v");
    }

    #[test]
    fn bare_names_keep_scopes_and_operators() {
        for (function, bare) in [
            ("Map<int, Pair<a, b>>::insert(int) const", "Map::insert"),
            ("Log<char>::operator<<(int)", "Log::operator<<"),
            ("Task::operator()(int)", "Task::operator()"),
            ("app::run::<fn() -> u8>", "app::run"),
            (
                "<app::Tree<T> as core::clone::Clone>::clone",
                "<app::Tree as core::clone::Clone>::clone",
            ),
            ("(no stack)", "(no stack)"),
        ] {
            assert_eq!(bare_name(function), bare);
        }
    }
}
