//! The chain of frames that the calling thread is running.

use super::layout::{FIRST_NATIVE_OWNER, FRAME_SPAN, Layout};
use super::{Interpreter, Memory};

const CFRAME_SPAN: usize = 16;

/// What a frame is doing. Two that are equal are at the same line, while their code lives.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Frame {
    /// 0 where native code has entered the interpreter, and no Python function is running in it.
    pub code: usize,
    /// The instruction as the frame has it, above a bit for whether native code called the frame.
    position: usize,
}

impl Frame {
    const BARE_ENTRY: Frame = Frame { code: 0, position: 1 };

    pub fn instruction(self) -> usize {
        self.position >> 1
    }

    pub fn is_entry(self) -> bool {
        self.position & 1 != 0
    }
}

/// The start of the thread's chain, which holds until this call of malloc returns.
pub struct ThreadState {
    layout: &'static Layout,
    frame: usize,
}

impl Interpreter {
    /// Cheap. `None` for a thread that Python does not know.
    #[inline]
    pub fn thread_address(&self) -> Option<usize> {
        Some((self.this_thread)()).filter(|&address| address != 0)
    }

    /// `None` if the thread runs no Python code, or Python is shutting down.
    #[inline]
    pub fn thread_state(&self, address: usize, memory: &mut Memory) -> Option<ThreadState> {
        // Shutdown frees the states of daemon threads, which may still be running native code, but
        // not their frames. A state that was read before shutdown began is safe, so we check before
        // and after.
        let (layout, is_running) = (self.layout, || (self.is_finalizing)() == 0);
        let state = is_running().then(|| memory.object(address, layout.thread_id + 8))??;
        // SAFETY: it only reads the thread pointer.
        if state.word(layout.thread_id) != unsafe { libc::pthread_self() } as usize {
            return None;
        }
        let frame = match layout.thread_frame {
            Some(offset) => state.word(offset),
            None => {
                memory.object(state.word(layout.cframe), CFRAME_SPAN)?.word(layout.cframe_frame)
            }
        };
        (frame != 0 && is_running()).then_some(ThreadState { layout, frame })
    }
}

impl ThreadState {
    /// Fills `frames`, innermost first. Returns their number, and whether the chain ended there.
    #[inline]
    pub fn read(&self, memory: &mut Memory, frames: &mut [Frame]) -> (usize, bool) {
        match self.layout.minor {
            10 => self.read_version::<10>(memory, frames),
            11 => self.read_version::<11>(memory, frames),
            _ => self.read_version::<12>(memory, frames),
        }
    }

    #[inline(always)]
    fn read_version<const MINOR: u32>(
        &self,
        memory: &mut Memory,
        frames: &mut [Frame],
    ) -> (usize, bool) {
        let Layout { code, previous, instruction, kind, .. } = *self.layout;
        let (mut next, mut count) = (self.frame, 0usize);
        while next != 0 {
            let Some(frame) = memory.object(next, FRAME_SPAN) else { break };
            let found = if MINOR >= 12 && frame.byte(kind) >= FIRST_NATIVE_OWNER {
                let callee = frames.get_mut(count.wrapping_sub(1));
                if let Some(callee) = callee.filter(|callee| !callee.is_entry()) {
                    callee.position |= 1;
                    next = frame.word(previous);
                    continue;
                }
                Frame::BARE_ENTRY
            } else {
                let position = match MINOR {
                    10 => (frame.int(instruction) as u32 as usize) << 1 | 1,
                    11 => frame.word(instruction) << 1 | usize::from(frame.byte(kind) != 0),
                    _ => frame.word(instruction) << 1,
                };
                // 3.14 keeps a flag in the pointer's lowest bit.
                Frame { code: frame.word(code) & !1, position }
            };
            let Some(slot) = frames.get_mut(count) else { break };
            (*slot, count, next) = (found, count + 1, frame.word(previous));
        }
        (count, next == 0)
    }
}
