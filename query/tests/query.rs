//! `analyze-query` on made-up traces, against sums worked out on paper and against SQLite.

mod engine_faults;

use std::fs::{self, File};

use serde_json::{Value, json};
use tracemalloc::input::{Location, SourceFrame, native};
use tracemalloc::{Event, Op};
use tracemalloc_tests::{Run, Scenario};
use tracemalloc_trace::{FIRST_FRAME, STACK_ROOT, Writer};

/// Each has a stack of one frame, numbered from [`FIRST_FRAME`].
const FUNCTIONS: [&str; 3] = ["keep", "work", "=cmd(\"a\",\x1b)"];

fn write_trace(scenario: &Scenario, name: &str, events: impl IntoIterator<Item = Event>) {
    let mut writer = Writer::new(File::create(scenario.path(name)).unwrap()).unwrap();
    let features = ["addresses", "allocated", "heap_size", "time", "stacks"];
    let process = writer.note("process", |note| {
        note.text("argument", name).number("pid", 7);
        features.iter().for_each(|feature| _ = note.text("has", feature));
    });
    process.unwrap();
    for (line, function) in (1..).zip(FUNCTIONS) {
        writer.frame(STACK_ROOT, 0, line.into()).unwrap();
        let (function, file) = (Some(function.into()), Some("src/app.c".into()));
        let frames = vec![SourceFrame { function, file, line: Some(line) }];
        let location = Location { module: 0, address: line.into() };
        native::write_names(&mut writer, &[(location, frames)]).unwrap();
    }
    for (step, event) in (1..).zip(events) {
        writer.event(&Event { time: step * 10, ..event }).unwrap();
    }
    writer.finish().unwrap();
}

fn malloc(function: u32, address: u64, size: u64) -> Event {
    Event { stack: FIRST_FRAME + function, slack: 8, ..Event::new(Op::Malloc, address, size) }
}

/// At the end, `keep` has 24 + 8 bytes on one page, and `work` has 200 + 8 on another.
fn worked_example() -> Scenario {
    let scenario = Scenario::new();
    let events = [
        Event::heap_change(0, 3 * 4096),
        malloc(0, 4096, 24),
        malloc(1, 4200, 100),
        Event { op: Op::Realloc, old_address: 4200, thread: 2, ..malloc(1, 8192, 200) },
        malloc(2, 4200, 5),
        Event::new(Op::Free, 4200, 0),
    ];
    write_trace(&scenario, "trace.bin", events);
    scenario
}

fn random_calls(seed: u64, calls: usize) -> impl Iterator<Item = Event> {
    let (mut rng, mut live) = (fastrand::Rng::with_seed(seed), [false; 100]);
    let call = move || {
        let (slot, thread) = (rng.usize(..live.len()), rng.u32(1..4));
        let address = (1 << 40) + slot as u64 * 1024;
        let fresh = Event { thread, ..malloc(rng.u32(..3), address, rng.u64(..300)) };
        match (std::mem::replace(&mut live[slot], true), rng.u8(..20)) {
            (false, 0) => Event { align_log2: 6, op: Op::Memalign, ..fresh },
            (false, _) => fresh,
            (true, 0) => Event { address: 0, size: 1 << 40, ..fresh },
            (true, 1..5) => Event { op: Op::Realloc, old_address: address, ..fresh },
            (true, _) => {
                live[slot] = false;
                Event { thread, ..Event::new(Op::Free, address, 0) }
            }
        }
    };
    std::iter::once(Event::heap_change(0, 1 << 20)).chain(std::iter::repeat_with(call).take(calls))
}

fn query(scenario: &Scenario, args: &[&str]) -> Run {
    scenario.run(env!("CARGO_BIN_EXE_analyze-query")).args(args).time_limit(600)
}

fn json(scenario: &Scenario, args: &[&str]) -> Value {
    serde_json::from_str(&query(scenario, args).arg("--json").succeeds().stdout).unwrap()
}

/// Without the names of the columns.
fn values(rows: &Value) -> Vec<Value> {
    let values = |row: &Value| row.as_object().unwrap().values().cloned().collect();
    rows.as_array().unwrap().iter().map(values).collect()
}

fn rows(scenario: &Scenario, args: &[&str]) -> Value {
    values(&json(scenario, args)["rows"]).into()
}

