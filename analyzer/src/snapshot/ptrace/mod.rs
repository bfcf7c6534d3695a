//! Stops a process with ptrace. The process cannot tell, and runs on if analyze dies.

mod held_signals;
mod refusal;
mod thread;

use std::collections::HashSet;
use std::io;
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use tracemalloc_glibc::HEAP_SPAN;

use super::image::Live;
use crate::processor::{MEMORY_CALLS, Registers};

pub(crate) use held_signals::HeldSignals;
pub(crate) use refusal::explain;
pub(crate) use thread::{Stop, Thread};

/// How long a thread gets to stop. One that is in the kernel stops only on its way out, which disk
/// I/O or a `vfork` can delay.
const PATIENCE: Duration = Duration::from_secs(2);

/// Runs `work` on a new thread. When that thread ends, the kernel detaches all its tracees, even
/// one that never stopped and so could not be detached by request.
pub(crate) fn as_tracer<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    // Ctrl-Z would keep the process stopped along with us, and Ctrl-C would leave a change half
    // done.
    let _held = HeldSignals::new();
    let result = std::thread::scope(|scope| scope.spawn(work).join());
    result.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// A process whose threads all stand still until this is dropped. Only inside [`as_tracer`].
pub(crate) struct Stopped {
    pub threads: Vec<Thread>,
    pid: u32,
    seen: HashSet<u32>,
}

impl Stopped {
    pub fn new(pid: u32) -> Result<Stopped> {
        let mut stopped = Stopped { threads: Vec::new(), pid, seen: HashSet::new() };
        stopped.stop_all()?;
        Ok(stopped)
    }

    /// Repeats until no new thread appears, because a thread can start another before it stops.
    fn stop_all(&mut self) -> Result<()> {
        loop {
            let deadline = Instant::now() + PATIENCE;
            for thread in self.threads.iter_mut().filter(|thread| thread.stop.is_none()) {
                if thread.wait(deadline).is_none() {
                    bail!(
                        "its thread {} is busy in the kernel and does not stop; try again",
                        thread.id
                    );
                }
            }
            self.threads.retain(|thread| thread.stop != Some(Stop::Ended));
            let mut ids = Live::threads(self.pid).map_err(|error| explain(self.pid, error))?;
            ids.retain(|&id| self.seen.insert(id));
            if ids.is_empty() && self.threads.is_empty() {
                return Err(explain(self.pid, io::Error::from_raw_os_error(libc::ESRCH)));
            } else if ids.is_empty() {
                return Ok(());
            }
            for id in ids {
                self.threads.extend(Thread::seize(id).map_err(|error| explain(id, error))?);
            }
        }
    }

    /// Lets the threads that may be inside malloc run on in short steps, until none is or the time
    /// is up. `code` holds malloc and its main arena.
    pub fn leave_malloc(&mut self, code: &[Range<u64>], time: Duration) -> Result<()> {
        let deadline = Instant::now() + time;
        let is_in_code = |address: u64| code.iter().any(|range| range.contains(&address));
        let is_inside = |registers: Registers| match registers.system_call() {
            _ if !is_in_code(registers.next_instruction()) => false,
            // Waiting for an arena's lock, which lies in libc's data or at the start of a heap.
            Some((libc::SYS_futex, [at, ..])) => is_in_code(at) || at % (HEAP_SPAN as u64) < 64,
            Some((number, _)) => MEMORY_CALLS.contains(&number),
            None => true,
        };
        while Instant::now() < deadline {
            let mut inside: Vec<_> = self.threads.iter_mut().collect();
            inside.retain(|it| {
                it.stop != Some(Stop::ByUser) && it.registers().is_some_and(is_inside)
            });
            if inside.is_empty() {
                break;
            }
            inside.iter_mut().for_each(|thread| thread.resume());
            std::thread::sleep(Duration::from_micros(20));
            inside.iter_mut().for_each(|thread| thread.interrupt());
            self.stop_all()?;
        }
        Ok(())
    }
}
