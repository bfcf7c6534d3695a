//! What polars' SQL gets wrong by itself: one test for each correction in `src/sql/`.
//!
//! If a test fails because a newer polars has the right answer, delete the correction with it.

use std::fs::File;

use polars::df;
use polars::prelude::{DataFrame, IntoLazy, ParquetWriter, PolarsResult};
use polars::sql::SQLContext;
use serde_json::{Value, json};
use tracemalloc_tests::Scenario;

fn table() -> DataFrame {
    df!("k" => [1i64, 1, 2], "v" => [10i64, 10, 15]).unwrap()
}

/// polars' own answer, with `table` as `t`.
fn uncorrected(table: DataFrame, sql: &str) -> PolarsResult<DataFrame> {
    let mut context = SQLContext::new();
    context.register("t", table.lazy());
    context.execute(sql)?.collect()
}

fn rows(frame: DataFrame) -> Value {
    let row = |index| {
        let cells = frame.columns().iter().map(|column| column.get(index).unwrap().to_string());
        cells.map(|cell| cell.parse().unwrap_or(Value::String(cell))).collect::<Value>()
    };
    (0..frame.height()).map(row).collect()
}

/// A scenario, and `sql` so that it reads `table` as `t` there.
fn prepare(mut table: DataFrame, sql: &str) -> (Scenario, String) {
    let scenario = Scenario::new();
    let file = File::create(scenario.path("t.parquet")).unwrap();
    ParquetWriter::new(file).finish(&mut table).unwrap();
    (scenario, format!("with t as (select * from read_parquet('t.parquet')) {sql}"))
}

fn corrected(table: DataFrame, sql: &str) -> Value {
    let (scenario, sql) = prepare(table, sql);
    crate::rows(&scenario, &[&sql])
}

#[track_caller]
fn miscomputes(sql: &str, wrong: Value, right: Value) {
    assert_eq!(rows(uncorrected(table(), sql).unwrap()), wrong, "polars");
    assert_eq!(corrected(table(), sql), right);
}

#[track_caller]
fn fails(sql: &str, error: &str, right: Value) {
    let message = uncorrected(table(), sql).unwrap_err().to_string();
    assert!(message.contains(error), "polars: {message}");
    assert_eq!(corrected(table(), sql), right);
}

#[track_caller]
fn must_be_refused(sql: &str, wrong: Value, cause: &str) {
    assert_eq!(rows(uncorrected(table(), sql).unwrap()), wrong, "polars");
    let (scenario, sql) = prepare(table(), sql);
    let message = crate::query(&scenario, &[&sql]).exits_with(2).stderr;
    assert!(message.contains(cause), "{message}");
}

#[test]
fn counts_wrap_in_32_bits() {
    let sql = "select count(distinct k) - count(*) as n from t";
    miscomputes(sql, json!([[u32::MAX]]), json!([[-1]]));
}

#[test]
fn the_sum_of_a_constant_is_the_constant() {
    miscomputes("select sum(1) as n from t", json!([[1]]), json!([[3]]));
}

#[test]
fn a_sum_of_distinct_values_is_refused() {
    fails("select sum(distinct v) from t", "DISTINCT", json!([[25]]));
}

#[test]
fn groups_cannot_be_sorted_by_an_aggregate_that_is_not_selected() {
    fails("select k from t group by k order by sum(v)", "\"v\"", json!([[2], [1]]));
}

#[test]
fn having_needs_group_by() {
    fails("select count(*) from t having count(*) > 1", "HAVING", json!([[3]]));
}

#[test]
fn two_keys_cannot_come_from_one_column() {
    let sql = "select count(*) from t group by v % 2, v % 3";
    fails(sql, "duplicate", json!([[2], [1]]));
}

#[test]
fn a_column_beside_an_aggregate_is_accepted() {
    let wrong = json!([[1, 3], [1, 3], [2, 3]]);
    must_be_refused("select k, count(*) as n from t", wrong, "`k` must be in GROUP BY");
}

#[test]
fn groups_come_in_no_fixed_order() {
    let keys: Vec<i64> = (0..200).map(|n| n * 7919 % 1009).collect();
    let in_order: Value = keys.iter().map(|key| json!([key, 1])).collect();
    let (table, sql) = (df!("k" => keys).unwrap(), "select k, count(*) as n from t group by k");
    assert_ne!(rows(uncorrected(table.clone(), sql).unwrap()), in_order, "polars");
    assert_eq!(corrected(table, sql), in_order);
}

#[test]
fn results_are_named_after_their_column_and_clash() {
    fails("select min(v), max(v) from t", "duplicate", json!([[10, 15]]));
}

#[test]
fn a_union_is_sorted_by_names_that_its_second_half_lacks() {
    let sql = "select k as x from t where k = 2 union all select max(v) from t order by x desc";
    fails(sql, "\"x\"", json!([[15], [2]]));
}

#[test]
fn a_left_join_on_an_inequality_loses_rows() {
    let sql = "select count(*) from t a left join t b on a.k = b.k and a.v < b.v";
    must_be_refused(sql, json!([[0]]), "cannot join on `a.v < b.v`");
}

#[test]
fn written_numbers_have_32_bits() {
    let sql = "select 4 * 1024 * 1024 * 1024 as n from t where k = 2";
    miscomputes(sql, json!([[0]]), json!([[1u64 << 32]]));
}

#[test]
fn null_equals_null_in_where() {
    miscomputes("select count(*) from t where null = null", json!([[3]]), json!([[0]]));
}

// The rest are choices of polars, and differ from what the manual promises.

#[test]
fn whole_numbers_divide_to_fractions() {
    let sql = "select v / 2 as a, -v / 2 as b, v / 2.0 as c from t where k = 2";
    miscomputes(sql, json!([[7.5, -7.5, 7.5]]), json!([[7, -8, 7.5]]));
}

#[test]
fn halves_round_to_even() {
    let sql = "select round(v / 6.0) as a, round(v / -60.0, 1) as b from t where k = 2";
    miscomputes(sql, json!([[2.0, -0.2]]), json!([[3.0, -0.3]]));
}

#[test]
fn a_column_of_both_joined_tables_is_refused() {
    fails("select k from t a join t b on a.k = b.k where v = 15", "ambiguous", json!([[2]]));
}
