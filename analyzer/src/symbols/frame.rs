//! A named place in the code.

use tracemalloc_trace::python::MODULE_PATH;

use super::Pattern;
use crate::words::file_name;

/// The function of a block that was recorded without a stack.
pub const NO_STACK: &str = "(no stack)";

/// One line of one function, inlined or not.
#[derive(Debug, PartialEq, Eq)]
pub struct Frame {
    /// Small, and shared by all frames of one [`super::Symbols`] that read the same.
    pub id: u32,
    /// Demangled and without parameters; `module+0xoffset` unless `named`.
    pub function: String,
    pub named: bool,
    pub file: Option<String>,
    pub line: Option<u32>,
    /// The path of the program or library; empty if there is none.
    pub module: String,
    /// Whether it only allocates for its caller.
    pub wrapper: bool,
}

impl Frame {
    /// What the same code is called in another build, where lines and offsets have moved.
    pub fn lasting_name(&self) -> String {
        match file_name(&self.module).split(".so").next().unwrap_or_default() {
            _ if self.named || self.function == NO_STACK => self.function.clone(),
            "" => "(unnamed code)".into(),
            module => format!("(unnamed code in {module})"),
        }
    }

    /// Whether `pattern` names the function, with or without its scopes, or its library. Python
    /// code goes by its file too.
    pub fn is(&self, pattern: &Pattern) -> bool {
        let script = self.file.as_deref().filter(|_| self.module == MODULE_PATH);
        pattern.matches_function(&self.function)
            || pattern.matches(file_name(&self.module))
            || script.is_some_and(|path| pattern.matches(path) || pattern.matches(file_name(path)))
    }
}
