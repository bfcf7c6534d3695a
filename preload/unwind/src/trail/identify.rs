//! Turns a trail into a stack id, searching the trie only for the frames that changed.

use super::{Frame, Frames, Levels};
use crate::modules::Modules;
use crate::trie::Trie;
use crate::{Host, TRUNCATED};

impl Frames<'_> {
    /// The id of the stack of the innermost `depth` frames, which is defined if it is new.
    #[inline]
    pub fn identify<H: Host>(
        &mut self,
        trie: &Trie,
        modules: &Modules,
        depth: usize,
    ) -> Option<u32> {
        let Levels { top, named, end } = *self.levels;
        let (known, mut id) = match named {
            _ if top > depth => (top - depth, TRUNCATED),
            0 => (0, end),
            _ => (named, self.frames.get(named)?.id),
        };
        // The ids within a truncated stack are of no use to a stack of another depth.
        self.levels.named = if top > depth { 0 } else { top };

        let mut rest = self.frames.get_mut(known + 1..top + 1)?;
        if let Some(mut cursor) = trie.cursor(id) {
            while let Some(found) = rest.first().and_then(|frame| cursor.descend(frame.place)) {
                id = found;
                rest.split_off_first_mut()?.id = id;
            }
        }
        if rest.is_empty() {
            return Some(id);
        }
        let mut innermost = None;
        H::briefly(&mut || innermost = define::<H>(trie, modules, id, rest));
        innermost
    }
}

/// Only under the lock.
fn define<H: Host>(
    trie: &Trie,
    modules: &Modules,
    mut id: u32,
    frames: &mut [Frame],
) -> Option<u32> {
    let mut cursor = trie.writing_cursor::<H>(id)?;
    for frame in frames {
        id = cursor.descend_or_add::<H>(modules, frame.place)?;
        frame.id = id;
    }
    Some(id)
}
