//! Joins the page's own files and a report's contents into one document.

const TEMPLATE: &str = include_str!("page/report.html");

macro_rules! files {
    ($ending:literal: $($name:literal)*) => { &[$(include_str!(concat!("page/", $name, $ending))),*] };
}

pub(super) const STYLES: &[&str] =
    files!(".css": "theme" "layout" "tables" "figures" "map" "flame" "cures");
/// Each comes after those that it imports. They share one scope, so top-level names must differ.
const SCRIPTS: &[&str] = files!(".js":
    "format" "dom" "tooltip" "axes" "chart" "account" "verdict" "timeline" "cells" "band" "map"
    "keys" "flame" "sites" "sizes" "lifetimes" "cures" "replays" "baseline" "notes" "main"
);

/// The texts for the template's slots, each already escaped for its place.
pub struct Contents<'a> {
    pub title: &'a str,
    pub verdict: &'a str,
    pub report: &'a str,
    pub cells: &'a str,
}

/// An upper bound on the page's bytes, without its contents.
pub fn size() -> usize {
    [TEMPLATE].iter().chain(STYLES).chain(SCRIPTS).map(|text| text.len()).sum()
}

/// Fills each `{{slot}}` of the template in one pass, so that no content is taken for a slot.
pub fn assemble(contents: &Contents) -> String {
    let mut parts = TEMPLATE.split("{{");
    let mut page = parts.next().unwrap_or_default().to_string();
    for (slot, rest) in parts.filter_map(|part| part.split_once("}}")) {
        match slot {
            "title" => page += contents.title,
            "verdict" => page += contents.verdict,
            "report" => page += contents.report,
            "cells" => page += contents.cells,
            "style" => page.extend(STYLES.iter().copied()),
            "script" => page.extend(SCRIPTS.iter().flat_map(|module| without_links(module))),
            _ => unreachable!("the template has no slot `{slot}`"),
        }
        page += rest;
    }
    page
}

/// A module's lines without `import` and `export`. An import must take one line.
fn without_links(module: &str) -> impl Iterator<Item = &str> {
    let lines = module.split_inclusive('\n').filter(|line| !line.starts_with("import "));
    lines.map(|line| line.strip_prefix("export ").unwrap_or(line))
}
