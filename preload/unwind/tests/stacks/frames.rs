//! Functions with each shape of frame, and a way to run a test at the bottom of a chain of them.

use std::arch::naked_asm;
use std::cell::Cell;
use std::ptr;

use tracemalloc_unwind::Registers;

/// Calls `next(plan)` from a frame of some shape. `noise` varies what need not stay the same.
pub type Shape = unsafe extern "C" fn(plan: &mut Plan, next: Next, noise: usize);
pub type Next = unsafe extern "C" fn(&mut Plan);

pub struct Plan<'a> {
    rest: &'a [(Shape, usize)],
    leaf: &'a mut dyn FnMut(Registers),
}

/// Calls each shape from the one before, and then `leaf` in the way that malloc is called.
pub fn through(shapes: &[(Shape, usize)], mut leaf: impl FnMut(Registers)) {
    // SAFETY: every shape keeps the calling convention.
    unsafe { proceed(&mut Plan { rest: shapes, leaf: &mut leaf }) };
}

#[repr(C)]
struct Choice(Option<Shape>, usize);

extern "C" fn choose(plan: &mut Plan) -> Choice {
    plan.rest
        .split_off_first()
        .map_or(Choice(None, 0), |&(shape, noise)| Choice(Some(shape), noise))
}

extern "C" fn arrive(plan: &mut Plan, ip: usize, sp: usize, bp: usize) {
    (plan.leaf)(Registers { ip, sp, bp });
}

