//! x86-64.

pub mod counter;
pub mod stubs;

use std::arch::{asm, naked_asm};

/// The only size that pages have.
pub const LARGEST_PAGE: usize = 4096;

/// Gives a struct that holds it whole pages of its own.
#[repr(align(4096))]
pub struct PageAligned;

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
pub(crate) use thread_storage;

/// The address of this thread's descriptor, below which its thread-local variables lie.
pub fn thread_pointer() -> usize {
    let address;
    // SAFETY: the descriptor's first word points to itself.
    unsafe { asm!("mov {}, qword ptr fs:[0]", out(reg) address, options(nostack, pure, nomem)) };
    address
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
