//! Remarks beside a ranking: the top site's callers, skipped wrappers, and how to get missing
//! names.

use serde::Serialize;

use super::{Key, Site};
use crate::symbols::Symbols;

const MAX_CALLERS: usize = 5;
/// Only this many sites are looked at, so that a long listing costs no more.
const LEADING_SITES: usize = 10;

#[derive(Debug, Default, Serialize)]
pub(crate) struct Remarks {
    /// The callers of the top site, if it has over half of the total and more than one caller.
    pub callers: Vec<Caller>,
    /// The functions skipped on the way to the leading sites, because the trace showed them to be
    /// wrappers.
    pub wrappers: Vec<String>,
    /// How to get names for the leading sites that have none.
    pub advice: Vec<String>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Caller {
    pub function: String,
    pub file: Option<String>,
    pub line: Option<u32>,
    pub module: Option<String>,
    /// This caller's part of the site's bytes or count.
    pub amount: u64,
}

impl Caller {
    pub fn label(&self) -> String {
        crate::words::place(&self.function, self.file.as_deref(), self.line, self.module.as_deref())
    }
}

impl Remarks {
    /// `sites` come largest first. `total` is the weight of all sites, listed or not.
    pub fn on<'a>(
        sites: impl IntoIterator<Item = &'a Site>,
        key: Key,
        total: u64,
        symbols: &Symbols,
    ) -> Remarks {
        let mut remarks = Remarks::default();
        for (rank, site) in sites.into_iter().take(LEADING_SITES).enumerate() {
            let Some(&(largest, _)) = site.stacks.first() else { continue };
            if rank == 0 && site.weight(key) > total / 2 {
                remarks.callers = callers(site, key, symbols);
            }
            for wrapper in symbols.learned_wrappers(largest) {
                add_once(&mut remarks.wrappers, wrapper.function.clone());
            }
            if (rank == 0 || site.weight(key) >= total / 10)
                && let Some(advice) = symbols.how_to_name(&symbols.site(largest))
            {
                add_once(&mut remarks.advice, advice);
            }
        }
        remarks
    }
}

fn callers(site: &Site, key: Key, symbols: &Symbols) -> Vec<Caller> {
    let stacks: Vec<_> = site.stacks.iter().map(|(id, usage)| (*id, usage.weight(key))).collect();
    let callers = symbols.callers(&stacks).into_iter().take(MAX_CALLERS);
    let callers = callers.filter(|&(_, amount)| amount >= site.weight(key) / 100);
    let caller = |(frame, amount): (std::rc::Rc<_>, u64)| {
        let Site { function, file, line, module, .. } = Site::at(&frame);
        Caller { function, file, line, module, amount }
    };
    callers.map(caller).collect()
}

fn add_once(list: &mut Vec<String>, item: String) {
    if !list.contains(&item) {
        list.push(item);
    }
}
