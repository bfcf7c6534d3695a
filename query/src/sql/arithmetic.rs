//! Whole-number division, rounding away from zero, and written numbers of 64 bits.

use polars::prelude::{
    BaseColumnUdf, ChunkApply, Column, DataType, Field, IntoColumn, PolarsError, PolarsResult,
    Schema, UserDefinedFunction,
};
use polars::sql::{FunctionOptions, FunctionRegistry};
use sqlparser::ast::{
    self, BinaryOperator, CastKind, Expr, Function, FunctionArg, FunctionArgExpr,
    FunctionArgumentList, FunctionArguments, Ident,
};

use super::syntax::{arguments, is_named, whole_number};

const DIVIDE: &str = "__divide";
/// The number of decimals follows.
const ROUND: &str = "__round_";

pub fn correct(expr: &mut Expr) {
    use BinaryOperator::{Divide, Minus, Multiply, Plus};
    match expr {
        Expr::BinaryOp { left, op: Plus | Minus | Multiply, right } => {
            widen(left);
            widen(right);
        }
        // polars would give 7 / 2 as 3.5.
        Expr::BinaryOp { left, op: Divide, right } => *expr = call(DIVIDE, &[left, right]),
        // polars would round 2.5 to 2. It refuses the calls that are left as they are.
        Expr::Function(function) if is_named(function, "round") => {
            let (value, decimals) = match &arguments(function).unwrap_or_default()[..] {
                [value] => ((*value).clone(), Some(0)),
                [value, decimals] => ((*value).clone(), whole_number::<u32>(decimals)),
                _ => return,
            };
            if let Some(decimals) = decimals {
                *expr = call(&format!("{ROUND}{decimals}"), &[&value]);
            }
        }
        _ => {}
    }
}

/// polars computes with written numbers in 32 bits, in which `4 * 1024 * 1024 * 1024` is 0.
fn widen(operand: &mut Expr) {
    if whole_number::<i64>(operand).is_some() {
        *operand = Expr::Cast {
            kind: CastKind::Cast,
            expr: operand.clone().into(),
            data_type: ast::DataType::BigInt(None),
            array: false,
            format: None,
        };
    }
}

fn call(name: &str, arguments: &[&Expr]) -> Expr {
    let argument = |&expr: &&Expr| FunctionArg::Unnamed(FunctionArgExpr::Expr(expr.clone()));
    Expr::Function(Function {
        name: vec![Ident::new(name)].into(),
        args: FunctionArguments::List(FunctionArgumentList {
            args: arguments.iter().map(argument).collect(),
            duplicate_treatment: None,
            clauses: Vec::new(),
        }),
        parameters: FunctionArguments::None,
        uses_odbc_syntax: false,
        filter: None,
        null_treatment: None,
        over: None,
        within_group: Vec::new(),
    })
}

/// The functions that [`correct`] writes calls to.
pub struct Functions;

impl FunctionRegistry for Functions {
    fn register(&mut self, name: &str, _: UserDefinedFunction) -> PolarsResult<()> {
        Err(invalid(format!("cannot add the function {name}")))
    }

    fn get_udf(&self, name: &str) -> PolarsResult<Option<UserDefinedFunction>> {
        Ok(match name.strip_prefix(ROUND).and_then(|decimals| decimals.parse().ok()) {
            Some(decimals) => Some(row_by_row("ROUND", move |[value]| round(value, decimals))),
            None => (name == DIVIDE).then(|| row_by_row("`/`", |[left, right]| left / right)),
        })
    }

    fn contains(&self, name: &str) -> bool {
        matches!(self.get_udf(name), Ok(Some(_)))
    }
}

fn invalid(message: String) -> PolarsError {
    PolarsError::InvalidOperation(message.into())
}

fn round(column: &Column, decimals: u32) -> PolarsResult<Column> {
    if column.dtype().is_integer() || column.dtype().is_null() {
        return Ok(column.clone());
    }
    let scale = 10f64.powf(decimals.into());
    let rounded = |value: f64| match value * scale {
        scaled if scaled.is_finite() => scaled.round() / scale,
        _ => value,
    };
    column.cast(&DataType::Float64)?.f64()?.apply_values(rounded).into_column().cast(column.dtype())
}

/// A function of `N` numbers. The type of its result is what it gives for no rows.
fn row_by_row<const N: usize>(
    name: &'static str,
    compute: impl Fn(&[Column; N]) -> PolarsResult<Column> + Copy + Send + Sync + 'static,
) -> UserDefinedFunction {
    let run = move |columns: &mut [Column]| match <&[Column; N]>::try_from(&*columns) {
        Ok(columns) if !columns.iter().any(|it| it.dtype().is_string()) => compute(columns),
        _ => Err(invalid(format!("{name} needs numbers"))),
    };
    let result = move |_: &Schema, fields: &[Field]| {
        let empty = |field: &Field| {
            Ok(Column::new_empty(
                field.name.clone(),
                &field.dtype.clone().materialize_unknown(true)?,
            ))
        };
        let mut columns = fields.iter().map(empty).collect::<PolarsResult<Vec<_>>>()?;
        Ok(run(&mut columns)?.field().into_owned())
    };
    let function = UserDefinedFunction::new(name.into(), BaseColumnUdf::new(run, result));
    UserDefinedFunction { options: FunctionOptions::elementwise(), ..function }
}
