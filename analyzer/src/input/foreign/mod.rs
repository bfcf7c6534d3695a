//! Other tools' formats.

pub mod text;

pub fn open(_file: std::fs::File, _path: &std::path::Path) -> anyhow::Result<super::Trace> {
    anyhow::bail!("it is not a trace")
}
