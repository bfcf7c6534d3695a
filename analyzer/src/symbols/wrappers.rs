//! The code that only allocates for its caller, and so is never to blame.

use super::Frame;
use super::pattern::glob;
use crate::words::{bare_name, file_name};

const RUNTIME_LIBRARIES: &[&str] = &[
    "libc.so*",
    "libc-2.*",
    "ld-linux*",
    "ld-2.*",
    "libpthread*.so*",
    "libdl.so*",
    "libgcc_s*",
    "libstdc++.so*",
    "libc++.so*",
    "libc++abi.so*",
    "libstd-*.so",
    "libtracemalloc*.so",
    "libjemalloc.so*",
    "libtcmalloc*.so*",
    "libmimalloc*.so*",
    "vgpreload_*",
];

/// The last three are `std::` in a name that could not be demangled.
const CPP_SCOPES: &[&str] =
    &["std::", "__gnu_cxx::", "__cxxabiv1::", "boost::container::", "_ZSt", "_ZNSt", "_ZNKSt"];
const RUST_SCOPES: &[&str] =
    &["std::", "core::", "alloc::", "hashbrown::", "__rustc::", "tracemalloc_pool::"];
const RUST_SOURCES: &[&str] =
    &["/rustc/*", "/rust/deps/*", "*/library/*/src/*", "*/hashbrown-*", "*/tracemalloc_pool.rs"];

/// A malloc-like name is one of these prefixes, then one of the verbs.
const PREFIXES: &[&str] = &[
    "",
    "x",
    "*_x",
    "e",
    "z",
    "ztry",
    "ck",
    "ck_",
    "safe",
    "safe_",
    "checked_",
    "libc_",
    "gi_",
    "g_",
    "g_try_",
    "av_",
    "crypto_",
    "xml",
    "perl_safesys",
    "sqlite3",
    "sqlite3_",
    "sqlite3mem",
    "sqlite3db",
    "pymem_",
    "pymem_raw",
    "pyobject_",
];
const VERBS: &[&str] =
    &["malloc", "calloc", "realloc", "reallocarray", "strdup", "strndup", "memdup", "memalign"];
const SUFFIXES: &[&str] = &["", "0", "z", "64", "_n", "0_n", "zero", "raw", "rawnn", "_usable"];
const OTHER_ALLOCATORS: &[&str] = &[
    "operator new*",
    "aligned_alloc",
    "posix_memalign",
    "valloc",
    "pvalloc",
    "xzalloc",
    "xnmalloc",
    "xnrealloc",
    "x2realloc",
    "x2nrealloc",
    "xpalloc",
    "xasprintf",
    "crypto_zalloc",
    "cxa_allocate_exception",
    "rust_alloc*",
    "rust_realloc",
    "rdl_*alloc*",
    "rg_*alloc*",
];

pub const CPP_EMERGENCY_POOL: &str = "_GLOBAL__sub_I_eh_alloc.cc";

pub fn is_runtime(module: &str) -> bool {
    RUNTIME_LIBRARIES.iter().any(|pattern| glob(pattern, file_name(module)))
}

/// Whether `function` is malloc under another name.
pub fn is_allocator(function: &str) -> bool {
    let name = function.split('(').next().unwrap_or(function);
    let name = name.trim_start_matches('_').to_ascii_lowercase();
    let mut splits = VERBS.iter().filter_map(|verb| name.rsplit_once(verb));
    splits.any(|(prefix, suffix)| {
        SUFFIXES.contains(&suffix) && PREFIXES.iter().any(|known| glob(known, prefix))
    }) || OTHER_ALLOCATORS.iter().any(|known| glob(known, &name))
}

pub fn is_wrapper(frame: &Frame) -> bool {
    let (name, file) = (bare_name(&frame.function), frame.file.as_deref().unwrap_or_default());
    // With line tables alone, an inlined function has no scope, and only its file tells.
    let is_rust_source = || file.ends_with(".rs") && RUST_SOURCES.iter().any(|it| glob(it, file));
    is_runtime(&frame.module)
        || ["_start", CPP_EMERGENCY_POOL].contains(&frame.function.as_str())
        || is_allocator(&name)
        || name.contains("::operator new")
        || file.contains("/include/c++/")
        || is_standard(&name)
        || (!name.contains("::") && is_rust_source())
}

fn is_standard(name: &str) -> bool {
    let within = |scopes: &[&str], name: &str| scopes.iter().any(|scope| name.starts_with(scope));
    let Some(qualified) = name.strip_prefix('<') else {
        // Other tools' names may start with a return type.
        let scoped = name.split(" operator").next().unwrap_or(name);
        let scoped = scoped.split("::operator").next().and_then(|it| it.rsplit(' ').next());
        return [CPP_SCOPES, RUST_SCOPES].iter().any(|it| within(it, scoped.unwrap_or(name)));
    };
    // Rust's `<Type as Trait>::method` is the user's if either the type or the trait is.
    let qualified = qualified.split('>').next().unwrap_or(qualified);
    let mut paths = qualified.split([' ', '&', '[', '*', '<']).filter(|part| part.contains("::"));
    qualified.ends_with("::GlobalAlloc") || paths.all(|path| within(RUST_SCOPES, path))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn wraps(function: &str) -> bool {
        let (function, module) = (function.into(), "/bin/app".into());
        let (file, line) = (None, None);
        is_wrapper(&Frame { id: 0, function, named: true, file, line, module, wrapper: false })
    }

    #[test]
    fn allocators_and_containers_are_wrappers() {
        for function in [
            "xmalloc",
            "ruby_xcalloc",
            "g_malloc0_n",
            "_PyMem_RawRealloc",
            "Perl_safesysmalloc",
            "operator new[](unsigned long)",
            "Node::operator new",
            "std::map<int, app::Row>::operator[]",
            "void std::vector<app::Row>::_M_realloc_insert<int>(int&&)",
            "alloc::raw_vec::RawVec<T,A>::grow_one",
            "<T as alloc::string::ToString>::to_string",
            "<<alloc::boxed::Box<str> as core::convert::From<&str>>::from as core::ops::function::FnOnce>::call_once",
            "<alloc::vec::Vec<app::Row> as core::clone::Clone>::clone",
            "<app::Counting as core::alloc::global::GlobalAlloc>::alloc",
        ] {
            assert!(wraps(function), "{function}");
        }
    }

    #[test]
    fn the_users_own_code_is_not() {
        for function in [
            "main",
            "test_malloc",
            "malloc_stats_page",
            "stdlib::load",
            "std::vector<int> app::load<int>(int)",
            "Cache<std::string>::insert",
            "<app::Row as core::clone::Clone>::clone",
            "<alloc::string::String as app::Shout>::shout",
        ] {
            assert!(!wraps(function), "{function}");
        }
    }
}
