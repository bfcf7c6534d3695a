//! Computes a SELECT's groups, and rewrites it to read them as a plain table.
//!
//! `SELECT a / 2, SUM(b) FROM t GROUP BY 1 HAVING COUNT(*) > 3` becomes
//! `SELECT __key_0, __result_0 FROM groups WHERE __result_1 > 3`.
//!
//! polars' own SQL counts in 32 bits, gives groups in an order that changes from run to run, and
//! gets several kinds of grouping wrong: see `tests/engine_faults.rs`. Its data frames are sound.

use anyhow::{Context, Result, bail};
use polars::prelude::{self as frame, DataType, NULL, QuantileMethod, Schema, col, len, lit, when};
use sqlparser::ast::{
    DuplicateTreatment, Expr, FunctionArguments, GroupByExpr, Ident, Select, SelectItem,
    TableWithJoins,
};

use super::plan::Planner;
use super::syntax::{arguments, column_name, is_named, unsupported, walk, whole_number};

/// Every name under which polars knows a function of several rows, supported here or not.
const FUNCTIONS: &str = "count sum avg min max median stddev quantile_cont \
    array_agg first last quantile_disc stdev stdev_samp stddev_samp var variance var_samp \
    corr covar covar_pop covar_samp group_concat listagg string_agg total \
    dense_rank first_value lag last_value lead rank row_number";

pub fn is_call(expr: &Expr) -> bool {
    let Expr::Function(function) = expr else { return false };
    FUNCTIONS.split(' ').any(|name| is_named(function, name))
}

pub fn has_groups(select: &Select) -> bool {
    select.having.is_some() || select.group_by != GroupByExpr::Expressions(Vec::new(), Vec::new())
}

pub fn refuse_in(expr: &mut Expr) -> Result<()> {
    walk(expr, &mut |part| match is_call(part) {
        true => bail!("`{part}` can only stand in SELECT, HAVING or ORDER BY, and not nested"),
        false => Ok(true),
    })
}

/// The expressions of one SELECT that its groups stand for.
struct Groups {
    /// The result's columns, by name.
    named: Vec<(String, Expr)>,
    keys: Vec<Expr>,
    calls: Vec<Expr>,
}

pub fn take_out(planner: &mut Planner, select: &mut Select, order: Vec<&mut Expr>) -> Result<()> {
    let [from] = &select.from[..] else {
        bail!("it needs one table after FROM; use JOIN for more")
    };
    let filter = select.selection.take().map_or(String::new(), |it| format!("WHERE {it}"));
    let source = format!("FROM {from} {filter}");
    let columns = planner.engine.execute(format!("SELECT * {source}"))?.collect_schema()?;
    let mut groups = Groups::new(select, &columns)?;

    for item in &mut select.projection {
        if let SelectItem::ExprWithAlias { expr, .. } = item {
            groups.rewrite(expr)?;
        }
    }
    select.selection = select.having.take();
    if let Some(condition) = &mut select.selection {
        groups.expand_names(condition, &columns)?;
        groups.rewrite(condition)?;
    }
    for expr in order {
        // Here alone, a column of the result goes before a table's column of the same name.
        match groups.named(expr) {
            Some(named) => *expr = named.clone(),
            None => groups.expand_names(expr, &columns)?,
        }
        groups.rewrite(expr)?;
    }
    let rows = groups.compute(planner, &source)?;
    select.from =
        vec![TableWithJoins { relation: planner.relation(rows, None), joins: Vec::new() }];
    select.group_by = GroupByExpr::Expressions(Vec::new(), Vec::new());
    Ok(())
}

/// Whether two expressions are equal, but for a table's name that one of them leaves out.
fn same(a: &Expr, b: &Expr) -> bool {
    let bare = matches!((a, b), (Expr::Identifier(_), _) | (_, Expr::Identifier(_)));
    let [a_name, b_name] = [a, b].map(|expr| column_name(expr).map(|name| &name.value));
    a == b || bare && a_name == b_name
}

impl Groups {
    fn new(select: &Select, columns: &Schema) -> Result<Groups> {
        let named = select.projection.iter().map(|item| match item {
            SelectItem::ExprWithAlias { expr, alias } => Ok((alias.value.clone(), expr.clone())),
            _ => bail!("`{item}` cannot be selected from groups; name the columns"),
        });
        let mut groups =
            Groups { named: named.collect::<Result<_>>()?, keys: vec![], calls: vec![] };
        let keys = match &select.group_by {
            GroupByExpr::Expressions(keys, modifiers) if modifiers.is_empty() => keys.clone(),
            other => return unsupported(other),
        };
        for mut key in keys {
            match groups.named(&key) {
                Some(numbered) if matches!(key, Expr::Value(_)) => key = numbered.clone(),
                _ => groups.expand_names(&mut key, columns)?,
            }
            refuse_in(&mut key)?;
            groups.keys.push(key);
        }
        Ok(groups)
    }

