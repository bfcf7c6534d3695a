//! All that is specific to x86-64: thread-local storage, the clock, system calls and entry stubs.

use std::arch::{asm, naked_asm};

use tracemalloc_unwind::Registers;
pub use tracemalloc_unwind::syscall;

/// Defines `$function`, which gives this thread's own `$type`. That starts as all zeros.
///
/// It is initial-exec TLS. Rust's own goes through `__tls_get_addr`, which can call malloc.
macro_rules! thread_storage {
    ($function:ident: $type:ty = $symbol:literal) => {
        std::arch::global_asm!(
            ".pushsection .tbss,\"awT\",@nobits",
            ".balign {align}",
            concat!(".globl ", $symbol),
            concat!(".hidden ", $symbol),
            concat!($symbol, ": .zero {size}"),
            ".popsection",
            align = const align_of::<$type>(),
            size = const size_of::<$type>(),
        );

        #[inline(always)]
        fn $function() -> *const $type {
            let address;
            // SAFETY: it only reads the thread pointer and the offset that the loader put in the GOT.
            unsafe {
                std::arch::asm!(
                    "mov {0}, qword ptr fs:[0]",
                    concat!("add {0}, qword ptr [rip + ", $symbol, "@GOTTPOFF]"),
                    out(reg) address,
                    options(nostack, pure, nomem),
                );
            }
            address
        }
    };
}

/// The address of this thread's descriptor, below which its thread-local variables lie.
pub fn thread_pointer() -> usize {
    let address;
    // SAFETY: the descriptor's first word points to itself.
    unsafe { asm!("mov {}, qword ptr fs:[0]", out(reg) address, options(nostack, pure, nomem)) };
    address
}

/// May be read ahead of earlier loads.
#[inline(always)]
pub fn ticks() -> u64 {
    // SAFETY: every x86-64 processor has the instruction.
    unsafe { std::arch::x86_64::_rdtsc() }
}

/// Read only after all earlier instructions, so it orders events across threads.
#[inline(always)]
pub fn ordered_ticks() -> u64 {
    // SAFETY: every x86-64 processor has SSE2.
    unsafe { std::arch::x86_64::_mm_lfence() };
    ticks()
}

/// Starts to bring `address` into the cache. Unlike a load, it holds up no clock reading.
#[inline(always)]
pub fn prefetch(address: usize) {
    // SAFETY: it is only a hint, and never faults.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address as *const i8)
    }
}

/// Calls `function(argument)` on another stack.
///
/// # Safety
///
/// `top` must be the 16-byte aligned end of enough memory that nothing else uses.
#[unsafe(naked)]
pub unsafe extern "C" fn call_on_stack(
    argument: *mut u8,
    function: extern "C" fn(*mut u8),
    top: *mut u8,
) {
    naked_asm!(
        ".cfi_startproc",
        "push rbp",
        ".cfi_def_cfa_offset 16",
        ".cfi_offset rbp, -16",
        "mov rbp, rsp",
        ".cfi_def_cfa_register rbp",
        "mov rsp, rdx",
        "call rsi",
        "leave",
        ".cfi_def_cfa rsp, 8",
        "ret",
        ".cfi_endproc",
    )
}

/// Makes a Valgrind client request. Without Valgrind it does nothing and gives 0.
pub fn valgrind_request(request: [usize; 6]) -> usize {
    let mut answer = 0;
    // SAFETY: the rotations add up to 128 bits and the exchange is with itself, so nothing changes.
    unsafe {
        asm!(
            "rol rdi, 3", "rol rdi, 13", "rol rdi, 61", "rol rdi, 51",
            ".byte 0x48, 0x87, 0xdb",
            in("rax") &request,
            inout("rdx") answer,
            options(nostack),
        );
    }
    answer
}

/// A `va_list` whose arguments are all in `words`.
pub fn argument_list(words: &[u64]) -> [usize; 3] {
    const REGISTERS_USED_UP: usize = 48 | 176 << 32;
    [REGISTERS_USED_UP, words.as_ptr() as usize, 0]
}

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

/// What a stub from [`export_deciding`] does next. Returned in rax and rdx.
#[repr(C)]
pub struct Decision {
    value: usize,
    action: usize,
}

impl Decision {
    pub fn give(result: usize) -> Decision {
        Decision { value: result, action: 0 }
    }

    /// Jumps to `function` with the original arguments, leaving no frame of ours.
    pub fn jump_to(function: usize) -> Decision {
        Decision { value: function, action: 1 }
    }

    /// Calls `function`, which may throw, and then decides again.
    pub fn retry_after(function: usize) -> Decision {
        Decision { value: function, action: 2 }
    }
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
    export_with_six_and_caller, thread_storage,
};
