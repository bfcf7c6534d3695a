//! Symbols as people write them.

use std::fmt::{self, Write};

use cpp_demangle::{DemangleOptions, Symbol};

/// A few hundred bytes of back references can stand for gigabytes. Longer names stay mangled.
const MAX_NAME_LEN: usize = 1 << 16;

/// Leaves out all that can differ between two builds of one function: hashes and clone suffixes.
pub(super) fn demangle(symbol: &str) -> String {
    let symbol = without_suffixes(symbol);
    let mangled = rust_read_as_cpp(symbol);
    let symbol = mangled.as_deref().unwrap_or(symbol);
    let mut name = Bounded(String::new());
    let options = DemangleOptions::new().no_params().no_return_type();
    let written = match rustc_demangle::try_demangle(symbol) {
        Ok(rust) => write!(name, "{rust:#}").is_ok(),
        // Without the prefix, a C function named `f` would read as the type `float`.
        // The tail is a signature too intricate for the demangler, which would be dropped anyway.
        Err(_) if symbol.starts_with("_Z") => Symbol::with_tail(symbol.as_bytes())
            .is_ok_and(|(cpp, _)| cpp.structured_demangle(&mut name, &options).is_ok()),
        Err(_) => false,
    };
    if written { name.0.replace("(anonymous namespace)::", "") } else { symbol.into() }
}

/// heaptrack reads Rust's symbols as C++, which leaves their escapes and hashes. This undoes that.
fn rust_read_as_cpp(name: &str) -> Option<String> {
    let hash = name.rsplit_once("::h")?.1;
    let is_hash = hash.len() == 16 && hash.bytes().all(|byte| byte.is_ascii_hexdigit());
    let parts = name.split("::").map(|part| format!("{}{part}", part.len()));
    let mangled = is_hash.then(|| format!("_ZN{}E", parts.collect::<String>()))?;
    rustc_demangle::try_demangle(&mangled).is_ok().then_some(mangled)
}

fn without_suffixes(symbol: &str) -> &str {
    const SUFFIXES: [&str; 9] = [
        ".cold",
        ".constprop.",
        ".isra.",
        ".part.",
        ".lto_priv.",
        ".llvm.",
        ".localalias",
        "@@",
        "@GLIBC",
    ];
    let starts = SUFFIXES.iter().filter_map(|suffix| symbol.find(suffix));
    &symbol[..starts.filter(|&start| start > 0).min().unwrap_or(symbol.len())]
}

struct Bounded(String);

impl Write for Bounded {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.0.push_str(text);
        if self.0.len() > MAX_NAME_LEN { Err(fmt::Error) } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_the_same_in_every_build() {
        for (symbol, name) in [
            ("f", "f"),
            ("parse.constprop.0.cold", "parse"),
            ("fopen@@GLIBC_2.2.5", "fopen"),
            ("_Znwm", "operator new"),
            ("_ZN12_GLOBAL__N_15Cache6insertEi.isra.0", "Cache::insert"),
            ("_Z4makeIiEPT_m", "make<int>"),
            ("_ZN3app4load17h0123456789abcdefE.llvm.42", "app::load"),
            ("_RNvCs1234_3app4load", "app::load"),
            (
                "_ZSt11make_sharedIlJRlEESt10shared_ptrINSt9enable_ifIXntsrSt8is_arrayIT_E5valueES4_E4typeEEDpOT0_",
                "std::make_shared<long, long&>",
            ),
            ("app::load::h0123456789abcdef", "app::load"),
            (
                "_$LT$alloc..vec..Vec$LT$T$GT$$u20$as$u20$a..B$GT$::from_iter::h0123456789abcdef",
                "<alloc::vec::Vec<T> as a::B>::from_iter",
            ),
            ("_Z?", "_Z?"),
        ] {
            assert_eq!(demangle(symbol), name);
        }
    }
}
