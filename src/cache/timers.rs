//! Finds the entries that have expired, so that they can be freed.

use std::collections::BTreeMap;

use super::entry::CacheEntry;
use super::expiry::{Expiry, Lifetime, NEVER, Nanos, TimerId};
use super::table::Entries;

/// The entries that can expire, soonest first. Hits do not move a timer, so it may go off early.
#[derive(Default)]
pub(super) struct Timers {
    /// The hash of each timer's entry.
    pending: BTreeMap<TimerId, u64>,
    set_so_far: u64,
}

impl Timers {
    /// Sets a timer for the entry's deadline, if it has one.
    #[inline]
    pub(super) fn set<K, V>(&mut self, entry: &CacheEntry<K, V>, hash: u64, expiry: &Expiry<K, V>) {
        if let Some(lifetime) = entry.lifetime()
            && let at = expiry.deadline(lifetime)
            && at != NEVER
        {
            lifetime.set_timer((at, self.set_so_far));
            self.pending.insert((at, self.set_so_far), hash);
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

    /// Removes a timer that is due, and gives its entry after that entry's hash.
    #[inline]
    pub(super) fn pop_due<'a, K, V>(
        &mut self,
        now: Nanos,
        entries: &'a Entries<K, V>,
    ) -> Option<(u64, &'a CacheEntry<K, V>)> {
        let due = self
            .pending
            .first_entry()
            .filter(|due| due.key().0 <= now)?;
        let (id, hash) = due.remove_entry();
        let entry = entries.find(hash, |entry| {
            entry.lifetime().map(Lifetime::timer) == Some(id)
        });
        Some((hash, entry.expect("a timer leaves with its entry")))
    }

    /// An estimate: a B-tree that is filled in order has half-empty nodes.
    pub(super) fn memory_bytes(&self) -> usize {
        2 * self.pending.len() * size_of::<(TimerId, u64)>()
    }
}
