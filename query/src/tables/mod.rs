//! The tables. One list of columns gives each its schema, its values and its description.

mod columns;
mod writer;

use tracemalloc::input::Features;

pub use columns::{BlockRow, EventRow, RunRow, SiteRow, TimelineRow};
pub use writer::{Table, Wanted};

pub trait Row: Sized + 'static {
    const TABLE: &str;
    const ABOUT: &str;
    const COLUMNS: &[Column<Self>];
}

pub struct Column<R> {
    name: &'static str,
    about: &'static str,
    value: Value<R>,
    /// Whether a trace can tell it. If not, it is null.
    is_known: fn(&Features) -> bool,
}

/// Numbers are stored as signed, because Spark has no other kind and SQL subtracts them.
enum Value<R> {
    Number(fn(&R) -> Option<u64>),
    Text(fn(&R) -> Option<&str>),
    Flag(fn(&R) -> bool),
}

impl<R> Column<R> {
    const fn new(name: &'static str, about: &'static str, value: Value<R>) -> Self {
        Column { name, about, value, is_known: |_| true }
    }

    const fn only_if(self, is_known: fn(&Features) -> bool) -> Self {
        Column { is_known, ..self }
    }
}

/// A table apart from its type of row.
#[derive(serde::Serialize)]
pub struct Description {
    pub name: &'static str,
    pub about: &'static str,
    pub columns: Vec<ColumnDescription>,
    #[serde(skip)]
    pub empty: polars::frame::DataFrame,
}

#[derive(serde::Serialize)]
pub struct ColumnDescription {
    pub name: &'static str,
    pub about: &'static str,
}

pub fn describe_all() -> [Description; 5] {
    fn describe<R: Row>() -> Description {
        let run = ColumnDescription { name: "run", about: "the trace's path, or its --run name" };
        let columns =
            R::COLUMNS.iter().map(|it| ColumnDescription { name: it.name, about: it.about });
        Description {
            name: R::TABLE,
            about: R::ABOUT,
            columns: std::iter::once(run).chain(columns).collect(),
            empty: writer::empty::<R>(),
        }
    }
    [
        describe::<BlockRow>(),
        describe::<EventRow>(),
        describe::<SiteRow>(),
        describe::<TimelineRow>(),
        describe::<RunRow>(),
    ]
}
