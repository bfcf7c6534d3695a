//! Makes the calls.

use std::sync::atomic::{AtomicU64, Ordering};

use super::block::{Slot, make};
use super::feed::Feed;
use super::glibc::{HeapSize, Home};
use super::pool::Pool;
use super::status::ProcessStatus;
use super::time::VirtualClock;
use super::timer::Timer;
use super::{end, refused};
use crate::measures::external::{Fragmentation, Tracker};
use crate::replay::clock::{Spent, Stopwatch};
use crate::replay::script::{Call, Kind, look_ahead};
use crate::replay::system::shared::{Findings, Orders, Sample, ending};

/// Why a thread stops playing.
pub enum Pause {
    For(u16),
    Exit,
}

pub struct Player {
    pub findings: &'static mut Findings,
    heartbeat: &'static AtomicU64,
    status: ProcessStatus,
    clock: VirtualClock,
    feed: Feed,
    slots: &'static mut [Slot],
    /// Only on glibc.
    heap_size: Option<HeapSize>,
    pool: Option<Pool>,
    tracker: Tracker,
    allocated: u64,
    live: u64,
    trim_by_time: Timer,
    trim_by_bytes: Timer,
    spent: Spent,
}

impl Player {
    pub fn new(
        orders: Orders,
        findings: &'static mut Findings,
        heartbeat: &'static AtomicU64,
        status: ProcessStatus,
        clock: VirtualClock,
        feed: Feed,
        slots: &'static mut [Slot],
    ) -> std::io::Result<Player> {
        let pool = (orders.pool_bytes > 0).then(|| Pool::new(orders.pool_bytes as usize));
        Ok(Player {
            findings,
            heartbeat,
            status,
            clock,
            feed,
            slots,
            heap_size: (orders.is_glibc == 1 && pool.is_none()).then(HeapSize::new),
            pool: pool.transpose()?,
            tracker: Tracker::with_heap_size(),
            allocated: 0,
            live: 0,
            trim_by_time: Timer::new(orders.trim_nanos),
            trim_by_bytes: Timer::new(orders.trim_bytes),
            spent: Spent::default(),
        })
    }

    /// Plays this lane's calls until another's comes up. At the script's end the process ends.
    pub fn play(&mut self, lane: u16) -> Pause {
        if lane == 0 {
            self.heap_size.as_mut().map(HeapSize::refresh_all);
        }
        loop {
            let mut stopwatch = Stopwatch::start();
            let other = self.play_plain_calls(lane, &mut stopwatch);
            stopwatch.stop(&mut self.spent);
            match other {
                None => self.refill(),
                Some(call) if call.kind == Kind::Sample => {
                    self.feed.advance();
                    self.sample(call.size == Call::EXACT);
                }
                Some(call) if call.lane == lane => {
                    self.feed.advance();
                    return Pause::Exit;
                }
                Some(call) => {
                    self.findings.thread_switches += 1;
                    return Pause::For(call.lane);
                }
            }
        }
    }

    /// Plays calls until a sample, a thread's exit or another lane's call, and returns that call.
    /// `None` if the batch runs out first.
    fn play_plain_calls(&mut self, lane: u16, stopwatch: &mut Stopwatch) -> Option<Call> {
        while let upcoming @ &[call, ..] = self.feed.upcoming() {
            look_ahead(upcoming, self.slots, |slot| (slot.block, slot.size));
            match call.kind {
                Kind::Sample | Kind::Exit => return Some(call),
                Kind::Tick => self.pass_time(call.size, stopwatch),
                Kind::Touch => call.touched_offsets().for_each(|offset| {
                    self.slots[call.slot as usize].touch(offset..offset + 1, || self.beat());
                }),
                _ if call.lane != lane => return Some(call),
                Kind::Trim => self.trim(call.size, stopwatch),
                // SAFETY: mallopt takes only integers, and checks them.
                Kind::Mallopt => _ = unsafe { libc::mallopt(call.slot as i32, call.size as i32) },
                _ => self.operate(call, stopwatch),
            }
            self.feed.advance();
        }
        None
    }

