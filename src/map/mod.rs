//! [`AdaptiveMap`]: the safe, public face of the engine.

mod batch;
mod builder;
mod comparable;
mod get_many;
mod into_range;
mod learn;
#[cfg(doctest)]
mod misuse;
mod ordered;
mod read;
#[cfg(feature = "serde")]
mod serde;
#[allow(unsafe_code)]
mod table;
mod traits;
mod view;

use std::borrow::Borrow;
use std::hash::Hash;
use std::ops::RangeBounds;

use self::view::cloned_entry;
use crate::Op;
use crate::engine::Engine;
use crate::engine::settings::Settings;
use crate::family::{read_methods, write_methods};
use crate::oracle::subject::CountedSubject;
use crate::treap::{ByteKey, Summary};
use crate::unwind::Contained;

pub use builder::MapBuilder;
pub use comparable::PairRef;
pub use into_range::IntoRange;
pub(crate) use table::{Attachment, MapTable};
pub use view::{Batch, Snapshot, View, ViewGuard};

/// A concurrent ordered map that makes its hot keys cheap. It replaces `Arc<RwLock<BTreeMap>>`.
///
/// Reads never wait. Writers take turns, and a write is visible when it returns. A clone is another
/// handle to the same map. The ordered queries are on [`view`](Self::view) and
/// [`snapshot`](Self::snapshot). `S` is an optional [`Summary`].
///
/// [`get`](Self::get) and the writes return clones of values, since another reader may still be
/// using the original. Wrap a large value in an `Arc`, or borrow it through a view. For a value that
/// cannot be cloned, write with [`put`](Self::put) and [`delete`](Self::delete).
///
/// # Examples
///
/// ```
/// use hotroot::AdaptiveMap;
///
/// let ports = AdaptiveMap::new();
/// ports.insert(443, "https");
///
/// let handle = ports.clone();
/// std::thread::spawn(move || handle.insert(22, "ssh")).join().unwrap();
///
/// assert_eq!(ports.get(&443), Some("https"));
/// assert_eq!(ports.view().first_key_value(), Some((&22, &"ssh")));
/// ```
///
/// A key of up to 32 bytes that has no destructor is cloned to wherever it is searched, at any time
/// and on any thread, and a lookup may lend any of the clones. So keep state that changes in the
/// value, which is always one value.
///
/// # Panics
///
/// A panic in a key's `Ord`, `Hash` or `Clone`, a value's `Clone`, a summary or a closure passes to
/// the caller, and that call changes nothing. A panic in the destructor of a stored key or value is
/// reported by the panic hook and goes no further.
///
/// Inside a map's own batch or write closure, writing to the map panics, and so do `maintain`,
/// `hot_keys`, `warm`, `tuning` and `retune`. With a lock these would deadlock.
pub struct AdaptiveMap<K, V, S = ()> {
    engine: Engine<MapTable<K, V, S>>,
}

impl<K, V> AdaptiveMap<K, V> {
    /// An empty map with the default settings. The first map starts the shared worker thread. O(1).
    pub fn new() -> Self
    where
        K: Ord + Hash + Clone + Send + Sync + 'static,
        V: Send + Sync + 'static,
    {
        Self::default()
    }
}

impl<K, V, S> AdaptiveMap<K, V, S> {
    /// The number of entries. O(1).
    pub fn len(&self) -> usize {
        View::of(&self.engine.pin()).tree().len()
    }

    /// Whether there are no entries. O(1).
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    read_methods!(
        ViewGuard,
        Snapshot<K, V, S>,
        new: "hotroot::AdaptiveMap::new()",
        write: r#"insert("dark mode", true)"#
    );
}

