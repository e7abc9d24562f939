//! The way in for every write: an [`Edit`] under the lock, and then all that must be done outside it.

use std::hash::Hash;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::edit::{Edit, NewEntry};
use super::entries::Entries;
use super::entry::{BoxedValue, CacheEntry};
use super::expiry::{NEVER, Nanos};
use super::flights::{Flights, Wakeups};
use super::listener::RemovalCause;
use super::ordered_index::OrderedIndex;
use super::policy::Policy;
use super::store::Store;
use super::table::{Unlinked, Waste};
use super::timers::Timers;
use super::updates::Updates;
use crate::engine::RemovedSubjects;
use crate::engine::lock::{IfBusy, Locked};
use crate::reclaim::Reclaimer;
use crate::sync::{Arc, MODEL, tiny_or};
use crate::unwind::{Contained, contain};

/// The most entries that expiry or a resize removes before it lets other writers in.
const REMOVALS_PER_WRITE: usize = tiny_or(8, 128);
/// Removed entries go to the reclaimer in batches of this fraction of the cache, within these sizes.
const BATCH_DIVISOR: usize = 32;
const BATCH_SIZES: (usize, usize) = if MODEL { (1, 1) } else { (8, 64) };

type Removed<K, V> = Unlinked<CacheEntry<K, V>>;

/// What the write lock guards.
pub(super) struct WriteState<K, V> {
    pub(super) entries: Entries<K, V>,
    pub(super) policy: Policy,
    pub(super) timers: Timers,
    pub(super) index: Option<OrderedIndex<K>>,
    pub(super) flights: Flights<K, V>,
    pub(super) updates: Updates<K>,
    /// The upkeep job comes by this time without being called; 0 if it comes soon.
    job_due_at: Nanos,
    /// The most entries at the end of a batch, since the cache last lost half of them.
    peak_len: usize,
}

impl<K: Send + Sync + 'static, V: Send + Sync + 'static> WriteState<K, V> {
    pub(super) fn new(reclaimer: Arc<Reclaimer>) -> Self {
        Self {
            entries: Entries::new(reclaimer),
            policy: Policy::new(),
            timers: Timers::default(),
            index: None,
            flights: Flights::new(),
            updates: Updates::new(),
            job_due_at: NEVER,
            peak_len: 0,
        }
    }
}

/// What a write leaves to be done or dropped once the lock is released.
pub(super) struct Aftermath<K, V> {
    pub(super) wakeups: Vec<Wakeups>,
    /// The entries that the listener is to hear of.
    pub(super) unreported: Vec<(Removed<K, V>, RemovalCause)>,
    /// Whether those must be sorted by key for it.
    pub(super) is_unordered: bool,
    /// What `invalidate_all` took out.
    pub(super) cleared: Option<Box<dyn Iterator<Item = Removed<K, V>>>>,
    pub(super) timers: Timers,
    pub(super) index: Option<OrderedIndex<K>>,
    pub(super) keys: Vec<Contained<K>>,
    waste: Option<Waste<CacheEntry<K, V>>>,
    calls_job: bool,
    /// Whether the engine should see if its sketch has become too large.
    has_shrunk: bool,
}

impl<K, V> Aftermath<K, V> {
    #[inline(never)]
    pub(super) fn new() -> Box<Self> {
        Box::new(Self {
            wakeups: Vec::new(),
            unreported: Vec::new(),
            is_unordered: false,
            cleared: None,
            timers: Timers::default(),
            index: None,
            keys: Vec::new(),
            waste: None,
            calls_job: false,
            has_shrunk: false,
        })
    }
}

impl<K, V> Store<K, V> {
    #[inline]
    #[track_caller]
    fn check_unlocked(&self) {
        assert!(
            !self.writer.is_held_here(),
            "hotroot: cannot write to a cache from inside its own invalidate_if"
        );
    }

    #[inline]
    #[track_caller]
    pub(super) fn lock(&self) -> Locked<'_, WriteState<K, V>> {
        self.check_unlocked();
        self.writer.lock()
    }

    /// Takes the lock once the updates that are running allow it.
    #[track_caller]
    pub(super) fn lock_when(
        &self,
        mut is_allowed: impl FnMut(&mut Updates<K>) -> bool,
    ) -> Locked<'_, WriteState<K, V>> {
        loop {
            let mut state = self.lock();
            if is_allowed(&mut state.updates) {
                return state;
            }
            let sleeper = state.updates.sleeper();
            drop(state);
            sleeper.wait();
        }
    }
}

