//! The stub's code. It spares the red zone, and uses only 24 bytes of the thread's stack.

use std::mem::offset_of;

use super::registers::Registers;
use crate::processor::stub::{CODE_OFFSET, Data, STACK_LEN, done_offset};

pub(crate) const SAVED_REGISTERS: usize = 18;
/// Room for the processor's state, at the stack's top.
const SAVED_STATE: usize = STACK_LEN - (16 << 10);
/// The `xsave` mask: x87, SSE, AVX, MPX, AVX-512 and APX. The called functions never touch the AMX
/// tiles or the protection keys.
const STATE_PARTS: u32 = 0x8_00ff;
const RED_ZONE: u64 = 128;

std::arch::global_asm!(
    ".pushsection .rodata.tracemalloc_stub,\"a\"",
    ".globl tracemalloc_stub, tracemalloc_stub_done, tracemalloc_stub_end",
    ".hidden tracemalloc_stub, tracemalloc_stub_done, tracemalloc_stub_end",
    "tracemalloc_stub:",
    "2: lea rbx, [rip + 2b - {data}]",
    // Block signals, and keep the former mask on the thread's stack.
    "push 0", "mov rbp, rsp",
    "mov eax, {sigprocmask}", "mov edi, {block}", "lea rsi, [rbx + {blocked}]", "mov rdx, rbp",
    "mov r10d, 8", "syscall",
    "mov r12, rax", "test rax, rax", "jnz 4f",
    "mov eax, {mmap}", "xor edi, edi", "mov esi, {stack}", "mov edx, {rights}", "mov r10d, {kind}",
    "mov r8, -1", "xor r9d, r9d", "syscall",
    "mov r12, rax", "test rax, rax", "js 3f",
    "lea rsp, [rax + {state}]",
    "mov eax, {parts}", "xor edx, edx", "xsave64 [rsp]", "fninit", "cld",
    "call [rbx + {errno}]", "mov r13, rax", "mov r14d, [rax]",
    "mov rdi, [rbx + {arguments}]", "mov rsi, [rbx + {arguments} + 8]",
    "mov rdx, [rbx + {arguments} + 16]", "xor eax, eax",
    "call [rbx + {function}]", "mov r12, rax",
    "mov r15d, [r13]", "mov [r13], r14d",
    "mov eax, {parts}", "xor edx, edx", "xrstor64 [rsp]",
    "lea rdi, [rsp - {state}]", "mov rsp, rbp",
    "mov eax, {munmap}", "mov esi, {stack}", "syscall",
    "3: mov eax, {sigprocmask}", "mov edi, {set}", "mov rsi, rbp", "xor edx, edx",
    "mov r10d, 8", "syscall",
    // analyze takes over here, with the result in r12 and errno in r15. The rest runs only if
    // analyze has died.
    "tracemalloc_stub_done:",
    "4: lea rax, [rbx + {back}]",
    "push [rax]", "popfq",
    "mov rbx, [rax + 8]", "mov rcx, [rax + 16]", "mov rdx, [rax + 24]", "mov rsi, [rax + 32]",
    "mov rdi, [rax + 40]", "mov rbp, [rax + 48]", "mov r8, [rax + 56]", "mov r9, [rax + 64]",
    "mov r10, [rax + 72]", "mov r11, [rax + 80]", "mov r12, [rax + 88]", "mov r13, [rax + 96]",
    "mov r14, [rax + 104]", "mov r15, [rax + 112]", "mov rsp, [rax + 120]", "mov rax, [rax + 128]",
    "jmp [rip + 2b - {data} + {back} + 136]",
    "tracemalloc_stub_end:",
    ".popsection",
    data = const size_of::<Data>(),
    blocked = const offset_of!(Data, blocked_signals),
    errno = const offset_of!(Data, errno_location),
    function = const offset_of!(Data, function),
    arguments = const offset_of!(Data, arguments),
    back = const offset_of!(Data, way_back),
    stack = const STACK_LEN,
    state = const SAVED_STATE,
    parts = const STATE_PARTS,
    rights = const libc::PROT_READ | libc::PROT_WRITE,
    kind = const libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_STACK,
    block = const libc::SIG_BLOCK,
    set = const libc::SIG_SETMASK,
    sigprocmask = const libc::SYS_rt_sigprocmask,
    mmap = const libc::SYS_mmap,
    munmap = const libc::SYS_munmap,
);

/// The registers that send a thread to the stub at `address`.
pub(crate) fn way_in(Registers(mut registers): Registers, address: u64) -> Registers {
    registers.rip = address + CODE_OFFSET;
    registers.rsp = registers.rsp.wrapping_sub(RED_ZONE) & !7;
    // Otherwise the kernel would move `rip` back, to restart the interrupted system call.
    registers.orig_rax = u64::MAX;
    Registers(registers)
}

/// The registers in the order of the stub's last lines, as the kernel would have resumed them.
pub(crate) fn way_back(registers: Registers) -> [u64; SAVED_REGISTERS] {
    const SYSCALL_LEN: u64 = 2;
    let r = registers.0;
    let (rax, rip) = match registers.call_to_resume() {
        Some(number) => (number as u64, r.rip.wrapping_sub(SYSCALL_LEN)),
        None => (r.rax, r.rip),
    };
    [
        r.eflags, r.rbx, r.rcx, r.rdx, r.rsi, r.rdi, r.rbp, r.r8, r.r9, r.r10, r.r11, r.r12, r.r13,
        r.r14, r.r15, r.rsp, rax, rip,
    ]
}

/// An instruction that the stub needs and this machine lacks.
pub(crate) fn lacking() -> Option<&'static str> {
    (!is_x86_feature_detected!("xsave")).then_some("xsave")
}

/// The result and errno, if the thread is leaving the last system call of the stub at `address`.
pub(crate) fn outcome(Registers(now): Registers, address: u64) -> Option<(u64, u64)> {
    const ON_ENTRY: u64 = -libc::ENOSYS as u64;
    (now.rip == address + done_offset() && now.rax != ON_ENTRY).then_some((now.r12, now.r15))
}
