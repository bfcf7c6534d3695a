//! The report as JSON that is safe inside a script element, and of bounded size.

use serde_json::Value;

use crate::answer::report::Page;
use crate::words::printable;

/// The most characters that any text on the page may have.
pub const MAX_TEXT: usize = 800;
/// The lists that can hold thousands of names, and the bytes that each may take.
const NAME_LISTS: [(&str, usize); 3] =
    [("/sites/names", 1_000_000), ("/map/sites", 400_000), ("/markers", 100_000)];

/// Serializes the page. The names in each long list are shortened until the list fits its limit.
pub fn json(page: &Page) -> serde_json::Result<String> {
    let mut value = serde_json::to_value(page)?;
    clip_all(&mut value, MAX_TEXT);
    for (list, room) in NAME_LISTS {
        let Some(names) = value.pointer_mut(list) else { continue };
        let mut longest = MAX_TEXT;
        while longest > 1 && script_text(names).len() > room {
            longest /= 2;
            clip_all(names, longest);
        }
    }
    Ok(script_text(&value))
}

/// Escapes `<`, so that no text can end the script element. In JSON it only occurs inside strings.
fn script_text(value: &Value) -> String {
    value.to_string().replace('<', r"\u003c")
}

fn clip_all(value: &mut Value, longest: usize) {
    match value {
        Value::String(text) => *text = clipped(text, longest),
        Value::Array(items) => items.iter_mut().for_each(|item| clip_all(item, longest)),
        Value::Object(fields) => fields.values_mut().for_each(|field| clip_all(field, longest)),
        _ => {}
    }
}

/// Makes `text` printable, and replaces all but its first `longest` characters with `…`.
pub fn clipped(text: &str, longest: usize) -> String {
    let text = printable(text);
    match text.char_indices().nth(longest) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text,
    }
}