#[test]
fn the_tables_hold_the_worked_example() {
    let scenario = worked_example();
    let at_end = |sql| rows(&scenario, &[sql, "--at", "end"]);
    assert_eq!(
        at_end(
            "SELECT birth, death, birth_ns, death_ns, size, thread, death_thread, pinned_bytes \
             FROM blocks ORDER BY birth"
        ),
        json!([
            [2, null, 20, null, 24, 1, null, 4064],
            [3, 4, 30, 40, 100, 1, 2, 0],
            [4, null, 40, null, 200, 2, null, 3888],
            [5, 6, 50, 60, 5, 1, 1, 0]
        ])
    );
    assert_eq!(
        at_end("SELECT event, op, old_address, size, freed FROM events WHERE freed > 0"),
        json!([[4, "realloc", 4200, 200, 100], [6, "free", null, null, 5]])
    );
    assert_eq!(
        at_end("SELECT site, allocations, leaked_bytes, pinned_bytes FROM sites WHERE line < 3"),
        json!([["keep (app.c:1)", 1, 24, 4064], ["work (app.c:2)", 2, 200, 3888]])
    );
    assert_eq!(
        at_end("SELECT MAX(live_requested), MAX(allocated_total), MIN(heap) FROM timeline"),
        json!([[229, 329, 12288]])
    );
    let sizes = "SELECT MEDIAN(size), QUANTILE_CONT(size, 1), ROUND(STDDEV(size), 1) FROM blocks";
    assert_eq!(at_end(sizes), json!([[62.0, 200.0, 88.6]]));
    let moment = ["SELECT run, moment, moment_event FROM runs", "--at", "peak-live"];
    assert_eq!(rows(&scenario, &moment), json!([["trace.bin", "peak-live", 5]]));
}

#[test]
fn answers_equal_sqlites() {
    let scenario = Scenario::new();
    write_trace(&scenario, "a.bin", random_calls(1, 3000));
    write_trace(&scenario, "b.bin", random_calls(2, 20));
    for table in ["blocks", "events", "sites", "timeline", "runs"] {
        let all = json(&scenario, &[&format!("SELECT * FROM {table}"), "a.bin", "b.bin"]);
        scenario.write("rows.json", all["rows"].to_string());
        let names = all["columns"].as_array().unwrap().iter().map(|name| name.as_str().unwrap());
        let columns: Vec<_> = names.map(|name| format!("value ->> '{name}' AS {name}")).collect();
        let from = "json_each(CAST(readfile('rows.json') AS TEXT))";
        let create = format!("CREATE TABLE {table} AS SELECT {} FROM {from}", columns.join(", "));
        scenario.run("sqlite3").args(["db", &create]).succeeds();
    }
    for sql in include_str!("queries.sql").lines().skip(1) {
        let comparable = |rows: &Value| {
            let cell =
                |cell: &Value| cell.as_f64().map_or(cell.to_string(), |it| format!("{it:.9e}"));
            let row = |row: Value| row.as_array().unwrap().iter().map(cell).collect::<Vec<_>>();
            let mut rows: Vec<_> = values(rows).into_iter().map(row).collect();
            if !sql.contains("order by") {
                rows.sort();
            }
            rows
        };
        let sqlite = scenario.run("sqlite3").args(["-json", "db", sql]).succeeds().stdout;
        let expected = if sqlite.is_empty() { json!([]) } else { sqlite.parse().unwrap() };
        let answer = json(&scenario, &[sql, "a.bin", "b.bin"]);
        assert_eq!(comparable(&answer["rows"]), comparable(&expected), "{sql}");
    }
}

#[test]
fn a_query_that_cannot_be_answered_is_refused_before_any_trace_is_read() {
    let deep = format!("SELECT 1{} FROM runs", " + 1".repeat(900));
    let nested = format!("SELECT {}1{}", "(".repeat(500), ")".repeat(500));
    for (sql, cause) in [
        ("SELECT sise FROM blocks", "sise; `analyze query --tables`"),
        ("SELECT * FROM block", "'block' was not found"),
        ("SELECT size,\nFROM WHERE 3 blocks", "Line: 2"),
        ("DROP TABLE blocks", "one SELECT"),
        ("SELECT size, COUNT(*) FROM blocks", "`size` must be in GROUP BY"),
        ("SELECT size FROM blocks WHERE size > AVG(size)", "can only stand in SELECT"),
        ("SELECT SUM(size) OVER (ORDER BY birth) FROM blocks", "not supported"),
        ("SELECT 1 FROM blocks WHERE size IN (SELECT size FROM events)", "join with it"),
        ("SELECT SUM(site) FROM blocks", "needs numbers"),
        ("SELECT site / 2 FROM blocks", "needs numbers"),
        ("SELECT TOTAL(size) FROM blocks", "not supported"),
        ("SELECT ROW_NUMBER() FROM blocks", "not supported"),
        ("SELECT size FROM blocks, runs", "use JOIN"),
        ("SELECT TOP 1 size FROM blocks", "not supported"),
        (&deep, "64 operators deep"),
        (&nested, "recursion limit"),
    ] {
        let message = query(&Scenario::new(), &[sql]).exits_with(2).stderr;
        assert!(message.contains(cause), "{sql}: {message}");
    }
}

