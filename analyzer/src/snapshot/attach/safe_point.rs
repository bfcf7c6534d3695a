//! Tells whether a stopped thread could call `dlopen` from where it is.

use std::ops::Range;

use libc::*;

use crate::input::Ranges;
use crate::processor::{OLD_WAITS, Registers, signal_frame};
use crate::snapshot::image::{ADDRESS_LIMIT, Image, Library, Reader, mapping_at};
use crate::snapshot::ptrace::{Stop, Thread};

/// System calls in which a thread is safe to borrow: no allocator waits in them, and libc then
/// holds no lock that the loader needs.
const WAITS_FOR_EVENTS: [i64; 19] = [
    SYS_read,
    SYS_readv,
    SYS_recvfrom,
    SYS_recvmsg,
    SYS_recvmmsg,
    SYS_accept,
    SYS_accept4,
    SYS_ppoll,
    SYS_pselect6,
    SYS_epoll_pwait,
    SYS_epoll_pwait2,
    SYS_rt_sigsuspend,
    SYS_rt_sigtimedwait,
    SYS_wait4,
    SYS_waitid,
    SYS_msgrcv,
    SYS_semtimedop,
    SYS_io_getevents,
    SYS_io_uring_enter,
];
const SLEEPS: [i64; 3] = [SYS_nanosleep, SYS_clock_nanosleep, SYS_restart_syscall];

pub(super) struct Dangers {
    /// The code of libc and its companion libraries, the loader, the vDSO, the allocator and the
    /// tracer.
    pub code: Ranges,
    loader: Range<u64>,
    loader_data: Range<u64>,
    /// `_r_debug.r_state`
    loader_state: Option<u64>,
    /// Every other library with a malloc, be it an allocator or a wrapper.
    other_allocators: Ranges,
}

impl Dangers {
    pub fn new(image: &dyn Image) -> Dangers {
        let libraries = Library::all(image);
        let loader = libraries.iter().find(|library| library.is_loader());
        let state = loader.and_then(|it| it.symbol(&mut Reader::new(image), "_r_debug"));
        let is_kin = |it: &&Library| {
            it.is_libc()
                || it.is_loader()
                || ["libpthread", "libdl", "libnss_"].iter().any(|name| it.name().starts_with(name))
        };
        let kin = libraries.iter().filter(is_kin).map(Library::range);
        let others = libraries.iter().filter(|it| {
            !(it.is_libc() || it.is_loader() || it.name().starts_with(super::MEMORY_FILE))
                && it.symbol(&mut Reader::new(image), "malloc").is_some()
        });
        let other_allocators: Ranges = others.map(Library::range).collect();
        let vdso = image.mappings().iter().filter(|it| it.name.as_os_str() == "[vdso]");
        Dangers {
            code: other_allocators.union(&kin.chain(vdso.map(|it| it.range.clone())).collect()),
            loader: loader.map_or(0..0, Library::range),
            loader_data: loader.map_or(0..0, Library::data),
            loader_state: state.map(|address| address % ADDRESS_LIMIT + 24),
            other_allocators,
        }
    }

    /// Whether the loader is changing its lists, or any thread holds one of its locks, as during a
    /// constructor.
    pub fn loader_is_busy(&self, reader: &mut Reader) -> bool {
        const RECURSIVE: u32 = 1;
        let is_changing = self.loader_state.is_some_and(|at| reader.half_word(at) != Some(0));
        is_changing
            || self.loader_data.clone().step_by(8).take(1 << 16).any(|at| {
                // A pthread_mutex_t starts with its state, count, owner, users and kind.
                let fields = [0, 4, 8, 12, 16, 20].map(|offset| reader.half_word(at + offset));
                matches!(
                    fields.map(Option::unwrap_or_default),
                    [1 | 2, 1..256, 1..=u32::MAX, 1..256, RECURSIVE, 0]
                )
            })
    }

