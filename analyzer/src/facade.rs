//! The library's documented interface: open a trace, and explain, measure or replay it.

use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::answer::cures::{self, Conclusion, Cure};
use crate::answer::findings::Finding;
use crate::answer::{frag, verdict};
use crate::input::Trace;
use crate::measures::account::Memory;
use crate::measures::moments::Moment;
use crate::replay::{self, Row};
use crate::symbols::{self, Symbols};

/// An open trace: one that `libtracemalloc.so` wrote, or a file in any format that `analyze` reads.
pub struct Recording {
    trace: Trace,
}

/// How to measure. Start from the default, which is what `analyze frag` does without flags.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Settings {
    /// The moment to judge, as `--at` takes it: `end`, `90s` or a marker's name, for example.
    /// Without it, the program's steady state.
    pub at: Option<String>,
    /// A copy of the traced machine's files, in which to look for function names.
    pub sysroot: Option<PathBuf>,
    /// Functions or libraries whose callers are to be blamed instead. `*` matches any text.
    pub skip: Vec<String>,
}

/// How much memory a program had, where it was, and what is wrong.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Measurement {
    /// Whether the trace holds the whole run of a program that exited.
    pub complete: bool,
    /// The allocations that succeeded.
    pub allocations: u64,
    /// The most that the program had asked for and not freed.
    pub peak_live_bytes: u64,
    /// The most that the allocator held, if the trace can tell.
    pub peak_heap_bytes: Option<u64>,
    /// The most that the process had in RAM, if the trace can tell.
    pub peak_rss_bytes: Option<u64>,
    /// The parts of RSS at the judged moment, if the trace says which pages were in RAM.
    pub memory: Option<Memory>,
    /// The most important first. Empty if nothing stands out.
    pub findings: Vec<Finding>,
}

/// The answer of `analyze why`: what is wrong, and which tested cures help.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Answer {
    /// Whether a cure was found, and if not, why.
    pub conclusion: Conclusion,
    /// The conclusion and the best cure, in sentences.
    pub text: String,
    /// Where the memory is, and the findings.
    pub measurement: Measurement,
    /// The anonymous RSS that the program had at the judged moment, to compare the cures with.
    pub recorded_rss_bytes: Option<u64>,
    /// The best cure first.
    pub cures: Vec<Cure>,
    /// What limits the answer, such as an allocator that is not installed or a replay that crashed.
    pub caveats: Vec<String>,
}

/// What the program would have had on one allocator.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Prediction {
    /// The allocator's name, as it was given to [`Recording::replay`].
    pub allocator: String,
    /// Why there are no figures, as when the allocator is not installed.
    pub problem: Option<String>,
    /// The most that the allocator would hold.
    pub peak_heap_bytes: Option<u64>,
    /// The most that the process would have in RAM.
    pub peak_rss_bytes: Option<u64>,
    /// What the process would have in RAM at its end, without code and files.
    pub final_rss_bytes: Option<u64>,
}

impl Recording {
    /// Opens a trace, and recognises its format by its content. A trace that was recorded with
    /// `--sample` is refused. An error names the file and says what is wrong.
    pub fn open(path: impl AsRef<Path>) -> Result<Recording> {
        Ok(Recording { trace: Trace::open(path.as_ref())? })
    }

    /// What to know before trusting the figures, such as that the file was cut short.
    pub fn warnings(&self) -> &[String] {
        &self.trace.meta.warnings
    }

    /// Measures as `analyze frag` does. It fails if the trace does not have the moment `at`.
    ///
    /// ```
    /// # let path = "../tests/released/1/trace.bin";
    /// let mut settings = tracemalloc::Settings::default();
    /// settings.at = Some("peak-heap".into());
    /// let measurement = tracemalloc::Recording::open(path)?.measure(&settings)?;
    /// assert!(measurement.peak_heap_bytes >= Some(measurement.peak_live_bytes));
    /// # anyhow::Ok(())
    /// ```
    pub fn measure(&self, settings: &Settings) -> Result<Measurement> {
        let symbols = Symbols::new(&self.trace.meta.stacks, &settings.naming());
        Ok(Measurement::of(frag::judge(&self.trace, settings.moment().as_ref(), &symbols)?))
    }

    /// Answers as `analyze why` does. If a finding is about the allocator, it searches for cures by
    /// [replaying](Recording::replay) the trace many times.
    ///
    /// It fails where [`measure`](Recording::measure) does. A replay that fails is not an error,
    /// but is reported in the answer.
    ///
    /// ```
    /// # let path = "../tests/released/1/trace.bin";
    /// let answer = tracemalloc::Recording::open(path)?.why(&Default::default())?;
    /// println!("{}", answer.text);
    /// for cure in &answer.cures {
    ///     println!("{}: {} bytes", cure.action, cure.predicted_rss_bytes);
    /// }
    /// assert_eq!(answer.conclusion == tracemalloc::Conclusion::Cured, !answer.cures.is_empty());
    /// # anyhow::Ok(())
    /// ```
    pub fn why(&self, settings: &Settings) -> Result<Answer> {
        let options = replay::Options { symbols: settings.naming(), ..replay::Options::default() };
        let symbols = Symbols::new(&self.trace.meta.stacks, &options.symbols);
        let judged = frag::judge(&self.trace, settings.moment().as_ref(), &symbols)?;
        let (advice, warnings) =
            cures::advice(&self.trace, &judged, None, &symbols, &options, &mut |_| ());
        Ok(Answer {
            conclusion: advice.conclusion,
            text: advice.answer,
            measurement: Measurement::of(judged),
            recorded_rss_bytes: advice.recorded_rss_bytes,
            cures: advice.cures,
            caveats: [advice.caveats, warnings].concat(),
        })
    }

    /// Repeats the trace's calls on each allocator, named as `analyze replay --with` takes it.
    ///
    /// A real allocator runs in a copy of this program, which is stopped before its `main`.
    ///
    /// ```
    /// # let path = "../tests/released/1/trace.bin";
    /// let predictions = tracemalloc::Recording::open(path)?.replay(&["best-fit", "buddy"])?;
    /// assert!(predictions[0].peak_heap_bytes <= predictions[1].peak_heap_bytes);
    /// # anyhow::Ok(())
    /// ```
    pub fn replay(&self, allocators: &[&str]) -> Result<Vec<Prediction>> {
        let options = replay::Options { verdict: false, ..replay::Options::default() };
        let predict = |row: Row| {
            let Row {
                allocator, problem, peak_heap_bytes, peak_rss_bytes, final_rss_bytes, ..
            } = row;
            Prediction { allocator, problem, peak_heap_bytes, peak_rss_bytes, final_rss_bytes }
        };
        let report = verdict::replay(&self.trace, allocators, &options)?;
        Ok(report.results.into_iter().map(predict).collect())
    }
}

impl Measurement {
    fn of(frag::Judged { frag, memory, findings, .. }: frag::Judged) -> Measurement {
        Measurement {
            complete: frag.complete,
            allocations: frag.allocations,
            peak_live_bytes: frag.summary.peak_live_bytes,
            peak_heap_bytes: frag.summary.peak_heap_bytes,
            peak_rss_bytes: frag.peak_rss_bytes,
            memory,
            findings,
        }
    }
}

impl Settings {
    fn moment(&self) -> Option<Moment> {
        self.at.as_deref().and_then(|text| text.parse().ok())
    }

    fn naming(&self) -> symbols::Options {
        let skip = self.skip.iter().map(|name| name.as_str().into()).collect();
        symbols::Options { sysroot: self.sysroot.clone(), skip, warn: None }
    }
}
