//! Escapes names and paths, so that a terminal, a shell or a browser takes them as plain text.

/// Spells out control characters, which a name or path from a trace may hold.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        let reorders = matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        match character.is_control() || reorders {
            true => shown.extend(character.escape_default()),
            false => shown.push(character),
        }
    }
    shown
}

/// [`printable`], keeping line breaks.
pub fn printable_lines(text: &str) -> String {
    text.lines().map(printable).collect::<Vec<_>>().join("\n")
}

/// A path that can be pasted into a shell as one argument.
pub fn shell_word(path: &str) -> String {
    let path = if path.starts_with('-') { format!("./{path}") } else { path.into() };
    let plain = path.chars().all(|it| it.is_ascii_alphanumeric() || "/._-+".contains(it));
    if plain { path } else { format!("'{}'", path.replace('\'', r"'\''")) }
}

/// Escapes `text` for use between the tags of HTML or XML.
pub(crate) fn markup_text(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
