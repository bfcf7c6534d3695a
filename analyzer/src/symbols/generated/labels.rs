//! What the names in a perf map say: the function, its place, and whose code it is.

use crate::input::SourceFrame;

/// Whose Java or JavaScript a frame is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::symbols) enum Owner {
    Program,
    /// The runtime's own library, or a package in `node_modules`.
    Library,
    /// No function at all, but an interpreter or a stub.
    Runtime,
}

const JDK_PACKAGES: &[&str] = &["java.", "javax.", "jdk.", "sun.", "com.sun."];
const JVM_STUBS: &[&str] = &["Interpreter", "StubRoutines", "I2C/C2I", "MethodHandles adapters"];
const V8_FUNCTIONS: &[&str] =
    &["JS", "LazyCompile", "Function", "InterpretedFunction", "Script", "Eval"];
const V8_STUBS: &[&str] = &["Builtin", "BytecodeHandler", "Stub", "Handler", "RegExp"];

/// The owner is `None` for code of any other runtime, which keeps its label as its name.
pub(in crate::symbols) fn parse(label: &str) -> (SourceFrame, Option<Owner>) {
    let (tag, rest) = label.split_once(':').unwrap_or_default();
    let is_stub = V8_STUBS.contains(&tag) || JVM_STUBS.iter().any(|it| label.starts_with(it));
    let known = match () {
        () if is_stub => Some((named(label), Owner::Runtime)),
        () if V8_FUNCTIONS.contains(&tag) && !rest.starts_with(':') => Some(javascript(rest)),
        () => java(label),
    };
    known.map_or_else(|| (named(label), None), |(frame, owner)| (frame, Some(owner)))
}

fn named(function: &str) -> SourceFrame {
    SourceFrame { function: Some(function.into()), ..SourceFrame::default() }
}

/// `*resize /app/main.js:12:7`, where the sign is the compiler's tier and the name may be empty.
fn javascript(label: &str) -> (SourceFrame, Owner) {
    let label = label.strip_prefix(['~', '^', '+', '*']).unwrap_or(label);
    // Both a name and a path may hold spaces.
    let starts = [" /", " file:", " node:"].into_iter().filter_map(|start| label.find(start));
    let (name, place) = label.split_at(starts.min().or(label.rfind(' ')).unwrap_or(label.len()));
    let (mut file, mut line) = (place.trim().trim_start_matches("file://"), None);
    let is_top = file.ends_with(":1:1");
    for _ in ["column", "line"] {
        if let Some((rest, Ok(number))) = file.rsplit_once(':').map(|it| (it.0, it.1.parse())) {
            (file, line) = (rest, Some(number));
        }
    }
    let name = match name.trim() {
        "" if is_top => "(top level)",
        "" => "(anonymous)",
        name => name,
    };
    let is_library = ["node:", "internal/"].iter().any(|start| file.starts_with(start))
        || file.contains("/node_modules/");
    let file = Some(file.to_string()).filter(|file| !file.is_empty());
    let owner = if is_library || file.is_none() { Owner::Library } else { Owner::Program };
    (SourceFrame { file, line, ..named(name) }, owner)
}

/// `void app.Zip.handleRequest(int)` from the JVM, or `Lapp/Zip;::handleRequest` from an agent.
fn java(label: &str) -> Option<(SourceFrame, Owner)> {
    let method = match label.strip_prefix('L').and_then(|it| it.split_once(";::")) {
        Some((class, method)) => format!("{}.{method}", class.replace('/', ".")),
        None => label.strip_suffix(')')?.split_once('(')?.0.split_once(' ')?.1.into(),
    };
    let (class, name) = method.rsplit_once('.').filter(|_| !method.contains([' ', ':']))?;
    // A class that the JVM made for a lambda has its address in its name.
    let made_up = class.find("$$Lambda").map(|at| at + "$$Lambda".len()).or(class.find("/0x"));
    let is_library = made_up.is_some() || JDK_PACKAGES.iter().any(|it| class.starts_with(it));
    let frame = named(&format!("{}.{name}", &class[..made_up.unwrap_or(class.len())]));
    Some((frame, if is_library { Owner::Library } else { Owner::Program }))
}

#[cfg(test)]
mod tests {
    use super::Owner::*;
    use super::*;
    use crate::words::place;

    #[test]
    fn labels_give_a_function_a_place_and_an_owner() {
        for (label, expected, owner) in [
            ("void Zip.handleRequest(int)", "Zip.handleRequest", Some(Program)),
            ("void java.io.File.<init>(a.B, int)", "java.io.File.<init>", Some(Library)),
            ("int A$$Lambda$7/0x0000000801.call()", "A$$Lambda.call", Some(Library)),
            ("Lapp/Zip;::run", "app.Zip.run", Some(Program)),
            ("StubRoutines (1)", "StubRoutines (1)", Some(Runtime)),
            ("JS:*get size /my app/a b.js:12:7", "get size (a b.js:12)", Some(Program)),
            ("LazyCompile:~f file:///a.mjs:3", "f (a.mjs:3)", Some(Program)),
            ("JS:~ /a.js:1:1", "(top level) (a.js:1)", Some(Program)),
            ("JS:^ /node_modules/b/a.js:4:2", "(anonymous) (a.js:4)", Some(Library)),
            ("JS:~alloc node:buffer:391:30", "alloc (node:buffer:391)", Some(Library)),
            ("Builtin:JSEntry", "Builtin:JSEntry", Some(Runtime)),
            ("Function::call", "Function::call", None),
            ("void [App] Shop::Add()", "void [App] Shop::Add()", None),
        ] {
            let (frame, found) = parse(label);
            let text = place(&frame.function.unwrap(), frame.file.as_deref(), frame.line, None);
            assert_eq!((text.as_str(), found), (expected, owner));
        }
    }
}
