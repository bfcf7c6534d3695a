//! The few characters that a picture's labels need, drawn in `font.txt`.
//!
//! That file has groups of lines: one that names characters, and then their dots side by side.

use std::collections::HashMap;
use std::sync::LazyLock;

pub const WIDTH: usize = 5;
pub const HEIGHT: usize = 9;

/// A column and a row.
type Dot = (usize, usize);

static GLYPHS: LazyLock<HashMap<char, Vec<Dot>>> = LazyLock::new(|| {
    let lines: Vec<&str> = include_str!("font.txt").lines().collect();
    let mut glyphs = HashMap::from([(' ', Vec::new())]);
    for group in lines.chunks(1 + HEIGHT) {
        for (index, name) in group[0].chars().step_by(WIDTH + 1).enumerate() {
            let places = (0..HEIGHT).flat_map(|row| (0..WIDTH).map(move |column| (column, row)));
            let is_set = |&(column, row): &Dot| {
                group[1 + row].as_bytes()[index * (WIDTH + 1) + column] == b'#'
            };
            glyphs.insert(name, places.filter(is_set).collect());
        }
    }
    glyphs
});

/// A capital that is not drawn is shown small, and any other missing character as `?`.
pub fn dots(character: char) -> impl Iterator<Item = Dot> {
    let candidates = [character, character.to_ascii_lowercase(), '?'];
    candidates.iter().find_map(|it| GLYPHS.get(it)).into_iter().flatten().copied()
}