    /// Whether the thread can be borrowed: it is outside all dangerous code, and has not
    /// interrupted any.
    pub fn can_borrow(&self, reader: &mut Reader, thread: &Thread) -> bool {
        let Some(registers) = thread.registers() else { return false };
        let (at, stack) = (registers.next_instruction(), registers.stack_pointer() % ADDRESS_LIMIT);
        let is_outside = match registers.system_call().filter(|_| registers.is_waiting()) {
            _ if self.loader.contains(&at) => false,
            Some((number, _))
                if WAITS_FOR_EVENTS.contains(&number) || OLD_WAITS.contains(&number) =>
            {
                true
            }
            Some((number, _)) if SLEEPS.contains(&number) => {
                !self.serves_allocator(reader, registers)
            }
            // A thread that waits for a lock may hold others, but one that waits for a condition is
            // safe. Locks use plain `FUTEX_WAIT` with a value other than 0.
            Some((libc::SYS_futex, [_, operation, value])) => {
                (operation as i32 & FUTEX_CMD_MASK == FUTEX_WAIT_BITSET || value as u32 == 0)
                    && !self.serves_allocator(reader, registers)
            }
            _ => !holds(&self.code, at) && !self.serves_allocator(reader, registers),
        };
        is_outside
            && thread.stop == Some(Stop::Interrupted)
            && reader
                .word(registers.thread_pointer())
                .is_some_and(|it| registers.suits_stub(thread.id, it))
            && !is_in_restartable_sequence(reader, thread)
            && thread.blocked_signals().is_some_and(|it| !self.is_in_handler(reader, stack, it))
    }

    /// Whether one of the nearest callers is another allocator. Unlike glibc's, those call into
    /// other libraries, and sleep, with their locks held.
    fn serves_allocator(&self, reader: &mut Reader, registers: Registers) -> bool {
        const NEAREST_FRAMES: u64 = 384;
        let stack = registers.stack_pointer() % ADDRESS_LIMIT / 8 * 8;
        let callers = (stack..stack + NEAREST_FRAMES).step_by(8).filter_map(|at| reader.word(at));
        let mut callers = callers.chain(registers.link()).chain([registers.next_instruction()]);
        // A return address may be signed in its upper bits.
        callers.any(|at| holds(&self.other_allocators, at % (1 << 48)))
    }

    /// Searches the stack for the frame of a signal that interrupted dangerous code. Frames of
    /// finished handlers may linger on the stack, so a frame counts only if more signals are
    /// blocked now than its saved mask has.
    fn is_in_handler(&self, reader: &mut Reader, stack: u64, blocked: u64) -> bool {
        const DEEPEST_HANDLER: u64 = 256 << 10;
        let end = mapping_at(reader.image.mappings(), stack).map_or(0, |it| it.range.end);
        let mut code = Reader::new(reader.image);
        (stack / 8 * 8..end.min(stack + DEEPEST_HANDLER)).step_by(8).any(|place| {
            let code_at = |at| holds(&self.code, at).then(|| code.array(at))?;
            let frame = reader.word(place).and_then(|word| signal_frame(place, word, code_at));
            frame.is_some_and(|[interrupted, former_mask]| {
                reader.word(interrupted).is_none_or(|at| holds(&self.code, at))
                    && reader.word(former_mask).is_none_or(|it| it != blocked && it & !blocked == 0)
            })
        })
    }
}

/// An interrupted rseq critical section must be aborted, which only the kernel does. So such a
/// thread cannot be borrowed.
fn is_in_restartable_sequence(reader: &mut Reader, thread: &Thread) -> bool {
    let sequence = thread.rseq_area().and_then(|area| reader.word(area.wrapping_add(8)));
    sequence.is_some_and(|pointer| pointer != 0)
}

fn holds(ranges: &Ranges, address: u64) -> bool {
    ranges.within(address..address.saturating_add(1)).next().is_some()
}
