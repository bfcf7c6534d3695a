//! aarch64.

pub mod counter;
pub mod stubs;

use std::arch::{asm, naked_asm};

/// Kernels are built with pages of 4, 16 or 64 KiB.
pub const LARGEST_PAGE: usize = 64 << 10;

/// Gives a struct that holds it whole pages of its own.
#[repr(align(65536))]
pub struct PageAligned;

/// Defines `$function`, which gives this thread's own `$type`. That starts as all zeros.
///
/// It is initial-exec TLS. Rust's own goes through a descriptor's function, which can call malloc.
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
            let offset: usize;
            // SAFETY: it only reads the offset that the loader put in the GOT.
            unsafe {
                std::arch::asm!(
                    concat!("adrp {0}, :gottprel:", $symbol),
                    concat!("ldr {0}, [{0}, :gottprel_lo12:", $symbol, "]"),
                    out(reg) offset,
                    options(nostack, pure, nomem, preserves_flags),
                );
            }
            $crate::processor::thread_pointer().wrapping_add(offset) as *const $type
        }
    };
}
pub(crate) use thread_storage;

/// The end of this thread's descriptor, above which its thread-local variables lie.
#[inline(always)]
pub fn thread_pointer() -> usize {
    let address;
    // SAFETY: it only reads a register.
    unsafe {
        asm!("mrs {}, tpidr_el0", out(reg) address, options(nostack, pure, nomem, preserves_flags))
    };
    address
}

/// Starts to bring `address` into the cache. Unlike a load, it holds up no clock reading.
#[inline(always)]
pub fn prefetch(address: usize) {
    // SAFETY: it is only a hint, and never faults.
    unsafe {
        asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags))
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
        "stp x29, x30, [sp, -16]!",
        ".cfi_def_cfa_offset 16",
        ".cfi_offset x29, -16",
        ".cfi_offset x30, -8",
        "mov x29, sp",
        ".cfi_def_cfa_register x29",
        "mov sp, x2",
        "blr x1",
        "mov sp, x29",
        ".cfi_def_cfa_register sp",
        "ldp x29, x30, [sp], 16",
        ".cfi_def_cfa_offset 0",
        ".cfi_restore x29",
        ".cfi_restore x30",
        "ret",
        ".cfi_endproc",
    )
}

/// Makes a Valgrind client request. Without Valgrind it does nothing and gives 0.
pub fn valgrind_request(request: [usize; 6]) -> usize {
    let mut answer = 0;
    // SAFETY: the rotations add up to 128 bits and x10 is combined with itself, so nothing changes.
    unsafe {
        asm!(
            "ror x12, x12, 3", "ror x12, x12, 13", "ror x12, x12, 51", "ror x12, x12, 61",
            "orr x10, x10, x10",
            in("x4") &request,
            inout("x3") answer,
            options(nostack),
        );
    }
    answer
}

/// A `va_list` whose arguments are all in `words`: it has no saved registers left.
pub fn argument_list(words: &[u64]) -> [usize; 4] {
    [words.as_ptr() as usize, 0, 0, 0]
}
