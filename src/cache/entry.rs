//! What the cache stores in the map for each key.
//!
//! The map shares one entry between all its versions, so readers and writers see the same atomics.
//! None of them orders anything: a lost update costs a little accuracy and no more.

use std::sync::atomic::{AtomicU8, AtomicU32, Ordering::Relaxed};

use super::expiry::Lifetime;
use super::queues::Slot;

/// Where an entry's hit counter saturates. Once a hot entry is there, its readers write nothing.
const MAX_HITS: u8 = 5;

pub(super) struct Entry<V> {
    pub(super) value: V,
    pub(super) usage: Usage,
    /// Absent for an entry that weighs one and lives for ever, so that a plain cache stays small.
    terms: Option<Box<Terms>>,
}

struct Terms {
    weight: u64,
    lifetime: Option<Lifetime>,
}

/// What a weight or a lifetime adds to an entry.
pub(super) const TERMS_BYTES: usize = size_of::<Terms>();

impl<V> Entry<V> {
    pub(super) fn new(value: V, weight: u64, lifetime: Option<Lifetime>) -> Self {
        let plain = weight == 1 && lifetime.is_none();
        Self {
            value,
            usage: Usage::default(),
            terms: (!plain).then(|| Box::new(Terms { weight, lifetime })),
        }
    }

    pub(super) fn weight(&self) -> u64 {
        self.terms.as_ref().map_or(1, |terms| terms.weight)
    }

    #[inline]
    pub(super) fn lifetime(&self) -> Option<&Lifetime> {
        self.terms.as_ref()?.lifetime.as_ref()
    }
}

/// An entry's standing with the eviction policy.
#[derive(Default)]
pub(super) struct Usage {
    /// Used only under the write lock.
    slot: AtomicU32,
    hits: AtomicU8,
}

impl Usage {
    pub(super) fn slot(&self) -> Slot {
        self.slot.load(Relaxed)
    }

    pub(super) fn set_slot(&self, slot: Slot) {
        self.slot.store(slot, Relaxed);
    }

    #[inline]
    pub(super) fn note_hit(&self) {
        let hits = self.hits.load(Relaxed);
        if hits < MAX_HITS {
            self.hits.store(hits + 1, Relaxed);
        }
    }

    pub(super) fn has_hits(&self) -> bool {
        self.hits.load(Relaxed) > 0
    }

    /// Takes one hit off, if there is any.
    pub(super) fn spend_hit(&self) -> bool {
        let left = self.hits.load(Relaxed).checked_sub(1);
        left.map(|left| self.hits.store(left, Relaxed)).is_some()
    }

    pub(super) fn clear_hits(&self) {
        self.hits.store(0, Relaxed);
    }

    pub(super) fn inherit_hits(&self, replaced: &Self) {
        self.hits.store(replaced.hits.load(Relaxed), Relaxed);
    }
}
