//! [`Cache`]: a bounded hash table that is written in place, with an ordered index, expiry and loading.
//!
//! A hit is a search of the [`table`] under an epoch pin, and a note in the [`entry`]. Every change
//! is an [`edit`] under one lock, in which the writer also runs the eviction [`policy`] and the
//! [`timers`], and keeps the [`ordered_index`]. So the bound is exact, and only freeing is left to
//! the worker. Loads meet in [`flights`], and the [`listener`] hears of removals once the lock is
//! released. The engine counts the reads and frees what is removed: see [`contents`].

mod batching;
mod blocking;
mod builder;
mod contents;
mod edit;
mod entry;
mod expiry;
mod fences;
mod flights;
mod listener;
mod load;
mod options;
mod ordered_index;
mod policy;
mod read_through;
mod refresh;
mod refreshing;
mod removals;
mod stats;
mod store;
#[allow(unsafe_code)]
mod table;
mod timers;
mod write;

use std::borrow::Borrow;
use std::fmt;
use std::hash::Hash;
use std::ops::RangeBounds;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use self::edit::CacheEdit;
use self::expiry::Age;
use self::store::Store;
use crate::engine::worker::JobHandle;
use crate::engine::{BuildError, Tuning};
use crate::oracle::subject::{CountedSubject, Subject};
use crate::treap::ByteKey;

pub use builder::CacheBuilder;
pub use listener::RemovalCause;
pub use refresh::Refresh;
pub use stats::CacheStats;

/// A bounded, read-through front for a slower store. A clone is another handle to the same cache.
///
/// Hits never wait, and write nothing shared once an entry is hot. Writes take turns under one
/// lock. Keys are ordered, so a range or a prefix can be dropped at once. `docs/caching.md` is the
/// guide.
///
/// Reads return clones: wrap large values in an [`Arc`].
///
/// If a weigher, a loader or a key's or value's own method panics, the panic reaches the caller and
/// the cache stays whole. As in a hash map, a key must hash as its borrowed forms do, and alike each
/// time, or it may not be found. If its `Ord` is inconsistent, a range may miss it, and its neighbours
/// may not be let in.
///
/// # Examples
///
/// ```
/// # fn query_database(key: &str) -> usize { key.len() }
/// let cache = hotroot::Cache::<String, usize>::new(10_000);
/// for key in ["user/1/name", "user/1/mail", "user/2/name", "user/1/name"] {
///     cache.get_with(key, || query_database(key));
/// }
/// assert_eq!((cache.stats().hits, cache.stats().loads), (1, 3));
///
/// cache.invalidate_prefix("user/1/");
/// assert_eq!(cache.len(), 1);
/// ```
///
/// The worker may drop keys and values, so they must be fit to send:
///
/// ```compile_fail,E0599
/// hotroot::Cache::<u32, std::rc::Rc<u32>>::new(10);
/// ```
///
/// And a loader that cannot be sent makes a future that cannot:
///
/// ```compile_fail
/// # let cache = hotroot::Cache::<u32, u32>::new(10);
/// fn send(_: impl Send) {}
/// let local = std::rc::Rc::new(1);
/// send(cache.get_with_async(&1, async move { *local }));
/// ```
pub struct Cache<K, V> {
    #[cfg(feature = "metrics")]
    monitor: Option<Arc<crate::engine::metrics::Monitor>>,
    /// Dropped before the store: the last handle takes the job's reference to it away, so that
    /// everything is freed by the time that its drop returns.
    upkeep_job: Option<Arc<JobHandle>>,
    store: Arc<Store<K, V>>,
}

impl<K, V> Cache<K, V> {
    /// The number of entries, with any that have expired but are yet to be freed. O(1).
    pub fn len(&self) -> usize {
        self.store.gauges.len.load(Relaxed)
    }

    /// Whether [`len`](Self::len) is 0. O(1).
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The total weight of the entries that [`len`](Self::len) counts. O(1).
    pub fn weighted_size(&self) -> u64 {
        self.store.gauges.weight.load(Relaxed)
    }

    /// The bound on [`weighted_size`](Self::weighted_size); `u64::MAX` if none was set. O(1).
    pub fn capacity(&self) -> u64 {
        self.store.capacity.load(Relaxed)
    }
}