#[test]
fn a_column_of_the_result_is_named_as_it_was_written() {
    let sql = "SELECT size / 2, ROUND(size, 1), SUBSTR(site, 2), 2 * b.size, b.size FROM blocks b";
    let names = ["size / 2", "round(size, 1)", "substr(site, 2)", "2 * b.size", "size"];
    assert_eq!(json(&worked_example(), &[sql])["columns"], json!(names));
}

#[test]
fn names_stay_text_in_a_table_and_in_csv() {
    let scenario = worked_example();
    let sql = "SELECT function, -line AS n FROM sites WHERE line = 3";
    assert_eq!(
        query(&scenario, &[sql]).succeeds().stdout,
        "  function           n\n  =cmd(\"a\",\\u{1b})  -3\n"
    );
    query(&scenario, &[sql, "-o", "out.csv"]).succeeds();
    let csv = fs::read_to_string(scenario.path("out.csv")).unwrap();
    assert_eq!(query(&scenario, &[sql, "--csv", "-o", "-"]).succeeds().stdout, csv);
    assert_eq!(csv, "function,n\n\"'=cmd(\"\"a\"\",\x1b)\",-3\n");
}

#[test]
fn what_a_trace_lacks_is_null_and_a_cut_is_reported() {
    let scenario = Scenario::new();
    scenario.write("cut.rep", "2\n3\na 0 10\na 1 20\n");
    let args = ["SELECT SUM(size), SUM(allocated), MAX(site) FROM blocks", "cut.rep"];
    assert_eq!(rows(&scenario, &args), json!([[30, null, null]]));
    assert_eq!(json(&scenario, &args)["complete"], false);
    assert!(query(&scenario, &args).succeeds().stderr.contains("not record blocks.allocated"));
}

#[test]
fn a_result_of_several_batches_reaches_parquet_whole_and_in_order() {
    let scenario = Scenario::new();
    write_trace(&scenario, "trace.bin", random_calls(3, 300_000));
    query(&scenario, &["SELECT event FROM events WHERE event > 2", "-o", "out.parquet"]).succeeds();
    let csv = query(&scenario, &["SELECT * FROM read_parquet('out.parquet')", "--csv"]).succeeds();
    assert!(csv.stdout.lines().skip(1).map(|line| line.parse::<u32>().unwrap()).eq(3..=300_001));
}

#[test]
fn a_failure_leaves_files_as_they_were() {
    let scenario = worked_example();
    scenario.write("out.csv", "older");
    query(&scenario, &["SELECT * FROM runs", "missing", "-o", "out.csv"]).exits_with(2);
    assert_eq!(fs::read_to_string(scenario.path("out.csv")).unwrap(), "older");
    query(&scenario, &["SELECT * FROM runs", "--csv", "-o", "./trace.bin"]).exits_with(2);
    assert_eq!(scenario.events("trace.bin").len(), 6);
    assert_eq!(scenario.files(""), ["out.csv", "trace.bin"]);
}

#[test]
fn an_export_adds_a_partition_for_each_run() {
    let scenario = worked_example();
    for run in ["web-1", "../a=b"] {
        query(&scenario, &["--export", "fleet", "--run", run, "--at", "end"]).succeeds();
    }
    let again = query(&scenario, &["--export", "fleet", "--run", "web-1"]).exits_with(2);
    assert!(again.stderr.contains("run=web-1 exists"));
    assert!(scenario.path("fleet/events/run=..%2Fa%3Db/part-0.parquet").is_file());
    let sql =
        "SELECT run, SUM(pinned_bytes) FROM read_parquet('fleet/sites') GROUP BY 1 ORDER BY 1";
    assert_eq!(rows(&scenario, &[sql]), json!([["../a=b", 7952], ["web-1", 7952]]));
}

#[test]
fn the_manual_describes_every_column() {
    let manual = include_str!("../../docs/query.md");
    for table in json(&Scenario::new(), &["--tables"])["tables"].as_array().unwrap() {
        let heading = format!("### {}\n", table["name"].as_str().unwrap());
        let section = manual.split(&heading).nth(1).unwrap().split("\n#").next().unwrap();
        for column in &table["columns"].as_array().unwrap()[1..] {
            let name = format!("`{}`", column["name"].as_str().unwrap());
            assert!(section.contains(&name), "{heading} lacks {name}");
        }
    }
}