macro_rules! function {
    ($(#[$doc:meta])* $name:ident($($argument:ty),*): $($line:literal),* $(; $($operands:tt)*)?) => {
        $(#[$doc])*
        #[unsafe(naked)]
        pub unsafe extern "C" fn $name($(_: $argument),*) {
            naked_asm!(".cfi_startproc", $($line,)* ".cfi_endproc", $($($operands)*)?)
        }
    };
}

macro_rules! shape {
    ($(#[$doc:meta])* $name:ident: $($line:literal),*) => {
        function!($(#[$doc])* $name(&mut Plan, Next, usize): $($line),*);
    };
}

function! {
    /// Jumps on, so that it leaves no frame between two shapes.
    proceed(&mut Plan):
    "push rdi", ".cfi_def_cfa_offset 16", "call {choose}", "pop rdi", ".cfi_def_cfa_offset 8",
    "test rax, rax", "jz 2f", "lea rsi, [rip + {proceed}]", "jmp rax",
    "2:", "mov rsi, [rsp]", "lea rdx, [rsp + 8]", "mov rcx, rbp", "jmp {arrive}";
    choose = sym choose, proceed = sym proceed, arrive = sym arrive
}

shape! {
    /// Has two call sites, so that different stacks have the same stack pointers.
    plain: "push rax", ".cfi_def_cfa_offset 16", "test dl, 1", "jz 2f", "call rsi", "jmp 3f",
    "2:", "call rsi", "3:", "pop rax", ".cfi_def_cfa_offset 8", "ret"
}

shape! {
    /// As large as two `plain` frames. It leaves a word alone, where a return address may linger.
    hollow: "sub rsp, 24", ".cfi_def_cfa_offset 32", "call rsi",
    "add rsp, 24", ".cfi_def_cfa_offset 8", "ret"
}

shape! {
    /// Larger than a page.
    large: "sub rsp, 5000", ".cfi_def_cfa_offset 5008", "call rsi",
    "add rsp, 5000", ".cfi_def_cfa_offset 8", "ret"
}

shape! {
    /// Uses rbp as an ordinary register.
    scratch_bp: "push rbp", ".cfi_def_cfa_offset 16", ".cfi_offset rbp, -16", "mov rbp, rdx",
    "call rsi", "pop rbp", ".cfi_def_cfa_offset 8", "ret"
}

shape! {
    /// Has a frame pointer, and a size that varies as with `alloca`.
    framed: "push rbp", ".cfi_def_cfa_offset 16", ".cfi_offset rbp, -16", "mov rbp, rsp",
    ".cfi_def_cfa_register rbp", "and edx, 0x30", "sub rsp, rdx", "call rsi",
    "leave", ".cfi_def_cfa rsp, 8", "ret"
}

shape! {
    /// Realigns the stack as gcc does: the CFA is stored at rbp - 8, and the caller's rbp at rbp.
    realigned: "lea r10, [rsp + 8]", "and rsp, -64", "push [r10 - 8]", "push rbp", "mov rbp, rsp",
    ".cfi_escape 0x10, 6, 2, 0x76, 0", "push r10", ".cfi_escape 0x0f, 3, 0x76, 0x78, 6",
    "push rax", "call rsi", "mov r10, [rbp - 8]", "leave", "lea rsp, [r10 - 8]", "ret"
}

shape! {
    /// Claims to have a frame pointer, but rbp is `noise`.
    false_bp: "push rbp", ".cfi_def_cfa rbp, 16", ".cfi_offset rbp, -16", "mov rbp, rdx",
    "call rsi", "pop rbp", "ret"
}

shape! {
    /// Claims to be a gigabyte large.
    false_size: "push rax", ".cfi_def_cfa_offset 0x40000000", "call rsi", "pop rax", "ret"
}

shape! {
    /// Claims to be a word smaller than it is, so that `noise` passes for its return address.
    false_return: "push rdx", "call rsi", "pop rax", "ret"
}

shape! {
    /// Keeps its CFA in a register that the unwinder does not follow.
    from_rbx: "push rbx", ".cfi_offset rbx, -16", "mov rbx, rsp", ".cfi_def_cfa rbx, 16",
    "call rsi", "pop rbx", "ret"
}

shape! {
    /// Moves to the stack whose top is `noise`, and can be unwound back to the old one.
    switched: "push rbp", ".cfi_offset rbp, -16", "mov rbp, rsp", ".cfi_def_cfa rbp, 16",
    "mov rsp, rdx", "call rsi", "leave", "ret"
}

thread_local! {
    static PENDING: Cell<Option<(usize, Next)>> = const { Cell::new(None) };
}

extern "C" fn resume() {
    let (plan, next) = PENDING.take().unwrap();
    // SAFETY: the shape that stored the plan is waiting for this to return.
    unsafe { next(&mut *(plan as *mut Plan)) };
}

/// Goes on in a signal handler.
pub unsafe extern "C" fn signalled(plan: &mut Plan, next: Next, _: usize) {
    PENDING.set(Some((ptr::from_mut(plan) as usize, next)));
    // SAFETY: the handler runs at once, on this thread.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = resume as *const () as usize;
        action.sa_flags = libc::SA_NODEFER | libc::SA_ONSTACK;
        libc::sigaction(libc::SIGUSR1, &action, ptr::null_mut());
        libc::raise(libc::SIGUSR1);
    }
}

pub const FIBER_BYTES: usize = 128 << 10;

/// Goes on in a `makecontext` fiber, on the stack that starts at `stack`.
pub unsafe extern "C" fn in_fiber(plan: &mut Plan, next: Next, stack: usize) {
    PENDING.set(Some((ptr::from_mut(plan) as usize, next)));
    // SAFETY: the fiber runs to its end on a stack of its own, and then comes back here.
    unsafe {
        let [mut fiber, mut back]: [libc::ucontext_t; 2] = std::mem::zeroed();
        libc::getcontext(&mut fiber);
        fiber.uc_stack =
            libc::stack_t { ss_sp: stack as *mut _, ss_flags: 0, ss_size: FIBER_BYTES };
        fiber.uc_link = &mut back;
        libc::makecontext(&mut fiber, resume, 0);
        libc::swapcontext(&mut back, &fiber);
    }
}

/// Rust gives each thread a signal stack, too small to run a test on.
pub fn set_signal_stack(stack: Option<*mut u8>) {
    let (ss_sp, ss_flags) = stack.map_or((ptr::null_mut(), libc::SS_DISABLE), |at| (at.cast(), 0));
    let stack = libc::stack_t { ss_sp, ss_flags, ss_size: FIBER_BYTES };
    // SAFETY: the tests never unmap a signal stack.
    assert_eq!(unsafe { libc::sigaltstack(&stack, ptr::null_mut()) }, 0);
}
