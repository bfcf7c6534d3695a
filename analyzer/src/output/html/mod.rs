//! The report as one page that needs no other file.
//!
//! The page in `page/` draws itself from two blocks of JSON: the [`Report`], and the cells of each
//! frame of its map.

mod assets;
mod data;
mod frames;
pub(crate) mod sample;

use crate::answer::report::{Page, Report};
use crate::words::markup_text;

/// The page is always smaller than this.
pub const MAX_BYTES: usize = 5_000_000;

pub fn page(report: Report) -> anyhow::Result<String> {
    write(report.into())
}

/// Builds the page. The heap map gets the bytes that everything else leaves of [`MAX_BYTES`].
pub(crate) fn write(mut page: Page) -> anyhow::Result<String> {
    /// Room for the title and the verdict, which appear in the HTML as well as in the JSON.
    const MARGIN: usize = 100_000;
    let rest = MARGIN + assets::size() + data::json(&page)?.len();
    let cells = frames::pack(&mut page.report, MAX_BYTES.saturating_sub(rest))?;
    Ok(assets::assemble(&assets::Contents {
        title: &markup_text(&data::clipped(&page.report.title, data::MAX_TEXT)),
        verdict: &markup_text(&data::clipped(&page.report.frag.diagnosis.text, data::MAX_TEXT)),
        report: &data::json(&page)?,
        cells: &serde_json::to_string(&cells)?,
    }))
}
