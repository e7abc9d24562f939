//! Remembers which keys were evicted lately, in two bytes each and without the keys.

use crate::hash::{SPARE_BITS, slot_of};

/// A table of fingerprints in which a newcomer overwrites whatever has its slot.
///
/// A key therefore lasts for about as many later evictions as there are slots. That the span varies
/// from key to key is useful: a loop just longer than the table still gets some keys recognised.
#[derive(Default)]
pub(super) struct Ghosts(Box<[u16]>);

const VACANT: u16 = 0;

fn fingerprint(hash: u64) -> u16 {
    ((hash >> SPARE_BITS.count_ones()) as u16).max(VACANT + 1)
}

impl Ghosts {
    /// Remembers a key for about `span` further calls. A far different span starts afresh.
    pub(super) fn remember(&mut self, hash: u64, span: usize) {
        let span = span.max(1);
        if self.0.len() <= span / 2 || self.0.len() / 2 > span {
            self.0 = vec![VACANT; span].into();
        }
        self.0[slot_of(hash, self.0.len())] = fingerprint(hash);
    }

    /// Forgets a key, and says whether it was remembered. One stranger in 65,535 passes for known.
    pub(super) fn take(&mut self, hash: u64) -> bool {
        let slot = self.0.get_mut(slot_of(hash, self.0.len()));
        let found = slot.filter(|stored| **stored == fingerprint(hash));
        found.map(|stored| *stored = VACANT).is_some()
    }

    pub(super) fn memory_bytes(&self) -> usize {
        size_of_val(&*self.0)
    }
}
