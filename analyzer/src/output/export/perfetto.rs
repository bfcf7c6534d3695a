//! Counters and markers in the Trace Event format, which Perfetto and chrome://tracing open.

use std::io::{self, Write};

use serde_json::{Value, json};

use crate::input::Metadata;
use crate::measures::sites::history::Course;
use crate::words::file_name;

pub fn write(out: &mut dyn Write, course: &Course, meta: &Metadata) -> io::Result<()> {
    let (pid, name) = (meta.process.pid.max(1), file_name(&meta.process.executable));
    let process = json!({"ph": "M", "name": "process_name", "pid": pid, "args": {"name": name}});
    write!(out, "{{\"traceEvents\":[\n{process}")?;
    let mut event = |event: Value| write!(out, ",\n{event}");
    let micros = |nanos: u64| nanos as f64 / 1e3;

    let mut shown = [None; 4];
    for point in &course.points {
        let ts = micros(point.time_ns.unwrap_or(0));
        let counters = [
            ("live", Some(point.live_requested)),
            ("allocated", point.live_allocated),
            ("heap", point.heap),
            ("resident", point.rss),
        ];
        for ((name, bytes), shown) in counters.into_iter().zip(&mut shown) {
            if std::mem::replace(shown, bytes) != bytes {
                event(
                    json!({"ph": "C", "name": name, "pid": pid, "ts": ts, "args": {"bytes": bytes}}),
                )?;
            }
        }
    }
    for &(nanos, name) in &course.markers {
        event(json!({"ph": "i", "s": "p", "name": name, "pid": pid, "ts": micros(nanos)}))?;
    }
    writeln!(out, "\n]}}")
}
