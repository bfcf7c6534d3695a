//! A stopped thread's registers, and the frames that signals leave on its stack.

use libc::*;

use crate::processor::system_calls::FAIL_AFTER_A_STOP;

/// The kernel's internal results for a system call that is to be restarted. After a signal handler,
/// `ERESTARTSYS` restarts only with `SA_RESTART`, `ERESTARTNOINTR` always, and the others never.
const ERESTARTSYS: i64 = 512;
const ERESTARTNOINTR: i64 = 513;
const ERESTARTNOHAND: i64 = 514;
const ERESTART_RESTARTBLOCK: i64 = 516;

/// Empty on x86-64, where a stopped thread's registers still show the system call that it was in.
pub(crate) struct CallBeforeStop;

impl CallBeforeStop {
    pub fn of(_thread: u32) -> Option<CallBeforeStop> {
        None
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Registers(pub(super) user_regs_struct);

impl Registers {
    /// `None` for a thread that runs 32-bit code.
    pub fn read(thread: u32) -> Option<Registers> {
        const CODE_SEGMENT_64: u64 = 0x33;
        // SAFETY: the struct is only integers, and is what the request fills.
        unsafe {
            let mut registers: user_regs_struct = std::mem::zeroed();
            let result = ptrace(PTRACE_GETREGS, thread, 0usize, &raw mut registers);
            (result == 0 && registers.cs == CODE_SEGMENT_64).then_some(Registers(registers))
        }
    }

    pub fn write(&self, thread: u32) -> bool {
        // SAFETY: the request only reads the struct.
        unsafe { ptrace(PTRACE_SETREGS, thread, 0usize, &raw const self.0) == 0 }
    }

    pub fn next_instruction(&self) -> u64 {
        self.0.rip
    }

    pub fn stack_pointer(&self) -> u64 {
        self.0.rsp
    }

    pub fn thread_pointer(&self) -> u64 {
        self.0.fs_base
    }

    /// The link register, which x86-64 does not have.
    pub fn link(&self) -> Option<u64> {
        None
    }

    /// Whether the stub can run on this thread. `first_word` is the word at its thread pointer. In
    /// a thread that libc made, that word is the pointer itself.
    pub fn suits_stub(&self, _thread: u32, first_word: u64) -> bool {
        first_word == self.0.fs_base
    }

    /// The number and first arguments of the system call that the thread is in, or has just made.
    pub fn system_call(&self) -> Option<(i64, [u64; 3])> {
        let number = self.0.orig_rax as i64;
        (number >= 0).then_some((number, [self.0.rdi, self.0.rsi, self.0.rdx]))
    }

    /// The system call that the kernel will make when the thread runs on.
    pub(super) fn call_to_resume(&self) -> Option<i64> {
        let (number, _) = self.system_call()?;
        match (self.0.rax as i64).wrapping_neg() {
            ERESTARTSYS | ERESTARTNOINTR | ERESTARTNOHAND => Some(number),
            ERESTART_RESTARTBLOCK => Some(SYS_restart_syscall),
            _ => None,
        }
    }

    /// Whether the thread is blocked in a system call.
    pub fn is_waiting(&self) -> bool {
        self.call_to_resume().is_some() && self.0.rax != -ERESTARTNOINTR as u64
    }

    /// If our stop made a system call fail with EINTR, returns registers that restart the call.
    pub fn without_interruption(mut self, _: Option<&CallBeforeStop>) -> Option<Registers> {
        let (number, _) = self.system_call()?;
        let result = std::mem::replace(&mut self.0.rax, -ERESTARTNOHAND as u64);
        let can_fail = number == SYS_epoll_wait || FAIL_AFTER_A_STOP.contains(&number);
        (result == -EINTR as u64 && can_fail).then_some(self)
    }
}

/// Checks whether `word`, found on a stack at `place`, marks a signal frame. If so, returns the
/// addresses at which the frame holds the interrupted instruction's address and the former signal
/// mask. `code_at` reads libc's code.
pub(crate) fn signal_frame(
    place: u64,
    word: u64,
    code_at: impl FnOnce(u64) -> Option<[u8; 9]>,
) -> Option<[u64; 2]> {
    /// `mov rax, 15; syscall`, which a handler returns to.
    const SIGRETURN: [u8; 9] = [0x48, 0xc7, 0xc0, 0x0f, 0, 0, 0, 0x0f, 0x05];
    (code_at(word)? == SIGRETURN).then_some([place + 176, place + 304])
}
