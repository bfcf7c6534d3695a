//! The pools that a program manages itself, and the records of what it reports about them.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU64};

use once_cell::race::OnceRef;
use tracemalloc_trace::own_pool::{MAX_ID, TOPIC};

use super::scratch::on_own_stack;
use super::{Call, Session};
use crate::sys::{Text, memory, name_id};

const MAX_NAME: usize = 64;

struct Description {
    name: Text<{ MAX_NAME + 1 }>,
    flags: u32,
    /// Whether its reports have stopped coming, although it is still in use.
    is_lost: fn() -> bool,
    was_lost: AtomicBool,
}

/// A forked child keeps its parent's, under the same ids.
struct Slot {
    /// The hash of the name; 0 while the slot is free.
    key: AtomicU64,
    description: OnceRef<'static, Description>,
}

static SLOTS: [Slot; MAX_ID as usize] =
    [const { Slot { key: AtomicU64::new(0), description: OnceRef::new() } }; MAX_ID as usize];
static HAS_WARNED: AtomicBool = AtomicBool::new(false);

fn described() -> impl Iterator<Item = (u16, &'static Description)> {
    (1..).zip(&SLOTS).filter_map(|(id, slot)| Some((id, slot.description.get()?)))
}

impl Call {
    /// The id of the pool with this name, which is made if need be. 0 if it is not to be recorded.
    pub fn own_pool(self, name: &[u8], flags: u32, is_lost: fn() -> bool) -> u16 {
        let (name, session) = (&name[..name.len().min(MAX_NAME)], self.session());
        let key = name_id(name) | 1;
        let is_ours = |slot: &Slot| {
            let claimed = slot.key.compare_exchange(0, key, AcqRel, Acquire);
            claimed.map_or_else(|holder| holder == key, |_| true)
        };
        let found = match () {
            () if session.sampling.is_some() => Err("a sample has only malloc's blocks"),
            () if session.valgrind_log => Err("accesses are recorded only for malloc's blocks"),
            () => (1..).zip(&SLOTS).find(|it| is_ours(it.1)).ok_or("there are too many pools"),
        };
        let describe = |id, slot: &Slot| {
            let new = Description { name: Text::of(name), flags, is_lost, was_lost: false.into() };
            let _ = slot.description.set(memory::leak(new).ok()?);
            session.describe_own_pool(id, slot.description.get()?);
            Some(id)
        };
        let id = match found {
            Ok((id, slot)) if slot.description.get().is_some() => Some(id),
            Ok((id, slot)) => on_own_stack(|_| describe(id, slot)).flatten(),
            Err(why) => return self.leave_out_pool(name, why),
        };
        self.cancel();
        id.unwrap_or(0)
    }

    /// Puts a warning in the trace, for the first such pool only. Returns the id of no pool.
    pub fn leave_out_pool(self, name: &[u8], why: &str) -> u16 {
        if !HAS_WARNED.swap(true, Relaxed) {
            on_own_stack(|_| self.session().warn_of_pool(name, why));
        }
        self.cancel();
        0
    }
}

/// These functions must run on a scratch stack.
impl Session {
    pub(super) fn describe_own_pools(&self) {
        described().for_each(|(id, pool)| self.describe_own_pool(id, pool));
    }

    /// A pool whose reports have stopped would seem to have much free memory, so readers are told
    /// to ignore it.
    pub(super) fn look_for_lost_pools(&self) {
        for (id, pool) in described().filter(|(_, pool)| (pool.is_lost)()) {
            if !pool.was_lost.swap(true, Relaxed) {
                self.describe_own_pool(id, pool);
                self.warn_of_pool(&pool.name, "the program removed the tracer's hooks from it");
            }
        }
    }

    fn describe_own_pool(&self, id: u16, pool: &Description) {
        self.write_note(TOPIC, |note| {
            note.number("id", id.into()).text("name", &*pool.name);
            note.number("flags", pool.flags.into());
            note.number("lost", pool.was_lost.load(Relaxed).into());
        });
    }

    fn warn_of_pool(&self, name: &[u8], why: &str) {
        let mut text = Text::<512>::of(b"the pool ");
        text.push(name).print(format_args!(
            " is left out, as {why}; its memory counts as the mappings or blocks that it took"
        ));
        self.write_note("warning", |note| _ = note.text("text", &*text));
    }
}
