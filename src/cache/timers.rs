//! Finds the entries that have expired, so that they can be freed.

use std::collections::BTreeSet;

use super::expiry::{Lifetime, NEVER, Nanos};
use super::policy::SlabSlot;

/// The entries that can expire, soonest first. Hits do not move a timer, so it may go off early.
#[derive(Default)]
pub(super) struct Timers(BTreeSet<(Nanos, SlabSlot)>);

impl Timers {
    pub(super) fn set(&mut self, slot: SlabSlot, lifetime: &Lifetime, at: Nanos) {
        lifetime.set_timer(at);
        if at != NEVER {
            self.0.insert((at, slot));
        }
    }

    pub(super) fn cancel(&mut self, slot: SlabSlot, lifetime: &Lifetime) {
        self.0.remove(&(lifetime.timer(), slot));
    }

    #[inline]
    pub(super) fn next(&self) -> Nanos {
        self.0.first().map_or(NEVER, |&(at, _)| at)
    }

    #[inline]
    pub(super) fn pop_due(&mut self, now: Nanos) -> Option<SlabSlot> {
        let due = (self.next() <= now).then(|| self.0.pop_first());
        due.flatten().map(|(_, slot)| slot)
    }

    /// An estimate: a B-tree that is filled in order has half-empty nodes.
    #[inline]
    pub(super) fn memory_bytes(&self) -> usize {
        2 * self.0.len() * size_of::<(Nanos, SlabSlot)>()
    }
}
