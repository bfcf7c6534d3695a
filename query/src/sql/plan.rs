//! Hands a query to polars one SELECT at a time, with aggregation taken out.

use std::collections::HashSet;
use std::path::{self, Path};

use anyhow::{Result, bail};
use polars::io::HiveOptions;
use polars::prelude::{DataType, Field, LazyFrame, PlRefPath, ScanArgsParquet, Schema};
use sqlparser::ast::{
    Expr, FunctionArg, FunctionArgExpr, Ident, OrderByKind, Query, Select, SetExpr, TableAlias,
    TableFactor, Value, ValueWithSpan,
};

use super::aggregate;
use super::engine::Engine;
use super::syntax::{check_join, expressions, unsupported, walk, with_name};

#[derive(Default)]
pub struct Planner {
    pub engine: Engine,
    temporaries: usize,
    /// Whether a row of the result can come from anything but one row of one table.
    pub combines_rows: bool,
    pub tables_read: HashSet<String>,
    pub reads_file: bool,
}

impl Planner {
    pub fn register(&mut self, name: &str, table: LazyFrame) {
        self.engine.register(name, table);
    }

    /// Returns the name under which SQL can read `table`.
    fn temporary(&mut self, table: LazyFrame) -> String {
        self.temporaries += 1;
        let name = format!("__table_{}", self.temporaries);
        self.register(&name, table);
        name
    }

    pub fn query(&mut self, mut query: Query) -> Result<LazyFrame> {
        for table in query.with.take().into_iter().flat_map(|with| with.cte_tables) {
            if !table.alias.columns.is_empty() {
                return unsupported("a list of columns after WITH");
            }
            let rows = self.query(*table.query)?;
            self.register(&table.alias.name.value, rows);
        }
        self.combines_rows |=
            query.order_by.is_some() || query.limit_clause.is_some() || query.fetch.is_some();
        let order = match query.order_by.as_mut().map(|order| &mut order.kind) {
            Some(OrderByKind::Expressions(keys)) => {
                keys.iter_mut().map(|it| &mut it.expr).collect()
            }
            _ => Vec::new(),
        };
        self.simplify(&mut query.body, order)?;
        if matches!(*query.body, SetExpr::Select(_)) {
            return self.engine.execute(query);
        }
        // polars would sort each side of a UNION too, where the names of the columns may differ.
        let (body, whole) = (query.body.to_string(), query.to_string());
        let rows = self.engine.execute(&body)?;
        let rows = self.temporary(rows);
        self.engine.execute(whole.replacen(&body, &format!("SELECT * FROM {rows}"), 1))
    }

    fn simplify(&mut self, body: &mut SetExpr, order: Vec<&mut Expr>) -> Result<()> {
        match body {
            SetExpr::Select(select) => self.simplify_select(select, order),
            SetExpr::SetOperation { left, right, .. } => {
                self.combines_rows = true;
                self.simplify(left, Vec::new())?;
                self.simplify(right, Vec::new())
            }
            other => unsupported(format!("`{other}`")),
        }
    }

    fn simplify_select(&mut self, select: &mut Select, mut order: Vec<&mut Expr>) -> Result<()> {
        if select.qualify.is_some() {
            return unsupported("QUALIFY");
        }
        if select.from.len() > 1 {
            bail!("it needs one table after FROM; use JOIN for more");
        }
        self.combines_rows |= select.distinct.is_some() || select.from.is_empty();
        for from in &mut select.from {
            self.combines_rows |= !from.joins.is_empty();
            self.replace_subquery(&mut from.relation)?;
            for join in &mut from.joins {
                check_join(&join.join_operator)?;
                self.replace_subquery(&mut join.relation)?;
            }
        }
        select.projection = select.projection.drain(..).map(with_name).collect();
        if let Some(condition) = &mut select.selection {
            aggregate::refuse_in(condition)?;
        }
        let mut aggregates = aggregate::has_groups(select);
        for expr in expressions(select).chain(order.iter_mut().map(|expr| &mut **expr)) {
            walk(expr, &mut |part| {
                aggregates |= aggregate::is_call(part);
                Ok(true)
            })?;
        }
        self.combines_rows |= aggregates;
        if aggregates { aggregate::take_out(self, select, order) } else { Ok(()) }
    }

    fn replace_subquery(&mut self, relation: &mut TableFactor) -> Result<()> {
        match relation {
            TableFactor::Table { name, args: None, .. } => self
                .tables_read
                .extend(name.0.iter().filter_map(|part| Some(part.as_ident()?.value.clone()))),
            TableFactor::Table { name, args: Some(call), alias, .. }
                if name.to_string() == "read_parquet" =>
            {
                self.reads_file = true;
                let (rows, alias) = (read_parquet(&call.args)?, alias.take());
                *relation = self.relation(rows, alias);
            }
            TableFactor::Derived { subquery, alias, .. } => {
                let rows = self.query((**subquery).clone())?;
                let alias = alias.take();
                *relation = self.relation(rows, alias);
            }
            other => return unsupported(format!("`{other}`")),
        }
        Ok(())
    }

    pub fn relation(&mut self, rows: LazyFrame, alias: Option<TableAlias>) -> TableFactor {
        TableFactor::Table {
            name: vec![Ident::new(self.temporary(rows))].into(),
            alias,
            args: None,
            with_hints: Vec::new(),
            version: None,
            with_ordinality: false,
            partitions: Vec::new(),
            json_path: None,
            sample: None,
            index_hints: Vec::new(),
        }
    }
}

/// A file, or a table of `--export`, whose runs' names are text even if they look like dates.
fn read_parquet(arguments: &[FunctionArg]) -> Result<LazyFrame> {
    let [
        FunctionArg::Unnamed(FunctionArgExpr::Expr(Expr::Value(ValueWithSpan {
            value: Value::SingleQuotedString(path),
            ..
        }))),
    ] = arguments
    else {
        bail!("read_parquet takes one path, in single quotes");
    };
    let Ok(file) = Path::new(path).metadata() else {
        bail!("there is no file or directory {path}; check its name")
    };
    let hive_options = HiveOptions {
        enabled: Some(file.is_dir()),
        schema: file
            .is_dir()
            .then(|| Schema::from_iter([Field::new("run".into(), DataType::String)]).into()),
        try_parse_dates: false,
        ..HiveOptions::default()
    };
    let options = ScanArgsParquet { hive_options, glob: false, ..Default::default() };
    Ok(LazyFrame::scan_parquet(local_path(Path::new(path))?, options)?)
}

/// An absolute path, which polars cannot take for a URL.
pub fn local_path(path: &Path) -> Result<PlRefPath> {
    Ok(PlRefPath::try_from_pathbuf(path::absolute(path)?)?)
}