impl<K, V> Store<K, V>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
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
        state: Locked<'_, WriteState<K, V>>,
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
        if let Some(aftermath) = aftermath {
            self.clean_up(aftermath, now);
        }
        result
    }

    /// Wakes waiters, has what was removed freed, and calls the listener.
    #[inline(never)]
    fn clean_up(&self, mut aftermath: Box<Aftermath<K, V>>, now: Nanos) {
        // First, as the listener may be slow, or wait for those whom this lets go.
        aftermath.wakeups.clear();
        if aftermath.calls_job {
            self.upkeep_signal.call();
        }
        if aftermath.has_shrunk {
            (self.service.core.upkeep).note_removals(RemovedSubjects::Any);
        }
        let mut removed = std::mem::take(&mut aftermath.unreported);
        for entry in aftermath.cleared.take().into_iter().flatten() {
            let has_expired =
                self.expiry.is_timed() && self.expiry.has_expired(entry.lifetime(), now);
            if has_expired {
                self.counters.expirations.add(1);
            }
            removed.push((
                entry,
                if has_expired {
                    RemovalCause::Expired
                } else {
                    RemovalCause::Explicit
                },
            ));
        }
        let mut events = Vec::new();
        if let Some(listener) = &self.listener {
            if aftermath.is_unordered {
                contain(|| removed.sort_by(|(a, _), (b, _)| a.key.cmp(&b.key)));
            }
            events.extend(
                (removed.iter()).filter_map(|(entry, cause)| listener.event(entry, *cause)),
            );
        }
        if let Some(waste) = aftermath.waste.take() {
            self.retire(waste);
        }
        self.retire_all(removed.into_iter().map(|(entry, _)| entry));
        if let Some(listener) = &self.listener {
            events.into_iter().for_each(|event| listener.deliver(event));
        }
    }

    /// Retires entries in batches, since the reclaimer frees each batch in one step.
    fn retire_all(&self, mut entries: impl ExactSizeIterator<Item = Removed<K, V>>) {
        while entries.len() > 0 {
            let batch = Vec::from_iter(entries.by_ref().take(BATCH_SIZES.1));
            let weights = batch.iter().filter(|_| self.weigher.is_some());
            let weight = weights.fold(0, |sum, entry| entry.weight().saturating_add(sum));
            self.table.retire(Waste::new(batch, weight));
        }
    }

    fn retire(&self, mut waste: Waste<CacheEntry<K, V>>) {
        if waste.entries.len() > 2 * BATCH_SIZES.1 {
            waste.weight = 0;
            self.retire_all(std::mem::take(&mut waste.entries).into_iter());
        }
        self.table.retire(waste);
        self.service.served().after_write();
    }

    pub(super) fn set_capacity(&self, capacity: u64) {
        self.capacity.store(capacity, Relaxed);
        while self.write(|edit| edit.trim(REMOVALS_PER_WRITE)) {}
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
            // After some writes, more are likely. The job comes back on a timer, so that they need
            // not each wake it.
            let (next, stays_up) = (
                edit.state.timers.next(),
                !edit.state.entries.waste().is_empty(),
            );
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

    #[track_caller]
    pub(super) fn maintain(&self) {
        while self.upkeep(IfBusy::Wait) == Some(Duration::ZERO) {}
        // `upkeep` has told writers when the job will next come, but the worker did not hear that
        // delay. So the job is called, to set its own timer.
        self.upkeep_signal.call();
        self.service.maintain();
    }
}

impl<K, V> Edit<'_, K, V>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// Publishes the cache's size, and works out what is due outside the lock.
    fn finish(&mut self) {
        self.state.entries.tidy();
        let (len, weight) = (self.state.entries.len(), self.state.entries.weight());
        let gauges = self.store.gauges();
        if (gauges.len.load(Relaxed), gauges.weight.load(Relaxed)) != (len, weight) {
            self.update_gauges();
        }
        let waste = self.state.entries.waste();
        let batch = (len / BATCH_DIVISOR).clamp(BATCH_SIZES.0, BATCH_SIZES.1);
        let is_full = waste.entries.len() >= batch
            || waste.weight >= (weight / BATCH_DIVISOR as u64).max(batch as u64)
            || !waste.memory.is_empty();
        let needs_job_by = if waste.is_empty() {
            self.state.timers.next()
        } else {
            0
        };
        if is_full {
            self.end_batch();
        }
        if needs_job_by < self.state.job_due_at {
            self.state.job_due_at = 0;
            self.aftermath().calls_job = true;
        }
    }

    #[cold]
    fn end_batch(&mut self) {
        let waste = self.state.entries.waste();
        let next = Waste::new(
            Vec::with_capacity(waste.entries.len().min(BATCH_SIZES.1)),
            0,
        );
        self.aftermath().waste = Some(std::mem::replace(self.state.entries.waste(), next));
        let len = self.state.entries.len();
        let has_shrunk = len < self.state.peak_len / 2;
        self.state.peak_len = if has_shrunk {
            len
        } else {
            len.max(self.state.peak_len)
        };
        if has_shrunk {
            self.state.policy.shrink(len);
            self.aftermath().has_shrunk = true;
        }
        // A write that leaves the size as it was leaves garbage too, so this keeps the rest up to date.
        self.update_gauges();
    }

    pub(super) fn update_gauges(&self) {
        let (
            WriteState {
                entries,
                policy,
                timers,
                index,
                ..
            },
            store,
        ) = (&*self.state, self.store);
        let is_boxed = store.weigher.is_some() || store.expiry.is_timed();
        let each =
            size_of::<CacheEntry<K, V>>() + usize::from(is_boxed) * size_of::<BoxedValue<V>>();
        let beside = policy.memory_bytes()
            + timers.memory_bytes()
            + index.as_ref().map_or(0, OrderedIndex::memory_bytes);
        let gauges = store.gauges();
        gauges.len.store(entries.len(), Relaxed);
        gauges.weight.store(entries.weight(), Relaxed);
        (gauges.bytes).store(
            entries.len() * each + entries.memory_bytes() + beside,
            Relaxed,
        );
        (gauges.window_share_bits).store(policy.window_share().to_bits(), Relaxed);
    }
}
