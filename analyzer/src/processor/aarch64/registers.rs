//! A stopped thread's registers, and the frames that signals leave on its stack.
//!
//! The kernel steps back to an interrupted system call before it stops the thread. So a thread that
//! was waiting looks like one that is about to make the call.

use libc::*;

use crate::processor::system_calls::FAIL_AFTER_A_STOP;

const SVC: u32 = 0xd400_0001;
const NT_ARM_TLS: c_int = 0x401;
/// The scalable vectors, in their ordinary and their streaming mode.
const NT_ARM_VECTORS: [c_int; 2] = [0x405, 0x40b];
/// The magic number and size that start `fpsimd_context`, which every signal frame has.
pub(super) const VECTOR_RECORD: u64 = 0x210 << 32 | 0x4650_8001;

/// The system call that a thread was in just before we stopped it. If the stop makes the call fail,
/// the result overwrites the first argument, so the arguments are saved beforehand.
pub(crate) struct CallBeforeStop {
    number: u64,
    /// Six arguments, the stack pointer, and the instruction after the call.
    words: [u64; 8],
}

impl CallBeforeStop {
    pub fn of(thread: u32) -> Option<CallBeforeStop> {
        let line = std::fs::read_to_string(format!("/proc/{thread}/syscall")).ok()?;
        let (number, rest) = line.trim_end().split_once(" 0x")?;
        let words = rest.split(" 0x").map(|word| u64::from_str_radix(word, 16).ok());
        let words = words.collect::<Option<Vec<_>>>()?.try_into().ok()?;
        Some(CallBeforeStop { number: number.parse().ok()?, words })
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Registers {
    pub(super) general: user_regs_struct,
    thread_pointer: u64,
    is_at_call: bool,
    is_after_call: bool,
}

/// `None` if the thread has no such registers, or fewer.
fn read_set<const WORDS: usize>(thread: u32, kind: c_int) -> Option<[u64; WORDS]> {
    let mut words = [0u64; WORDS];
    let mut buffer = iovec { iov_base: words.as_mut_ptr().cast(), iov_len: 8 * WORDS };
    // SAFETY: the request writes no more than the buffer's length.
    let result = unsafe { ptrace(PTRACE_GETREGSET, thread, kind as usize, &raw mut buffer) };
    (result == 0 && buffer.iov_len == 8 * WORDS).then_some(words)
}

impl Registers {
    /// `None` for a thread that runs 32-bit code.
    pub fn read(thread: u32) -> Option<Registers> {
        let [regs @ .., sp, pc, pstate] = read_set::<34>(thread, NT_PRSTATUS)?;
        let [thread_pointer] = read_set(thread, NT_ARM_TLS)?;
        // SAFETY: the request reads the tracee's memory, and none of ours.
        let is_call =
            |at: u64| unsafe { ptrace(PTRACE_PEEKTEXT, thread, at, 0usize) } as u32 == SVC;
        Some(Registers {
            general: user_regs_struct { regs, sp, pc, pstate },
            thread_pointer,
            is_at_call: is_call(pc),
            is_after_call: is_call(pc.wrapping_sub(4)),
        })
    }

    pub fn write(&self, thread: u32) -> bool {
        let iov_base = (&raw const self.general).cast_mut().cast();
        let buffer = iovec { iov_base, iov_len: size_of::<user_regs_struct>() };
        // SAFETY: the request only reads the buffer.
        unsafe { ptrace(PTRACE_SETREGSET, thread, NT_PRSTATUS as usize, &raw const buffer) == 0 }
    }

    pub fn next_instruction(&self) -> u64 {
        self.general.pc
    }

    pub fn stack_pointer(&self) -> u64 {
        self.general.sp
    }

    pub fn thread_pointer(&self) -> u64 {
        self.thread_pointer
    }

    /// The link register: a return address that may not be on the stack yet.
    pub fn link(&self) -> Option<u64> {
        Some(self.general.regs[30])
    }

    /// Whether the stub can run on this thread. `first_word` is the word at its thread pointer. The
    /// stub does not save the SVE registers, so they must be unused, or the thread at a system
    /// call, which does not preserve them either.
    pub fn suits_stub(&self, thread: u32, first_word: u64) -> bool {
        let is_in_use =
            |kind| read_set(thread, kind).is_some_and(|[_, sizes]| sizes >> 32 & 1 != 0);
        first_word != 0 && (self.is_at_call || !NT_ARM_VECTORS.into_iter().any(is_in_use))
    }

    /// The number and first arguments of the system call that the thread is in, or has just made.
    /// In the second case, the result has replaced the first argument.
    pub fn system_call(&self) -> Option<(i64, [u64; 3])> {
        let [first, second, third, ..] = self.general.regs;
        let call = (self.general.regs[8] as i64, [first, second, third]);
        (self.is_at_call || self.is_after_call).then_some(call)
    }

    /// Whether the thread is blocked in a system call, or is about to make one.
    pub fn is_waiting(&self) -> bool {
        self.is_at_call
    }

    /// If our stop made a system call fail with EINTR, returns registers that restart the call.
    pub fn without_interruption(mut self, before: Option<&CallBeforeStop>) -> Option<Registers> {
        let CallBeforeStop { number, words: [first, others @ .., stack, next] } = before?;
        let user_regs_struct { regs, sp, pc, .. } = &mut self.general;
        let is_same_call = (regs[8], *sp, *pc) == (*number, *stack, *next) && regs[1..6] == *others;
        let has_failed = regs[0] == -EINTR as u64 && FAIL_AFTER_A_STOP.contains(&(*number as i64));
        (regs[0], *pc) = (*first, pc.wrapping_sub(4));
        (is_same_call && has_failed).then_some(self)
    }
}

/// Checks whether `word`, found on a stack at `place`, marks a signal frame. If so, returns the
/// addresses at which the frame holds the interrupted instruction's address and the former signal
/// mask.
pub(crate) fn signal_frame(
    place: u64,
    word: u64,
    _code_at: impl FnOnce(u64) -> Option<[u8; 9]>,
) -> Option<[u64; 2]> {
    (word == VECTOR_RECORD).then_some([place.wrapping_sub(24), place.wrapping_sub(424)])
}
