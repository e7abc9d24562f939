//! The wakers of those who [wait for a write](super::watch).
//!
//! The `event-listener` crate would not do. It runs wakers under its lock, so one that wrote to the table
//! would deadlock, and it takes that lock on every notification, even when nobody listens.

use std::collections::BTreeMap;
use std::mem;
use std::task::Waker;

use crate::sync::{AtomicBool, Mutex, Ordering::Relaxed};
use crate::unwind::contain;

/// Those who wait for the next write. Wakers are user code, so none runs under the lock.
#[derive(Default)]
pub(super) struct Watchers {
    /// Whether `list` has any waker. It changes only under the lock. Relaxed throughout:
    /// `Published::meet_writers` orders it.
    any: AtomicBool,
    list: Mutex<WakerList>,
}

#[derive(Default)]
struct WakerList {
    by_id: BTreeMap<u64, Waker>,
    last_id: u64,
}

impl Watchers {
    /// Call it after a write is published, outside the write lock.
    #[inline]
    pub(super) fn wake_all(&self) {
        if self.any.load(Relaxed) {
            self.wake_listed();
        }
    }

    #[cold]
    fn wake_listed(&self) {
        let wakers = self.edit(|list| mem::take(&mut list.by_id));
        // One waker's panic must not keep the others asleep.
        wakers
            .into_values()
            .for_each(|waker| contain(|| waker.wake()));
    }

    fn edit<R>(&self, edit: impl FnOnce(&mut WakerList) -> R) -> R {
        let mut list = self.list.lock();
        let result = edit(&mut list);
        if list.by_id.is_empty() {
            // An emptied `BTreeMap` keeps a node.
            list.by_id = BTreeMap::new();
        }
        self.any.store(!list.by_id.is_empty(), Relaxed);
        result
    }
}

/// One watcher's place in the list, which it gives up when dropped.
pub(super) struct Registration<'a> {
    watchers: &'a Watchers,
    id: Option<u64>,
}

impl<'a> Registration<'a> {
    pub(super) fn new(watchers: &'a Watchers) -> Self {
        Self { watchers, id: None }
    }

    pub(super) fn set_waker(&mut self, waker: &Waker) {
        let waker = waker.clone();
        let _replaced = self.watchers.edit(|list| {
            let id = *self.id.get_or_insert_with(|| {
                list.last_id += 1;
                list.last_id
            });
            list.by_id.insert(id, waker)
        });
    }
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        if let Some(id) = self.id {
            let _removed = self.watchers.edit(|list| list.by_id.remove(&id));
        }
    }
}
