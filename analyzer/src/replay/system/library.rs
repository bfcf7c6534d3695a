//! The malloc libraries that are known by name, and where they are installed.

use std::path::PathBuf;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Library {
    Glibc,
    Installed(PathBuf),
    /// Named by its path. Nothing is known of its variables, so it inherits ours.
    Own(PathBuf),
    Missing(&'static Known),
}

#[derive(Debug, PartialEq, Eq)]
pub struct Known {
    pub name: &'static str,
    files: &'static [&'static str],
    /// On Debian and Ubuntu, and on Fedora.
    pub packages: [&'static str; 2],
    /// How the names of the variables that tune it begin.
    pub prefix: &'static str,
}

pub const KNOWN: [Known; 3] = [
    Known {
        name: "jemalloc",
        files: &["libjemalloc.so.2", "libjemalloc.so"],
        packages: ["libjemalloc2", "jemalloc"],
        prefix: "MALLOC_CONF",
    },
    Known {
        name: "tcmalloc",
        files: &["libtcmalloc_minimal.so.4", "libtcmalloc.so.4"],
        packages: ["libtcmalloc-minimal4", "gperftools-libs"],
        prefix: "TCMALLOC_",
    },
    Known {
        name: "mimalloc",
        files: &["libmimalloc.so.2", "libmimalloc.so.3", "libmimalloc.so"],
        packages: ["libmimalloc2.0", "mimalloc"],
        prefix: "MIMALLOC_",
    },
];

impl Known {
    pub fn find(&'static self, directories: &[PathBuf]) -> Library {
        let multiarch = format!("/usr/lib/{}-linux-gnu", std::env::consts::ARCH);
        let usual = ["/usr/local/lib", "/usr/local/lib64", &multiarch, "/usr/lib64", "/usr/lib"];
        let own = std::env::var_os("LD_LIBRARY_PATH").unwrap_or_default();
        let own = std::env::split_paths(&own).filter(|path| path.is_absolute());
        let usual: Vec<PathBuf> = own.chain(usual.map(PathBuf::from)).collect();
        let directories = if directories.is_empty() { &usual } else { directories };
        let paths = directories.iter().flat_map(|it| self.files.iter().map(|file| it.join(file)));
        let found = paths.filter(|path| path.is_file()).find_map(|it| std::path::absolute(it).ok());
        found.map_or(Library::Missing(self), Library::Installed)
    }
}
