//! Obeys the requests that `analyze control` leaves in the rings file.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{self, Relaxed};

use tracemalloc_trace::control::{Control, NO_REQUEST, PAUSE, RESUME};
use tracemalloc_trace::{Op, Record};

use super::scratch::on_own_stack;
use super::{Lane, Occasion, Session};

/// Whether new blocks go unrecorded.
pub struct Paused {
    flag: AtomicBool,
    control: &'static Control,
}

impl Paused {
    pub(super) fn new(is_paused: bool, control: &'static Control) -> Paused {
        Paused { flag: is_paused.into(), control }
    }

    /// While paused, each call looks for a request to resume, so that it holds from the very next
    /// call.
    #[inline(always)]
    pub fn load(&self, order: Ordering) -> bool {
        self.flag.load(order) && self.control.request.load(order) != RESUME
    }

    /// For the program's own request, which overrides an earlier one from outside.
    pub(super) fn swap(&self, paused: bool, order: Ordering) -> bool {
        self.control.request.store(NO_REQUEST, order);
        self.flag.swap(paused, order)
    }
}

impl Session {
    pub(super) fn control(&self) -> &'static Control {
        self.paused.control
    }

    /// Only on a scratch stack.
    pub(super) fn write_outside_markers(&self) {
        self.write(|trace| {
            for marker in self.control().markers() {
                trace.append_marker(&marker)?;
                self.header.trace_len.store(trace.len, Relaxed);
                self.control().remove(&marker);
            }
            Ok(())
        });
    }
}

impl Lane {
    pub(super) fn heed_control(&self) {
        let (session, control) = (self.session, self.session.control());
        if let request @ (PAUSE | RESUME) = control.request.load(Relaxed) {
            on_own_stack(|scratch| {
                // Under a lock, so that a slow thread cannot apply a request after a later one.
                session.sampler.try_with(|_| {
                    if control.request.load(Relaxed) != request {
                        return;
                    }
                    let pauses = request == PAUSE;
                    if session.paused.flag.load(Relaxed) != pauses {
                        let op = if pauses { Op::Pause } else { Op::Resume };
                        self.note(scratch, Record::new(op, 0, 0));
                        session.paused.flag.store(pauses, Relaxed);
                    }
                    let _ = control.request.compare_exchange(request, NO_REQUEST, Relaxed, Relaxed);
                })
            });
        }
        if control.has_markers() {
            on_own_stack(|scratch| {
                session.write_outside_markers();
                session.take_census(Occasion::Moment, scratch);
            });
        }
    }
}
