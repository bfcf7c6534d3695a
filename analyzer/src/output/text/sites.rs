//! Ranked sites.

use crate::measures::sites::Site;
use crate::symbols::{bare_name, file_name};

/// Longer names lose their template arguments.
const MAX_NAME_WIDTH: usize = 48;

/// `remember_key (survivors.c:10)`, with the library where there is no file.
pub fn label(site: &Site) -> String {
    let function = short_name(&site.function);
    match (site.file.as_deref().map(file_name), site.line, site.module.as_deref().map(file_name)) {
        (Some(file), Some(line), _) => format!("{function} ({file}:{line})"),
        (Some(file), None, _) => format!("{function} ({file})"),
        (None, _, Some(module)) if !function.starts_with(&format!("{module}+")) => {
            format!("{function} ({module})")
        }
        _ => function,
    }
}

pub fn short_name(function: &str) -> String {
    if function.len() > MAX_NAME_WIDTH { bare_name(function) } else { function.into() }
}
