//! What the cache stores for each key.

use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, Ordering::Relaxed};

use super::expiry::{Lifetime, RefreshId};
use super::policy::Usage;
use super::queues::Position;
use crate::unwind::contain;

/// A key and its value.
pub(super) struct CacheEntry<K, V> {
    pub(super) key: K,
    body: EntryBody<V>,
}

/// Each variant has the two fields of the entry's [`Usage`] and its [`Position`], so that they share one
/// word with its tag. Relaxed: the position is used only under the write lock.
enum EntryBody<V> {
    /// It weighs one and lives for ever, and takes eight bytes more than its value.
    Plain(AtomicU8, AtomicU16, AtomicU32, V),
    Boxed(AtomicU8, AtomicU16, AtomicU32, Box<BoxedValue<V>>),
}

/// A value with a weight or a lifetime of its own. It is boxed so that plain entries stay small.
pub(super) struct BoxedValue<V> {
    value: V,
    weight: u64,
    lifetime: Option<Lifetime>,
}

const _: () = assert!(size_of::<CacheEntry<u64, u64>>() == 24);

impl<K, V> CacheEntry<K, V> {
    #[inline]
    pub(super) fn new(key: K, value: V, weight: u64, lifetime: Option<Lifetime>) -> Box<Self> {
        let body = if weight == 1 && lifetime.is_none() {
            EntryBody::Plain(0.into(), 0.into(), 0.into(), value)
        } else {
            let boxed = BoxedValue {
                value,
                weight,
                lifetime,
            };
            EntryBody::Boxed(0.into(), 0.into(), 0.into(), Box::new(boxed))
        };
        Box::new(Self { key, body })
    }

    #[inline]
    pub(super) fn usage(&self) -> Usage<'_> {
        let (EntryBody::Plain(credit_and_frequency, used_at, ..)
        | EntryBody::Boxed(credit_and_frequency, used_at, ..)) = &self.body;
        Usage {
            used_at,
            credit_and_frequency,
        }
    }

    #[inline]
    fn place(&self) -> &AtomicU32 {
        let (EntryBody::Plain(_, _, place, _) | EntryBody::Boxed(_, _, place, _)) = &self.body;
        place
    }

    #[inline]
    pub(super) fn position(&self) -> Position {
        Position(self.place().load(Relaxed))
    }

    #[inline]
    pub(super) fn set_position(&self, position: Position) {
        self.place().store(position.0, Relaxed);
    }

    #[inline]
    pub(super) fn value(&self) -> &V {
        match &self.body {
            EntryBody::Plain(.., value) => value,
            EntryBody::Boxed(.., boxed) => &boxed.value,
        }
    }

    #[inline]
    pub(super) fn weight(&self) -> u64 {
        match &self.body {
            EntryBody::Plain(..) => 1,
            EntryBody::Boxed(.., boxed) => boxed.weight,
        }
    }

    #[inline]
    pub(super) fn lifetime(&self) -> Option<&Lifetime> {
        match &self.body {
            EntryBody::Plain(..) => None,
            EntryBody::Boxed(.., boxed) => boxed.lifetime.as_ref(),
        }
    }

    /// Keeps any refresh that is under way from storing its value.
    pub(super) fn revoke_refresh(&self) {
        if let Some(lifetime) = self.lifetime()
            && let Some(id) = lifetime.refresh_id()
        {
            lifetime.end_refresh(id);
        }
    }

    pub(super) fn is_refreshed_by(&self, id: Option<RefreshId>) -> bool {
        id.is_some() && self.lifetime().and_then(Lifetime::refresh_id) == id
    }

    /// Drops the key and the value apart, since a panic in one while unwinding from the other would
    /// abort.
    pub(super) fn dispose(self) {
        let Self { key, body } = self;
        contain(|| drop(key));
        contain(|| drop(body));
    }
}
