//! Walks expressions, and refuses the kinds that polars is not known to get right.

use std::str::FromStr;

use anyhow::{Result, bail};
use sqlparser::ast::{
    BinaryOperator, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments, GroupByExpr,
    Ident, JoinConstraint, JoinOperator, Select, SelectItem, Value,
};

/// polars plans by recursion.
const MAX_DEPTH: usize = 64;

pub fn unsupported<T>(what: impl std::fmt::Display) -> Result<T> {
    bail!("{what} is not supported; for full SQL, read the files of --export with DuckDB or Spark")
}

/// Calls `visit` on `expr`, and then on its parts for as long as it returns true.
pub fn walk(expr: &mut Expr, visit: &mut dyn FnMut(&mut Expr) -> Result<bool>) -> Result<()> {
    let mut pending = vec![(expr, 0)];
    while let Some((expr, depth)) = pending.pop() {
        if depth > MAX_DEPTH {
            bail!("an expression is more than {MAX_DEPTH} operators deep; use IN, or split it up");
        }
        if visit(expr)? {
            pending.extend(parts(expr)?.into_iter().map(|part| (part, depth + 1)));
        }
    }
    Ok(())
}

fn parts(whole: &mut Expr) -> Result<Vec<&mut Expr>> {
    Ok(match whole {
        Expr::Identifier(_) | Expr::CompoundIdentifier(_) | Expr::Value(_) => vec![],
        Expr::Nested(expr)
        | Expr::UnaryOp { expr, .. }
        | Expr::Cast { expr, .. }
        | Expr::Ceil { expr, .. }
        | Expr::Floor { expr, .. }
        | Expr::Trim { expr, .. }
        | Expr::IsNull(expr)
        | Expr::IsNotNull(expr)
        | Expr::IsTrue(expr)
        | Expr::IsFalse(expr) => vec![expr],
        Expr::BinaryOp { left, right, .. }
        | Expr::IsDistinctFrom(left, right)
        | Expr::IsNotDistinctFrom(left, right)
        | Expr::Like { expr: left, pattern: right, .. }
        | Expr::ILike { expr: left, pattern: right, .. } => vec![left, right],
        Expr::Between { expr, low, high, .. } => vec![expr, low, high],
        Expr::Substring { expr, substring_from, substring_for, .. } => {
            let bounds =
                [substring_from, substring_for].into_iter().filter_map(Option::as_deref_mut);
            std::iter::once(&mut **expr).chain(bounds).collect()
        }
        Expr::InList { expr, list, .. } => std::iter::once(&mut **expr).chain(list).collect(),
        Expr::Case { operand, conditions, else_result, .. } => {
            let ends = [operand, else_result].into_iter().filter_map(Option::as_deref_mut);
            ends.chain(conditions.iter_mut().flat_map(|it| [&mut it.condition, &mut it.result]))
                .collect()
        }
        Expr::Function(function) => arguments(function)?,
        Expr::Subquery(_) | Expr::InSubquery { .. } | Expr::Exists { .. } => {
            bail!("a subquery can only stand after FROM, JOIN or WITH; join with it instead")
        }
        other => return unsupported(format!("`{other}`")),
    })
}

/// `COUNT(*)` has none.
pub fn arguments(function: &mut Function) -> Result<Vec<&mut Expr>> {
    if function.over.is_some() || function.filter.is_some() || !function.within_group.is_empty() {
        return unsupported(format!("the window or filter in `{function}`"));
    }
    let FunctionArguments::List(list) = &mut function.args else { return Ok(Vec::new()) };
    let expressions = list.args.iter_mut().filter_map(|argument| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => Some(expr),
        _ => None,
    });
    Ok(expressions.collect())
}

pub fn is_named(function: &Function, name: &str) -> bool {
    function.name.0[0].as_ident().is_some_and(|first| first.value.eq_ignore_ascii_case(name))
}

/// The number that `expr` is, if it is written out and fits.
pub fn whole_number<T: FromStr>(expr: &Expr) -> Option<T> {
    let Expr::Value(written) = expr else { return None };
    let Value::Number(digits, _) = &written.value else { return None };
    digits.parse().ok()
}

/// The column that `expr` is, with or without its table.
pub fn column_name(expr: &Expr) -> Option<&Ident> {
    match expr {
        Expr::Identifier(name) => Some(name),
        Expr::CompoundIdentifier(path) => path.last(),
        _ => None,
    }
}

/// Names each column of a result as it was written, so that `MIN(x)` and `MAX(x)` differ.
pub fn with_name(item: SelectItem) -> SelectItem {
    let SelectItem::UnnamedExpr(expr) = item else { return item };
    let name = column_name(&expr).map_or_else(|| expr.to_string(), |name| name.value.clone());
    SelectItem::ExprWithAlias { expr, alias: Ident::with_quote('"', name) }
}

/// Those of its result, WHERE, GROUP BY and HAVING.
pub fn expressions(select: &mut Select) -> impl Iterator<Item = &mut Expr> {
    let results = select.projection.iter_mut().filter_map(|item| match item {
        SelectItem::ExprWithAlias { expr, .. } | SelectItem::UnnamedExpr(expr) => Some(expr),
        _ => None,
    });
    let keys = match &mut select.group_by {
        GroupByExpr::Expressions(keys, _) => &mut keys[..],
        GroupByExpr::All(_) => &mut [],
    };
    results.chain(&mut select.selection).chain(keys).chain(&mut select.having)
}

/// Refuses a join on anything but equal columns. With `<` in its condition, polars would drop the
/// rows of a LEFT JOIN that have no partner.
pub fn check_join(join: &JoinOperator) -> Result<()> {
    use JoinOperator::{FullOuter, Inner, Join, Left, LeftOuter, Right, RightOuter};
    let (Join(on) | Inner(on) | Left(on) | LeftOuter(on) | Right(on) | RightOuter(on)
    | FullOuter(on)) = join
    else {
        return Ok(());
    };
    let JoinConstraint::On(condition) = on else { return Ok(()) };
    let is_column = |side: &Expr| matches!(side, Expr::CompoundIdentifier(_));
    let mut pending = vec![condition];
    while let Some(part) = pending.pop() {
        match part {
            Expr::Nested(inner) => pending.push(inner),
            Expr::BinaryOp { left, op: BinaryOperator::And, right } => {
                pending.extend([&**left, right])
            }
            Expr::BinaryOp { left, op: BinaryOperator::Eq, right }
                if is_column(left) && is_column(right) => {}
            _ => {
                bail!("cannot join on `{part}`; write `a.x = b.y` after ON, and the rest in WHERE")
            }
        }
    }
    Ok(())
}
