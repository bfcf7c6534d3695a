//! What to install so that a module's code gets names.

use std::cmp::Reverse;
use std::path::{Path, PathBuf};

use super::{Frame, Symbols, debuginfod};
use crate::words::file_name;

const SYSTEM_DIRECTORIES: &[&str] = &[
    "/usr/bin",
    "/usr/sbin",
    "/usr/lib",
    "/usr/lib64",
    "/usr/libexec",
    "/bin",
    "/sbin",
    "/lib",
    "/lib64",
];

/// By the `ID` in `os-release`.
const SERVERS: &[(&str, &str)] = &[
    ("debian", "https://debuginfod.debian.net"),
    ("ubuntu", "https://debuginfod.ubuntu.com"),
    ("fedora", "https://debuginfod.fedoraproject.org"),
    ("arch", "https://debuginfod.archlinux.org"),
];

impl Symbols<'_> {
    /// A sentence for a site without a name, unless a warning has already said why it has none.
    pub(crate) fn how_to_name(&self, site: &Frame) -> Option<String> {
        let real = self.real_path(&site.module);
        let (id, module) = self.stacks.modules.iter().find(|it| it.1.path == real)?;
        if site.named || !self.binaries.borrow().get(id).is_some_and(Option::is_some) {
            return None;
        }
        let root = self.options.sysroot.as_deref().unwrap_or(Path::new("/"));
        let is_packaged = SYSTEM_DIRECTORIES.iter().any(|it| module.path.starts_with(it));
        let name = file_name(&site.module);
        let install = match debian_package(root, &module.path) {
            Some(package) => format!(
                "install the debug symbols of the package {package} (usually {package}-dbgsym)"
            ),
            None if is_packaged => "install the debug symbols of its package".into(),
            None => {
                return Some(format!(
                    "{name} is stripped. For names, build it with -g and do not strip it, or point --sysroot at its debug file."
                ));
            }
        };
        let server = server(root).filter(|_| is_packaged && !debuginfod::is_configured());
        let fetch = server.map(|url| format!(", or set DEBUGINFOD_URLS={url}")).unwrap_or_default();
        Some(format!("{name} is stripped. For names, {install}{fetch} and run this again."))
    }
}

fn server(root: &Path) -> Option<&'static str> {
    let release = std::fs::read_to_string(root.join("etc/os-release")).ok()?;
    let id = release.lines().find_map(|line| line.strip_prefix("ID="))?.trim_matches('"');
    SERVERS.iter().find(|it| it.0 == id).map(|it| it.1)
}

/// dpkg lists each package's files in `NAME.list` or `NAME:ARCHITECTURE.list`.
fn debian_package(root: &Path, file: &Path) -> Option<String> {
    // The loader's name for a library is often a link, and `/lib` is one to `/usr/lib`.
    let path = file.to_str()?;
    let path = path.strip_prefix("/usr").unwrap_or(path);
    let lines = [format!("\n{path}\n"), format!("\n/usr{path}\n")];
    let entries = root.join("var/lib/dpkg/info").read_dir().ok()?.flatten();
    let mut lists: Vec<(String, PathBuf)> = entries
        .filter_map(|entry| {
            let name = entry.file_name().into_string().ok()?;
            Some((name.strip_suffix(".list")?.split(':').next()?.into(), entry.path()))
        })
        .collect();
    // There are thousands of lists, and a package's name mostly starts as its files' names do.
    let name = file_name(path);
    let shared =
        |package: &str| name.bytes().zip(package.bytes()).take_while(|it| it.0 == it.1).count();
    lists.sort_by_cached_key(|(package, _)| Reverse(shared(package)));
    lists.into_iter().find_map(|(package, list)| {
        let list = std::fs::read(list).ok()?;
        let has = |line: &String| memchr::memmem::find(&list, line.as_bytes()).is_some();
        lines.iter().any(has).then_some(package)
    })
}
