//! Gives each lane a real thread, and lets one of them at a time play.

use std::convert::Infallible;
use std::ffi::c_void;
use std::io;
use std::mem::MaybeUninit;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, AtomicU32, Ordering};

use super::play::{Pause, Player};
use super::{map, refused};

const STACK_BYTES: usize = 256 << 10;

pub type Routine = extern "C" fn(*mut c_void) -> *mut c_void;

pub struct Lane {
    /// A futex that is 1 while the turn is on its way to this lane.
    turn: AtomicU32,
    /// Null while the lane has no thread. Like the player, it belongs to whoever has the turn.
    thread: AtomicPtr<c_void>,
}

struct Stage {
    player: Player,
    lanes: &'static [Lane],
    /// A lane whose thread is ending, and must be gone before the next call.
    leaving: Option<usize>,
}

static STAGE: AtomicPtr<Stage> = AtomicPtr::new(null_mut());
/// The stage's lanes, for a new thread, which may not touch the stage before its turn.
static LANES: AtomicPtr<Lane> = AtomicPtr::new(null_mut());

/// Starts and joins a thread for each lane. glibc then has their stacks and thread-local tables in
/// its cache, and creating a thread in the middle of the replay allocates nothing.
pub fn prepare(count: usize) -> io::Result<&'static [Lane]> {
    // SAFETY: zeroes make a valid lane.
    let lanes: &[Lane] = unsafe { map(count, None)? };
    for lane in &lanes[1..] {
        lane.start(0)?;
    }
    lanes[1..].iter().for_each(Lane::join);
    Ok(lanes)
}

pub fn run(player: Player, lanes: &'static [Lane]) -> io::Result<Infallible> {
    let mut stage = Stage { player, lanes, leaving: None };
    LANES.store(lanes.as_ptr().cast_mut(), Ordering::Release);
    STAGE.store(&raw mut stage, Ordering::Release);
    loop {
        serve(null_mut());
    }
}

/// Called with the turn. Returns when the lane's thread is to end, which the main one never is.
extern "C" fn serve(number: *mut c_void) -> *mut c_void {
    let number = number.addr();
    loop {
        // SAFETY: the stage outlives all threads, and is used only by the one that has the turn.
        let stage = unsafe { &mut *STAGE.load(Ordering::Acquire) };
        let lanes = stage.lanes;
        if let Some(leaving) = stage.leaving.take() {
            lanes[leaving].join();
        }
        match stage.player.play(number as u16) {
            Pause::Exit => {
                stage.leaving = Some(number);
                lanes[0].give_turn();
                return null_mut();
            }
            Pause::For(next) => {
                let lane = &lanes[usize::from(next)];
                if next != 0
                    && lane.thread.load(Ordering::Relaxed).is_null()
                    && let Err(error) = lane.start(next.into())
                {
                    refused(stage.player.findings, &error);
                }
                lane.give_turn();
                lanes[number].await_turn();
            }
        }
    }
}

/// The entry point of a lane's thread. Lane 0 is the main thread, so `number` 0 instead means a
/// warm-up thread from [`prepare`], which returns at once.
pub extern "C" fn begin(number: *mut c_void) -> *mut c_void {
    if number.is_null() {
        touch_stack();
        return number;
    }
    // SAFETY: the lanes are mapped for good, and a thread is only started for one of them.
    unsafe { &*LANES.load(Ordering::Acquire).add(number.addr()) }.await_turn();
    serve(number)
}

/// Makes the stack that playing needs resident, so that it counts as the worker's own memory. glibc
/// keeps this much of an ended thread's stack.
#[inline(never)]
fn touch_stack() {
    std::hint::black_box(&mut [1u8; 14 << 10]);
}

impl Lane {
    fn start(&self, number: usize) -> io::Result<()> {
        let (mut thread, mut attributes) = (0, MaybeUninit::uninit());
        // SAFETY: the attributes are initialised before their use, and own no memory.
        let error = unsafe {
            libc::pthread_attr_init(attributes.as_mut_ptr());
            libc::pthread_attr_setstacksize(attributes.as_mut_ptr(), STACK_BYTES);
            libc::pthread_create(&mut thread, attributes.as_ptr(), begin, number as *mut c_void)
        };
        self.thread.store(thread as *mut c_void, Ordering::Relaxed);
        if error == 0 { Ok(()) } else { Err(io::Error::from_raw_os_error(error)) }
    }

    fn join(&self) {
        let thread = self.thread.swap(null_mut(), Ordering::Relaxed);
        // SAFETY: the thread was started by `start`, and the swap lets it be joined only once.
        unsafe { libc::pthread_join(thread as libc::pthread_t, null_mut()) };
    }

    fn give_turn(&self) {
        self.turn.store(1, Ordering::Release);
        self.futex(libc::FUTEX_WAKE, 1);
    }

    fn await_turn(&self) {
        while self.turn.swap(0, Ordering::Acquire) == 0 {
            self.futex(libc::FUTEX_WAIT, 0);
        }
    }

    fn futex(&self, operation: i32, value: u32) {
        let (operation, forever) = (operation | libc::FUTEX_PRIVATE_FLAG, null_mut::<c_void>());
        // SAFETY: the word is mapped for good, and waiting or waking changes no memory.
        unsafe { libc::syscall(libc::SYS_futex, self.turn.as_ptr(), operation, value, forever) };
    }
}
