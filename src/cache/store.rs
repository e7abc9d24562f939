//! What a cache's handles and its expiry job share, and the way in for every read and write.

use std::borrow::Borrow;
use std::hash::Hash;
use std::mem;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crossbeam_utils::CachePadded;

use super::builder::{CacheBuilder, Weigher};
use super::edit::{Aftermath, Books, Edit};
use super::entry::{Entry, Terms};
use super::expiry::{Age, Expiry, NEVER};
use super::flights::{Caller, Flights};
use super::listener::Listener;
use super::refresh::{Refresh, RefreshId, Refreshable, Refreshed, Refresher};
use super::stats::{Tallies, Tally};
use super::{CacheStats, RemovalCause};
use crate::AdaptiveMap;
use crate::engine::worker::Signal;
use crate::sync::Mutex;
use crate::treap::{Item, Tree};

/// The most entries that expiry or a resize removes before it lets other writers in.
const REMOVALS_PER_WRITE: usize = 128;
/// How often a writer brings the sketch up to date, so that admission does not rest on the worker.
const EVICTIONS_PER_COUNT: u64 = 16;

pub(super) struct Store<K, V> {
    pub(super) map: AdaptiveMap<K, Entry<V>>,
    pub(super) flights: Flights<K, V>,
    pub(super) tallies: CachePadded<Tallies>,
    expiry: Expiry<K, V>,
    weigher: Option<Weigher<K, V>>,
    listener: Option<Arc<Listener<K, V>>>,
    refresher: Option<Refresher<K, V>>,
    refreshes_begun: AtomicU32,
    /// Wakes the job that calls [`expire_some`](Self::expire_some).
    alarm: Signal,
    /// Locked only under the map's write lock, so nobody waits for it.
    ledger: CachePadded<Mutex<Ledger<K>>>,
    gauges: CachePadded<Gauges>,
}

struct Ledger<K> {
    books: Books<K>,
    /// Set during a write. If it is found set, a panic discarded that write's draft, and the books
    /// are ahead of the map.
    torn: bool,
}

/// Figures that anyone may read without waiting. Relaxed: writers have the write lock to order them.
#[derive(Default)]
struct Gauges {
    capacity: AtomicU64,
    weight: AtomicU64,
    book_bytes: AtomicU64,
    window_share_bits: AtomicU64,
}

impl Gauges {
    fn update<K>(&self, Books { policy, timers }: &Books<K>) {
        self.weight
            .store(policy.weight().try_into().unwrap_or(u64::MAX), Relaxed);
        self.book_bytes.store(
            (policy.memory_bytes() + timers.memory_bytes()) as u64,
            Relaxed,
        );
        self.window_share_bits
            .store(policy.window_share().to_bits(), Relaxed);
    }
}

impl<K, V> Store<K, V> {
    pub(super) fn capacity(&self) -> u64 {
        self.gauges.capacity.load(Relaxed)
    }

    pub(super) fn weight(&self) -> u64 {
        self.gauges.weight.load(Relaxed)
    }
}