    #[inline(always)]
    fn operate(&mut self, call: Call, stopwatch: &mut Stopwatch) {
        let Slot { block: old, size: old_size } = self.slots[call.slot as usize];
        let follows_heap = self.heap_size.is_some();
        // SAFETY: the heap is only followed on glibc, and only live blocks or null are passed.
        let home = |block| if follows_heap { unsafe { HeapSize::home(block) } } else { Home::Main };
        let ended = home(old);
        let pool = self.pool.as_mut().filter(|pool| pool.takes(call, old));
        // SAFETY: a slot holds null or a live block, which goes back to the pool or the allocator
        // that made it. The slot is overwritten below.
        let block = stopwatch.time(|| unsafe {
            match pool {
                Some(pool) => pool.make(call, old),
                None => make(call, old),
            }
        });
        if block.is_null() && call.size > 0 {
            end(self.findings, ending::NO_MEMORY, call.size);
        }
        self.slots[call.slot as usize] = Slot { block, size: call.size };
        let touched = if call.is_partly_touched() { 1 } else { call.size };
        self.slots[call.slot as usize].touch(old_size..touched, || self.beat());
        self.findings.operations += 1;
        self.beat();
        self.allocated = self.allocated.saturating_add(call.bytes_allocated());
        self.live = self.live - old_size + call.size;
        if let Some(heap_size) = &mut self.heap_size {
            heap_size.update(ended, home(block));
            self.tracker.note(self.allocated, self.live, heap_size.bytes());
        }
        if self.trim_by_bytes.fires(self.allocated) {
            self.trim(0, stopwatch);
        }
    }

    #[inline(always)]
    fn beat(&self) {
        self.heartbeat.store(self.heartbeat.load(Ordering::Relaxed) + 1, Ordering::Relaxed);
    }

    /// One trim stands for all that fall into a quiet stretch, since only the first finds anything.
    fn pass_time(&mut self, nanos: u64, stopwatch: &mut Stopwatch) {
        if self.trim_by_time.fires(nanos) {
            self.trim(0, stopwatch);
        }
        self.clock.advance_to(nanos, || self.beat());
    }

    fn trim(&mut self, padding: u64, stopwatch: &mut Stopwatch) {
        // SAFETY: malloc_trim touches no live block.
        stopwatch.time(|| unsafe { libc::malloc_trim(padding as usize) });
        self.beat();
        self.heap_size.as_mut().map(HeapSize::refresh_all);
    }

    fn refill(&mut self) {
        if !self.feed.refill().unwrap_or_else(|error| refused(self.findings, &error)) {
            self.finish();
        }
        self.beat();
    }

    fn sample(&mut self, exact: bool) {
        let sample = if exact { self.status.exact_sample() } else { self.status.sample() };
        let sample = sample.unwrap_or_else(|error| refused(self.findings, &error));
        self.heap_size.as_mut().map(HeapSize::refresh_all);
        let heap = self.heap_size.as_ref().map_or(0, HeapSize::bytes);
        self.tracker.note(self.allocated, self.live, heap);
        self.findings.samples[self.findings.sample_count as usize] =
            Sample { heap, spent: self.spent, ..sample };
        self.findings.sample_count += 1;
    }

    fn finish(&mut self) -> ! {
        // A program that went on running would soon reach its next trim.
        if self.trim_by_time.is_on() || self.trim_by_bytes.is_on() {
            let mut stopwatch = Stopwatch::start();
            self.trim(0, &mut stopwatch);
            stopwatch.stop(&mut self.spent);
        }
        self.sample(true);
        let summary = self.tracker.summary();
        let Fragmentation { average, at_peak_live, at_peak_heap, peak_to_peak } =
            summary.fragmentation;
        self.findings.fragmentation =
            [average, at_peak_live, at_peak_heap, peak_to_peak].map(|it| it.unwrap_or(f64::NAN));
        self.findings.peak_heap = summary.peak_heap_bytes.unwrap_or(0);
        self.findings.knows_heap =
            self.heap_size.as_ref().is_some_and(HeapSize::agrees_with_glibc).into();
        end(self.findings, ending::FINISHED, 0)
    }
}
