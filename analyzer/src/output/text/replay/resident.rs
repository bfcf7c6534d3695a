//! The table for real allocators. Its columns are fixed, so that each row can be shown as it finishes.

use super::{recorded_name, short_status};
use crate::measures::external::Fragmentation;
use crate::output::text::paragraph;
use crate::replay::{Report, Row, Status};
use crate::words::{bytes, duration, or_unknown, percent, printable};

const NAME_WIDTH: usize = 35;
const CELL_WIDTH: usize = 9;

/// The table. If `moment` is known, it has a column for the RSS then. `moment` completes "At …".
pub(crate) struct Resident {
    pub moment: Option<String>,
}

impl Resident {
    pub fn head(&self, report: &Report, recorded_rss_bytes: Option<u64>) -> String {
        let words = |words: [&str; 6]| words.map(String::from).into();
        let live = [report.peak_live_bytes, report.final_live_bytes].map(bytes).into();
        let recorded = recorded_name(report).map(|name| {
            let (run, heap) = (&report.recorded, report.recorded.summary);
            let figures = [run.peak_rss_bytes, run.final_rss_bytes, heap.peak_heap_bytes];
            self.line(
                &name,
                &or_unknown(recorded_rss_bytes, bytes),
                sizes(figures, heap.fragmentation),
            )
        });
        self.line("", "judged", words(["peak", "final", "peak", "fragmen-", "time in", "with"]))
            + &self.line(
                "allocator",
                "RSS",
                words(["RSS", "RSS", "heap", "tation", "calls", "faults"]),
            )
            + &self.line("live bytes (lower bound)", "", live)
            + &recorded.unwrap_or_default()
    }

    pub fn row(&self, row: &Row, judged_rss_bytes: Option<u64>) -> String {
        if row.status != Status::Completed {
            let name = printable(&row.allocator);
            return format!("  {name:NAME_WIDTH$} {}\n", short_status(row.status));
        }
        let figures = [row.peak_rss_bytes, row.final_rss_bytes, row.peak_heap_bytes];
        let mut cells = sizes(figures, row.fragmentation);
        cells.extend(
            [row.allocator_nanos, row.with_faults_nanos].into_iter().flatten().map(duration),
        );
        self.line(&row.allocator, &judged_rss_bytes.map(bytes).unwrap_or_default(), cells)
    }

    pub fn foot(&self, report: &Report) -> String {
        let scope = match (report.recorded.final_rss_bytes, &self.moment) {
            (None, _) => "This trace has no RSS, so RSS is the allocator's alone.".into(),
            (_, Some(moment)) => {
                format!("Judged RSS is at {moment}. Like final RSS, it leaves out code and files.")
            }
            (_, None) => "Final RSS leaves out code and files.".into(),
        };
        "\n".to_string()
            + &paragraph(&format!(
                "{scope} Fragmentation is the peak heap's excess over the peak of live bytes. Times \
                 are the replay's processor time in the allocator's calls, then with all page faults added."
            ))
    }

    /// A long name gets a line of its own.
    fn line(&self, name: &str, judged: &str, cells: Vec<String>) -> String {
        let mut name = printable(name);
        if name.chars().count() > NAME_WIDTH {
            name = format!("{name}\n  {:NAME_WIDTH$}", "");
        }
        let cells = self.moment.iter().map(|_| judged).chain(cells.iter().map(String::as_str));
        let cells: String = cells.map(|cell| format!(" {cell:>0$}", CELL_WIDTH - 1)).collect();
        format!("  {name:NAME_WIDTH$}{cells}").trim_end().to_string() + "\n"
    }
}

fn sizes(sizes: [Option<u64>; 3], fragmentation: Fragmentation) -> Vec<String> {
    let sizes = sizes.map(|size| or_unknown(size, bytes)).into_iter();
    sizes.chain([or_unknown(fragmentation.peak_to_peak, percent)]).collect()
}
