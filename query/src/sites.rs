//! Gives each site a label that is readable, the same in every run, and unique within one.

use std::collections::HashMap;
use std::rc::Rc;

use tracemalloc::measures::sites::{StackTotals, Usage};
use tracemalloc::symbols::{Frame, NO_STACK, Symbols, file_name};

use crate::tables::SiteRow;

#[derive(Default)]
pub struct Sites {
    pub rows: Vec<SiteRow>,
    /// By stack id.
    labels: Vec<Option<Rc<str>>>,
}

fn label(frame: &Frame) -> String {
    match (&frame.file, frame.line) {
        (Some(file), Some(line)) => format!("{} ({}:{line})", frame.function, file_name(file)),
        _ => frame.function.clone(),
    }
}

impl Sites {
    pub fn new(totals: &StackTotals, symbols: &Symbols) -> Sites {
        // Rows go in order of their first stacks. Frame ids depend on what was looked up before.
        let (mut rows, mut row_of_frame) = (Vec::new(), HashMap::new());
        let mut uses: HashMap<String, u32> = HashMap::new();
        let mut labels = vec![None; symbols.stacks().id_limit() as usize];
        for (stack, usage) in totals.stacks() {
            let frame = symbols.site(stack);
            let index = *row_of_frame.entry(frame.id).or_insert_with(|| {
                let label = label(&frame);
                let nth = *uses.entry(label.clone()).and_modify(|uses| *uses += 1).or_insert(1);
                let label = if nth == 1 { label } else { format!("{label} #{nth}") };
                let site = (frame.function != NO_STACK).then(|| label.into());
                rows.push(SiteRow { site, frame, usage: Usage::default() });
                rows.len() - 1
            });
            let row = &mut rows[index];
            row.usage += usage;
            if let Some(label) = labels.get_mut(stack as usize) {
                label.clone_from(&row.site);
            }
        }
        Sites { rows, labels }
    }

    #[inline]
    pub fn label(&self, stack: u32) -> Option<Rc<str>> {
        self.labels.get(stack as usize)?.clone()
    }
}
