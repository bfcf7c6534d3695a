//! polars' SQL, with its arithmetic and its names of columns made to mean what the manual says.
//!
//! `tests/engine_faults.rs` shows what polars does without each correction.

use std::ops::ControlFlow;
use std::sync::Arc;

use anyhow::Result;
use polars::prelude::{LazyFrame, SchemaRef};
use polars::sql::SQLContext;
use sqlparser::ast::{Expr, Ident, Select, SetExpr, TableFactor, VisitMut, visit_expressions_mut};
use sqlparser::dialect::GenericDialect;
use sqlparser::parser::Parser;

use super::arithmetic;

pub struct Engine(SQLContext);

impl Default for Engine {
    fn default() -> Engine {
        Engine(SQLContext::new().with_function_registry(Arc::new(arithmetic::Functions)))
    }
}

/// Changes every expression in `node`, the innermost first.
fn change(node: &mut impl VisitMut, mut change: impl FnMut(&mut Expr)) {
    _ = visit_expressions_mut(node, |expr| {
        change(expr);
        ControlFlow::<()>::Continue(())
    });
}

impl Engine {
    pub fn register(&mut self, name: &str, table: LazyFrame) {
        self.0.register(name, table);
    }

    /// Plans a query that reads only registered tables.
    pub fn execute(&mut self, sql: impl ToString) -> Result<LazyFrame> {
        let mut query =
            Parser::new(&GenericDialect).try_with_sql(&sql.to_string())?.parse_query()?;
        change(&mut *query, arithmetic::correct);
        let mut pending = vec![&mut *query.body];
        while let Some(body) = pending.pop() {
            match body {
                SetExpr::Select(select) => {
                    // Without brackets, polars would compare `NULL = NULL` or `1 = 1.0` as text.
                    select.selection = select.selection.take().map(|it| Expr::Nested(it.into()));
                    self.qualify_shared_columns(select)?
                }
                SetExpr::SetOperation { left, right, .. } => {
                    pending.extend([&mut **left, &mut **right])
                }
                _ => {}
            }
        }
        Ok(self.0.execute(&query.to_string())?)
    }

    /// A column that several joined tables have is the first one's. polars would refuse it.
    fn qualify_shared_columns(&mut self, select: &mut Select) -> Result<()> {
        let Some(from) = select.from.first().filter(|from| !from.joins.is_empty()) else {
            return Ok(());
        };
        let mut tables: Vec<(Ident, SchemaRef)> = Vec::new();
        for relation in [&from.relation].into_iter().chain(from.joins.iter().map(|it| &it.relation))
        {
            if let TableFactor::Table { name, alias, .. } = relation
                && let Some(table) = name.0[0].as_ident()
            {
                let columns =
                    self.0.execute(&format!("SELECT * FROM {table}"))?.collect_schema()?;
                tables.push((alias.as_ref().map_or(table, |alias| &alias.name).clone(), columns));
            }
        }
        let qualify = |expr: &mut Expr| {
            let Expr::Identifier(column) = expr else { return };
            let mut owners = tables.iter().filter(|(_, columns)| columns.contains(&column.value));
            if let (Some((first, _)), Some(_)) = (owners.next(), owners.next()) {
                *expr = Expr::CompoundIdentifier(vec![first.clone(), column.clone()]);
            }
        };
        change(&mut select.projection, qualify);
        change(&mut select.selection, qualify);
        Ok(())
    }
}
