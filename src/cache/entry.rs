//! What the cache stores in the map for each key.
//!
//! The map shares one entry between all its versions, so readers and writers see the same atomics.
//! None of them orders anything: a lost update costs a little accuracy and no more.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use super::expiry::Lifetime;
use super::queues::Slot;
use super::refresh::RefreshId;

/// Where an entry's hit counter saturates. Once a hot entry is there, its readers write nothing.
const MAX_HITS: u8 = 5;

pub(super) enum Entry<V> {
    /// It weighs one and lives for ever, and takes eight bytes more than its value.
    Plain(Usage, V),
    WithTerms(Usage, Box<Terms<V>>),
}

pub(super) struct Terms<V> {
    value: V,
    weight: u64,
    lifetime: Option<Lifetime>,
}

impl<V> Entry<V> {
    pub(super) fn new(value: V, weight: u64, lifetime: Option<Lifetime>) -> Self {
        if weight == 1 && lifetime.is_none() {
            return Self::Plain(Usage::default(), value);
        }
        Self::WithTerms(
            Usage::default(),
            Box::new(Terms {
                value,
                weight,
                lifetime,
            }),
        )
    }

    #[inline]
    pub(super) fn usage(&self) -> &Usage {
        let (Self::Plain(usage, _) | Self::WithTerms(usage, _)) = self;
        usage
    }

    #[inline]
    pub(super) fn value(&self) -> &V {
        match self {
            Self::Plain(_, value) => value,
            Self::WithTerms(_, terms) => &terms.value,
        }
    }

    pub(super) fn weight(&self) -> u64 {
        match self {
            Self::Plain(..) => 1,
            Self::WithTerms(_, terms) => terms.weight,
        }
    }

    #[inline]
    pub(super) fn lifetime(&self) -> Option<&Lifetime> {
        match self {
            Self::Plain(..) => None,
            Self::WithTerms(_, terms) => terms.lifetime.as_ref(),
        }
    }

    pub(super) fn is_refreshed_by(&self, id: Option<RefreshId>) -> bool {
        id.is_some() && self.lifetime().and_then(Lifetime::refresh_id) == id
    }
}

/// An entry's standing with the eviction policy.
#[derive(Default)]
pub(super) struct Usage {
    /// Used only under the write lock. In bytes, so that this and the entry's tag share one word.
    slot: [AtomicU8; size_of::<Slot>()],
    hits: AtomicU8,
}

impl Usage {
    pub(super) fn slot(&self) -> Slot {
        Slot::from_ne_bytes(self.slot.each_ref().map(|byte| byte.load(Relaxed)))
    }

    pub(super) fn set_slot(&self, slot: Slot) {
        for (byte, value) in self.slot.iter().zip(slot.to_ne_bytes()) {
            byte.store(value, Relaxed);
        }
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
