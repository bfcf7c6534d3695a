//! A stopped thread's registers. Only those of x86-64 are read.

/// The calls that malloc makes while its lists may be halfway through a change.
pub(super) const MEMORY_CALLS: [i64; 6] = [
    libc::SYS_brk,
    libc::SYS_mmap,
    libc::SYS_munmap,
    libc::SYS_mremap,
    libc::SYS_mprotect,
    libc::SYS_madvise,
];

pub(crate) use specific::Registers;

#[cfg(target_arch = "x86_64")]
mod specific {
    use libc::*;

    /// The results with which the kernel makes a call again. After a signal handler it does so
    /// only for the first with `SA_RESTART`, and always for the second.
    const ERESTARTSYS: i64 = 512;
    const ERESTARTNOINTR: i64 = 513;
    const ERESTARTNOHAND: i64 = 514;
    const ERESTART_RESTARTBLOCK: i64 = 516;
    /// These can fail with EINTR after a mere stop, having done nothing. signal(7) lists them.
    const FAIL_AFTER_A_STOP: [i64; 22] = [
        SYS_epoll_wait,
        SYS_epoll_pwait,
        SYS_epoll_pwait2,
        SYS_rt_sigtimedwait,
        SYS_semop,
        SYS_semtimedop,
        SYS_io_getevents,
        SYS_io_uring_enter,
        SYS_accept,
        SYS_accept4,
        SYS_connect,
        SYS_read,
        SYS_readv,
        SYS_recvfrom,
        SYS_recvmsg,
        SYS_recvmmsg,
        SYS_write,
        SYS_writev,
        SYS_sendto,
        SYS_sendmsg,
        SYS_sendmmsg,
        SYS_sendfile,
    ];

    #[derive(Clone, Copy)]
    pub(crate) struct Registers(pub user_regs_struct);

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

        /// The number and the first arguments of the call that it is in, or has just made.
        pub fn system_call(&self) -> Option<(i64, [u64; 2])> {
            let number = self.0.orig_rax as i64;
            (number >= 0).then_some((number, [self.0.rdi, self.0.rsi]))
        }

        /// The system call that the kernel will make when the thread runs on.
        pub fn call_to_resume(&self) -> Option<i64> {
            let (number, _) = self.system_call()?;
            match (self.0.rax as i64).wrapping_neg() {
                ERESTARTSYS | ERESTARTNOINTR | ERESTARTNOHAND => Some(number),
                ERESTART_RESTARTBLOCK => Some(SYS_restart_syscall),
                _ => None,
            }
        }

        /// Whether it sleeps in a system call until something else happens.
        pub fn is_waiting(&self) -> bool {
            self.call_to_resume().is_some() && self.0.rax != -ERESTARTNOINTR as u64
        }

        /// If our stop has made a call fail: the registers with which it goes on waiting.
        pub fn without_interruption(mut self) -> Option<Registers> {
            let (number, _) = self.system_call()?;
            let result = std::mem::replace(&mut self.0.rax, -ERESTARTNOHAND as u64);
            (result == -EINTR as u64 && FAIL_AFTER_A_STOP.contains(&number)).then_some(self)
        }
    }
}

#[cfg(not(target_arch = "x86_64"))]
mod specific {
    #[derive(Clone, Copy)]
    pub(crate) enum Registers {}

    impl Registers {
        pub fn read(_thread: u32) -> Option<Registers> {
            None
        }

        pub fn write(&self, _thread: u32) -> bool {
            match *self {}
        }

        pub fn next_instruction(&self) -> u64 {
            match *self {}
        }

        pub fn system_call(&self) -> Option<(i64, [u64; 2])> {
            match *self {}
        }

        pub fn without_interruption(self) -> Option<Registers> {
            match self {}
        }
    }
}
