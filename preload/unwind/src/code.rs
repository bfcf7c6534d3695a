//! What is known about each return address: its module, and how to get to its caller.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU64};

use crate::modules::Modules;
use crate::processor::{ADDRESS_BITS, Rule, cfi};
use crate::table::Table;
use crate::{Host, eh_frame, glibc};

/// A module's id above a return address: unlike the address alone, it never changes meaning.
#[derive(Clone, Copy)]
pub struct Place(u64);

impl Place {
    pub const NOWHERE: Self = Self(0);

    #[inline]
    pub fn new(module: u16, address: u64) -> Self {
        debug_assert!(address >> ADDRESS_BITS == 0);
        Self(u64::from(module) << ADDRESS_BITS | address)
    }

    #[inline]
    pub fn bits(self) -> u64 {
        self.0
    }

    #[inline]
    pub fn module(self) -> u16 {
        (self.0 >> ADDRESS_BITS) as u16
    }

    #[inline]
    pub fn address(self) -> usize {
        (self.0 & ((1 << ADDRESS_BITS) - 1)) as usize
    }
}

pub struct Code {
    pub modules: Modules,
    /// From a return address to its module's id above its rule.
    rules: Table,
    /// The count of unloads that `rules` has been cleared of.
    unloads_forgotten: AtomicU64,
    /// Whether `rules` has ever held an address outside every module.
    has_strays: AtomicBool,
}

impl Code {
    pub const fn new() -> Self {
        Self {
            modules: Modules::new(),
            rules: Table::new(),
            unloads_forgotten: AtomicU64::new(0),
            has_strays: AtomicBool::new(false),
        }
    }

    /// `None` if the host declined. The address must fit in [`ADDRESS_BITS`].
    #[inline]
    pub fn look_up<H: Host>(&self, address: usize) -> Option<(Place, Rule)> {
        let entry = match self.rules.get(address) {
            Some(entry) if entry >> ADDRESS_BITS != 0 => entry,
            stray => self.resolve::<H>(address, stray)?,
        };
        let module = entry >> ADDRESS_BITS << ADDRESS_BITS;
        Some((Place(module | address as u64), Rule::from_bits(entry)))
    }

    #[cold]
    fn resolve<H: Host>(&self, address: usize, stray: Option<u64>) -> Option<u64> {
        // A library may since have been loaded where generated code was.
        if stray.is_some() && !glibc::is_surely_in_module(address - 1) {
            return stray;
        }
        let mut entry = None;
        H::exclusively(&mut || entry = Some(self.decode::<H>(address)));
        entry
    }

    // Its large frame belongs on the host's stack, so it must not merge with its caller's.
    #[inline(never)]
    fn decode<H: Host>(&self, address: usize) -> u64 {
        // The call is before its return address, which may be past the end of its function.
        let module = self.modules.containing(address - 1).or_else(|| {
            let module = self.modules.add::<H>(address - 1)?;
            if self.has_strays.load(Relaxed) {
                self.rules.remove_if(|address, _| module.extent().contains(&(address - 1)));
            }
            Some(module)
        });
        let known = cfi::rule_by_instructions(address);
        let guess = if H::trusts_frame_pointers() { Rule::FRAME_POINTER } else { Rule::CUT };
        let entry = match module {
            Some(module) => {
                // SAFETY: the module is loaded, and cannot go while this thread is running in it.
                let tables = unsafe { module.unwind_tables() };
                let rule = known.or_else(|| {
                    eh_frame::rule_for(&tables, address, glibc::is_libc(module.extent()))
                });
                let is_entry_point = || glibc::is_loader(module.extent().start);
                let rule = rule.unwrap_or(if is_entry_point() { Rule::ROOT } else { guess });
                u64::from(module.id()) << ADDRESS_BITS | rule.bits()
            }
            None => {
                self.has_strays.store(true, Relaxed);
                known.unwrap_or(guess).bits()
            }
        };
        // Without memory to cache it, the answer still holds.
        self.rules.set::<H>(address, entry);
        entry
    }

    /// Drops the rules of unloaded modules. Returns false if the host declined.
    pub fn forget_unloaded<H: Host>(&self) -> bool {
        let mut done = self.modules.unloads() == self.unloads_forgotten.load(Acquire);
        if !done {
            H::exclusively(&mut || {
                let unloads = self.modules.unloads();
                if unloads != self.unloads_forgotten.load(Relaxed) {
                    self.modules.retire_unloaded(|id| {
                        self.rules.remove_if(|_, entry| entry >> ADDRESS_BITS == u64::from(id));
                    });
                    self.unloads_forgotten.store(unloads, Release);
                }
                done = true;
            });
        }
        done
    }
}
