//! A process's address space, live or in a core file. Nothing in it is trusted.

mod core_file;
mod library;
mod live;
mod mapping;
mod reader;

pub(crate) use core_file::Core;
pub(crate) use library::Library;
pub(crate) use live::Live;
pub(crate) use mapping::{Mapping, mapping_at};
pub(crate) use reader::Reader;

/// The smallest page of any machine.
pub(crate) const PAGE: u64 = 4096;
/// The kernel gives no higher address unless it is asked to. Sums of lower ones cannot overflow.
pub(crate) const ADDRESS_LIMIT: u64 = 1 << 56;

pub(crate) trait Image {
    /// In ascending order, without overlaps, and below [`ADDRESS_LIMIT`].
    fn mappings(&self) -> &[Mapping];

    /// Fills the start of `buffer`, and says how far. It ends at a page that is not there to read.
    fn read(&self, address: u64, buffer: &mut [u8]) -> usize;
}

/// What is known of the process apart from its memory.
#[derive(Debug, Clone, Default)]
pub(crate) struct Identity {
    pub pid: u64,
    pub executable: String,
    pub command: Vec<String>,
    /// The variables that tune allocators and runtimes, as `NAME=value`.
    pub tuning: Vec<String>,
}

/// The strings of a list in which each ends with a NUL.
fn strings(bytes: &[u8]) -> impl Iterator<Item = String> {
    let strings = bytes.split(|&byte| byte == 0).filter(|string| !string.is_empty());
    strings.map(|string| String::from_utf8_lossy(string).into_owned())
}
