//! The way in for every write: an [`Edit`] under the lock, and then all that must be done outside it.

use std::any::Any;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::edit::{Edit, NewEntry};
use super::entry::{BoxedValue, CacheEntry};
use super::expiry::{NEVER, Nanos};
use super::flights::{Flights, Wakeups};
use super::listener::RemovalCause;
use super::ordered_index::OrderedIndex;
use super::policy::Policy;
use super::store::Store;
use super::table::{Entries, LARGEST_BATCH, Waste};
use super::timers::Timers;
use super::updates::Updates;
use super::{Key, Value};
use crate::engine::RemovedSubjects;
use crate::engine::lock::{IfBusy, Locked};
use crate::sync::tiny_or;
use crate::unwind::Contained;

/// The most entries that expiry or a resize removes before it lets other writers in.
pub(super) const REMOVALS_PER_WRITE: usize = tiny_or(8, 128);
/// Removed entries go to the reclaimer in batches of this fraction of the cache, or of the least size.
const BATCH_DIVISOR: usize = 32;
const SMALLEST_BATCH: usize = LARGEST_BATCH.div_ceil(8);

/// What the write lock guards.
pub(super) struct WriteState<K, V> {
    pub(super) entries: Entries<K, V>,
    pub(super) policy: Policy,
    pub(super) timers: Timers,
    pub(super) index: Option<OrderedIndex<K>>,
    pub(super) flights: Flights<K, V>,
    pub(super) updates: Updates<K>,
    /// When the upkeep job will next run without being called; 0 if that is soon.
    job_due_at: Nanos,
    /// The most entries at the end of a batch, since the cache last lost half of them.
    peak_len: usize,
}

pub(super) type LockedState<'a, K, V> = Locked<'a, WriteState<K, V>>;

impl<K, V> WriteState<K, V> {
    pub(super) fn new(entries: Entries<K, V>) -> Self {
        Self {
            entries,
            policy: Policy::new(),
            timers: Timers::default(),
            index: None,
            flights: Flights::EMPTY,
            updates: Updates::EMPTY,
            job_due_at: NEVER,
            peak_len: 0,
        }
    }
}

/// What a write leaves to be done or dropped once the lock is released.
pub(super) struct Aftermath<K, V> {
    pub(super) wakeups: Wakeups,
    waste: Option<Waste<K, V>>,
    /// Whether the removed entries must be sorted by key for the listener.
    pub(super) is_unordered: bool,
    /// Whatever is slow to drop, or runs the user's code then. Keys are many, so they are not boxed.
    pub(super) litter: Vec<Box<dyn Any>>,
    pub(super) keys: Vec<Contained<K>>,
    calls_job: bool,
    /// Whether the engine should see if its sketch has become too large.
    has_shrunk: bool,
}

impl<K, V> Default for Aftermath<K, V> {
    #[inline(never)]
    fn default() -> Self {
        Self {
            wakeups: Wakeups::default(),
            waste: None,
            is_unordered: false,
            litter: Vec::new(),
            keys: Vec::new(),
            calls_job: false,
            has_shrunk: false,
        }
    }
}

impl<K, V> Store<K, V> {
    #[track_caller]
    fn check_unlocked(&self) {
        assert!(
            !self.writer.is_held_here(),
            "hotroot: cannot write to a cache from inside its own invalidate_if"
        );
    }

    #[inline]
    #[track_caller]
    pub(super) fn lock(&self) -> LockedState<'_, K, V> {
        if let Some(state) = self.writer.try_lock() {
            return state;
        }
        self.check_unlocked();
        self.writer.lock()
    }
}

impl<K: Key, V: Value> Store<K, V> {
    /// Makes an entry, with its weight and its lifetime. This runs the user's closures, so it comes
    /// before the write.
    #[inline]
    pub(super) fn prepare(&self, key: K, value: V) -> NewEntry<K, V> {
        let weight = (self.weigher.as_ref()).map_or(1, |weigher| weigher(&key, &value));
        let lifetime = self.expiry.lifetime(&key, &value);
        // An oversized entry is judged by the sketch, so that is brought up to date first.
        if weight > 1 && weight > self.capacity() / 10 {
            self.service.served().count_reads();
        }
        Some(CacheEntry::new(key, value, weight, lifetime))
    }

