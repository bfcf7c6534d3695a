//! The screen for a sampled trace. It shows only figures that are exact or have a known error.

use super::{memory, paragraph, prose, tables};
use crate::answer::frag::{Estimates, Judged};
use crate::measures::account::Memory;

/// The sections that follow the findings.
pub(super) fn sections(
    judged: &Judged,
    (account, estimates): (&Memory, &Estimates),
    top: usize,
) -> Vec<String> {
    let pinners = ["Sites that pin free memory:", ">pins"];
    let mut sections = vec![
        prose::account_title(judged, account) + &memory::account(account),
        tables::large_sites(tables::USERS, &estimates.users, account, top),
        tables::large_sites(pinners, &estimates.pinning_sites, account, top),
        prose::caveats(&judged.frag),
        tables::levels(&judged.frag, true),
    ];
    if judged.findings.iter().any(|finding| finding.is_the_allocators()) {
        sections.push(paragraph(
            "Nothing suggested here was tested. `analyze why` tests cures on a trace that was recorded without --sample.",
        ));
    }
    sections
}
