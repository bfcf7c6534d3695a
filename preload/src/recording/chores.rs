//! What a thread does every few milliseconds: it samples RSS and the heap's size, works on a
//! census, and writes out the rings of idle threads.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use tracemalloc_census::Status;
use tracemalloc_trace::{Op, Record};

use super::Lane;
use super::budget::{Budget, SHORTEST_REST};
use super::scratch::{Scratch, on_own_stack};
use crate::allocator::{Allocator, Kind, Pool, Sampled, kind, with_allocator};
use crate::files::Descriptor;
use crate::sys::clock::{self, MEGATICK};
use crate::sys::{ErrnoKept, SignalsBlocked, memory};

const INTERVAL: u64 = 16 * MEGATICK;

/// One for each chore.
#[derive(Default)]
pub(super) struct Budgets {
    /// Asking an allocator for its size, which can mean a walk of all its free blocks.
    heap_size: Budget,
    /// RSS and the pools' sizes, which take longer with more threads.
    status: Budget,
}

pub(super) struct Sampler {
    status: Descriptor,
    last_peak: u64,
    described_heap: bool,
}

impl Sampler {
    pub fn new() -> Sampler {
        Sampler {
            status: Descriptor::of_process("status"),
            last_peak: 0,
            described_heap: Sampled::has_size(),
        }
    }

    /// Opens the file again if the program has closed it.
    pub fn status_file(&mut self) -> Option<i32> {
        self.status.get().ok()
    }

    pub fn close(&self) {
        self.status.close();
    }

    pub fn close_for_good(&mut self) {
        self.status.close_for_good();
    }

    fn record_rss(&mut self, lane: &Lane, scratch: &mut Scratch) -> Option<()> {
        let fd = self.status_file()?;
        let mapped = lane.session.rings.with(|rings| rings.len) + lane.session.tracer.resident_code;
        let status = Status::read(fd).ok();
        let kib = |bytes: usize| (bytes / 1024) as u32;
        let ours = Record {
            slack: kib(memory::private_resident_bytes()),
            stack: kib(mapped),
            ..Record::default()
        };

        lane.session.consider_census(status);
        let status @ Status { peak, anonymous, .. } = status?;
        if std::mem::replace(&mut self.last_peak, peak) < peak {
            lane.note(scratch, Record { op: Op::RssPeak as u8, address: peak, ..ours });
        }
        lane.note(
            scratch,
            Record { op: Op::Rss as u8, address: status.resident(), size: anonymous, ..ours },
        );
        Some(())
    }

    fn sample(&mut self, lane: &Lane, scratch: &mut Scratch) {
        let session = lane.session;
        // A size also changes outside our calls, as when a thread's cache is emptied at its end.
        with_allocator!(A => A::for_each_pool(|pool| lane.report_pool(pool, scratch)));
        if kind() == Kind::Sampled
            && Sampled::has_size()
            && !std::mem::replace(&mut self.described_heap, true)
        {
            session.describe_again();
        }
        session.look_for_lost_pools();
        self.record_rss(lane, scratch);
        let instant = clock::instant();
        session.header.ticks.store(instant.ticks, Relaxed);
        session.header.nanos.store(instant.nanos, Relaxed);
    }
}

impl Lane {
    /// `sample_allocator` is `None` if the allocator may not be entered now.
    #[cold]
    pub(super) fn do_chores(&self, sample_allocator: Option<fn()>) {
        let (session, now) = (self.session, clock::now());
        let mut next = now + INTERVAL;
        if session.is_recording() && !session.has_ended() {
            self.heed_control();
            if let Some(sample) = sample_allocator.filter(|_| can_sample_allocator()) {
                let _ = session.budgets.heap_size.spend(|| self.sample_allocator(sample));
            }
            let round = session.budgets.status.spend(|| {
                if !session.timing {
                    session.precision.ask_for_coarse(self.id);
                }
                on_own_stack(|scratch| self.sample(scratch));
            });
            match round {
                // It needs no budget: each record is drained once, now or later.
                Ok(()) => session.drain_stale(now),
                Err(rests_until) => next = rests_until.clamp(now + SHORTEST_REST, next),
            }
            next = next.min(session.continue_census());
        }
        self.chores_at.store(next, SeqCst);
        if session.has_ended() {
            self.chores_at.store(0, Relaxed);
            on_own_stack(|scratch| self.consumer.hold(|| session.drain(self, scratch)));
        }
    }

    #[cold]
    pub(super) fn hurry_chores(&self) {
        // They still rest as long as their budgets ask.
        self.chores_at.store(0, Relaxed);
    }

    pub(super) fn sample_allocator(&self, sample: fn()) {
        if can_sample_allocator() {
            let (_signals, _errno) = (SignalsBlocked::new(), ErrnoKept::new());
            // The allocator may wait for a thread that wants a scratch, so this holds none.
            self.in_allocator(sample);
        }
    }

    pub(super) fn sample(&self, scratch: &mut Scratch) {
        self.session.stop_if_unread(scratch);
        if self.session.is_recording() && !self.session.has_ended() {
            self.session.sampler.with(|sampler| sampler.sample(self, scratch));
        }
    }

    pub(super) fn report_pool(&self, pool: &'static Pool, scratch: &mut Scratch) {
        if pool.needs_note() {
            self.session.write_note("pool", |note| pool.describe(note));
        }
        if let Some(record) = change_record(pool) {
            self.note(scratch, record);
        }
    }

    #[cold]
    pub(super) fn push_pool_change(&self, pool: &'static Pool, time: u64) {
        if pool.needs_note() {
            on_own_stack(|_| self.session.write_note("pool", |note| pool.describe(note)));
        }
        if let Some(record) = change_record(pool) {
            self.push(time, record);
        }
    }
}

/// Before our constructor has run, the allocator may itself be half set up.
fn can_sample_allocator() -> bool {
    kind() == Kind::Sampled && super::CONSTRUCTED.load(Relaxed)
}

fn change_record(pool: &'static Pool) -> Option<Record> {
    let change = Some(pool.take_change()).filter(|&change| change != 0)?;
    Some(Record { pool: pool.id(), ..Record::new(Op::HeapChange, 0, change as u64) })
}
