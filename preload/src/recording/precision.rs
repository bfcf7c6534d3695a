//! Decides which lane, if any, may use the coarse clock.
//!
//! Only exact times order the calls of different lanes, but they cost twice as much to read and
//! more to store. So a lane that has been the only one at work uses coarse times, until another
//! stamps a call. That is safe because the other lane objects before its block can change hands,
//! and the first looks for an objection after it has got the block.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// A lane's id and then a bit, set if its bid has won. 0 if no lane has made one.
pub(super) struct Precision(AtomicU32);

#[inline(always)]
fn bid(lane: u32) -> u32 {
    lane << 1
}

#[inline(always)]
fn winner(lane: u32) -> u32 {
    bid(lane) | 1
}

impl Precision {
    pub fn new(coarse_lane: Option<u32>) -> Precision {
        Precision(AtomicU32::new(coarse_lane.map_or(0, winner)))
    }

    #[inline(always)]
    pub fn is_coarse_for(&self, lane: u32) -> bool {
        self.0.load(Relaxed) == winner(lane)
    }

    /// Ends any other lane's bid. It follows the stamp, so a bid that it misses is a later one.
    #[inline(always)]
    pub fn object(&self, lane: u32) {
        let state = self.0.load(Relaxed);
        if state != 0 && state != bid(lane) {
            self.0.store(0, SeqCst);
        }
    }

    /// Makes a bid, or wins one that no lane has objected to since the last call. Calls must be
    /// much further apart than coarse times are.
    pub fn ask_for_coarse(&self, lane: u32) {
        let state = self.0.load(Relaxed);
        if state == 0 || state == bid(lane) {
            let next = if state == 0 { bid(lane) } else { winner(lane) };
            let _ = self.0.compare_exchange(state, next, SeqCst, Relaxed);
        }
    }
}
