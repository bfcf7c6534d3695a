//! Makes one of a process's own threads call a function.

use std::io;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use object::elf;

use super::safe_point::Dangers;
use crate::processor::Registers;
use crate::processor::stub::{self, Data};
use crate::snapshot::image::{Library, Live, Reader};
use crate::snapshot::ptrace::{self, Stop, Stopped, Thread};

/// How long an injected call may take. It may have to wait for the loader's lock, or malloc's.
const TIME_TO_RETURN: Duration = Duration::from_secs(20);
/// How long threads get to run out of libc, while the others stand still.
const TIME_TO_LEAVE: Duration = Duration::from_millis(10);

pub(super) struct Injector {
    pub live: Live,
    pub dangers: Dangers,
    /// How long to look for a thread that can be borrowed.
    pub patience: Duration,
    /// The thread pointer of the process's first thread, as of the last call.
    pub first_thread_pointer: u64,
    stub: u64,
    errno_location: u64,
}

impl Injector {
    pub fn new(live: Live, dangers: Dangers, libc: &Library) -> Result<Injector> {
        if let Some(instruction) = stub::lacking() {
            bail!("this processor lacks the instruction {instruction}");
        }
        let reader = &mut Reader::new(&live);
        let errno_location = libc.symbol(reader, "__errno_location");
        let errno_location = errno_location.context("its libc cannot be read")?;
        let program = live.identity().executable;
        let mut permanent = Library::all(&live);
        permanent.retain(|it| it.is_libc() || it.is_loader() || it.path == program);
        let stub = permanent.iter().rev().find_map(|library| padding(reader, library));
        let stub = stub.context(
            "neither the program nor its libc has unused bytes to hold the code that attaches",
        )?;
        let patience = Duration::from_secs(20);
        Ok(Injector { live, dangers, patience, first_thread_pointer: 0, stub, errno_location })
    }

    /// Where the `text` of a call will be.
    pub fn text_address(&self) -> u64 {
        self.stub + stub::TEXT_OFFSET
    }

    /// Calls `function` in the process, with `text` copied to [`Injector::text_address`]. Returns
    /// the result and errno.
    pub fn call(
        &mut self,
        function: u64,
        arguments: [u64; 3],
        text: &[u8],
    ) -> Result<(i64, io::Error)> {
        let mut data = Data {
            user: 0,
            blocked_signals: stub::BLOCKED_SIGNALS,
            errno_location: self.errno_location,
            function,
            arguments,
            text: [0; 64],
            way_back: [0; stub::SAVED_REGISTERS],
        };
        data.text[..text.len()].copy_from_slice(text);
        let started = Instant::now();
        let mut has_failed = false;
        loop {
            let hurries = std::mem::replace(&mut has_failed, true);
            if let Some(result) = ptrace::as_tracer(|| self.try_call(&mut data, hurries))? {
                return Ok(result);
            }
            ensure!(
                started.elapsed() < self.patience,
                "all its threads stayed inside malloc, the loader or signal handlers; try again, or take a snapshot"
            );
            std::thread::sleep(Duration::from_millis(1) + started.elapsed() / 100);
        }
    }

