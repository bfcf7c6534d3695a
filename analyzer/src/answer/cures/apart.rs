//! The blocks that a change of code would move to a pool of their own.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};

use crate::input::Trace;
use crate::measures::sites::{Key, Site};
use crate::symbols::{Frame, Pattern, Symbols};
use crate::words::{bare_name, file_name};

#[derive(Debug, Clone)]
pub(crate) struct Apart {
    /// A short name for the row in the table of replays.
    pub name: String,
    /// The site that is moved, or the first of several.
    pub site: Site,
    pub stacks: BTreeSet<u32>,
}

impl Apart {
    /// Takes all of the site's blocks, since a program cannot know in advance which will survive.
    pub fn of_site(site: &Site, trace: &Trace, symbols: &Symbols) -> Result<Option<Apart>> {
        let mut stacks = allocating_stacks(trace)?;
        stacks.retain(|&stack| {
            let frame = symbols.site(stack);
            (&frame.function, &frame.file, frame.line) == (&site.function, &site.file, site.line)
        });
        let name = bare_name(&site.function).to_string();
        Ok((!stacks.is_empty()).then(|| Apart { name, site: site.clone(), stacks }))
    }

    /// Finds the stacks for `--apart`. A name matches a site's function or `file:line`. If it
    /// matches no site, it may match any caller.
    pub fn named(names: &[String], trace: &Trace, symbols: &Symbols) -> Result<Option<Apart>> {
        if names.is_empty() {
            return Ok(None);
        }
        Key::Live.require(&trace.meta)?;
        let (all, mut stacks) = (allocating_stacks(trace)?, Vec::new());
        for name in names {
            let (pattern, before) = (Pattern::from(name.as_str()), stacks.len());
            stacks.extend(all.iter().filter(|&&stack| is_named(&symbols.site(stack), &pattern)));
            if stacks.len() == before {
                stacks.extend(all.iter().filter(|&&stack| symbols.passes_through(stack, &pattern)));
            }
            ensure!(
                stacks.len() > before,
                "nothing is allocated at `{name}`; name a function or a file:line that `analyze sites` lists"
            );
        }
        let site = Site::at(&symbols.site(stacks[0]));
        Ok(Some(Apart { name: names.join(" and "), site, stacks: stacks.into_iter().collect() }))
    }
}

fn is_named(frame: &Frame, pattern: &Pattern) -> bool {
    let is_line = frame.file.as_deref().zip(frame.line).is_some_and(|(file, line)| {
        [file, file_name(file)].iter().any(|file| pattern.matches(&format!("{file}:{line}")))
    });
    is_line
        || pattern.matches_function(&frame.function)
        || pattern.matches(&Site::at(frame).label())
}

fn allocating_stacks(trace: &Trace) -> Result<BTreeSet<u32>> {
    let mut allocates = vec![false; trace.meta.stacks.id_limit() as usize];
    trace.for_each(|event| {
        if let Some(allocates) = allocates.get_mut(event.stack as usize) {
            *allocates |= event.op.is_allocation();
        }
    })?;
    Ok((0..).zip(allocates).filter_map(|(stack, allocates)| allocates.then_some(stack)).collect())
}
