//! Waiting for a write.
//!
//! A watcher lists its waker and then looks at the revision. A writer publishes and then looks for
//! wakers. Both pass through the pointer to the current version in between, so at least one sees
//! the other. With nobody waiting, a writer pays one plain load.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::mem;
use std::task::{Poll, Waker};
use std::time::Duration;

use super::{Core, Engine, Facade};
use crate::sync::{self, AtomicBool, Mutex, Ordering::Relaxed, Sleeper};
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
    by_ticket: BTreeMap<u64, Waker>,
    tickets_issued: u64,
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
        let wakers = self.edit(|list| mem::take(&mut list.by_ticket));
        // One waker's panic must not keep the others asleep.
        wakers
            .into_values()
            .for_each(|waker| contain(|| waker.wake()));
    }

    fn edit<R>(&self, edit: impl FnOnce(&mut WakerList) -> R) -> R {
        let mut list = self.list.lock();
        let result = edit(&mut list);
        if list.by_ticket.is_empty() {
            // An emptied `BTreeMap` keeps a node.
            list.by_ticket = BTreeMap::new();
        }
        self.any.store(!list.by_ticket.is_empty(), Relaxed);
        result
    }
}

/// One watcher's place in the list, which it gives up when dropped.
struct Registration<'a> {
    watchers: &'a Watchers,
    ticket: Option<u64>,
}

impl<'a> Registration<'a> {
    fn new(watchers: &'a Watchers) -> Self {
        Self {
            watchers,
            ticket: None,
        }
    }

    fn set_waker(&mut self, waker: &Waker) {
        let waker = waker.clone();
        let _replaced = self.watchers.edit(|list| {
            let ticket = *self.ticket.get_or_insert_with(|| {
                list.tickets_issued += 1;
                list.tickets_issued
            });
            list.by_ticket.insert(ticket, waker)
        });
    }
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        if let Some(ticket) = self.ticket {
            let _removed = self.watchers.edit(|list| list.by_ticket.remove(&ticket));
        }
    }
}

impl<F: Facade> Core<F> {
    /// The current version, if its revision is greater than `seen`.
    fn newer_than(&self, seen: u64) -> Option<F> {
        let current = self.current.pin_by_call();
        (current.version().revision() > seen).then(|| F::new(current.version().clone()))
    }

    /// As [`newer_than`](Self::newer_than). After `None`, the next write wakes `waker`.
    fn watch(&self, seen: u64, registration: &mut Registration<'_>, waker: &Waker) -> Option<F> {
        self.newer_than(seen).or_else(|| {
            registration.set_waker(waker);
            self.current.meet_writers();
            self.newer_than(seen)
        })
    }
}

impl<F: Facade> Engine<F> {
    /// The current version, as soon as its revision is greater than `seen`.
    pub(crate) async fn changed(&self, seen: u64) -> F {
        let mut registration = Registration::new(&self.core.watchers);
        poll_fn(|context| {
            let newer = self.core.watch(seen, &mut registration, context.waker());
            newer.map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    /// As [`changed`](Self::changed), but blocks the thread, for `timeout` at most.
    pub(crate) fn wait_changed(&self, seen: u64, timeout: Duration) -> Option<F> {
        let (start, sleeper) = (sync::now(), Sleeper::new());
        let waker = Waker::from(std::sync::Arc::clone(&sleeper));
        let mut registration = Registration::new(&self.core.watchers);
        loop {
            let newer = self.core.watch(seen, &mut registration, &waker);
            let time_left = timeout.saturating_sub(sync::now() - start);
            if newer.is_some() || time_left.is_zero() {
                return newer;
            }
            sleeper.wait_timeout(time_left);
        }
    }
}