impl<K, V> Store<K, V>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    pub(super) fn new(
        builder: CacheBuilder<K, V>,
        map: AdaptiveMap<K, Entry<V>>,
        alarm: Signal,
    ) -> Self {
        let name = builder.settings.name.as_deref();
        let listener = |callback| {
            Listener::new(
                callback,
                Tally::new("hotroot_cache_listener_panics_total", name),
            )
        };
        let (books, gauges) = (Books::new(), Gauges::default());
        gauges.capacity.store(builder.capacity, Relaxed);
        gauges.update(&books);
        Self {
            map,
            flights: Flights::new(),
            tallies: Tallies::new(name),
            expiry: Expiry::new(builder.limits),
            weigher: builder.weigher,
            listener: builder.listener.map(listener),
            refresher: builder.refresher,
            refreshes_begun: AtomicU32::new(0),
            alarm,
            ledger: Mutex::new(Ledger { books, torn: false }).into(),
            gauges: gauges.into(),
        }
    }

    /// A user's read: it counts as a hit or a miss, and teaches the policy and the sketch.
    #[inline]
    pub(super) fn read<Q>(&self, key: &Q) -> Option<(V, Age)>
    where
        K: Borrow<Q>,
        Q: Ord + Hash + ?Sized,
    {
        let view = self.map.view();
        if let Some(entry) = view.get(key) {
            let age = entry
                .lifetime()
                .map_or(Age::Fresh, |lifetime| self.expiry.read(lifetime));
            if age != Age::Expired {
                entry.usage().note_hit();
                return Some((entry.value().clone(), age));
            }
        }
        self.tallies.misses.increment();
        None
    }

    /// Shows `look` a live entry. This leaves no trace.
    pub(super) fn peek<Q, R>(
        &self,
        key: &Q,
        look: impl FnOnce(&K, &Entry<V>, Age) -> R,
    ) -> Option<R>
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
    {
        let view = self.map.view();
        let stored = view.tree().find(key)?.0;
        let entry = stored.value();
        let age = self.expiry.age(entry.lifetime(), self.expiry.now());
        (age != Age::Expired).then(|| look(stored.key(), entry, age))
    }

    /// The key's value, unless it has expired or is the one that `refresh` is to replace.
    pub(super) fn live_value(&self, key: &K, refresh: Option<RefreshId>) -> Option<V> {
        self.peek(key, |_, entry, _| {
            (!entry.is_refreshed_by(refresh)).then(|| entry.value().clone())
        })?
    }

    /// The first live entry after `key`, or the first of all.
    pub(super) fn next_after(&self, key: Option<&K>) -> Option<(K, V)> {
        use std::ops::Bound::{Excluded, Unbounded};
        let (view, now) = (self.map.view(), self.expiry.now());
        let ranks = view
            .tree()
            .ranks(&(key.map_or(Unbounded, Excluded), Unbounded));
        (view.tree().iter_ranks(ranks))
            .find(|(_, entry)| !self.expiry.has_expired(entry, now))
            .map(|(key, entry)| (key.clone(), entry.value().clone()))
    }

    /// Takes the right to refresh the key's entry, if that is due and nobody else has it.
    #[cold]
    pub(super) fn begin_refresh<Q>(self: &Arc<Self>, key: &Q) -> Option<Refresh<K, V>>
    where
        K: Borrow<Q>,
        Q: Ord + Hash + ?Sized,
    {
        let id = RefreshId::new(self.refreshes_begun.fetch_add(1, Relaxed).wrapping_add(1))?;
        self.peek(key, |key, entry, age| {
            let lifetime = entry.lifetime().filter(|_| age == Age::DueForRefresh)?;
            let (cache, key) = (Arc::downgrade(self), key.clone());
            (lifetime.begin_refresh(id, self.expiry.now())).then(|| Refresh::new(cache, key, id))
        })?
    }

    /// Hands a refresh that is due to the user's refresher. Says whether there is a refresher.
    #[cold]
    pub(super) fn delegate_refresh<Q>(self: &Arc<Self>, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Ord + Hash + ?Sized,
    {
        if let Some(refresher) = &self.refresher
            && let Some(refresh) = self.begin_refresh(key)
        {
            self.tallies.loads.increment();
            refresh.hand_to(refresher);
        }
        self.refresher.is_some()
    }

    /// The value is visible before the load ends, so no caller can miss both.
    pub(super) fn store_loaded(
        &self,
        leader: &Caller<'_, K, V>,
        refresh: Option<RefreshId>,
        value: &V,
    ) {
        let key = leader.key();
        // Out here, so that a pair that is not stored is dropped after the lock.
        let mut pair = Some((key.clone(), self.entry(key, value.clone())));
        let store = |edit: &mut Edit<'_, K, V>| {
            // An insert can also land after we began, having looked for our flight just before.
            // Models: `load_races_invalidation`, `load_races_insert`.
            if leader.is_current()
                && (edit.live(key)).is_none_or(|old| old.is_refreshed_by(refresh))
                && let Some((key, entry)) = pair.take()
            {
                edit.insert(key, entry);
            }
        };
        self.write(store, || leader.succeed(value));
    }

    /// Weighs and dates a value. This runs the user's closures, so it comes before the write.
    pub(super) fn entry(&self, key: &K, value: V) -> Entry<V> {
        let weight = self
            .weigher
            .as_ref()
            .map_or(1, |weigher| weigher(key, &value));
        let lifetime = self.expiry.lifetime(key, &value);
        Entry::new(value, weight, lifetime)
    }

    /// Makes one atomic write. Once it is visible, calls `release` and then the listener, which
    /// might otherwise wait for whatever `release` lets go.
    pub(super) fn write<R>(
        &self,
        change: impl FnOnce(&mut Edit<'_, K, V>) -> R,
        release: impl FnOnce(),
    ) -> R {
        let (now, mut aftermath) = (self.expiry.now(), Aftermath::new());
        let (result, wake_job) = self.map.engine().write(|draft| {
            let Ledger { books, torn } = &mut *self.ledger.lock();
            let (map, expiry, capacity) = (&self.map, &self.expiry, self.capacity());
            let mut edit = Edit {
                draft,
                books,
                aftermath: &mut aftermath,
                map,
                expiry,
                capacity,
                now,
            };
            let mut next_timer = edit.books.timers.next();
            if mem::replace(torn, true) {
                edit.rewrite_books();
                next_timer = NEVER;
            }
            let result = change(&mut edit);
            if edit.books.policy.queues().is_sparse() {
                edit.rewrite_books();
            }
            *torn = false;
            self.gauges.update(books);
            (result, books.timers.next() < next_timer)
        });
        if wake_job {
            self.alarm.call();
        }
        release();
        self.settle(aftermath);
        result
    }

    fn settle(&self, mut aftermath: Aftermath<K, V>) {
        let evictions = self.tallies.evictions.get();
        for (item, cause) in aftermath.removed.drain(..) {
            self.report(item, cause);
        }
        if let Some((entries, now)) = &aftermath.cleared
            && (self.listener.is_some() || self.expiry.is_timed())
        {
            for entry in entries.iter().entries() {
                let cause = self
                    .expiry
                    .true_cause(entry.value(), RemovalCause::Explicit, *now);
                self.report(entry.to_item(), cause);
            }
        }
        if self.tallies.evictions.get() / EVICTIONS_PER_COUNT != evictions / EVICTIONS_PER_COUNT {
            self.map.engine().count_reads();
        }
    }

    fn report(&self, item: Item<K, Entry<V>>, cause: RemovalCause) {
        match cause {
            RemovalCause::Size => self.tallies.evictions.increment(),
            RemovalCause::Expired => self.tallies.expirations.increment(),
            RemovalCause::Explicit | RemovalCause::Replaced => {}
        }
        if let Some(listener) = &self.listener {
            listener.notify(item, cause);
        }
    }

    /// Removes the entries that `ranks` picks, and supersedes the loads of the keys that `matches`.
    pub(super) fn invalidate_run(
        &self,
        matches: impl Fn(&K) -> bool,
        ranks: impl FnOnce(&Tree<K, Entry<V>>) -> Range<usize>,
    ) {
        let superseded = self.flights.supersede_if(matches);
        self.write(
            |edit| edit.remove_ranks(ranks(edit.draft.tree())),
            || drop(superseded),
        );
    }

    pub(super) fn set_capacity(&self, capacity: u64) {
        self.gauges.capacity.store(capacity, Relaxed);
        while self.write(|edit| edit.trim(REMOVALS_PER_WRITE), || ()) {}
    }

    /// Frees a bounded number of expired entries, and says how soon to do so again, if at all.
    pub(super) fn expire_some(&self) -> Option<Duration> {
        /// Lets timers gather, so that a stream of them does not wake the worker for each.
        const SHORTEST_SLEEP: Duration = Duration::from_millis(10);
        let expire = |edit: &mut Edit<'_, K, V>| {
            edit.expire(REMOVALS_PER_WRITE);
            match edit.books.timers.next() {
                NEVER => None,
                next if next <= edit.now => Some(Duration::ZERO),
                next => Some(Duration::from_nanos(next - edit.now).max(SHORTEST_SLEEP)),
            }
        };
        self.write(expire, || ())
    }

    pub(super) fn maintain(&self) {
        while self.expire_some() == Some(Duration::ZERO) {}
        self.map.maintain();
    }

    pub(super) fn stats(&self) -> CacheStats {
        let (map, tallies) = (self.map.stats(), &self.tallies);
        let misses = tallies.misses.get();
        let has_terms = self.weigher.is_some() || self.expiry.is_timed();
        let terms_bytes = if has_terms {
            map.len * size_of::<Terms<V>>()
        } else {
            0
        };
        let own_bytes =
            size_of::<Self>() + terms_bytes + self.gauges.book_bytes.load(Relaxed) as usize;
        CacheStats {
            hits: map.reads.saturating_sub(misses),
            misses,
            loads: tallies.loads.get(),
            load_failures: tallies.load_failures.get(),
            evictions: tallies.evictions.get(),
            expirations: tallies.expirations.get(),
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

impl<K, V> Refreshable<K, V> for Store<K, V>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    fn end_refresh(&self, key: &K, id: RefreshId, result: Refreshed<V>) {
        let mut pair = match result {
            Refreshed::Value(value) => Some((key.clone(), self.entry(key, value))),
            Refreshed::Gone => None,
            Refreshed::Failed | Refreshed::Cancelled => {
                self.peek(key, |_, entry, _| {
                    if let Some(lifetime) = entry.lifetime()
                        && lifetime.refresh_id() == Some(id)
                    {
                        if matches!(result, Refreshed::Failed) {
                            self.expiry.back_off(lifetime);
                        }
                        lifetime.end_refresh(id);
                    }
                });
                return;
            }
        };
        let replace = |edit: &mut Edit<'_, K, V>| {
            if edit
                .live(key)
                .is_some_and(|old| old.is_refreshed_by(Some(id)))
            {
                match pair.take() {
                    Some((key, entry)) => edit.insert(key, entry),
                    None => edit.remove(key, RemovalCause::Explicit),
                }
            }
        };
        self.write(replace, || ());
    }

    fn count_failure(&self) {
        self.tallies.load_failures.increment();
    }
}