    /// Makes one atomic write.
    #[inline]
    #[track_caller]
    pub(super) fn write<R>(&self, change: impl FnOnce(&mut Edit<'_, K, V>) -> R) -> R {
        self.write_locked(self.lock(), change)
    }

    #[inline]
    pub(super) fn write_locked<R>(
        &self,
        state: LockedState<'_, K, V>,
        change: impl FnOnce(&mut Edit<'_, K, V>) -> R,
    ) -> R {
        // In this order, so that even a panic releases the lock before the aftermath is dropped.
        let mut aftermath = None;
        let mut state = state;
        let now = self.expiry.now();
        let mut edit = Edit {
            store: self,
            state: &mut state,
            aftermath: &mut aftermath,
            now,
        };
        let result = change(&mut edit);
        edit.finish();
        drop(state);
        if let Some(mut aftermath) = aftermath {
            self.clean_up(&mut aftermath, now);
        }
        result
    }

    /// Counts an entry that leaves, and gives the cause to report. One that had expired is reported as
    /// `Expired`, whatever removed it.
    #[inline]
    pub(super) fn count_removal(
        &self,
        entry: &CacheEntry<K, V>,
        cause: RemovalCause,
        now: Nanos,
    ) -> RemovalCause {
        if self.expiry.has_expired(entry.lifetime(), now) {
            self.counters.expirations.add(1);
            return RemovalCause::Expired;
        }
        if cause == RemovalCause::Size {
            self.counters.evictions.add_under_lock(1);
        }
        cause
    }

    /// Wakes waiters, has what was removed freed, and calls the listener.
    #[inline(never)]
    fn clean_up(&self, aftermath: &mut Aftermath<K, V>, now: Nanos) {
        // The waiters go first, as the listener may be slow, or wait for one of them.
        drop(std::mem::take(&mut aftermath.wakeups));
        if aftermath.calls_job {
            self.upkeep_signal.call();
        }
        if aftermath.has_shrunk {
            (self.service.core.upkeep).note_removals(RemovedSubjects::Any);
        }
        let Some(waste) = aftermath.waste.take() else {
            return;
        };
        // `invalidate_all` leaves its entries to be counted here, as that takes O(n).
        let cleared = (waste.cleared()).map(|entry| {
            (
                entry,
                self.count_removal(entry, RemovalCause::Explicit, now),
            )
        });
        let events = match &self.listener {
            Some(listener) => {
                listener.events(waste.removed().chain(cleared), aftermath.is_unordered)
            }
            None => {
                cleared.for_each(drop);
                Vec::new()
            }
        };
        drop(waste);
        self.service.served().after_write();
        if let Some(listener) = &self.listener {
            events.into_iter().for_each(|event| listener.deliver(event));
        }
    }

    /// Removes a bounded number of expired entries, and has what is removed freed. Says how soon to
    /// do so again, if at all.
    #[track_caller]
    pub(super) fn upkeep(&self, if_busy: IfBusy) -> Option<Duration> {
        /// Lets timers and garbage gather, so that a stream of them does not wake the worker for each.
        const SHORTEST_SLEEP: Duration = Duration::from_millis(10);
        self.check_unlocked();
        let Some(state) = self.writer.lock_or(if_busy) else {
            return Some(SHORTEST_SLEEP);
        };
        self.write_locked(state, |edit| {
            edit.expire(REMOVALS_PER_WRITE);
            // After some removals, more are likely. The job then comes back on a timer, so that they
            // need not each wake it.
            let stays_up = !edit.state.entries.waste().is_empty();
            let next = edit.state.timers.next();
            edit.state.job_due_at = if stays_up { 0 } else { next };
            if stays_up {
                edit.end_batch();
            }
            match next {
                next if next <= edit.now => Some(Duration::ZERO),
                _ if stays_up => Some(SHORTEST_SLEEP),
                NEVER => None,
                next => Some(Duration::from_nanos(next - edit.now).max(SHORTEST_SLEEP)),
            }
        })
    }
}

impl<K: Key, V: Value> Edit<'_, K, V> {
    /// Publishes the cache's size, and works out what is due outside the lock.
    fn finish(&mut self) {
        self.state.entries.tidy();
        let (len, weight) = (self.state.entries.len(), self.state.entries.weight());
        let gauges = self.store.gauges();
        if (gauges.len.load(Relaxed), gauges.weight.load(Relaxed)) != (len, weight) {
            self.update_gauges();
        }
        // A listener hears of each removal before the write returns, so then nothing waits for a batch.
        let batch_len = match self.store.listener {
            Some(_) => 1,
            None => (len / BATCH_DIVISOR).clamp(SMALLEST_BATCH, LARGEST_BATCH),
        };
        let batch_weight = (weight / BATCH_DIVISOR as u64).max(batch_len as u64);
        if self.state.entries.waste().reaches(batch_len, batch_weight) {
            self.end_batch();
        }
        let needs_job_by = match self.state.entries.waste().is_empty() {
            true => self.state.timers.next(),
            false => 0,
        };
        if needs_job_by < self.state.job_due_at {
            self.state.job_due_at = 0;
            self.aftermath().calls_job = true;
        }
    }

    /// Sends the removed entries on their way, and gives back memory if the cache has shrunk.
    #[cold]
    fn end_batch(&mut self) {
        self.aftermath().waste = Some(self.state.entries.take_waste());
        let len = self.state.entries.len();
        self.state.peak_len = self.state.peak_len.max(len);
        if len < self.state.peak_len / 2 {
            self.state.peak_len = len;
            self.state.policy.shrink(len);
            self.aftermath().has_shrunk = true;
        }
        // `finish` updates the gauges only when the size changes, which in a full cache it may never do.
        self.update_gauges();
    }

    pub(super) fn update_gauges(&self) {
        let (state, gauges) = (&*self.state, self.store.gauges());
        let is_boxed = self.store.weigher.is_some() || self.store.expiry.is_timed;
        let each =
            size_of::<CacheEntry<K, V>>() + usize::from(is_boxed) * size_of::<BoxedValue<V>>();
        let bytes = state.entries.len() * each
            + state.entries.memory_bytes()
            + state.policy.memory_bytes()
            + state.timers.memory_bytes()
            + state.index.as_ref().map_or(0, OrderedIndex::memory_bytes);
        gauges.len.store(state.entries.len(), Relaxed);
        gauges.weight.store(state.entries.weight(), Relaxed);
        gauges.bytes.store(bytes, Relaxed);
        (gauges.window_share_bits).store(state.policy.window_share().to_bits(), Relaxed);
    }
}
