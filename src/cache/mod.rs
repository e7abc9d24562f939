//! [`Cache`]: a bounded hash table that is written in place, with expiry, loading and ordered keys.
//!
//! A hit is a search of the [`table`] under an epoch pin, and a note in the [`entry`]. Every change
//! is an [`edit`] under one lock, in which the writer also runs the eviction [`policy`] and the
//! [`timers`]. So the bound is exact. The same lock guards the lists of running loads ([`flights`])
//! and [`updates`], whose closures run outside it. The [`listener`] hears of removals once the lock
//! is released. The engine counts the reads, and frees what is removed.

mod builder;
mod edit;
mod entry;
mod expiry;
mod flights;
mod listener;
mod load;
mod ordered_index;
mod policy;
mod queues;
mod read_through;
mod refresh;
mod stats;
mod store;
#[allow(unsafe_code)]
mod table;
mod timers;
mod updates;
mod write;

use std::borrow::Borrow;
use std::fmt;
use std::hash::Hash;
use std::ops::Bound::Unbounded;
use std::ops::RangeBounds;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use self::expiry::Age;
use self::store::Store;
use self::write::REMOVALS_PER_WRITE;
use crate::Op;
use crate::engine::lock::IfBusy;
use crate::engine::worker::JobHandle;
use crate::engine::{BuildError, Tuning};
use crate::treap::ByteKey;

pub use builder::CacheBuilder;
pub use listener::RemovalCause;
pub use refresh::Refresh;
pub use stats::{CacheStats, EngineStats};

/// The bounds that the public methods put on keys.
trait Key: Ord + Hash + Value {}
impl<K: Ord + Hash + Value> Key for K {}

/// The bounds that the public methods put on values.
trait Value: Clone + Send + Sync + 'static {}
impl<V: Clone + Send + Sync + 'static> Value for V {}

/// A bounded, read-through cache of a slower store. A clone is another handle to the same cache.
///
/// Hits never wait, and write nothing shared once an entry is hot. Writes take turns under one
/// lock. Keys are ordered, so a range or a prefix can be dropped at once. `docs/caching.md` is the
/// guide.
///
/// Reads return clones: wrap large values in an [`Arc`].
///
/// If a weigher, a loader or a key's or value's own method panics, the panic reaches the caller and
/// the cache stays whole. As in a hash map, a key must hash as its borrowed forms do, and alike each
/// time, or it may not be found. If its `Ord` is inconsistent, a range may miss it or its neighbours.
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
        self.store.gauges().len.load(Relaxed)
    }

    /// Whether [`len`](Self::len) is 0. O(1).
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The total weight of the entries that [`len`](Self::len) counts. O(1).
    pub fn weighted_size(&self) -> u64 {
        self.store.gauges().weight.load(Relaxed)
    }

    /// The bound on [`weighted_size`](Self::weighted_size); `u64::MAX` if none was set. O(1).
    pub fn capacity(&self) -> u64 {
        self.store.capacity()
    }
}

