//! A trace in the formats that other tools read, one file a format.

pub mod csv;
pub mod folded;
pub mod massif;
pub mod perfetto;
pub mod pprof;
pub(crate) mod prometheus;
pub mod rep;
