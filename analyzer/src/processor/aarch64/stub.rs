//! The stub's code. It uses 16 bytes of the thread's stack.
//!
//! A jump back to the program would need a spare register. So if analyze has died, the stub builds
//! a signal frame on the thread's stack, and restores every register with `rt_sigreturn`.

use std::mem::offset_of;

use super::registers::{Registers, VECTOR_RECORD};
use crate::processor::stub::{CODE_OFFSET, Data, STACK_LEN, done_offset};

pub(crate) const SAVED_REGISTERS: usize = 34;

// Offsets in the frame. The kernel reads no further than the empty record after the vectors.
const FRAME_STACK_FLAGS: usize = 128 + 24;
const FRAME_MASK: usize = 128 + 40;
const FRAME_REGISTERS: usize = 128 + 184;
const FRAME_VECTORS: usize = 128 + 464;
const FRAME_LEN: usize = FRAME_VECTORS + 528 + 16;

std::arch::global_asm!(
    ".macro tracemalloc_vectors action",
    "\\action {{v0.2d-v3.2d}}, [x9], #64", "\\action {{v4.2d-v7.2d}}, [x9], #64",
    "\\action {{v8.2d-v11.2d}}, [x9], #64", "\\action {{v12.2d-v15.2d}}, [x9], #64",
    "\\action {{v16.2d-v19.2d}}, [x9], #64", "\\action {{v20.2d-v23.2d}}, [x9], #64",
    "\\action {{v24.2d-v27.2d}}, [x9], #64", "\\action {{v28.2d-v31.2d}}, [x9], #64",
    ".endm",
    ".pushsection .rodata.tracemalloc_stub,\"a\"",
    ".balign 4",
    ".globl tracemalloc_stub, tracemalloc_stub_done, tracemalloc_stub_end",
    ".hidden tracemalloc_stub, tracemalloc_stub_done, tracemalloc_stub_end",
    "tracemalloc_stub:",
    "adr x19, .", "sub x19, x19, #{data}", "mrs x25, fpsr", "mrs x26, fpcr",
    // Block signals, and keep the former mask on the thread's stack.
    "sub sp, sp, #16", "mov x20, sp",
    "mov x0, #{block}", "add x1, x19, #{blocked}", "mov x2, x20", "mov x3, #8",
    "mov x8, #{sigprocmask}", "svc #0",
    "mov x21, x0", "cbnz x0, 4f",
    "mov x0, #0", "mov x1, #{stack}", "mov x2, #{rights}", "mov x3, #{kind}",
    "orr x3, x3, #{is_stack}", "mov x4, #-1", "mov x5, #0", "mov x8, #{mmap}", "svc #0",
    "mov x21, x0", "tbnz x0, #63, 3f",
    "mov x27, x0", "add x9, x0, x1", "sub x9, x9, #512", "mov sp, x9",
    "tracemalloc_vectors st1",
    "ldr x9, [x19, #{errno}]", "blr x9", "mov x22, x0", "ldr w23, [x0]",
    "ldp x0, x1, [x19, #{arguments}]", "ldr x2, [x19, #{arguments} + 16]",
    "ldr x9, [x19, #{function}]", "blr x9", "mov x21, x0",
    "ldr w24, [x22]", "str w23, [x22]",
    "mov x9, sp", "tracemalloc_vectors ld1", "msr fpsr, x25", "msr fpcr, x26",
    "mov sp, x20", "mov x0, x27", "mov x1, #{stack}", "mov x8, #{munmap}", "svc #0",
    "3: mov x0, #{set}", "mov x1, x20", "mov x2, #0", "mov x3, #8",
    "mov x8, #{sigprocmask}", "svc #0",
    // analyze takes over here, with the result in x21 and errno in x24. The rest runs only if
    // analyze has died.
    "tracemalloc_stub_done:",
    "4: sub sp, sp, #{frame}", "mov x9, #{frame}",
    "5: subs x9, x9, #8", "str xzr, [sp, x9]", "b.ne 5b",
    "add x10, x19, #{back}", "add x11, sp, #{registers}", "mov x9, #{saved}",
    "6: subs x9, x9, #8", "ldr x12, [x10, x9]", "str x12, [x11, x9]", "b.ne 6b",
    "add x9, sp, #{vectors}", "ldr x12, 7f", "str x12, [x9], #8", "stp w25, w26, [x9], #8",
    "tracemalloc_vectors st1",
    // Invalid flags make the kernel leave the alternate signal stack as it is.
    "mov x9, #-1", "str x9, [sp, #{stack_flags}]",
    "mov x1, #0", "add x2, sp, #{mask}", "mov x3, #8", "mov x8, #{sigprocmask}", "svc #0",
    "mov x8, #{sigreturn}", "svc #0",
    "7: .quad {record}",
    "tracemalloc_stub_end:",
    ".popsection",
    data = const size_of::<Data>(),
    blocked = const offset_of!(Data, blocked_signals),
    errno = const offset_of!(Data, errno_location),
    function = const offset_of!(Data, function),
    arguments = const offset_of!(Data, arguments),
    back = const offset_of!(Data, way_back),
    saved = const 8 * SAVED_REGISTERS,
    stack = const STACK_LEN,
    frame = const FRAME_LEN,
    stack_flags = const FRAME_STACK_FLAGS,
    mask = const FRAME_MASK,
    registers = const FRAME_REGISTERS,
    vectors = const FRAME_VECTORS,
    record = const VECTOR_RECORD,
    rights = const libc::PROT_READ | libc::PROT_WRITE,
    kind = const libc::MAP_PRIVATE | libc::MAP_ANONYMOUS,
    is_stack = const libc::MAP_STACK,
    block = const libc::SIG_BLOCK,
    set = const libc::SIG_SETMASK,
    sigprocmask = const libc::SYS_rt_sigprocmask,
    sigreturn = const libc::SYS_rt_sigreturn,
    mmap = const libc::SYS_mmap,
    munmap = const libc::SYS_munmap,
);

/// The registers that send a thread to the stub at `address`.
pub(crate) fn way_in(mut registers: Registers, address: u64) -> Registers {
    /// PSTATE.BTYPE. If it stayed set, the stub would have to start with a BTI instruction.
    const BRANCH_TYPE: u64 = 3 << 10;
    registers.general.pc = address + CODE_OFFSET;
    registers.general.sp &= !15;
    registers.general.pstate &= !BRANCH_TYPE;
    registers
}

/// The registers in the order of a signal's frame.
pub(crate) fn way_back(Registers { general, .. }: Registers) -> [u64; SAVED_REGISTERS] {
    let last = [general.sp, general.pc, general.pstate];
    std::array::from_fn(|index| *general.regs.get(index).unwrap_or_else(|| &last[index - 31]))
}

/// An instruction that the stub needs and this machine lacks.
pub(crate) fn lacking() -> Option<&'static str> {
    None
}

/// The result and errno, if the thread is leaving the last system call of the stub at `address`.
pub(crate) fn outcome(Registers { general, .. }: Registers, address: u64) -> Option<(u64, u64)> {
    // At such a stop, x7 is 0 on the way in and 1 on the way out.
    let is_done = general.pc == address + done_offset() && general.regs[7] == 1;
    is_done.then_some((general.regs[21], general.regs[24]))
}
