//! Gives each recorded thread a *lane*, which a worker plays on one thread of its own. A lane is
//! reused once its thread has ended.

use foldhash::HashMap;

/// Further threads share lanes, since the kernel may refuse a worker more threads.
pub const MAX_LANES: usize = 2048;

const MAIN: u16 = 0;

#[derive(Default)]
pub struct Lanes {
    /// `None` for a thread that has ended.
    by_thread: HashMap<u32, Option<u16>>,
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

    /// The lane of the latest call, unless a thread has started or ended since.
    pub fn latest(&self) -> u16 {
        self.latest.map_or(MAIN, |latest| latest.1)
    }

    fn look_up(&mut self, thread: u32) -> u16 {
        let lane = match self.by_thread.get(&thread) {
            Some(lane) => lane.unwrap_or(MAIN),
            None => self.start(thread),
        };
        self.latest = Some((thread, lane));
        lane
    }

    /// A thread may have its lane already: a forked child's inherited blocks precede its start.
    pub fn start(&mut self, thread: u32) -> u16 {
        if let Some(&Some(lane)) = self.by_thread.get(&thread) {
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
        self.by_thread.insert(thread, Some(lane));
        self.latest = None;
        lane
    }

    /// Returns the lane if it is now empty. The few frees that follow a thread's end go to the
    /// main thread.
    pub fn end(&mut self, thread: u32) -> Option<u16> {
        let lane = self.by_thread.get_mut(&thread)?.take()?;
        self.latest = None;
        if lane == MAIN {
            return None;
        }
        self.sharers[usize::from(lane)] -= 1;
        (self.sharers[usize::from(lane)] == 0).then_some(lane).inspect(|_| self.unused.push(lane))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_main_thread_keeps_its_lane_when_its_start_comes_late() {
        let mut lanes = Lanes::default();
        assert_eq!([lanes.of(1), lanes.start(1), lanes.of(1)], [MAIN; 3]);
        assert_eq!(lanes.threads, 1);
    }

    #[test]
    fn a_lane_serves_again_once_its_thread_has_ended() {
        let mut lanes = Lanes::default();
        assert_eq!([7, 8, 9].map(|thread| lanes.start(thread)), [MAIN, 1, 2]);
        assert_eq!([8, 8, 7].map(|thread| lanes.end(thread)), [Some(1), None, None]);
        assert_eq!([lanes.of(8), lanes.start(8), lanes.of(8), lanes.of(10)], [MAIN, 1, 1, 3]);
        assert_eq!(lanes.threads, 5);
    }
}