    /// The column of the result that `reference` gives the name or the number of.
    fn named(&self, reference: &Expr) -> Option<&Expr> {
        let found = match reference {
            Expr::Identifier(name) => self.named.iter().find(|named| named.0 == name.value),
            _ => self.named.get(whole_number::<usize>(reference)?.checked_sub(1)?),
        };
        found.map(|named| &named.1)
    }

    /// Writes out the names of the result's columns, where no table has such a column.
    fn expand_names(&self, expr: &mut Expr, columns: &Schema) -> Result<()> {
        walk(expr, &mut |part| {
            let is_free = matches!(part, Expr::Identifier(name) if !columns.contains(&name.value));
            let Some(named) = self.named(part).filter(|_| is_free) else { return Ok(true) };
            *part = Expr::Nested(named.clone().into());
            Ok(false)
        })
    }

    fn rewrite(&mut self, expr: &mut Expr) -> Result<()> {
        let unwrapped = |key: &Expr| match key {
            Expr::Nested(inner) => (**inner).clone(),
            _ => key.clone(),
        };
        let keys: Vec<Expr> = self.keys.iter().map(unwrapped).collect();
        walk(expr, &mut |part| {
            let name = if let Some(key) = keys.iter().position(|key| same(key, part)) {
                format!("__key_{key}")
            } else if is_call(part) {
                self.calls.push(part.clone());
                format!("__result_{}", self.calls.len() - 1)
            } else if column_name(part).is_some() {
                bail!("`{part}` must be in GROUP BY, or inside an aggregate such as MAX");
            } else {
                return Ok(true);
            };
            *part = Expr::Identifier(Ident::new(name));
            Ok(false)
        })
    }

    fn compute(mut self, planner: &mut Planner, source: &str) -> Result<frame::LazyFrame> {
        let mut inputs = vec!["*".to_string()];
        inputs.extend(self.keys.iter().enumerate().map(|(n, key)| format!("{key} AS __key_{n}")));
        for (n, call) in self.calls.iter_mut().enumerate() {
            if let Expr::Function(function) = call
                && let Some(input) = arguments(function)?.into_iter().next()
            {
                refuse_in(input)?;
                inputs.push(format!("{input} AS __input_{n}"));
            }
        }
        let mut rows = planner.engine.execute(format!("SELECT {} {source}", inputs.join(", ")))?;
        let types = rows.collect_schema()?;
        let results = self.calls.iter_mut().enumerate().map(|(n, call)| {
            let input = format!("__input_{n}");
            Ok(aggregate(call, &input, types.get(&input))?.alias(format!("__result_{n}")))
        });
        let results: Vec<_> = results.collect::<Result<_>>()?;
        let keys: Vec<_> = (0..self.keys.len()).map(|n| col(format!("__key_{n}"))).collect();
        Ok(if keys.is_empty() {
            rows.select(results)
        } else {
            rows.group_by_stable(keys).agg(results)
        })
    }
}

/// `kind` is the type of the column `input`, which holds the call's argument if it has one.
fn aggregate(call: &mut Expr, input: &str, kind: Option<&DataType>) -> Result<frame::Expr> {
    let text = format!("`{call}`");
    let Expr::Function(function) = call else { return unsupported(text) };
    let distinct = matches!(&function.args, FunctionArguments::List(list)
        if list.duplicate_treatment == Some(DuplicateTreatment::Distinct));
    let values = if distinct { col(input).drop_nulls().unique() } else { col(input) };
    let numbers = || match kind {
        Some(kind) if kind.is_float() => Ok(values.clone()),
        Some(DataType::String) => bail!("{text} needs numbers, not text"),
        _ => Ok(values.clone().cast(DataType::Int64)),
    };
    Ok(match (function.name.to_string().as_str(), &arguments(function)?[..]) {
        // Counts are unsigned in polars, and would wrap when subtracted.
        ("count", []) if !distinct => len().cast(DataType::Int64),
        ("count", [_]) => values.count().cast(DataType::Int64),
        // A sum of nothing is unknown, not 0.
        ("sum", [_]) => {
            when(col(input).count().gt(lit(0))).then(numbers()?.sum()).otherwise(lit(NULL))
        }
        ("min", [_]) => values.min(),
        ("max", [_]) => values.max(),
        ("avg", [_]) => numbers()?.mean(),
        ("median", [_]) => numbers()?.median(),
        ("stddev", [_]) => numbers()?.std(1),
        ("quantile_cont", [_, share]) => {
            let share = share.to_string().parse().ok().filter(|share| (0.0..=1.0).contains(share));
            let share: f64 = share.with_context(|| format!("{text} needs a share from 0 to 1"))?;
            numbers()?.quantile(lit(share), QuantileMethod::Linear)
        }
        _ => return unsupported(text),
    })
}
