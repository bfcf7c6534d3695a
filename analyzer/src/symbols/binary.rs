//! Names the code at an address of one program or library: from DWARF, else from its symbols.

use std::cell::OnceCell;
use std::cmp::Reverse;

use addr2line::Loader;
use object::{Object, ObjectSymbol, SymbolKind};

use super::files::{Elf, Files};
use crate::input::SourceFrame;

pub struct Binary {
    files: Files,
    dwarf: OnceCell<Option<Loader>>,
    /// By address.
    functions: OnceCell<Vec<Function>>,
}

struct Function {
    start: u64,
    size: u64,
    symbol: Box<str>,
}

impl Binary {
    pub fn new(files: Files) -> Binary {
        Binary { files, dwarf: OnceCell::new(), functions: OnceCell::new() }
    }

    /// Inlined frames first, with names as the compiler wrote them. Never empty.
    pub fn frames(&self, address: u64) -> Vec<SourceFrame> {
        let mut frames = self.dwarf_frames(address).unwrap_or_default();
        let mut outermost = frames.pop().unwrap_or_default();
        // Only the symbol table has the scopes of a C++ function with internal linkage, and the
        // public alias of one such as glibc's `__GI___strdup`.
        if !outermost.function.as_deref().is_some_and(is_mangled)
            && let Some(symbol) = self.symbol(address)
            && (outermost.function.as_ref().is_none_or(|it| it.starts_with('_'))
                || is_mangled(symbol))
        {
            outermost.function = Some(symbol.into());
        }
        frames.push(outermost);
        frames
    }

    /// `None` on any error, since half of a chain of inlined calls would mislead.
    fn dwarf_frames(&self, address: u64) -> Option<Vec<SourceFrame>> {
        let shared = self.files.shared_debug.as_ref();
        let load = || Loader::new_with_sup(&self.files.with_dwarf()?.path, shared).ok();
        let dwarf = self.dwarf.get_or_init(load).as_ref()?;
        let (mut found, mut frames) = (dwarf.find_frames(address).ok()?, Vec::new());
        while let Some(frame) = found.next().ok()? {
            let location = frame.location.as_ref();
            frames.push(SourceFrame {
                function: frame.function.and_then(|name| Some(name.raw_name().ok()?.into_owned())),
                file: location.and_then(|location| location.file).map(String::from),
                line: location.and_then(|location| location.line).filter(|&line| line > 0),
            });
        }
        Some(frames)
    }

    /// Only a symbol that covers `address` counts: the nearest may be a stripped one's neighbour.
    pub fn symbol(&self, address: u64) -> Option<&str> {
        let functions = self.functions.get_or_init(|| read_functions(&self.files));
        let nearest = functions[..functions.partition_point(|it| it.start <= address)].last()?;
        (address - nearest.start < nearest.size).then_some(&nearest.symbol)
    }
}

fn is_mangled(symbol: &str) -> bool {
    symbol.starts_with("_Z") || symbol.starts_with("_R")
}

fn read_functions(files: &Files) -> Vec<Function> {
    let mut functions = Vec::new();
    let mini = files.code.as_ref().filter(|_| files.debug.is_none()).and_then(Elf::mini_debug_info);
    let mini = mini.as_deref().and_then(|bytes| object::File::parse(bytes).ok());
    for file in files.code.iter().chain(&files.debug).filter_map(Elf::parse).chain(mini) {
        let symbols = file.symbols().chain(file.dynamic_symbols());
        let code = symbols.filter(|it| it.kind() == SymbolKind::Text && !it.is_undefined());
        functions.extend(code.filter(|it| it.size() > 0).filter_map(|it| {
            let symbol = it.name().ok().filter(|name| !name.is_empty())?.into();
            Some(Function { start: it.address(), size: it.size(), symbol })
        }));
    }
    // Of a function's aliases, the public one has the fewest leading underscores.
    let underscores = |symbol: &str| symbol.len() - symbol.trim_start_matches('_').len();
    functions.sort_by_key(|it| (it.start, Reverse(it.size), underscores(&it.symbol)));
    functions.dedup_by_key(|it| it.start);
    functions
}
