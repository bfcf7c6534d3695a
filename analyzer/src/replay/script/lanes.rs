//! Numbers the threads that are alive together.

use foldhash::HashMap;

/// Further threads share these, since a worker cannot count on getting more from the kernel.
pub const MAX_LANES: usize = 2048;

#[derive(Default)]
pub struct Lanes {
    by_thread: HashMap<u32, u16>,
    /// How many threads are on each lane.
    sharers: Vec<u32>,
    unused: Vec<u16>,
    latest: Option<(u32, u16)>,
    pub threads: u64,
    pub overflowed: bool,
}

impl Lanes {
    /// The first thread to be seen is taken for the main one.
    #[inline(always)]
    pub fn of(&mut self, thread: u32) -> u16 {
        match self.latest {
            Some((latest, lane)) if latest == thread => lane,
            _ => self.look_up(thread),
        }
    }

    fn look_up(&mut self, thread: u32) -> u16 {
        let lane = self.by_thread.get(&thread).copied().unwrap_or_else(|| self.start(thread));
        self.latest = Some((thread, lane));
        lane
    }

    pub fn start(&mut self, thread: u32) -> u16 {
        if let Some(&lane @ 1..) = self.by_thread.get(&thread) {
            return lane;
        }
        self.threads += 1;
        let lane = self.unused.pop().unwrap_or_else(|| {
            if self.sharers.len() < MAX_LANES {
                self.sharers.push(0);
                return self.sharers.len() as u16 - 1;
            }
            self.overflowed = true;
            1 + (self.threads % (MAX_LANES as u64 - 1)) as u16
        });
        self.sharers[usize::from(lane)] += 1;
        self.by_thread.insert(thread, lane);
        self.latest = None;
        lane
    }

    /// Returns the lane if it is now empty. The few frees that follow a thread's end go to the
    /// main thread.
    pub fn end(&mut self, thread: u32) -> Option<u16> {
        let lane = std::mem::take(self.by_thread.get_mut(&thread)?);
        self.latest = None;
        if lane == 0 {
            return None;
        }
        self.sharers[usize::from(lane)] -= 1;
        (self.sharers[usize::from(lane)] == 0).then_some(lane).inspect(|_| self.unused.push(lane))
    }
}