impl<K, V> Cache<K, V>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// A clone of the value for `key`, unless it is absent or has expired.
    ///
    /// O(1), and it never waits. A miss counts towards the key's admission too.
    ///
    /// # Examples
    ///
    /// ```
    /// let ports = hotroot::Cache::new(100);
    /// ports.insert("https".to_owned(), 443);
    /// assert_eq!(ports.get("https"), Some(443));
    /// assert_eq!(ports.get("gopher"), None);
    /// ```
    #[inline]
    pub fn get<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Ord + Hash + ?Sized,
    {
        let (value, age) = self.store.read(key)?;
        if age == Age::DueForRefresh {
            self.store.delegate_refresh(key);
        }
        Some(value)
    }

    /// Whether `key` has a live entry. This is not a read: it changes no statistic, and does not keep
    /// the entry from being evicted or going idle.
    ///
    /// It never waits. O(1) for a `K`, and for the `str` or `[u8]` of one of std's strings or byte
    /// vectors. Other forms of a key take O(log n).
    pub fn contains_key<Q>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
    {
        self.store.contains(key)
    }

    /// Stores `value`, evicting others to make room. No load that began earlier will overwrite it.
    /// O(log n), and O(1) for each entry evicted.
    ///
    /// It is visible when this returns, unless it is [too heavy](CacheBuilder::weigher) to be let in.
    /// The key's old value is gone either way.
    pub fn insert(&self, key: K, value: V) {
        let (hash, superseded) = (self.store.hash(&key), self.store.flights.supersede(&key));
        let mut new = self.store.prepare(key, value);
        (self.store).write(|edit| edit.insert(hash, &mut new), || drop(superseded));
    }

    /// Removes the entry for `key`, and discards any load of it that is under way. O(1).
    ///
    /// Call it after changing the store. No read that begins once it has returned gets a value that
    /// was loaded before it was called.
    pub fn invalidate<Q>(&self, key: &Q)
    where
        K: Borrow<Q>,
        Q: Ord + Hash + ?Sized,
    {
        let (hash, superseded) = (self.store.hash(key), self.store.flights.supersede(key));
        (self.store).write(|edit| edit.remove(hash, key), || drop(superseded));
    }

    /// [Invalidates](Self::invalidate) `key`, and returns its value unless that had expired.
    ///
    /// # Examples
    ///
    /// ```
    /// let tokens = hotroot::Cache::new(100);
    /// tokens.insert(7, "once");
    /// assert_eq!([tokens.remove(&7), tokens.remove(&7)], [Some("once"), None]);
    /// ```
    pub fn remove<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Ord + Hash + ?Sized,
    {
        let (hash, superseded) = (self.store.hash(key), self.store.flights.supersede(key));
        let remove = |edit: &mut CacheEdit<'_, K, V>| {
            let value = edit.live(hash, key).map(|entry| entry.value().clone());
            edit.remove(hash, key);
            value
        };
        self.store.write(remove, || drop(superseded))
    }

    /// Replaces the value for `key` with what `change` makes of it, in one atomic write, and returns
    /// that. `change` gets `None` if the key is absent or has expired, and returns `None` to remove it.
    ///
    /// It costs an [`insert`](Self::insert), and is not a read. Other writers wait while `change`
    /// runs, so keep it short; readers do not wait.
    ///
    /// # Examples
    ///
    /// ```
    /// let visits = hotroot::Cache::new(100);
    /// let count = |old: Option<&u32>| Some(old.map_or(1, |old| old + 1));
    /// assert_eq!([visits.compute("/", count), visits.compute("/", count)], [Some(1), Some(2)]);
    /// assert_eq!(visits.compute("/", |_| None), None);
    /// assert!(visits.is_empty());
    /// ```
    ///
    /// # Panics
    ///
    /// If `change` does, or if it writes to this cache. The entry is then as it was.
    pub fn compute(&self, key: K, change: impl FnOnce(Option<&V>) -> Option<V>) -> Option<V> {
        let (hash, superseded) = (self.store.hash(&key), self.store.flights.supersede(&key));
        // Out here, so that what the write does not keep is dropped after the lock.
        let (mut value, mut new) = (None, None);
        let compute = |edit: &mut CacheEdit<'_, K, V>| {
            value = change(edit.live(hash, &key).map(|entry| entry.value()));
            match &value {
                Some(value) => {
                    new = self.store.entry(key.clone(), value.clone());
                    edit.insert(hash, &mut new);
                }
                None => edit.remove(hash, &key),
            }
        };
        self.store.write(compute, || drop(superseded));
        value
    }

    /// [Invalidates](Self::invalidate) every entry that `matches`, in one atomic write, and returns
    /// how many there were. It is not shown expired entries. O(n), during which other writers wait.
    ///
    /// A value that is still being loaded or refreshed might match, so none of those is cached.
    ///
    /// # Examples
    ///
    /// ```
    /// let owners = hotroot::Cache::new(100);
    /// for (file, owner) in [(1, "ada"), (2, "bob"), (3, "ada")] {
    ///     owners.insert(file, owner);
    /// }
    /// assert_eq!(owners.invalidate_if(|_, &owner| owner == "ada"), 2);
    /// assert_eq!(owners.len(), 1);
    /// ```
    ///
    /// # Panics
    ///
    /// If `matches` does, or if it writes to this cache. Nothing is removed then.
    pub fn invalidate_if(&self, mut matches: impl FnMut(&K, &V) -> bool) -> usize {
        let superseded = self.store.flights.supersede_if(|_| true);
        (self.store).write(|edit| edit.remove_if(&mut matches), || drop(superseded))
    }

    /// Clones of the entries that have not expired, in key order. These are not reads.
    ///
    /// It never waits and holds up nobody, so the loop may write to the cache. It is no snapshot: a
    /// key that is cached throughout comes exactly once, and one that is not may or may not come.
    ///
    /// # Examples
    ///
    /// ```
    /// let ports = hotroot::Cache::new(100);
    /// ports.insert(443, "https");
    /// ports.insert(22, "ssh");
    /// assert!(ports.iter().eq([(22, "ssh"), (443, "https")]));
    /// ```
    pub fn iter(&self) -> impl Iterator<Item = (K, V)> {
        self.store.keys().filter_map(|key| {
            let value = self.store.live_value(&key, None)?;
            Some((key, value))
        })
    }

    /// [Invalidates](Self::invalidate) every key in `range`, in one atomic write. A backwards range
    /// is empty. O(log n), plus the entries removed and the loads in flight.
    ///
    /// # Examples
    ///
    /// ```
    /// let blocks = hotroot::Cache::new(100);
    /// for (file, block) in [(1, 0), (1, 1), (2, 0)] {
    ///     blocks.insert((file, block), [0u8; 16]);
    /// }
    /// blocks.invalidate_range((1, 0)..(2, 0));
    /// assert_eq!(blocks.len(), 1);
    /// ```
    pub fn invalidate_range<Q, R>(&self, range: R)
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
        R: RangeBounds<Q>,
    {
        self.store.invalidate_run(
            |key| range.contains(key.borrow()),
            |fences| fences.ranks(&range),
        );
    }

    /// [Invalidates](Self::invalidate) every key that begins with `prefix`, in one atomic write, at
    /// the cost of [`invalidate_range`](Self::invalidate_range).
    pub fn invalidate_prefix<Q>(&self, prefix: &Q)
    where
        K: ByteKey,
        Q: ByteKey + ?Sized,
    {
        let prefix = prefix.key_bytes();
        self.store.invalidate_run(
            |key| key.key_bytes().starts_with(prefix),
            |fences| fences.prefix_ranks(prefix),
        );
    }

    /// [Invalidates](Self::invalidate) every key, in one atomic write. It holds other writers up for
    /// O(1). With a listener or expiry, it then takes O(n) or more to report the entries.
    pub fn invalidate_all(&self) {
        let superseded = self.store.flights.supersede_if(|_| true);
        self.store.write(|edit| edit.clear(), || drop(superseded));
    }

    /// Changes the capacity, and evicts down to it before returning. O(1) for each entry
    /// evicted, in steps between which others may write.
    pub fn set_capacity(&self, capacity: u64) {
        self.store.set_capacity(capacity);
    }

    /// Frees the entries that have expired, then does what
    /// [`AdaptiveMap::maintain`](crate::AdaptiveMap::maintain) does, at its cost. The worker does all
    /// this unasked, and the bound holds without either.
    pub fn maintain(&self) {
        self.store.maintain();
        #[cfg(feature = "metrics")]
        self.monitor.iter().for_each(|monitor| monitor.report());
    }

    /// Hits, misses, loads, evictions and more. It takes time for each thread that has read.
    pub fn stats(&self) -> CacheStats {
        self.store.stats()
    }

    /// Up to `n` of the cached keys with their estimated reads, hottest first. It sorts the keys that
    /// the sketch tracks as hot, which in a large cache are a small part of all.
    pub fn hot_keys(&self, n: usize) -> Vec<(K, u64)> {
        self.store.hot_keys(n)
    }

    /// Credits keys with reads, such as those of an earlier [`hot_keys`](Self::hot_keys), so that
    /// they win their place the first time that they are loaded. It loads nothing itself. O(1)
    /// for each key.
    ///
    /// # Examples
    ///
    /// ```
    /// # let saved = vec![(7, 900), (3, 250)];
    /// let squares = hotroot::Cache::<u64, u64>::new(1_000);
    /// for (key, _) in &saved {
    ///     squares.insert(*key, key * key);
    /// }
    /// squares.warm(saved);
    /// assert_eq!(squares.hot_keys(1), [(7, 900)]);
    /// ```
    pub fn warm(&self, weights: impl IntoIterator<Item = (K, u64)>) {
        let hashed = |(key, count)| CountedSubject {
            subject: Subject::of_bits(0),
            hash: self.store.hash::<K>(&key),
            count,
        };
        self.store
            .engine
            .warm(weights.into_iter().map(hashed).collect());
    }

    /// The sketch's settings as they are now. O(1).
    pub fn tuning(&self) -> Tuning {
        self.store.engine.tuning()
    }

    /// Changes the sketch while serving. The entries stay, and the hot keys stay hot. It takes time
    /// in proportion to the sketch's size.
    ///
    /// # Errors
    ///
    /// If a field is out of range. Nothing is changed then.
    pub fn retune(&self, tuning: Tuning) -> Result<(), BuildError> {
        self.store.engine.retune(tuning)
    }
}

impl<K, V> Clone for Cache<K, V> {
    fn clone(&self) -> Self {
        Self {
            #[cfg(feature = "metrics")]
            monitor: self.monitor.clone(),
            upkeep_job: self.upkeep_job.clone(),
            store: Arc::clone(&self.store),
        }
    }
}

impl<K, V> fmt::Debug for Cache<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache")
            .field("len", &self.len())
            .field("weighted_size", &self.weighted_size())
            .field("capacity", &self.capacity())
            .finish_non_exhaustive()
    }
}
