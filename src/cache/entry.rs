//! What the cache stores for each key.

use super::expiry::{Lifetime, RefreshId};
use super::policy::{EntryId, Slot, Usage};
use super::table::Dispose;
use crate::unwind::contain;

/// Aligned, because the table marks the lowest bit of its address.
#[repr(align(2))]
pub(super) struct Entry<K, V> {
    pub(super) key: K,
    body: Body<V>,
}

enum Body<V> {
    /// It weighs one and lives for ever, and takes eight bytes more than its value.
    Plain(Usage, V),
    WithTerms(Usage, Box<Terms<V>>),
}

pub(super) struct Terms<V> {
    value: V,
    weight: u64,
    lifetime: Option<Lifetime>,
}

impl<K, V> Entry<K, V> {
    #[inline]
    pub(super) fn new(key: K, value: V, weight: u64, lifetime: Option<Lifetime>) -> Box<Self> {
        let body = if weight == 1 && lifetime.is_none() {
            Body::Plain(Usage::default(), value)
        } else {
            let terms = Terms {
                value,
                weight,
                lifetime,
            };
            Body::WithTerms(Usage::default(), Box::new(terms))
        };
        Box::new(Self { key, body })
    }

    #[inline]
    pub(super) fn usage(&self) -> &Usage {
        let (Body::Plain(usage, _) | Body::WithTerms(usage, _)) = &self.body;
        usage
    }

    #[inline]
    pub(super) fn slot(&self) -> Slot {
        self.usage().slot()
    }

    /// A test for the entry that has this id.
    #[inline]
    pub(super) fn has(id: EntryId) -> impl Fn(&Self) -> bool {
        move |entry| entry.slot() == id.slot
    }

    #[inline]
    pub(super) fn value(&self) -> &V {
        match &self.body {
            Body::Plain(_, value) => value,
            Body::WithTerms(_, terms) => &terms.value,
        }
    }

    #[inline]
    pub(super) fn weight(&self) -> u64 {
        match &self.body {
            Body::Plain(..) => 1,
            Body::WithTerms(_, terms) => terms.weight,
        }
    }

    #[inline]
    pub(super) fn lifetime(&self) -> Option<&Lifetime> {
        match &self.body {
            Body::Plain(..) => None,
            Body::WithTerms(_, terms) => terms.lifetime.as_ref(),
        }
    }

    pub(super) fn is_refreshed_by(&self, id: Option<RefreshId>) -> bool {
        id.is_some() && self.lifetime().and_then(Lifetime::refresh_id) == id
    }
}

impl<K, V> Dispose for Entry<K, V> {
    /// One at a time, since a second panic while unwinding from the first would abort.
    fn dispose(self: Box<Self>) {
        let Self { key, body } = *self;
        contain(|| drop(key));
        contain(|| drop(body));
    }
}