impl<K, V> Cache<K, V>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// A clone of the value for `key`, unless it is absent or has expired.
    ///
    /// O(1), and it never waits.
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
    /// O(1), and it never waits.
    pub fn contains_key<Q>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Ord + Hash + ?Sized,
    {
        self.store.peek(key, |_, _| ()).is_some()
    }

    /// Stores `value`, evicting others to make room. No load that began earlier will overwrite it.
    /// O(1) for each entry stored or evicted, or O(log n) once the cache has dropped a range.
    ///
    /// It is visible when this returns, unless it is [too heavy](CacheBuilder::weigher) to be let in.
    /// The key's old value is gone either way.
    pub fn insert(&self, key: K, value: V) {
        let hash = self.store.hash(&key);
        let mut new = self.store.prepare(key, value);
        self.store.write(|edit| edit.insert(hash, &mut new));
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
        let hash = self.store.hash(key);
        self.store.write(|edit| edit.invalidate(hash, key));
    }

    /// [Invalidates](Self::invalidate) `key`, and returns its value unless that had expired. It waits
    /// for any [`update`](Self::update) of the key.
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
        let hash = self.store.hash(key);
        let state =
            (self.store).wait_until(self.store.lock(), |updates| updates.is_free(hash, key));
        self.store.write_locked(state, |edit| {
            let live = edit
                .find(hash, key)
                .filter(|entry| !edit.has_expired(entry));
            let value = live.map(|entry| entry.value().clone());
            edit.invalidate(hash, key);
            value
        })
    }

    /// Removes the entry for `key` if its value `matches`, and returns that value. It is an
    /// [`update`](Self::update), at the same cost, and otherwise writes nothing.
    ///
    /// # Examples
    ///
    /// ```
    /// let leases = hotroot::Cache::new(100);
    /// leases.insert(7, "ada");
    /// assert_eq!(leases.remove_if(&7, |&holder| holder == "bob"), None);
    /// assert_eq!(leases.remove_if(&7, |&holder| holder == "ada"), Some("ada"));
    /// ```
    ///
    /// # Panics
    ///
    /// As `update` does.
    pub fn remove_if<Q>(&self, key: &Q, matches: impl FnOnce(&V) -> bool) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Ord + Hash + ?Sized,
    {
        let key = self.store.peek(key, |entry, _| entry.key.clone())?;
        let decide = |old: Option<&V>| {
            if old.is_some_and(matches) {
                Op::Remove
            } else {
                Op::Keep
            }
        };
        let (old, op) = self.store.update(key, decide);
        old.filter(|_| matches!(op, Op::Remove))
    }

    /// Does what `decide` makes of the value for `key`, in one atomic write, and returns the value
    /// afterwards. `decide` gets `None` if the key is absent or has expired. [`Op::Keep`] writes
    /// nothing, so it renews no lifetime and calls no listener.
    ///
    /// It costs about two inserts and a clone of each value, and is not a read. While `decide` runs it
    /// holds only its key: other updates of that key wait, as do [`remove`](Self::remove) and
    /// [`invalidate_if`](Self::invalidate_if). An insert or another invalidation of the key does not
    /// wait. It counts as coming after the update, so its result is the one that stays.
    ///
    /// # Examples
    ///
    /// ```
    /// use hotroot::Op;
    ///
    /// let tokens = hotroot::Cache::new(100);
    /// tokens.insert("ada", 1);
    /// let spend = |left: Option<&u32>| match left {
    ///     Some(&left @ 1..) => Op::Put(left - 1),
    ///     _ => Op::Keep,
    /// };
    /// assert_eq!([tokens.update("ada", spend), tokens.update("ada", spend)], [Some(0); 2]);
    /// assert_eq!(tokens.update("bob", spend), None);
    /// ```
    ///
    /// # Panics
    ///
    /// If `decide` does, or if it makes one of the calls that would wait for it. The entry is then as it
    /// was. Two threads whose closures each update the other's key wait for ever.
    pub fn update(&self, key: K, decide: impl FnOnce(Option<&V>) -> Op<V>) -> Option<V> {
        match self.store.update(key, decide) {
            (old, Op::Keep) => old,
            (_, Op::Put(value)) => Some(value),
            (_, Op::Remove) => None,
        }
    }

    /// As [`update`](Self::update), for a closure that always decides: it returns the new value, or
    /// `None` to remove the entry.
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
    /// As `update` does.
    pub fn compute(&self, key: K, change: impl FnOnce(Option<&V>) -> Option<V>) -> Option<V> {
        self.update(key, |old| change(old).map_or(Op::Remove, Op::Put))
    }

    /// [Invalidates](Self::invalidate) every entry that `matches`, in one atomic write, and returns
    /// how many there were. It is not shown expired entries. O(n), during which other writers wait.
    /// It begins once the [updates](Self::update) that are running have ended.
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
    pub fn invalidate_if(&self, matches: impl FnMut(&K, &V) -> bool) -> usize {
        let state = self.store.lock_between_updates();
        (self.store).write_locked(state, |edit| edit.invalidate_if(matches))
    }

    /// Clones of the entries that have not expired, in key order. These are not reads. It clones
    /// all the keys when it is called, and takes O(log n) for each entry.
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
    /// is empty. O(log n), plus that for each entry removed, and O(1) for each load in flight.
    ///
    /// The cache's first range or prefix also sorts its keys into an index, while other writers wait.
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
        let below = |key: &K| !(range.start_bound(), Unbounded).contains(key.borrow());
        let within = |key: &K| range.contains(key.borrow());
        self.store.write(|edit| edit.invalidate_run(below, within));
    }

    /// [Invalidates](Self::invalidate) every key that begins with `prefix`, in one atomic write, at
    /// the cost of [`invalidate_range`](Self::invalidate_range).
    pub fn invalidate_prefix<Q>(&self, prefix: &Q)
    where
        K: ByteKey,
        Q: ByteKey + ?Sized,
    {
        let prefix = prefix.key_bytes();
        let below = |key: &K| key.key_bytes() < prefix;
        let within = |key: &K| key.key_bytes().starts_with(prefix);
        self.store.write(|edit| edit.invalidate_run(below, within));
    }

    /// [Invalidates](Self::invalidate) every key, in one atomic write. It takes O(n), but holds other
    /// writers up for only O(1).
    pub fn invalidate_all(&self) {
        self.store.write(|edit| edit.invalidate_all());
    }

    /// Changes the capacity, and evicts down to it before returning. O(1) for each entry
    /// evicted, in steps between which others may write.
    pub fn set_capacity(&self, capacity: u64) {
        self.store.capacity.store(capacity, Relaxed);
        while (self.store).write(|edit| (0..REMOVALS_PER_WRITE).all(|_| edit.trim())) {}
    }

    /// Frees the entries that have expired, then does what
    /// [`AdaptiveMap::maintain`](crate::AdaptiveMap::maintain) does, at its cost. The worker does all
    /// this unasked, and the bound holds without either.
    pub fn maintain(&self) {
        while self.store.upkeep(IfBusy::Wait) == Some(Duration::ZERO) {}
        // `upkeep` has told writers when the job will next run, but the worker did not hear that
        // delay. So the job is called, to set its own timer.
        self.store.upkeep_signal.call();
        self.store.service.maintain();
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
    /// they win their place the next time that they are stored. It loads nothing, so call it first.
    /// O(log n) for each key.
    ///
    /// # Examples
    ///
    /// ```
    /// # let saved = vec![(7, 900), (3, 250)];
    /// let squares = hotroot::Cache::<u64, u64>::new(1_000);
    /// squares.warm(saved.clone());
    /// for (key, _) in saved {
    ///     squares.insert(key, key * key);
    /// }
    /// assert_eq!(squares.hot_keys(1), [(7, 900)]);
    /// ```
    pub fn warm(&self, weights: impl IntoIterator<Item = (K, u64)>) {
        self.store.warm(weights.into_iter());
    }

    /// The sketch's settings as they are now. O(1).
    pub fn tuning(&self) -> Tuning {
        self.store.service.served().tuning()
    }

    /// Changes the sketch while serving. The entries stay, and the hot keys stay hot. It takes time
    /// in proportion to the sketch's size.
    ///
    /// # Errors
    ///
    /// If a field is out of range. Nothing is changed then.
    pub fn retune(&self, tuning: Tuning) -> Result<(), BuildError> {
        self.store.service.served().retune(tuning)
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
