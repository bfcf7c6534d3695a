//! Keeps each text once, however many stacks show it.

use foldhash::HashMap;

#[derive(Default)]
pub(super) struct Names {
    pub texts: Vec<String>,
    indices: HashMap<String, u32>,
}

impl Names {
    pub fn index(&mut self, text: &str) -> u32 {
        if let Some(&index) = self.indices.get(text) {
            return index;
        }
        let index = self.texts.len() as u32;
        self.texts.push(text.into());
        self.indices.insert(text.into(), index);
        index
    }
}
