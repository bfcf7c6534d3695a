//! Where a file of the traced machine may lie in a copy of that machine's files.

use std::path::{Component, Path, PathBuf};

/// The most symbolic links in one path, as in the kernel.
const MAX_LINKS: usize = 40;
const USUAL_DIRECTORIES: &[&str] = &["lib", "lib64", "usr/lib", "usr/lib64", "bin", "usr/bin"];

/// `path` as the traced machine would resolve it: a link to `/lib/x` stays within `root`.
pub(super) fn resolve(root: &Path, path: &Path) -> PathBuf {
    let parts = |path: &Path| -> Vec<PathBuf> {
        path.components().rev().map(|part| part.as_os_str().into()).collect()
    };
    let (mut rest, mut done, mut links) = (parts(path), PathBuf::new(), 0);
    while let Some(part) = rest.pop() {
        match part.components().next() {
            Some(Component::RootDir) => done.clear(),
            Some(Component::ParentDir) => _ = done.pop(),
            Some(Component::Normal(name)) => match root.join(&done).join(name).read_link() {
                Ok(target) if links < MAX_LINKS => {
                    links += 1;
                    rest.extend(parts(&target));
                }
                _ => done.push(name),
            },
            _ => {}
        }
    }
    root.join(done)
}

/// The full path first, then ever shorter ends of it, then where a toolchain keeps such a file.
pub(super) fn places(root: &Path, path: &Path) -> Vec<PathBuf> {
    let parts: Vec<_> = path.components().filter(|it| *it != Component::RootDir).collect();
    let ends = (0..parts.len()).map(|skipped| PathBuf::from_iter(&parts[skipped..]));
    let in_usr = Path::new("usr").join(PathBuf::from_iter(&parts));
    let name = path.file_name().unwrap_or_default();
    let usual = USUAL_DIRECTORIES.iter().map(|directory| Path::new(directory).join(name));
    let all = ends.chain([in_usr]).chain(usual);
    // A link that the user made to a file on this machine is meant as it is.
    let mut places: Vec<_> = all.flat_map(|it| [resolve(root, &it), root.join(it)]).collect();
    places.dedup();
    places
}
