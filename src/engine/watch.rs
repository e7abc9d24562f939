//! Waiting for a write.
//!
//! A watcher lists its waker and then looks at the revision. A writer publishes and then looks for
//! wakers. Both pass through the pointer to the current version in between, so at least one sees
//! the other. With nobody waiting, a writer pays one plain load.

use std::future::poll_fn;
use std::task::{Poll, Waker};
use std::time::Duration;

use super::wakers::Registration;
use super::{Contents, Core, Engine, Held};
use crate::sync::{self, Sleeper};
use crate::yielding::{Cost, cooperatively};

impl<T: Contents> Core<T> {
    /// The current version, if its revision is greater than `seen`.
    fn newer_than(&self, seen: u64) -> Option<Held<T>> {
        // Revisions only grow, so the version that is held is at least as new as the one that was pinned.
        let is_newer = self.pin().revision() > seen;
        is_newer.then(|| self.hold())
    }

    /// As [`newer_than`](Self::newer_than). After `None`, the next write wakes `waker`.
    fn watch(
        &self,
        seen: u64,
        registration: &mut Registration<'_>,
        waker: &Waker,
    ) -> Option<Held<T>> {
        self.newer_than(seen).or_else(|| {
            registration.set_waker(waker);
            self.meet_writers();
            self.newer_than(seen)
        })
    }
}

impl<T: Contents> Engine<T> {
    /// The current version, as soon as its revision is greater than `seen`.
    pub(crate) async fn changed(&self, seen: u64) -> Held<T> {
        let mut registration = Registration::new(&self.core.watchers);
        let news = poll_fn(|context| {
            let newer = self.core.watch(seen, &mut registration, context.waker());
            newer.map_or(Poll::Pending, Poll::Ready)
        });
        cooperatively(Cost::News, news).await
    }

    /// As [`changed`](Self::changed), but blocks the thread, for `timeout` at most.
    pub(crate) fn wait_changed(&self, seen: u64, timeout: Duration) -> Option<Held<T>> {
        let (start, waker) = (sync::now(), Waker::from(Sleeper::new()));
        let mut registration = Registration::new(&self.core.watchers);
        loop {
            let newer = self.core.watch(seen, &mut registration, &waker);
            let time_left = timeout.saturating_sub(sync::now() - start);
            if newer.is_some() || time_left.is_zero() {
                return newer;
            }
            sync::park(Some(time_left));
        }
    }
}
