//! The `TRACEMALLOC_` variables.

use std::fmt::Display;

use tracemalloc_heaps::{Spec, parse_size};
use tracemalloc_trace::Sample;
use tracemalloc_trace::note::TUNING_VARIABLES;
use tracemalloc_unwind::MAX_DEPTH;

use crate::glibc::attached::is_attached;
use crate::glibc::environment;
use crate::sys::Text;
use crate::sys::file::Path;

/// Not a setting: the tracer passes it on to a program's descendants.
pub const RUN_VARIABLE: &str = "TRACEMALLOC_RUN";

const NAMES: &str =
    "OUT, HEAP, STACKS, SAMPLE, TIMING, CHILDREN, PAUSED, PYTHON, PYMALLOC, WRITER and MAX_SIZE";
/// Less would not hold the description of the process.
const SMALLEST_MAX_SIZE: u64 = 4096;

/// Differs from run to run, in all its bits.
fn seed() -> u64 {
    crate::processor::counter::ticks().wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

pub struct Settings {
    pub out: Path,
    /// With its name as it was given.
    pub heap: Option<(Spec, Text<256>)>,
    pub stack_depth: usize,
    /// `None` to record every block.
    pub sample: Option<Sample>,
    pub timing: bool,
    pub children: bool,
    /// Whether each program starts with its recording paused.
    pub paused: bool,
    /// Whether stacks have Python's frames.
    pub python: bool,
    /// Whether Python's allocator for small objects is recorded as a pool.
    pub pymalloc: bool,
    pub writer_thread: bool,
    pub max_size: u64,
    /// Repeat every record in Valgrind's log, for `analyze record --accesses`.
    pub valgrind_log: bool,
    /// The variables that tune allocators and runtimes, each followed by a NUL.
    pub tuning: Text<2048>,
    /// One line for each setting that was refused.
    pub complaints: Text<2048>,
    /// What this system or its tuning keeps out of the trace. Empty if nothing.
    pub warning: Text<256>,
}

impl Settings {
    /// A setting that is refused keeps its default.
    pub fn from_environment() -> Settings {
        let mut settings = Settings {
            out: Text::of(b"trace.bin"),
            heap: None,
            stack_depth: 64,
            sample: None,
            timing: false,
            paused: false,
            children: !is_attached(),
            python: true,
            pymalloc: true,
            writer_thread: false,
            max_size: u64::MAX,
            valgrind_log: false,
            tuning: Text::new(),
            complaints: Text::new(),
            warning: Text::new(),
        };
        // A privileged program's environment belongs to someone with fewer rights.
        let is_for_us = !crate::glibc::is_secure_execution() && !is_attached();
        for variable in is_for_us.then(environment::variables).into_iter().flatten() {
            if TUNING_VARIABLES.iter().any(|start| variable.starts_with(start.as_bytes())) {
                settings.tuning.push(variable).push(&[0]);
            }
            let mut parts = variable.splitn(2, |&byte| byte == b'=');
            if let (Some(name), Some(value @ [_, ..])) = (parts.next(), parts.next())
                && name != RUN_VARIABLE.as_bytes()
                && let Some(name) = name.strip_prefix(b"TRACEMALLOC_")
            {
                settings.set(name, value);
            }
        }
        if (settings.heap.is_some() || settings.timing || settings.valgrind_log)
            && settings.sample.take().is_some()
        {
            settings.complaints.push(
                b"ignoring TRACEMALLOC_SAMPLE: an embedded heap, timing and accesses need every call\n",
            );
        }
        settings
    }

    fn set(&mut self, name: &[u8], value: &[u8]) {
        let text = std::str::from_utf8(value).unwrap_or("?").trim();
        let mut refuse = |why: &dyn Display| {
            let (name, value) = (Text::<64>::of(name), Text::<128>::of(value));
            self.complaints.print(format_args!("ignoring TRACEMALLOC_{name}={value}: {why}\n"));
        };
        let is_any = |words: &[&str]| words.iter().any(|word| text.eq_ignore_ascii_case(word));
        let mut switch = |setting: &mut bool| match () {
            () if is_any(&["on", "1", "true", "yes"]) => *setting = true,
            () if is_any(&["off", "0", "false", "no"]) => *setting = false,
            () => refuse(&"expected on or off"),
        };
        match name {
            b"OUT" => self.out = Text::of(value),
            b"TIMING" => switch(&mut self.timing),
            b"CHILDREN" => switch(&mut self.children),
            b"PAUSED" => switch(&mut self.paused),
            b"PYTHON" => switch(&mut self.python),
            b"PYMALLOC" => switch(&mut self.pymalloc),
            b"VALGRIND_LOG" => switch(&mut self.valgrind_log),
            b"WRITER" if is_any(&["inline", "thread"]) => self.writer_thread = is_any(&["thread"]),
            b"WRITER" => refuse(&"expected inline or thread"),
            b"HEAP" if is_any(&["system"]) => {}
            b"HEAP" => match Spec::parse_live(text) {
                Ok(spec) => self.heap = Some((spec, Text::of(text.as_bytes()))),
                Err(error) => {
                    refuse(&format_args!("{error}; the system allocator serves the program"))
                }
            },
            b"STACKS" => match text.parse() {
                Ok(depth @ 0..=MAX_DEPTH) => self.stack_depth = depth,
                _ => refuse(&format_args!("expected a number of frames from 0 to {MAX_DEPTH}")),
            },
            b"SAMPLE" => match text.parse().map(|n| (n, Sample::new(n, seed()))) {
                Ok((1, sample) | (_, sample @ Some(_))) => self.sample = sample,
                _ => refuse(&format_args!("expected {}", Sample::CHOICES)),
            },
            b"MAX_SIZE" => match parse_size(text) {
                Ok(size @ SMALLEST_MAX_SIZE..) => self.max_size = size,
                Ok(_) => refuse(&"expected at least 4K"),
                Err(error) => refuse(&error),
            },
            _ => refuse(&format_args!("there is no such setting; the settings are {NAMES}")),
        }
    }
}
