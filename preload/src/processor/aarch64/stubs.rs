//! The exported functions' first instructions, which note where they were called from.
//!
//! Each starts with `bti c` (`hint 34`), and jumps on through x16, so that it works where branch
//! targets are enforced. Older processors ignore the hint.

use tracemalloc_unwind::Registers;

/// The program's registers as it entered one of our functions.
///
/// Three words would be passed through memory, so the third, its stack pointer, is not in it: the
/// stubs push a frame record, and this is that record's address.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Caller(*const [usize; 2]);

impl Caller {
    #[inline(always)]
    pub fn registers(self) -> Registers {
        // SAFETY: only the stubs below make a `Caller`, from the record of a call in progress.
        let [bp, ip] = unsafe { *self.0 };
        Registers { ip, sp: self.0 as usize + 16, bp }
    }
}

/// The body of a function that pushes a frame record, and runs `$line`s with x29 pointing to it.
macro_rules! with_record {
    ($($line:literal),*; $($operands:tt)*) => {
        std::arch::naked_asm!(
            ".cfi_startproc", "hint 34",
            "stp x29, x30, [sp, -16]!", ".cfi_def_cfa_offset 16",
            ".cfi_offset x29, -16", ".cfi_offset x30, -8",
            "mov x29, sp",
            $($line,)*
            "ldp x29, x30, [sp], 16", ".cfi_def_cfa_offset 0",
            ".cfi_restore x29", ".cfi_restore x30",
            "ret", ".cfi_endproc",
            $($operands)*
        )
    };
}

/// Exports `$name`, which runs `$target(a, b, c, d, Caller)` with its own first four arguments.
macro_rules! export_with_caller {
    ($($name:ident($($parameter:ty),*) $(-> $result:ty)? => $target:path;)*) => {$(
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name($(_: $parameter),*) $(-> $result)? {
            $crate::processor::stubs::with_record!("mov x4, x29", "bl {}"; sym $target)
        }
    )*};
}

/// Like [`export_with_caller`], but it runs the function that the atomic pointer `$target` holds.
macro_rules! export_switchable {
    ($($name:ident($($parameter:ty),*) $(-> $result:ty)? => $target:path;)*) => {$(
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name($(_: $parameter),*) $(-> $result)? {
            $crate::processor::stubs::with_record!(
                "adrp x16, {0}", "ldr x16, [x16, :lo12:{0}]", "mov x4, x29", "blr x16";
                sym $target
            )
        }
    )*};
}

/// Exports `$name`, which runs `$target` with its own six arguments and then its [`Caller`].
macro_rules! export_with_six_and_caller {
    ($($name:ident => $target:path;)*) => {$(
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name() {
            $crate::processor::stubs::with_record!("mov x6, x29", "bl {}"; sym $target)
        }
    )*};
}

/// Exports `$name`, which calls `$before($index)` and then jumps to the address that it returns.
/// Any arguments but floating-point ones arrive there as they were.
macro_rules! export_preceded {
    ($name:ident, $index:expr, $before:path) => {
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name() {
            std::arch::naked_asm!(
                ".cfi_startproc", "hint 34",
                "stp x29, x30, [sp, -80]!", ".cfi_def_cfa_offset 80",
                ".cfi_offset x29, -80", ".cfi_offset x30, -72",
                "mov x29, sp",
                "stp x0, x1, [sp, 16]", "stp x2, x3, [sp, 32]",
                "stp x4, x5, [sp, 48]", "stp x6, x7, [sp, 64]",
                "mov x0, {index}", "bl {before}", "mov x16, x0",
                "ldp x0, x1, [sp, 16]", "ldp x2, x3, [sp, 32]",
                "ldp x4, x5, [sp, 48]", "ldp x6, x7, [sp, 64]",
                "ldp x29, x30, [sp], 80", ".cfi_def_cfa_offset 0",
                ".cfi_restore x29", ".cfi_restore x30",
                "br x16",
                ".cfi_endproc",
                index = const $index, before = sym $before,
            )
        }
    };
}

/// Exports `$name`, which jumps to `$table[$index]`, or if that is 0, does as
/// `$decide(a, b, c, $index, Caller)` says. No Rust frame is left for an exception to cross.
macro_rules! export_deciding {
    ($name:ident, $table:path, $index:expr, $decide:path) => {
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name() {
            std::arch::naked_asm!(
                ".cfi_startproc", "hint 34",
                "adrp x16, {table}", "add x16, x16, :lo12:{table}", "ldr x16, [x16, 8 * {index}]",
                "cbnz x16, 4f",
                "sub sp, sp, 48", ".cfi_def_cfa_offset 48",
                "stp x29, x30, [sp, 32]", ".cfi_offset x29, -16", ".cfi_offset x30, -8",
                "add x29, sp, 32",
                "stp x0, x1, [sp]", "str x2, [sp, 16]",
                "2: ldp x0, x1, [sp]", "ldr x2, [sp, 16]", "mov x3, {index}", "mov x4, x29",
                "bl {decide}",
                "cmp x1, 1", "b.ls 3f",
                "blr x0", "b 2b",
                "3: mov x16, x0", "ldp x0, x1, [sp]", "ldr x2, [sp, 16]",
                "ldp x29, x30, [sp, 32]", ".cfi_restore x29", ".cfi_restore x30",
                "add sp, sp, 48", ".cfi_def_cfa_offset 0",
                "b.eq 4f",
                "mov x0, x16", "ret",
                "4: br x16",
                ".cfi_endproc",
                table = sym $table, index = const $index, decide = sym $decide,
            )
        }
    };
}

pub(crate) use {
    export_deciding, export_preceded, export_switchable, export_with_caller,
    export_with_six_and_caller, with_record,
};
