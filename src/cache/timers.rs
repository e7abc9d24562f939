//! Finds the entries that have expired, so that they can be freed.

use std::collections::BTreeMap;

use super::entry::CacheEntry;
use super::expiry::{NEVER, Nanos, TimerId};

/// An entry's address. With its hash, that finds it in the table.
pub(super) fn address<K, V>(entry: &CacheEntry<K, V>) -> usize {
    std::ptr::from_ref(entry).addr()
}

/// The entries that can expire, soonest first. Hits do not move a timer, so it may go off early.
#[derive(Default)]
pub(super) struct Timers {
    /// The hash and the address of each entry.
    pending: BTreeMap<TimerId, (u64, usize)>,
    set_so_far: u64,
}

impl Timers {
    pub(super) fn set<K, V>(&mut self, entry: &CacheEntry<K, V>, hash: u64, at: Nanos) {
        if let Some(lifetime) = entry.lifetime().filter(|_| at != NEVER) {
            let id = (at, self.set_so_far);
            lifetime.set_timer(id);
            self.pending.insert(id, (hash, address(entry)));
            self.set_so_far += 1;
        }
    }

    #[inline]
    pub(super) fn cancel<K, V>(&mut self, entry: &CacheEntry<K, V>) {
        if let Some(lifetime) = entry.lifetime() {
            self.pending.remove(&lifetime.timer());
        }
    }

    #[inline]
    pub(super) fn next(&self) -> Nanos {
        (self.pending.first_key_value()).map_or(NEVER, |(&(at, _), _)| at)
    }

    /// The hash and the address of an entry whose timer is due.
    #[inline]
    pub(super) fn pop_due(&mut self, now: Nanos) -> Option<(u64, usize)> {
        let first = self.pending.first_entry()?;
        (first.key().0 <= now).then(|| first.remove())
    }

    /// An estimate: a B-tree that is filled in order has half-empty nodes.
    pub(super) fn memory_bytes(&self) -> usize {
        2 * self.pending.len() * size_of::<(TimerId, (u64, usize))>()
    }
}
