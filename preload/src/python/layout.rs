//! Where each version of CPython keeps what we read, as offsets in bytes on 64-bit Linux.
//!
//! `tools/test-pythons.sh` compares the stacks read this way with each version's own tracebacks.

pub struct Layout {
    pub minor: u32,

    // In a `PyThreadState`.
    pub thread_id: usize,
    /// In 3.11 and 3.12, a `CFrame` on the native stack leads to the innermost frame.
    pub cframe: usize,
    /// In other versions, the thread's state does.
    pub thread_frame: Option<usize>,

    // In a `CFrame`.
    pub cframe_frame: usize,

    // In a frame.
    pub code: usize,
    pub previous: usize,
    /// A pointer; in 3.10, an `int` that counts instructions.
    pub instruction: usize,
    /// The byte `is_entry` in 3.11, and later the byte `owner`.
    pub kind: usize,

    // In a `PyCodeObject`.
    pub code_size: usize,
    pub first_line: usize,
    pub file: usize,
    /// The qualified name, where there is one.
    pub name: usize,
    pub line_table: usize,
    pub first_traceable: usize,

    // Where the characters of a string start.
    pub ascii_data: usize,
    pub compact_data: usize,
}

/// Every version's frames have what we read within this many bytes.
pub const FRAME_SPAN: usize = 100;
/// From 3.12, a frame with this owner or a later one only marks where native code called Python.
pub const FIRST_NATIVE_OWNER: u8 = 3;
pub const OBJECT_TYPE: usize = 8;
/// The length of a `bytes` or a `str`.
pub const OBJECT_LENGTH: usize = 16;
pub const BYTES_DATA: usize = 32;
pub const STRING_STATE: usize = 32;
pub const STRING_KIND_SHIFT: u32 = 2;
pub const STRING_IS_COMPACT: u32 = 32;
pub const STRING_IS_ASCII: u32 = 64;
pub const TYPE_BASIC_SIZE: usize = 32;
pub const TYPE_DEALLOC: usize = 48;

pub static LAYOUTS: [Layout; 5] = [
    Layout {
        minor: 10,
        thread_id: 176,
        cframe: 0,
        thread_frame: Some(24),
        cframe_frame: 0,
        code: 32,
        previous: 24,
        instruction: 96,
        kind: 0,
        code_size: 176,
        first_line: 40,
        file: 104,
        name: 112,
        line_table: 120,
        first_traceable: 0,
        ascii_data: 48,
        compact_data: 72,
    },
    Layout {
        minor: 11,
        thread_id: 152,
        cframe: 56,
        thread_frame: None,
        cframe_frame: 8,
        code: 32,
        previous: 48,
        instruction: 56,
        kind: 68,
        code_size: 184,
        first_line: 72,
        file: 112,
        name: 128,
        line_table: 136,
        first_traceable: 168,
        ascii_data: 48,
        compact_data: 72,
    },
    Layout {
        minor: 12,
        thread_id: 136,
        cframe: 56,
        thread_frame: None,
        cframe_frame: 0,
        code: 0,
        previous: 8,
        instruction: 56,
        kind: 70,
        code_size: 192,
        first_line: 68,
        file: 112,
        name: 128,
        line_table: 136,
        first_traceable: 176,
        ascii_data: 40,
        compact_data: 56,
    },
    Layout {
        minor: 13,
        thread_id: 152,
        cframe: 0,
        thread_frame: Some(72),
        cframe_frame: 0,
        code: 0,
        previous: 8,
        instruction: 56,
        kind: 70,
        code_size: 200,
        first_line: 68,
        file: 112,
        name: 128,
        line_table: 136,
        first_traceable: 184,
        ascii_data: 40,
        compact_data: 56,
    },
    Layout {
        minor: 14,
        thread_id: 152,
        cframe: 0,
        thread_frame: Some(72),
        cframe_frame: 0,
        code: 0,
        previous: 8,
        instruction: 56,
        kind: 74,
        code_size: 208,
        first_line: 68,
        file: 112,
        name: 128,
        line_table: 136,
        first_traceable: 192,
        ascii_data: 40,
        compact_data: 56,
    },
];
