//! [`AdaptiveMap`]: the safe, public face of the engine.

mod batch;
mod builder;
mod comparable;
mod edit;
mod front;
mod get_many;
mod into_range;
#[cfg(doctest)]
mod misuse;
mod neighbour;
mod read;
#[cfg(feature = "serde")]
mod serde;
mod shared;
mod table;
mod traits;
mod view;

use std::borrow::Borrow;
use std::hash::Hash;

use self::view::cloned_entry;
use crate::engine::settings::Settings;
use crate::engine::{BuildError, Engine, Facade, Stats, Tuning};
use crate::oracle::subject::CountedSubject;
use crate::treap::Summary;

pub use batch::Batch;
pub use builder::MapBuilder;
pub use comparable::PairRef;
pub use into_range::IntoRange;
pub(crate) use shared::{builder_type, view_holders, watch_methods};
pub(crate) use table::{Attachment, MapTable};
pub use view::{Snapshot, View, ViewGuard};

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
/// the caller, and that call changes nothing. (In a batch, `insert` and `remove` clone the old value
/// last, so one whose clone panics has been made.) A panic in the destructor of a stored key or value is
/// reported by the panic hook and goes no further.
///
/// Inside a map's own batch or write closure, writing to the map panics, and so do `maintain`,
/// `hot_keys`, `warm`, `tuning` and `retune`. With a lock these would deadlock.
pub struct AdaptiveMap<K, V, S = ()> {
    engine: Engine<View<K, V, S>>,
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
    /// The map at this instant, to hold briefly. O(1).
    #[inline(always)]
    pub fn view(&self) -> ViewGuard<'_, K, V, S> {
        ViewGuard(self.engine.pin())
    }

    /// The map at this instant, to hold for as long as you like. O(1).
    #[must_use]
    pub fn snapshot(&self) -> Snapshot<K, V, S> {
        Snapshot(self.engine.snapshot())
    }

    /// The number of entries. O(1).
    pub fn len(&self) -> usize {
        self.view().tree().len()
    }

    /// Whether there are no entries. O(1).
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    watch_methods!(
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
            engine: Engine::start(settings, |hasher, generator| {
                MapTable::load(pairs, hasher, generator)
            }),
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
        self.view().get(key).cloned()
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
        self.view().get_key_value(key).map(cloned_entry)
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
        self.view().floor(key).map(cloned_entry)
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
        self.view().ceiling(key).map(cloned_entry)
    }

    /// Whether there is an entry for `key`. It costs what [`get`](Self::get) does, less the clone.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn contains_key<Q>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Ord + Hash + ?Sized,
    {
        self.view().contains_key(key)
    }

    /// Stores `value`, and returns a clone of the one that it replaces. O(log n): it copies one path
    /// of the tree, but clones no other entry.
    #[track_caller]
    pub fn insert(&self, key: K, value: V) -> Option<V>
    where
        V: Clone,
    {
        self.view().version().prefetch_for_write(&key);
        self.engine.write(|draft| draft.put(key, value).cloned())
    }

    /// Removes an entry, and returns a clone of its value. O(log n).
    #[track_caller]
    pub fn remove<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
        V: Clone,
    {
        self.engine.write(|draft| draft.delete(key).cloned())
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
        self.view().version().prefetch_for_write(&key);
        self.transact(|batch| batch.put(key, value))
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
        self.transact(|batch| batch.delete(key))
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
        self.transact(|batch| batch.pop_first())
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
        self.transact(|batch| batch.pop_last())
    }

    /// Removes every entry. O(1), apart from dropping them later.
    #[track_caller]
    pub fn clear(&self) {
        self.engine.write(|draft| draft.delete_all());
    }

    /// Removes the entries for which `keep` is false, all at once. O(n), holding the write lock.
    #[track_caller]
    pub fn retain(&self, keep: impl FnMut(&K, &V) -> bool) {
        self.engine.write(|draft| draft.retain(keep));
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
        if let Some(value) = self.get(&key) {
            return value;
        }
        // If another writer got there first, these are dropped out here, after the lock.
        let mut unused = None;
        self.engine.write(|draft| {
            if let Some(value) = draft.view().get(&key).cloned() {
                unused = Some((key, make));
                return value;
            }
            let value = make();
            let result = value.clone();
            draft.put(key, value);
            result
        })
    }

    /// Replaces the value for `key` with what `update` makes of it, and returns a clone of the new
    /// value. `None` stands for no entry, both ways. O(log n).
    ///
    /// `update` runs once, holding the write lock, so no concurrent update is lost.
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
        let mut unused = None;
        self.engine.write(|draft| {
            let new = update(draft.view().get(&key));
            let result = new.clone();
            match new {
                Some(value) => draft.put(key, value),
                None => draft.delete(unused.insert(key)),
            };
            result
        })
    }

    /// Inserts all of `pairs` in one atomic write. O(log n) for each.
    ///
    /// The iterator runs before the write lock is taken, so it may be slow, or use this map.
    #[track_caller]
    pub fn extend(&self, pairs: impl IntoIterator<Item = (K, V)>) {
        let pairs: Vec<_> = pairs.into_iter().collect();
        self.batch(|batch| batch.extend(pairs));
    }

    /// Swaps in `pairs` for all the entries, and returns what was there just before. Of several pairs
    /// with one key, the last wins. O(n) if they are sorted, otherwise O(n log n).
    ///
    /// The new table is built while the old one serves reads and writes. Hot keys that are still
    /// present are hot again at the next upkeep.
    #[track_caller]
    pub fn replace_all(&self, pairs: impl IntoIterator<Item = (K, V)>) -> Snapshot<K, V, S> {
        Snapshot(
            self.engine
                .replace_all(|hasher, generator| MapTable::load(pairs, hasher, generator)),
        )
    }

    /// Makes several writes that become visible at once, or not at all if `edit` panics. Other
    /// writers wait meanwhile; readers do not.
    ///
    /// # Examples
    ///
    /// ```
    /// let accounts: hotroot::AdaptiveMap<&str, i64> = [("ops", 100), ("dev", 0)].into();
    /// accounts.batch(|batch| {
    ///     let moved = batch.remove("ops").unwrap_or(0);
    ///     batch.insert("dev", moved);
    /// });
    /// assert!(accounts.view().iter().eq([(&"dev", &100)]));
    /// ```
    #[track_caller]
    pub fn batch(&self, edit: impl FnOnce(&mut Batch<'_, K, V, S>)) {
        self.transact(edit);
    }

    /// As [`batch`](Self::batch), and returns what `edit` does. Its writes are made whatever that
    /// is, even an `Err`.
    ///
    /// # Examples
    ///
    /// ```
    /// let tickets = hotroot::AdaptiveMap::from([(7, "ada")]);
    /// let number = tickets.transact(|batch| {
    ///     let next = batch.last_key_value().map_or(0, |(last, _)| last + 1);
    ///     batch.insert(next, "bob");
    ///     next
    /// });
    /// assert_eq!(number, 8);
    /// ```
    #[track_caller]
    pub fn transact<R>(&self, edit: impl FnOnce(&mut Batch<'_, K, V, S>) -> R) -> R {
        self.engine.write(|draft| edit(&mut Batch(draft)))
    }

    /// As [`batch`](Self::batch), and returns what `edit` does.
    ///
    /// # Errors
    ///
    /// If `edit` returns an error. None of its writes are then made.
    #[track_caller]
    pub fn try_batch<R, E>(
        &self,
        edit: impl FnOnce(&mut Batch<'_, K, V, S>) -> Result<R, E>,
    ) -> Result<R, E> {
        self.engine.try_write(|draft| edit(&mut Batch(draft)))
    }

    /// Counts all finished reads, reshapes the map to suit them, and frees what can be freed.
    ///
    /// The worker does this by itself. Call it under [`Maintenance::Manual`](crate::Maintenance), or
    /// in a test. Its cost follows the traffic since the last call and the size of the front. It
    /// waits for writers, and up to 50 ms for another thread's [`ViewGuard`].
    #[track_caller]
    pub fn maintain(&self) {
        self.engine.maintain();
    }

    /// Counts and sizes, for monitoring. Its cost follows the number of threads that have read.
    pub fn stats(&self) -> Stats {
        self.engine.stats()
    }

    /// The sketch's estimate of the reads of `key`, as aged, whether or not it is present. O(1).
    /// This does not count as a read. Counts stop near 2^32, or 2^31 in a Count-Sketch.
    pub fn frequency<Q>(&self, key: &Q) -> u64
    where
        K: Borrow<Q>,
        Q: Hash + ?Sized,
    {
        self.engine
            .frequency(self.view().version().hasher().hash(key))
    }

    /// Up to `n` of the hottest keys with their [`frequency`](Self::frequency), hottest first.
    ///
    /// It sorts the keys that the map tracks: an eighth of all, but from 1,024 to 32,768.
    #[track_caller]
    pub fn hot_keys(&self, n: usize) -> Vec<(K, u64)> {
        self.engine.hottest(|hottest, version| {
            let if_present = |hot: &CountedSubject| {
                let clone = |key: &K| version.table().tree().find(key).map(|_| key.clone());
                Some((version.with_key(hot.hash, &hot.subject, clone)??, hot.count))
            };
            hottest.iter().filter_map(if_present).take(n).collect()
        })
    }

    /// Counts each key as read as often as its weight, then calls [`maintain`](Self::maintain).
    /// O(log n) for each key.
    ///
    /// The weights may be an earlier [`hot_keys`](Self::hot_keys), or any model's predictions. If
    /// they add up to more than 2^30 they are scaled down in proportion. Load the entries first: a
    /// key that is absent gets no place in the front.
    ///
    /// # Examples
    ///
    /// ```
    /// let map: hotroot::AdaptiveMap<u32, u32> = (0..1000).map(|key| (key, key)).collect();
    /// map.warm([(7, 500), (8, 20)]);
    /// map.get(&7);
    /// assert_eq!(map.stats().front_hits, 1);
    /// ```
    #[track_caller]
    pub fn warm(&self, weights: impl IntoIterator<Item = (K, u64)>) {
        let snapshot = self.snapshot();
        let weigh = |(key, count)| {
            let hash = snapshot.version().hasher().hash(&key);
            let subject = snapshot.version().subject_for(hash, &key);
            CountedSubject {
                subject,
                hash,
                count,
            }
        };
        let weights = weights.into_iter().map(weigh).collect();
        drop(snapshot);
        self.engine.warm(weights);
    }

    /// The sketch's settings now, with the defaults worked out for the map's size. O(1).
    #[track_caller]
    pub fn tuning(&self) -> Tuning {
        self.engine.tuning()
    }

    /// Changes the settings of the sketch and the front while the map serves. It takes time in
    /// proportion to the sketch, or to the map if the front's capacity changes.
    ///
    /// Hot keys keep their counts; in a sketch of a new shape, the rest may start from zero. A width
    /// or half-life that followed the map's size goes on doing so, unless `tuning` changes it.
    ///
    /// # Errors
    ///
    /// If a setting is out of range. Nothing is then changed.
    #[track_caller]
    pub fn retune(&self, tuning: Tuning) -> Result<(), BuildError> {
        self.engine.retune(tuning)
    }
}
