//! Times single calls on a machine that has other work to do. Nothing here allocates.

use std::sync::LazyLock;

use crate::processor::ticks;

/// The processor time of this thread, in the kernel too.
pub fn cpu_nanos() -> u64 {
    nanos_on(libc::CLOCK_THREAD_CPUTIME_ID)
}

/// Makes the system call directly, because a worker's `clock_gettime` is the virtual clock's.
fn nanos_on(clock: libc::clockid_t) -> u64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is to a live `timespec`.
    unsafe { libc::syscall(libc::SYS_clock_gettime, clock, &raw mut time) };
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

/// Runs `call`, and returns its result and the ticks that it took.
#[inline(always)]
pub fn timed<T>(call: impl FnOnce() -> T) -> (T, u64) {
    let before = ticks();
    let result = call();
    (result, ticks().saturating_sub(before))
}

#[derive(Clone, Copy)]
pub struct Rate {
    nanos_per_tick: f64,
    /// The ticks that timing nothing takes.
    overhead: f64,
}

pub static RATE: LazyLock<Rate> = LazyLock::new(|| {
    // A pause between the two clocks would skew the rate, so the tightest pair of readings counts.
    let now = || nanos_on(libc::CLOCK_MONOTONIC);
    let reading = || {
        let tries = (0..5).map(|_| timed(|| (now(), ticks())));
        tries.min_by_key(|reading| reading.1).expect("there are five").0
    };
    let (start, first) = reading();
    let mut overhead = f64::MAX;
    while overhead == f64::MAX || now() - start < 1_000_000 {
        overhead = overhead.min((0..256).map(|_| timed(|| ()).1).sum::<u64>() as f64 / 256.0);
    }
    let (end, last) = reading();
    let ticks = last.saturating_sub(first).max(1);
    Rate { nanos_per_tick: (end - start) as f64 / ticks as f64, overhead }
});

impl Rate {
    /// The time in `calls` calls that [`timed`] put at `ticks` in all.
    #[inline]
    pub fn nanos(&self, ticks: u64, calls: u64) -> u64 {
        ((ticks as f64 - calls as f64 * self.overhead) * self.nanos_per_tick).round() as u64
    }
}

/// Sums the time in calls over one thread's stretch of work.
pub struct Stopwatch {
    started_ticks: u64,
    started_cpu: u64,
    calls: u64,
    in_calls: u64,
    /// The ticks of `in_calls` in calls so long that the thread may have been preempted.
    in_long_calls: u64,
}

/// Processor time in nanoseconds.
#[derive(Debug, Clone, Copy, Default)]
#[repr(C)]
pub struct Spent {
    pub in_calls: u64,
    /// Includes the work between the calls, such as page faults on the new blocks.
    pub in_all: u64,
}

impl Stopwatch {
    const LONG_CALL_TICKS: u64 = 100_000;

    pub fn start() -> Stopwatch {
        let (started_cpu, started_ticks) = (cpu_nanos(), ticks());
        Stopwatch { started_ticks, started_cpu, calls: 0, in_calls: 0, in_long_calls: 0 }
    }

    #[inline(always)]
    pub fn time<T>(&mut self, call: impl FnOnce() -> T) -> T {
        let (result, ticks) = timed(call);
        self.add(ticks);
        result
    }

    #[inline(always)]
    pub fn add(&mut self, ticks: u64) {
        self.calls += 1;
        self.in_calls += ticks;
        self.in_long_calls += if ticks > Self::LONG_CALL_TICKS { ticks } else { 0 };
    }

    pub fn stop(self, spent: &mut Spent) {
        let (wall, cpu) = (ticks().saturating_sub(self.started_ticks), cpu_nanos());
        let cpu = cpu - self.started_cpu;
        let lost = RATE.nanos(wall, 0).saturating_sub(cpu).min(RATE.nanos(self.in_long_calls, 0));
        let in_calls = RATE.nanos(self.in_calls, self.calls).saturating_sub(lost).min(cpu);
        let timing = (2.0 * self.calls as f64 * RATE.overhead * RATE.nanos_per_tick) as u64;
        spent.in_calls += in_calls;
        spent.in_all += cpu.saturating_sub(timing).max(in_calls);
    }
}
