//! What a cache's handles and its upkeep job share, and the way in for every read.

use std::borrow::Borrow;
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

use super::builder::{Options, Weigher};
use super::entry::CacheEntry;
use super::expiry::{Age, Expiry, RefreshId};
use super::listener::Listener;
use super::policy::Feedback;
use super::refresh::Refresher;
use super::stats::{EventCounters, Gauges, Monitored};
use super::table::{Entries, Table};
use super::write::WriteState;
use super::{Key, Value};
use crate::engine::Service;
use crate::engine::lock::{IfBusy, Lock};
use crate::engine::record::{Outcome, Record, Recorder};
use crate::engine::settings::Settings;
use crate::engine::worker::{JobHandle, Signal};
use crate::hash::{KeyHasher, generator};
use crate::oracle::subject::{CountedSubject, Subject};

pub(super) struct Store<K, V> {
    pub(super) writer: CachePadded<Lock<WriteState<K, V>>>,
    pub(super) table: Arc<Table<K, V>>,
    hasher: KeyHasher,
    recorder: crate::sync::Arc<Recorder>,
    pub(super) feedback: Feedback,
    /// Padded, to keep these writes off the lines that hits read.
    pub(super) counters: CachePadded<EventCounters>,
    /// Relaxed: a writer that misses a change is followed by the writes of `set_capacity`.
    pub(super) capacity: AtomicU64,
    pub(super) expiry: Expiry<K, V>,
    pub(super) weigher: Option<Weigher<K, V>>,
    pub(super) listener: Option<Arc<Listener<K, V>>>,
    pub(super) refresher: Option<Refresher<K, V>>,
    pub(super) refreshes_begun: AtomicU32,
    /// Wakes the job that calls [`upkeep`](Self::upkeep).
    pub(super) upkeep_signal: Signal,
    /// The engine's sketch, and its jobs that count reads and free garbage.
    pub(super) service: Service<Monitored>,
}

impl<K, V> Store<K, V> {
    #[inline]
    pub(super) fn gauges(&self) -> &Gauges {
        &self.service.core.gauges
    }

    #[inline]
    pub(super) fn capacity(&self) -> u64 {
        self.capacity.load(Relaxed)
    }
}

impl<K: Key, V: Value> Store<K, V> {
    /// Makes a store, and its job with the worker if there is one.
    pub(super) fn start(
        options: Options<K, V>,
        settings: &Settings,
    ) -> (Arc<Self>, Option<JobHandle>) {
        let mut generator = generator(settings.seed);
        let hasher = KeyHasher::new(&mut generator);
        let service = Service::serve(settings, 0, &mut generator, Monitored::new);
        let (upkeep, job_handle) = (&service.core.upkeep, service.another_job());
        let entries = Entries::new(upkeep.reclaimer.clone());
        let store = Arc::new(Self {
            table: entries.table(),
            writer: Lock::new(WriteState::new(entries)).into(),
            hasher,
            recorder: upkeep.recorder.clone(),
            feedback: Feedback::default(),
            counters: CachePadded::default(),
            capacity: options.capacity.into(),
            expiry: Expiry::new(options.limits, options.expire_after, options.clock),
            weigher: options.weigher,
            listener: options.listener.map(Listener::new),
            refresher: options.refresher,
            refreshes_begun: AtomicU32::new(0),
            upkeep_signal: (job_handle.as_ref())
                .map_or_else(Signal::disconnected, JobHandle::signal),
            service,
        });
        store.write(|edit| edit.update_gauges());
        if let Some(job_handle) = &job_handle {
            let store = Arc::clone(&store);
            job_handle.install(move || store.upkeep(IfBusy::GiveUp));
        }
        (store, job_handle)
    }

    #[inline(always)]
    pub(super) fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> u64 {
        self.hasher.hash(key)
    }

