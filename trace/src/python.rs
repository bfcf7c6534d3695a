//! Python's frames, which stand among the native ones in a module of their own.

/// The id of that module, which no library gets.
pub const MODULE: u16 = u16::MAX;
/// Its path.
pub const MODULE_PATH: &str = "<python>";
/// The topic of a note that names one function.
pub const FUNCTION_TOPIC: &str = "python_function";
/// The topic of a note that says where the code of the interpreter's loop lies.
pub const LOOP_TOPIC: &str = "python_loop";

const JOIN: u64 = 1 << 47;
const ENTRY: u64 = 1 << 46;
const LINE_BITS: u32 = 22;
/// The highest id of a function. It stands for every function that the tracer had no room to name.
pub const MAX_FUNCTION: u32 = (1 << 24) - 1;
const MAX_LINE: u32 = (1 << LINE_BITS) - 1;

/// What a frame of the module has for an address.
///
/// | Bit 47 | Bit 46 | Bits 22 to 45 | Bits 0 to 21 |
/// |---|---|---|---|
/// | 0 | entry | function | line |
/// | 1 | the id of a stack of Python frames | | |
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Address(pub u64);

impl Address {
    /// A frame that is not shown, such as one that Python is still building.
    pub const HIDDEN: Address = Address(0);

    /// Functions count from 1. Line 0 is unknown, and so is one that does not fit.
    pub fn of_line(function: u32, line: u32) -> Address {
        Address(u64::from(function) << LINE_BITS | if line > MAX_LINE { 0 } else { line.into() })
    }

    /// Pairs the native stack that is this frame's caller with a stack of Python frames.
    pub fn joining(python_stack: u32) -> Address {
        Address(JOIN | u64::from(python_stack))
    }

    /// An entry is a frame that native code called. Each has one native frame of the loop.
    pub fn with_entry(self, is_entry: bool) -> Address {
        Address(self.0 | if is_entry { ENTRY } else { 0 })
    }

    #[inline]
    pub fn joined_stack(self) -> Option<u32> {
        (self.0 & JOIN != 0).then_some(self.0 as u32)
    }

    pub fn is_entry(self) -> bool {
        self.0 & ENTRY != 0
    }

    pub fn function(self) -> u32 {
        (self.0 >> LINE_BITS) as u32 & MAX_FUNCTION
    }

    pub fn line(self) -> u32 {
        self.0 as u32 & MAX_LINE
    }
}
