//! The exported functions' first instructions, which note where they were called from.

use tracemalloc_unwind::Registers;

/// The program's registers as it entered one of our functions. Passed in r8 and r9.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Caller {
    return_address: *const usize,
    frame_pointer: usize,
}

impl Caller {
    #[inline(always)]
    pub fn registers(self) -> Registers {
        // SAFETY: only the stubs below make a `Caller`, from the stack pointer of a call in progress.
        let ip = unsafe { *self.return_address };
        Registers { ip, sp: self.return_address as usize + 8, bp: self.frame_pointer }
    }
}

/// Exports `$name`, which runs `$target(a, b, c, d, Caller)` with its own first four arguments.
macro_rules! export_with_caller {
    ($($name:ident($($parameter:ty),*) $(-> $result:ty)? => $target:path;)*) => {$(
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name($(_: $parameter),*) $(-> $result)? {
            std::arch::naked_asm!(
                ".cfi_startproc", "mov r8, rsp", "mov r9, rbp", "jmp {}", ".cfi_endproc",
                sym $target,
            )
        }
    )*};
}

/// Like [`export_with_caller`], but it runs the function that the atomic pointer `$target` holds.
macro_rules! export_switchable {
    ($($name:ident($($parameter:ty),*) $(-> $result:ty)? => $target:path;)*) => {$(
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name($(_: $parameter),*) $(-> $result)? {
            std::arch::naked_asm!(
                ".cfi_startproc", "mov r8, rsp", "mov r9, rbp", "jmp qword ptr [rip + {}]",
                ".cfi_endproc",
                sym $target,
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
            std::arch::naked_asm!(
                ".cfi_startproc",
                "mov rax, rsp",
                "push rax", "push rbp", "push rax", ".cfi_adjust_cfa_offset 24",
                "call {}",
                "add rsp, 24", ".cfi_adjust_cfa_offset -24",
                "ret",
                ".cfi_endproc",
                sym $target,
            )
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
                ".cfi_startproc",
                ".irp register, rax, rdi, rsi, rdx, rcx, r8, r9",
                "push \\register", ".cfi_adjust_cfa_offset 8",
                ".endr",
                "mov edi, {index}", "call {before}", "mov r11, rax",
                ".irp register, r9, r8, rcx, rdx, rsi, rdi, rax",
                "pop \\register", ".cfi_adjust_cfa_offset -8",
                ".endr",
                "jmp r11",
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
                ".cfi_startproc",
                "mov rax, qword ptr [rip + {table} + 8 * {index}]",
                "test rax, rax", "jnz 4f",
                "push rdi", ".cfi_adjust_cfa_offset 8",
                "push rsi", ".cfi_adjust_cfa_offset 8",
                "push rdx", ".cfi_adjust_cfa_offset 8",
                "2: mov rdi, [rsp + 16]", "mov rsi, [rsp + 8]", "mov rdx, [rsp]",
                "mov ecx, {index}", "lea r8, [rsp + 24]", "mov r9, rbp",
                "call {decide}",
                "cmp edx, 1", "jbe 3f",
                "call rax", "jmp 2b",
                "3: pop rdx", "pop rsi", "pop rdi", ".cfi_adjust_cfa_offset -24",
                "je 4f",
                "ret",
                "4: jmp rax",
                ".cfi_endproc",
                table = sym $table, index = const $index, decide = sym $decide,
            )
        }
    };
}

pub(crate) use {
    export_deciding, export_preceded, export_switchable, export_with_caller,
    export_with_six_and_caller,
};