    /// `None` if no thread can safely make the call right now. With `hurries`, threads inside libc
    /// first get a moment to leave it.
    fn try_call(&mut self, data: &mut Data, hurries: bool) -> Result<Option<(i64, io::Error)>> {
        let mut stopped = Stopped::new(self.live.pid)?;
        ensure!(self.live.is_there(), "it has started another program");
        ensure!(
            stopped.threads.iter().all(|thread| thread.stop != Some(Stop::ByUser)),
            "it is stopped; let it go on with `kill -CONT`, or take a snapshot"
        );
        // A thread that does little but allocate is seldom found outside libc by chance.
        if hurries {
            stopped.leave_malloc(&self.dangers.code.iter().collect::<Vec<_>>(), TIME_TO_LEAVE)?;
        }
        self.live.refresh()?;
        let first = stopped.threads.first().and_then(Thread::registers);
        self.first_thread_pointer = first.map_or(0, |it| it.thread_pointer());
        let reader = &mut Reader::new(&self.live);
        if self.stub_is_in_use(reader, &stopped) || self.dangers.loader_is_busy(reader) {
            return Ok(None);
        }
        let safe =
            stopped.threads.iter().position(|thread| self.dangers.can_borrow(reader, thread));
        let Some(mut thread) = safe.map(|index| stopped.threads.swap_remove(index)) else {
            return Ok(None);
        };

        let registers = thread.registers().context("it has ended")?;
        (data.user, data.way_back) = (thread.id.into(), stub::way_back(registers));
        self.live.write(self.stub, &stub::with_data(data))?;
        ensure!(stub::way_in(registers, self.stub).write(thread.id), "it has ended");
        // The call may need a lock that another thread holds.
        drop(stopped);
        let result = self.follow(&mut thread)?;
        // Restore the registers here, and not in the stub. The kernel can then decide whether a
        // signal that came meanwhile ends the interrupted system call.
        registers.write(thread.id);
        self.live.write(self.stub, &[0; 8])?;
        Ok(result)
    }

    /// Runs the stub, and leaves the thread stopped where its registers can be restored. `None` if
    /// a signal came before the stub began.
    fn follow(&self, thread: &mut Thread) -> Result<Option<(i64, io::Error)>> {
        let deadline = Instant::now() + TIME_TO_RETURN;
        let wait = |thread: &mut Thread| match thread.wait(deadline) {
            Some(Stop::Ended) => bail!("it has ended"),
            Some(Stop::ByUser) => bail!(
                "it was stopped during our call; continue it with `kill -CONT`, and try again"
            ),
            Some(stop) => Ok((stop, thread.registers().context("it has ended")?)),
            None => bail!(
                "its thread {} did not finish our call in time, probably because it waits for a lock; it will carry on by itself",
                thread.id
            ),
        };
        let mut has_blocked_signals = false;
        let (result, errno) = loop {
            thread.resume_until_system_call();
            let (stop, now) = wait(thread)?;
            match (stop, stub::outcome(now, self.stub)) {
                (Stop::Signal(_), _) if !has_blocked_signals => return Ok(None),
                (Stop::SystemCall, Some(outcome)) => break outcome,
                _ => has_blocked_signals |= stop == Stop::SystemCall,
            }
        };
        // This stop comes before the thread runs any more, and before any signal is delivered.
        thread.interrupt();
        thread.resume();
        wait(thread)?;
        Ok(Some((result as i64, io::Error::from_raw_os_error(errno as i32))))
    }

    /// Whether a thread is still running the stub, as after an `analyze` that was killed or gave up
    /// waiting.
    fn stub_is_in_use(&self, reader: &mut Reader, stopped: &Stopped) -> bool {
        let user = reader.word(self.stub);
        let is_inside = |it: Registers| it.next_instruction().wrapping_sub(self.stub) < stub::len();
        stopped.threads.iter().filter(|thread| user == Some(thread.id.into())).any(|thread| {
            thread.registers().is_none_or(is_inside)
                || thread.blocked_signals().is_none_or(|it| !it & stub::BLOCKED_SIGNALS == 0)
        })
    }
}

/// Unused bytes after a library's code, in its last page, that are enough for the stub.
fn padding(reader: &mut Reader, library: &Library) -> Option<u64> {
    let (_, mut segments) = library.segments(reader)?;
    segments.retain(|segment| segment.kind == elf::PT_LOAD);
    segments.iter().filter(|segment| segment.flags & elf::PF_X != 0).find_map(|code| {
        let end = code.range.end.next_multiple_of(tracemalloc_census::page_size());
        let start = end.checked_sub(stub::len())? / 16 * 16;
        let is_unused = segments.iter().all(|it| it.range.end <= start || it.range.start >= end);
        let is_code = library.mappings.iter().any(|it| it.executable && it.range.contains(&start));
        (is_unused && is_code).then_some(start)
    })
}
