//! Tells the user's listener about removed entries, on the thread that removed them.
//!
//! A slow listener thus slows the writers that feed it, and no queue builds up behind it.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::sync::Arc;

use super::entry::CacheEntry;
use super::stats::EventCounter;
use crate::sync::per_thread;
use crate::unwind::catch;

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

pub(super) struct Listener<K, V> {
    callback: Callback<K, V>,
    panics: EventCounter,
}

type DeferredCalls = VecDeque<Box<dyn FnOnce()>>;

per_thread! {
    static DEFERRED: RefCell<Option<DeferredCalls>> = RefCell::new(None);
}

impl<K: Clone + 'static, V: Clone + 'static> Listener<K, V> {
    pub(super) fn new(callback: Callback<K, V>) -> Arc<Self> {
        Arc::new(Self {
            callback,
            panics: EventCounter::default(),
        })
    }

    pub(super) fn panics(&self) -> u64 {
        self.panics.get()
    }

    /// What to tell the listener of an entry. Readers may still be looking at it, so these are clones.
    pub(super) fn event(
        &self,
        entry: &CacheEntry<K, V>,
        cause: RemovalCause,
    ) -> Option<(K, V, RemovalCause)> {
        let event = catch(|| (entry.key.clone(), entry.value().clone(), cause));
        if event.is_none() {
            self.panics.add(1);
        }
        event
    }

    /// Calls the listener. From inside a listener, it puts the call off until that one returns, so
    /// a chain of removals that cause one another takes no stack.
    pub(super) fn deliver(self: &Arc<Self>, event: (K, V, RemovalCause)) {
        // `DEFERRED` holds a queue exactly while a listener runs. A thread that is exiting may have
        // lost it.
        let nested = DEFERRED.try_with(|deferred| deferred.borrow().is_some());
        match nested {
            Ok(true) => {
                let listener = Arc::clone(self);
                let call = Box::new(move || listener.call(event));
                DEFERRED.with(|deferred| {
                    deferred
                        .borrow_mut()
                        .get_or_insert_default()
                        .push_back(call)
                });
            }
            Ok(false) => {
                DEFERRED.with(|deferred| deferred.replace(Some(DeferredCalls::new())));
                self.call(event);
                while let Some(call) =
                    DEFERRED.with(|deferred| deferred.borrow_mut().as_mut()?.pop_front())
                {
                    call();
                }
                DEFERRED.with(RefCell::take);
            }
            Err(_) => self.call(event),
        }
    }

    /// The panic hook has reported a panic by the time that it is caught here.
    fn call(&self, (key, value, cause): (K, V, RemovalCause)) {
        if catch(|| (self.callback)(key, value, cause)).is_none() {
            self.panics.add(1);
        }
    }
}