    /// A user's read: it counts as a hit or a miss, and teaches the policy and the sketch.
    #[inline]
    pub(super) fn read<Q>(&self, key: &Q) -> Option<(V, Age)>
    where
        K: Borrow<Q>,
        Q: Eq + Hash + ?Sized,
    {
        let (hash, table) = (self.hash(key), self.table.pin());
        if let Some(entry) = table.find(hash, |entry| entry.key.borrow() == key) {
            let age = (entry.lifetime()).map_or(Age::Fresh, |lifetime| self.expiry.read(lifetime));
            if age != Age::Expired {
                self.feedback.note_use(entry.usage());
                self.record(hash, Outcome::Hit);
                return Some((entry.value().clone(), age));
            }
        }
        self.feedback.note_miss(hash);
        self.record(hash, Outcome::Absent);
        None
    }

    /// Counts a read. The engine counts a hit as a read that the front answered.
    #[inline(always)]
    fn record(&self, hash: u64, outcome: Outcome) {
        if self.recorder.count(outcome == Outcome::Hit) {
            self.sample(hash, outcome);
        }
    }

    #[cold]
    fn sample(&self, hash: u64, outcome: Outcome) {
        let (cardinality, record) = (self.gauges().cardinality(), Record::new(hash, outcome, 0));
        self.recorder
            .sample_one(cardinality, outcome == Outcome::Hit, record);
    }

    /// Shows `look` a live entry. This does not count as a read.
    pub(super) fn peek<Q, R>(
        &self,
        key: &Q,
        look: impl FnOnce(&CacheEntry<K, V>, Age) -> R,
    ) -> Option<R>
    where
        K: Borrow<Q>,
        Q: Eq + Hash + ?Sized,
    {
        let table = self.table.pin();
        let entry = table.find(self.hash(key), |entry| entry.key.borrow() == key)?;
        let age = self.expiry.age(entry.lifetime(), self.expiry.now());
        (age != Age::Expired).then(|| look(entry, age))
    }

    /// The key's value, unless it has expired or is the one that `refresh` is to replace.
    pub(super) fn live_value(&self, key: &K, refresh: Option<RefreshId>) -> Option<V> {
        self.peek(key, |entry, _| {
            (!entry.is_refreshed_by(refresh)).then(|| entry.value().clone())
        })?
    }

    /// Clones of the keys, in order. A heap gives the first after O(n) comparisons.
    pub(super) fn keys(&self) -> impl Iterator<Item = K> {
        let table = self.table.pin();
        let keys = Vec::from_iter(table.iter().map(|entry| Reverse(entry.key.clone())));
        drop(table);
        let mut heap = BinaryHeap::from(keys);
        std::iter::from_fn(move || {
            let Reverse(key) = heap.pop()?;
            // A key that was removed and inserted again meanwhile may have been seen twice.
            while heap.peek().is_some_and(|Reverse(next)| *next == key) {
                heap.pop();
            }
            Some(key)
        })
    }

    pub(super) fn hot_keys(&self, n: usize) -> Vec<(K, u64)> {
        let (hottest, table) = (self.service.served().hottest(), self.table.pin());
        let cached = hottest.iter().filter_map(|hot| {
            let entry = table.find(hot.hash, |entry| self.hash(&entry.key) == hot.hash)?;
            Some((entry.key.clone(), hot.count))
        });
        cached.take(n).collect()
    }

    pub(super) fn warm(&self, weights: impl Iterator<Item = (K, u64)>) {
        let counted = |(key, count)| CountedSubject {
            subject: Subject::of_bits(0),
            hash: self.hash::<K>(&key),
            count,
        };
        let mut weights = Vec::from_iter(weights.filter(|(_, count)| *count > 0).map(counted));
        // No more keys can keep a place than the cache has room for.
        weights.sort_by_key(|each| Reverse(each.count));
        let favoured = weights
            .iter()
            .take(self.capacity().try_into().unwrap_or(usize::MAX));
        self.write(|edit| edit.state.policy.warm(favoured.map(|each| each.hash)));
        self.service.served().warm(weights);
    }
}
