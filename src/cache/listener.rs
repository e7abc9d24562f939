//! Tells the user's listener about removed entries, on the thread that removed them.
//!
//! A slow listener thus slows the writers that feed it, and no queue builds up behind it.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::sync::Arc;

use super::stats::EventCounter;
use super::table::Link;
use super::{Key, Value};
use crate::sync::per_thread;
use crate::unwind::{catch, contain};

/// Why an entry left a [`Cache`](super::Cache).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RemovalCause {
    /// Its time to live, its time to idle or its own limit had passed.
    Expired,
    /// It was invalidated.
    Explicit,
    /// An insert or a refresh gave its key a new value.
    Replaced,
    /// It made room for others, or was too heavy to be let in.
    Size,
}

impl RemovalCause {
    /// Whether the cache removed the entry of its own accord: [`Expired`](Self::Expired) or
    /// [`Size`](Self::Size).
    pub fn was_evicted(&self) -> bool {
        matches!(self, Self::Expired | Self::Size)
    }
}

pub(super) type Callback<K, V> = Box<dyn Fn(K, V, RemovalCause) + Send + Sync>;

type Event<K, V> = (K, V, RemovalCause);
type Call = Box<dyn FnOnce()>;

pub(super) struct Listener<K, V> {
    callback: Callback<K, V>,
    pub(super) panics: EventCounter,
}

// The calls that wait for the listener that this thread is inside. It is `None` outside any listener.
per_thread! { static DEFERRED: RefCell<Option<VecDeque<Call>>> = RefCell::new(None); }

impl<K: Key, V: Value> Listener<K, V> {
    pub(super) fn new(callback: Callback<K, V>) -> Arc<Self> {
        let panics = EventCounter::default();
        Arc::new(Self { callback, panics })
    }

    /// What to tell the listener of some entries. Readers may still be looking at those, so it clones them.
    pub(super) fn events<'a>(
        &self,
        removed: impl Iterator<Item = (&'a Link<K, V>, RemovalCause)>,
        sorts_by_key: bool,
    ) -> Vec<Event<K, V>> {
        let mut events = Vec::from_iter(removed.filter_map(|(entry, cause)| {
            self.count_panic(|| (entry.key.clone(), entry.value().clone(), cause))
        }));
        if sorts_by_key {
            contain(|| events.sort_by(|a, b| a.0.cmp(&b.0)));
        }
        events
    }

    /// Calls the listener. From inside a listener, it puts the call off until that one returns, so
    /// a chain of removals that cause one another takes no stack.
    pub(super) fn deliver(self: &Arc<Self>, event: Event<K, V>) {
        match DEFERRED.try_with(|calls| calls.borrow().is_some()) {
            Ok(true) => {
                let listener = Arc::clone(self);
                let call = Box::new(move || listener.call(event));
                DEFERRED.with(|calls| calls.borrow_mut().get_or_insert_default().push_back(call));
            }
            Ok(false) => {
                DEFERRED.with(|calls| calls.replace(Some(VecDeque::new())));
                self.call(event);
                let next = || DEFERRED.with(|calls| calls.borrow_mut().as_mut()?.pop_front());
                std::iter::from_fn(next).for_each(|call| call());
                DEFERRED.with(RefCell::take);
            }
            // The thread is exiting, and has lost its queue.
            Err(_) => self.call(event),
        }
    }

    fn call(&self, (key, value, cause): Event<K, V>) {
        self.count_panic(|| (self.callback)(key, value, cause));
    }

    /// Catches and counts any panic in `work`, which the panic hook has reported by then.
    fn count_panic<R>(&self, work: impl FnOnce() -> R) -> Option<R> {
        let result = catch(work);
        if result.is_none() {
            self.panics.add(1);
        }
        result
    }
}