impl<K, V, S> AdaptiveMap<K, V, S>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Send + Sync + 'static,
    S: Summary<K, V>,
{
    /// The settings have been checked.
    pub(crate) fn start(settings: &Settings, pairs: impl IntoIterator<Item = (K, V)>) -> Self {
        Self {
            engine: Engine::start(
                settings,
                MapTable::empty(settings.trusts_hash),
                |version| version.table.tree().len(),
                |mut draft| draft.load(Vec::from_iter(pairs)),
            ),
        }
    }

    /// A clone of the value for `key`. O(1), or O(log n) where the front cannot say. It never waits.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn get<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Ord + Hash + ?Sized,
        V: Clone,
    {
        View::of(&self.engine.pin()).get(key).cloned()
    }

    /// Clones of the stored key and the value for `key`. It costs a [`get`](Self::get) and a clone
    /// of the key.
    ///
    /// # Examples
    ///
    /// ```
    /// let names = hotroot::AdaptiveMap::from([(std::sync::Arc::<str>::from("ada"), 36)]);
    /// let (interned, age) = names.get_key_value("ada").unwrap();
    /// assert_eq!((&*interned, age), ("ada", 36));
    /// ```
    #[inline]
    pub fn get_key_value<Q>(&self, key: &Q) -> Option<(K, V)>
    where
        K: Borrow<Q>,
        Q: Ord + Hash + ?Sized,
        V: Clone,
    {
        View::of(&self.engine.pin())
            .get_key_value(key)
            .map(cloned_entry)
    }

    /// A clone of the entry with the greatest key at or before `key`. O(log n).
    ///
    /// # Examples
    ///
    /// ```
    /// let rates = hotroot::AdaptiveMap::from([(0, "low"), (100, "high")]);
    /// assert_eq!(rates.floor(&99), Some((0, "low")));
    /// ```
    #[inline]
    pub fn floor<Q>(&self, key: &Q) -> Option<(K, V)>
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
        V: Clone,
    {
        View::of(&self.engine.pin()).floor(key).map(cloned_entry)
    }

    /// A clone of the entry with the least key at or after `key`. O(log n).
    ///
    /// # Examples
    ///
    /// ```
    /// let ring = hotroot::AdaptiveMap::from([(100, "node a"), (200, "node b")]);
    /// assert_eq!(ring.ceiling(&150), Some((200, "node b")));
    /// ```
    #[inline]
    pub fn ceiling<Q>(&self, key: &Q) -> Option<(K, V)>
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
        V: Clone,
    {
        View::of(&self.engine.pin()).ceiling(key).map(cloned_entry)
    }

    /// Whether there is an entry for `key`. It costs what [`get`](Self::get) does, less the clone.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn contains_key<Q>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Ord + Hash + ?Sized,
    {
        View::of(&self.engine.pin()).contains_key(key)
    }

    /// Stores `value`, and returns a clone of the one that it replaces. O(log n): it copies one path
    /// of the tree, but clones no other entry.
    #[track_caller]
    pub fn insert(&self, key: K, value: V) -> Option<V>
    where
        V: Clone,
    {
        self.batch(|batch| batch.insert(key, value))
    }

    /// Removes an entry, and returns a clone of its value. O(log n).
    #[track_caller]
    pub fn remove<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
        V: Clone,
    {
        self.batch(|batch| batch.remove(key))
    }

    /// Stores `value`, and says whether the key was there. It clones no value. O(log n).
    ///
    /// # Examples
    ///
    /// ```
    /// use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
    ///
    /// let hits = hotroot::AdaptiveMap::new();
    /// assert!(!hits.put("/home", AtomicU64::new(0)));
    /// hits.view()["/home"].fetch_add(1, Relaxed);
    /// assert_eq!(hits.view()["/home"].load(Relaxed), 1);
    /// ```
    #[track_caller]
    pub fn put(&self, key: K, value: V) -> bool {
        self.batch(|batch| batch.put(key, value))
    }

    /// Removes an entry, and says whether it was there. It clones no value. O(log n).
    ///
    /// # Examples
    ///
    /// ```
    /// let locks = hotroot::AdaptiveMap::from([("a", std::sync::Mutex::new(0))]);
    /// assert!(locks.delete("a"));
    /// assert!(!locks.delete("a"));
    /// ```
    #[track_caller]
    pub fn delete<Q>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
    {
        self.batch(|batch| batch.delete(key))
    }

    /// Removes the entry with the least key, and returns a clone of it. No two callers get the
    /// same one. O(log n).
    ///
    /// # Examples
    ///
    /// ```
    /// let jobs = hotroot::AdaptiveMap::from([(2, "later"), (1, "now")]);
    /// assert_eq!(jobs.pop_first(), Some((1, "now")));
    /// ```
    #[track_caller]
    pub fn pop_first(&self) -> Option<(K, V)>
    where
        V: Clone,
    {
        self.batch(|batch| batch.pop_first())
    }

    /// Removes the entry with the greatest key, and returns a clone of it. No two callers get the
    /// same one. O(log n).
    ///
    /// # Examples
    ///
    /// ```
    /// let bids = hotroot::AdaptiveMap::from([(99, "bob"), (101, "ada")]);
    /// assert_eq!(bids.pop_last(), Some((101, "ada")));
    /// ```
    #[track_caller]
    pub fn pop_last(&self) -> Option<(K, V)>
    where
        V: Clone,
    {
        self.batch(|batch| batch.pop_last())
    }

    /// Removes the entries for which `keep` is false, all at once. O(n), holding the write lock.
    #[track_caller]
    pub fn retain(&self, keep: impl FnMut(&K, &V) -> bool) {
        self.batch(|batch| batch.retain(keep));
    }

    /// Does with every entry what `decide` says, in one write. It is `values_mut` and `retain` together.
    /// `decide` is called once for each entry, in key order. O(n), holding the write lock.
    ///
    /// # Examples
    ///
    /// ```
    /// use hotroot::{AdaptiveMap, Op};
    ///
    /// let leases = AdaptiveMap::from([("a", 1), ("b", 30), ("c", u32::MAX)]);
    /// leases.update_all(|_, seconds| match *seconds {
    ///     u32::MAX => Op::Keep,
    ///     0..=10 => Op::Remove,
    ///     left => Op::Put(left - 10),
    /// });
    /// assert!(leases.view().iter().eq([(&"b", &20), (&"c", &u32::MAX)]));
    /// ```
    #[track_caller]
    pub fn update_all(&self, decide: impl FnMut(&K, &V) -> Op<V>) {
        self.batch(|batch| batch.update_all(decide));
    }

    /// Removes the entries whose keys lie in `range`, all at once, and returns how many there were.
    /// O(log n), and a step for each in the front.
    ///
    /// # Examples
    ///
    /// ```
    /// let events = hotroot::AdaptiveMap::from([(10, "old"), (20, "older"), (99, "new")]);
    /// assert_eq!(events.remove_range(..50), 2);
    /// ```
    #[track_caller]
    pub fn remove_range<Q, R>(&self, range: R) -> usize
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
        R: RangeBounds<Q>,
    {
        self.batch(|batch| batch.remove_range((range.start_bound(), range.end_bound())))
    }

    /// Removes the entries whose keys begin with `prefix`, as [`remove_range`](Self::remove_range) does.
    ///
    /// # Examples
    ///
    /// ```
    /// let sessions = hotroot::AdaptiveMap::from([("ada/1", 0), ("ada/2", 0), ("bob/1", 0)]);
    /// assert_eq!(sessions.remove_prefix("ada/"), 2);
    /// ```
    #[track_caller]
    pub fn remove_prefix<Q>(&self, prefix: &Q) -> usize
    where
        K: ByteKey,
        Q: ByteKey + ?Sized,
    {
        self.batch(|batch| batch.remove_prefix(prefix))
    }

    /// Removes an entry if `is_unwanted` holds for its value, and then returns a clone of that. No other
    /// write comes between the test and the removal. O(log n).
    ///
    /// # Examples
    ///
    /// ```
    /// let locks = hotroot::AdaptiveMap::from([("printer", "ada")]);
    /// assert_eq!(locks.remove_if("printer", |owner| *owner == "bob"), None);
    /// assert_eq!(locks.remove_if("printer", |owner| *owner == "ada"), Some("ada"));
    /// ```
    #[track_caller]
    pub fn remove_if<Q>(&self, key: &Q, is_unwanted: impl FnOnce(&V) -> bool) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
        V: Clone,
    {
        // If there is no entry, the closure is dropped out here, after the lock.
        let mut test = Some(is_unwanted);
        self.batch(|batch| {
            batch.remove_if(key, |value| test.take().is_some_and(|test| test(value)))
        })
    }

    /// A clone of the value for `key`, which `make` supplies if there is none.
    ///
    /// If the key is present this is a [`get`](Self::get). Otherwise `make` runs at most once,
    /// holding the write lock, so keep it short. For slow loads there is [`Cache`](crate::Cache).
    #[track_caller]
    pub fn get_or_insert_with(&self, key: K, make: impl FnOnce() -> V) -> V
    where
        V: Clone,
    {
        let key = Contained::new(key);
        if let Some(value) = self.get(&*key) {
            return value;
        }
        // If another writer got there first, these are dropped out here, after the lock.
        let mut unused = None;
        self.engine.write(|mut draft| {
            if let Some(value) = View::of(draft.version()).get(&*key).cloned() {
                unused = Some((key, make));
                return value;
            }
            let value = make();
            let result = value.clone();
            draft.put(key.into_inner(), value, |_| ());
            result
        })
    }

    /// Does with the entry for `key` what `decide` says, and returns a clone of its value afterwards.
    /// `decide` is given the value now, or `None` if there is no entry. O(log n).
    ///
    /// It runs once, holding the write lock, so no concurrent update is lost.
    ///
    /// # Examples
    ///
    /// ```
    /// use hotroot::{AdaptiveMap, Op};
    ///
    /// let best = AdaptiveMap::from([("ada", 90)]);
    /// let submit = |score| best.update("ada", |old| if old < Some(&score) { Op::Put(score) } else { Op::Keep });
    /// assert_eq!((submit(70), best.revision()), (Some(90), 0));
    /// assert_eq!((submit(95), best.revision()), (Some(95), 1));
    /// ```
    #[track_caller]
    pub fn update(&self, key: K, decide: impl FnOnce(Option<&V>) -> Op<V>) -> Option<V>
    where
        V: Clone,
    {
        self.batch(|batch| batch.update(key, decide))
    }

    /// Replaces the value for `key` with what `update` makes of it, and returns a clone of the new
    /// value. `None` stands for no entry, both ways. O(log n).
    ///
    /// It is the short form of [`update`](Self::update), for a closure that always writes.
    ///
    /// # Examples
    ///
    /// ```
    /// let visits = hotroot::AdaptiveMap::new();
    /// let count = |old: Option<&u32>| Some(old.map_or(1, |visits| visits + 1));
    /// visits.compute("/home", count);
    /// assert_eq!(visits.compute("/home", count), Some(2));
    /// ```
    #[track_caller]
    pub fn compute(&self, key: K, update: impl FnOnce(Option<&V>) -> Option<V>) -> Option<V>
    where
        V: Clone,
    {
        self.batch(|batch| batch.compute(key, update))
    }

    /// Inserts all of `pairs` in one atomic write. O(log n) for each.
    ///
    /// The iterator runs before the write lock is taken, so it may be slow, or use this map.
    #[track_caller]
    pub fn extend(&self, pairs: impl IntoIterator<Item = (K, V)>) {
        let pairs: Vec<_> = pairs.into_iter().collect();
        self.engine.write(|mut draft| {
            pairs
                .into_iter()
                .for_each(|(key, value)| _ = draft.put(key, value, |_| ()))
        });
    }

    /// Swaps in `pairs` for all the entries, and returns what was there just before. Of several pairs
    /// with one key, the last wins. O(n) if they are sorted, otherwise O(n log n).
    ///
    /// The new table is built while the old one serves reads and writes. Hot keys that are still
    /// present are hot again at the next upkeep.
    #[track_caller]
    pub fn replace_all(&self, pairs: impl IntoIterator<Item = (K, V)>) -> Snapshot<K, V, S> {
        let empty = MapTable::empty(self.engine.pin().table.front().trusts_hash);
        Snapshot(
            self.engine
                .replace_all(empty, |mut draft| draft.load(Vec::from_iter(pairs))),
        )
    }

    write_methods! {
        Batch<K, V, S>,
        has_front: true,
        /// # Examples
        ///
        /// ```
        /// let accounts: hotroot::AdaptiveMap<&str, i64> = [("ops", 100), ("dev", 0)].into();
        /// let moved = accounts.batch(|batch| {
        ///     let moved = batch.remove("ops").unwrap_or(0);
        ///     batch.insert("dev", moved);
        ///     moved
        /// });
        /// assert_eq!(moved, 100);
        /// assert!(accounts.view().iter().eq([(&"dev", &100)]));
        /// ```
        batch,
        try_batch,
    }

    /// The sketch's estimate of the reads of `key`, as aged, whether or not it is present. O(1).
    /// This does not count as a read. Counts stop near 2^32, or 2^31 in a Count-Sketch.
    pub fn frequency<Q>(&self, key: &Q) -> u64
    where
        K: Borrow<Q>,
        Q: Hash + ?Sized,
    {
        let hash = self.engine.view().hasher.hash(key);
        self.engine.served().frequency(hash)
    }

    /// Up to `n` of the hottest keys with their [`frequency`](Self::frequency), hottest first.
    ///
    /// It sorts the keys that the map tracks: an eighth of all, but from 1,024 to 32,768.
    #[track_caller]
    pub fn hot_keys(&self, n: usize) -> Vec<(K, u64)> {
        let (hottest, view) = (self.engine.served().hottest(), self.view());
        let if_present = |hot: &CountedSubject| {
            let clone = |key: &K| view.tree().seek(key).entry().map(|_| key.clone());
            Some((view.0.with_key(hot.hash, &hot.subject, clone)?, hot.count))
        };
        hottest.iter().filter_map(if_present).take(n).collect()
    }

    /// Counts each key as read as often as its weight, then calls [`maintain`](Self::maintain).
    /// O(log n) for each key.
    ///
    /// The weights may be an earlier [`hot_keys`](Self::hot_keys), or any model's predictions. If
    /// they add up to more than 2^30 they are scaled down in proportion. Load the entries first: a
    /// key that is absent cannot be raised.
    ///
    /// # Examples
    ///
    /// ```
    /// let map: hotroot::AdaptiveMap<u32, u32> = (0..1000).map(|key| (key, key)).collect();
    /// map.warm([(7, 500), (8, 20)]);
    /// assert_eq!(map.hot_keys(1), [(7, 500)]);
    /// assert!(map.view().depth(&7) < map.view().depth(&500));
    /// ```
    #[track_caller]
    pub fn warm(&self, weights: impl IntoIterator<Item = (K, u64)>) {
        let snapshot = self.snapshot();
        let weigh = |(key, count)| snapshot.weigh(&key, count);
        let weights = weights.into_iter().map(weigh).collect();
        drop(snapshot);
        self.engine.served().warm(weights);
    }
}

impl<K: Ord + Hash + Clone + Send + Sync + 'static, V, S> View<K, V, S> {
    /// What tells the learner that `key` was read `count` times.
    pub(crate) fn weigh(&self, key: &K, count: u64) -> CountedSubject {
        let hash = self.0.hasher.hash(key);
        CountedSubject {
            subject: self.0.subject_for(hash, key),
            hash,
            count,
        }
    }
}
