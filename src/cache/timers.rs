//! Finds the entries that have expired, so that they can be freed.

use std::collections::BTreeMap;

use super::entry::CacheEntry;
use super::expiry::{NEVER, Nanos};

/// An entry's address. With its hash, that finds it in the table.
pub(super) fn address<K, V>(entry: &CacheEntry<K, V>) -> usize {
    std::ptr::from_ref(entry).addr()
}

/// The hash of each entry that can expire, by its deadline and its address. Hits do not move a timer,
/// so it may go off early.
#[derive(Default)]
pub(super) struct Timers(BTreeMap<(Nanos, usize), u64>);

impl Timers {
    pub(super) fn set<K, V>(&mut self, entry: &CacheEntry<K, V>, hash: u64, at: Nanos) {
        if let Some(lifetime) = entry.lifetime().filter(|_| at != NEVER) {
            lifetime.set_timer(at);
            self.0.insert((at, address(entry)), hash);
        }
    }

    #[inline]
    pub(super) fn cancel<K, V>(&mut self, entry: &CacheEntry<K, V>) {
        if let Some(lifetime) = entry.lifetime() {
            self.0.remove(&(lifetime.timer(), address(entry)));
        }
    }

    #[inline]
    pub(super) fn next(&self) -> Nanos {
        self.0.first_key_value().map_or(NEVER, |(&(at, _), _)| at)
    }

    /// The hash and the address of an entry whose timer is due.
    #[inline]
    pub(super) fn pop_due(&mut self, now: Nanos) -> Option<(u64, usize)> {
        let due = (self.next() <= now).then(|| self.0.pop_first());
        due.flatten().map(|((_, address), hash)| (hash, address))
    }

    /// An estimate: a B-tree that is filled in order has half-empty nodes.
    pub(super) fn memory_bytes(&self) -> usize {
        2 * self.0.len() * size_of::<(Nanos, usize, u64)>()
    }
}
