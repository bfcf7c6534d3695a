//! Where a real allocator comes from.

use std::path::PathBuf;

use crate::allocators::Known;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Library {
    Glibc,
    Installed(PathBuf),
    /// A library that the user named by path. Its variables are unknown, so the worker inherits our
    /// whole environment.
    Own(PathBuf),
    Missing(&'static Known),
}

impl Library {
    /// Looks in `directories`, or in the usual places if there are none.
    pub fn of(known: &'static Known, directories: &[PathBuf]) -> Library {
        match known.is_library() {
            true => known.find(directories).map_or(Library::Missing(known), Library::Installed),
            false => Library::Glibc,
        }
    }
}
