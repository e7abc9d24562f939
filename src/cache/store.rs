//! What a cache's handles and its upkeep job share, and the way in for every read.

use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

use super::batching::Batching;
use super::contents::{CacheView, Contents, Gauges};
use super::edit::WriteState;
use super::entry::CacheEntry;
use super::expiry::{Age, Expiry, RefreshId};
use super::fences;
use super::flights::Flights;
use super::listener::Listener;
use super::options::{Options, Weigher};
use super::policy::SharedTick;
use super::refresh::Refresher;
use super::stats::{CacheStats, EventCounters};
use crate::engine::Engine;
use crate::engine::lock::{IfBusy, Lock};
use crate::engine::record::Outcome;
use crate::engine::settings::Settings;
use crate::engine::worker::{JobHandle, Signal};
use crate::hash::{KeyHasher, generator};
use crate::treap::kinds::{cast, cast_borrowed, is_bytes};

pub(super) struct Store<K, V> {
    pub(super) engine: Engine<CacheView<K, V>>,
    pub(super) flights: Flights<K, V>,
    /// Padded, to keep these writes off the lines that hits read.
    pub(super) counters: CachePadded<EventCounters>,
    pub(super) gauges: Arc<Gauges>,
    /// Relaxed: a writer that misses a change is followed by the writes of `set_capacity`.
    pub(super) capacity: AtomicU64,
    hasher: KeyHasher,
    pub(super) tick: SharedTick,
    pub(super) expiry: Expiry<K, V>,
    pub(super) weigher: Option<Weigher<K, V>>,
    pub(super) listener: Option<Arc<Listener<K, V>>>,
    pub(super) refresher: Option<Refresher<K, V>>,
    pub(super) refreshes_begun: AtomicU32,
    /// Wakes the job that calls [`upkeep`](Self::upkeep).
    pub(super) upkeep_signal: Signal,
    pub(super) writer: CachePadded<Lock<(WriteState<K, V>, Batching)>>,
}

impl<K, V> Store<K, V>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// Makes a store, and its job with the worker if there is one.
    pub(super) fn start(
        options: Options<K, V>,
        settings: &Settings,
    ) -> (Arc<Self>, Option<JobHandle>) {
        let (state, gauges) = (WriteState::new(&generator(settings.seed)), Arc::default());
        let contents = Contents {
            reader: state.table.reader(),
            seals: 0,
            gauges: Arc::clone(&gauges),
        };
        let engine = Engine::<CacheView<K, V>>::start(settings, |_, _| contents);
        let (hasher, job_handle) = (engine.hasher(), engine.another_job());
        let store = Arc::new(Self {
            engine,
            flights: Flights::new(),
            counters: CachePadded::default(),
            gauges,
            capacity: options.capacity.into(),
            hasher,
            tick: SharedTick::default(),
            expiry: Expiry::new(options.limits),
            weigher: options.weigher,
            listener: options.listener.map(Listener::new),
            refresher: options.refresher,
            refreshes_begun: AtomicU32::new(0),
            upkeep_signal: job_handle
                .as_ref()
                .map_or_else(Signal::disconnected, JobHandle::signal),
            writer: Lock::new((state, Batching::new())).into(),
        });
        store.update_gauges(&store.writer.lock().0);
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
        let (hash, view) = (self.hash(key), self.engine.pin());
        if let Some(entry) = view.entries().find(hash, |entry| entry.key.borrow() == key) {
            let age = (entry.lifetime()).map_or(Age::Fresh, |lifetime| self.expiry.read(lifetime));
            if age != Age::Expired {
                self.tick.note_hit(entry.usage());
                view.record(hash, Outcome::Hit);
                return Some((entry.value().clone(), age));
            }
        }
        self.counters.last_miss.note(hash);
        view.record(hash, Outcome::Absent);
        None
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
        let view = self.engine.pin();
        let entry = view
            .entries()
            .find(self.hash(key), |entry| entry.key.borrow() == key)?;
        let age = self.expiry.age(entry.lifetime(), self.expiry.now());
        (age != Age::Expired).then(|| look(entry, age))
    }

    /// Whether a key that may not be hashable has a live entry.
    pub(super) fn contains<Q: Ord + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        let view = self.engine.pin();
        // A user's own key may be borrowed as bytes that hash differently from it.
        let hash = match cast_borrowed::<K, Q>(key) {
            Some(key) => Some(self.hash(key)),
            None if is_bytes::<K>() => (cast::<Q, str>(key).map(|key| self.hash(key)))
                .or_else(|| cast::<Q, [u8]>(key).map(|key| self.hash(key))),
            None => None,
        };
        let entry = match hash {
            Some(hash) => view.entries().find(hash, |entry| entry.key.borrow() == key),
            None => fences::search(view.entries(), key),
        };
        entry.is_some_and(|entry| !self.expiry.has_expired(entry.lifetime(), self.expiry.now()))
    }

    /// The key's value, unless it has expired or is the one that `refresh` is to replace.
    pub(super) fn live_value(&self, key: &K, refresh: Option<RefreshId>) -> Option<V> {
        self.peek(key, |entry, _| {
            (!entry.is_refreshed_by(refresh)).then(|| entry.value().clone())
        })?
    }

    /// Clones of the keys, in order, taken from one leaf of the index at a time.
    pub(super) fn keys(&self) -> impl Iterator<Item = K> {
        let (mut start, mut is_over) = (None, false);
        let leaves = std::iter::from_fn(move || {
            if is_over {
                return None;
            }
            let view = self.engine.pin();
            let (keys, end) = fences::keys_from(view.entries(), start.as_ref());
            // Only an inconsistent `Ord` could lead backwards.
            start = end.filter(|&end| Some(end) > start.as_ref()).cloned();
            is_over = start.is_none();
            Some(keys.into_iter().cloned().collect::<Vec<_>>())
        });
        leaves.flatten()
    }

    pub(super) fn hot_keys(&self, n: usize) -> Vec<(K, u64)> {
        self.engine.hottest(|hottest, version| {
            let entries = version.table().reader.root();
            let cached = hottest.iter().filter_map(|hot| {
                let entry = entries.find(hot.hash, |entry| self.hash(&entry.key) == hot.hash)?;
                Some((entry.key.clone(), hot.count))
            });
            cached.take(n).collect()
        })
    }

    pub(super) fn stats(&self) -> CacheStats {
        let (mut map, counters) = (self.engine.stats(), &self.counters);
        map.front_len = map.len;
        let own_bytes = size_of::<Self>() + self.gauges.policy_bytes.load(Relaxed);
        CacheStats {
            hits: map.front_hits,
            misses: map.reads - map.front_hits,
            loads: counters.loads.get(),
            load_failures: counters.load_failures.get(),
            evictions: counters.evictions.get(),
            expirations: counters.expirations.get(),
            listener_panics: self
                .listener
                .as_ref()
                .map_or(0, |listener| listener.panics()),
            window_share: f64::from_bits(self.gauges.window_share_bits.load(Relaxed)),
            memory_bytes: map.memory_bytes + own_bytes,
            map,
        }
    }
}
