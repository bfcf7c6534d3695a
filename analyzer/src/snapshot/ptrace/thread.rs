//! One thread under ptrace.

use std::io;
use std::time::{Duration, Instant};

use crate::processor::{CallBeforeStop, Registers};
use crate::record::proc_status::ProcStatus;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stop {
    /// Because we asked.
    Interrupted,
    /// By SIGSTOP or Ctrl-Z, which holds after we let go.
    ByUser,
    /// It is about to get this signal, which we must pass on.
    Signal(i32),
    /// On its way into or out of a system call.
    SystemCall,
    Ended,
}

/// Dropping this detaches from the thread, which then runs on.
pub(crate) struct Thread {
    pub id: u32,
    /// `None` while it runs.
    pub stop: Option<Stop>,
    interrupted_call: Option<CallBeforeStop>,
}

impl Thread {
    /// Attaches to thread `id` and asks it to stop, without sending a signal. `None` if it has
    /// ended.
    pub fn seize(id: u32) -> io::Result<Option<Thread>> {
        let mut thread = Thread { id, stop: None, interrupted_call: None };
        let has_ended = || ProcStatus::of(id).field("VmSize").is_none();
        match thread.request(libc::PTRACE_SEIZE, libc::PTRACE_O_TRACESYSGOOD) {
            Ok(()) => thread.interrupt(),
            Err(_) if has_ended() => return Ok(None),
            Err(error) => return Err(error),
        }
        Ok(Some(thread))
    }

    fn request(&self, request: libc::c_uint, number: i32) -> io::Result<()> {
        // SAFETY: none of the requests that come here takes a pointer.
        match unsafe { libc::ptrace(request, self.id, 0usize, number as usize) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    pub fn interrupt(&mut self) {
        self.interrupted_call = CallBeforeStop::of(self.id);
        // If it has ended, the wait tells.
        let _ = self.request(libc::PTRACE_INTERRUPT, 0);
    }

    pub fn resume(&mut self) {
        self.leave_stop(libc::PTRACE_CONT);
    }

    pub fn resume_until_system_call(&mut self) {
        self.leave_stop(libc::PTRACE_SYSCALL);
    }

    fn leave_stop(&mut self, request: libc::c_uint) {
        match self.stop.take() {
            Some(Stop::Signal(signal)) => _ = self.request(request, signal),
            Some(_) => _ = self.request(request, 0),
            None => {}
        }
    }

    /// `None` if it still runs at the deadline.
    pub fn wait(&mut self, deadline: Instant) -> Option<Stop> {
        let started = Instant::now();
        while self.stop.is_none() {
            self.stop = self.poll();
            if self.stop.is_none() {
                deadline.checked_duration_since(Instant::now())?;
                std::thread::sleep((started.elapsed() / 8).min(Duration::from_millis(5)));
            }
        }
        let call = self.interrupted_call.take().filter(|_| self.stop == Some(Stop::Interrupted));
        if matches!(self.stop, Some(Stop::Interrupted | Stop::Signal(_)))
            && let Some(registers) =
                self.registers().and_then(|it| it.without_interruption(call.as_ref()))
        {
            registers.write(self.id);
        }
        self.stop
    }

    fn poll(&self) -> Option<Stop> {
        // `WNOWAIT` leaves the stop unconsumed. Otherwise the thread's signal would be lost if we
        // died now.
        let flags = libc::WSTOPPED | libc::WEXITED | libc::__WALL | libc::WNOHANG;
        // SAFETY: all zeros is a valid siginfo_t, and waitid fills in the fields that are read.
        let (result, id, code, status) = unsafe {
            let mut info: libc::siginfo_t = std::mem::zeroed();
            let result = libc::waitid(libc::P_PID, self.id, &mut info, flags | libc::WNOWAIT);
            (result, info.si_pid(), info.si_code, info.si_status())
        };
        Some(match (status >> 8, status & 0xff) {
            _ if result == 0 && id == 0 => return None,
            _ if result != 0 || code != libc::CLD_TRAPPED => Stop::Ended,
            (libc::PTRACE_EVENT_STOP, libc::SIGTRAP) => Stop::Interrupted,
            (libc::PTRACE_EVENT_STOP, _) => Stop::ByUser,
            (_, signal) if signal == libc::SIGTRAP | 0x80 => Stop::SystemCall,
            (_, signal) => Stop::Signal(signal),
        })
    }

    pub fn registers(&self) -> Option<Registers> {
        Registers::read(self.id)
    }

    pub fn blocked_signals(&self) -> Option<u64> {
        self.ask::<1>(libc::PTRACE_GETSIGMASK).map(|[set]| set)
    }

    /// The address of the thread's `struct rseq`. `None` without one, and before Linux 5.13.
    pub fn rseq_area(&self) -> Option<u64> {
        const PTRACE_GET_RSEQ_CONFIGURATION: libc::c_uint = 0x420f;
        self.ask::<3>(PTRACE_GET_RSEQ_CONFIGURATION).map(|[area, ..]| area).filter(|&it| it != 0)
    }

    fn ask<const WORDS: usize>(&self, request: libc::c_uint) -> Option<[u64; WORDS]> {
        let mut answer = [0; WORDS];
        // SAFETY: the requests that come here write no more than the length that they are given.
        let result = unsafe { libc::ptrace(request, self.id, 8 * WORDS, answer.as_mut_ptr()) };
        (result >= 0).then_some(answer)
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        self.leave_stop(libc::PTRACE_DETACH);
    }
}
