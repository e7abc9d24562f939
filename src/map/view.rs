//! One instant of a map, and the ways to hold one.

use std::borrow::Borrow;
use std::hash::Hash;

use super::get_many::GetMany;
use super::read::Borrowed;
use super::table::MapTable;
use crate::family::view_types;
use crate::treap::{ByteKey, Change, Cursor, Entry, Path, Tree};

view_types! {
    table: AdaptiveMap,
    contents: MapTable<K, V, S>,
    /// A map's entries at one instant. Later writes never show in it, and no method waits.
    ///
    /// [`ViewGuard`], [`Snapshot`] and [`Batch`](super::Batch) dereference to this. Reads through the
    /// first two teach the map what is hot. Costs are lower for hot keys.
    ///
    /// # Examples
    ///
    /// ```
    /// let map: hotroot::AdaptiveMap<u32, &str> = [(10, "a"), (20, "b"), (30, "c")].into();
    /// let view = map.view();
    /// assert_eq!(view.floor(&25), Some((&20, &"b")));
    /// assert_eq!(view.rank(&25), 2);
    /// assert!(view.range(15..).rev().map(|(key, _)| *key).eq([30, 20]));
    /// ```
    view: View<K, V, S = ()>,

    /// The cheapest way to hold a [`View`], on one thread.
    ///
    /// It blocks nobody, and keeps its own version alive and nothing later. To send a view to another
    /// thread, or to keep it across an `.await`, take a [`Snapshot`].
    guard: ViewGuard,

    /// A [`View`] to keep: send it to other threads, and hold it for as long as you like.
    ///
    /// It keeps its own version alive and nothing later, and outlives the map. A clone is O(1). The keys
    /// and values that no other version has are dropped with the last clone, or a moment later.
    ///
    /// # Examples
    ///
    /// ```
    /// let map: hotroot::AdaptiveMap<u32, u32> = [(1, 10)].into();
    /// let before = map.snapshot();
    /// map.insert(1, 11);
    /// let seen = std::thread::spawn(move || before.get(&1).copied());
    /// assert_eq!(seen.join().unwrap(), Some(10));
    /// ```
    snapshot: Snapshot,

    /// The writes of one [`AdaptiveMap::batch`](super::AdaptiveMap::batch).
    ///
    /// It dereferences to a [`View`] that shows the writes so far. Nobody else sees them until the batch
    /// ends. A node is copied once however many writes pass through it, so a write in a large batch is
    /// cheaper than one alone. A call that panics changes nothing, even if the batch catches that.
    batch: Batch,
}

impl<K, V, S> View<K, V, S> {
    /// The entries, to read without teaching the map anything.
    #[inline]
    pub(crate) fn tree(&self) -> &Tree<K, V, S> {
        self.0.table.tree()
    }
}

impl<K, V: PartialEq, S> View<K, V, S> {
    /// What changed from `old` to this view, in key order. It does not count as a read.
    ///
    /// Between two views of one map, what was not written is skipped, however learning has reshaped
    /// it: O(log n) for each write, or O(log² n) where keys have moved.
    /// With no write between them it is O(1). Across a `replace_all`, or between two maps, it is O(n).
    ///
    /// An entry that was not written is never reported, even if its value is a NaN.
    ///
    /// # Examples
    ///
    /// ```
    /// use hotroot::{AdaptiveMap, Change};
    ///
    /// let prices = AdaptiveMap::from([("apple", 3), ("fig", 7), ("plum", 4)]);
    /// let old = prices.snapshot();
    /// prices.extend([("cherry", 9), ("fig", 7), ("plum", 5)]);
    /// prices.remove("apple");
    /// assert!(prices.view().diff(&old).eq([
    ///     Change::Removed(&"apple", &3),
    ///     Change::Added(&"cherry", &9),
    ///     Change::Updated(&"plum", &4, &5),
    /// ]));
    /// ```
    pub fn diff<'a>(&'a self, old: &'a Self) -> impl Iterator<Item = Change<'a, K, V>>
    where
        K: Ord,
    {
        let [new, old] = [self, old].map(|view| &view.0.table);
        new.tree().diff(new.clock, (old.tree(), old.clock))
    }
}

impl<K: Hash, V, S> View<K, V, S> {
    #[inline]
    pub(super) fn credit(&self, at: &Cursor<'_, K, V, S>) {
        self.0.credit(at);
    }

    /// The value for `key`. O(1), or O(log n) where the front cannot say.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn get<Q>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
        Q: Ord + Hash + ?Sized,
    {
        self.0.get_key_value(Borrowed(key)).map(|(_, value)| value)
    }

    /// The stored key and the value for `key`. It costs what [`get`](Self::get) does.
    ///
    /// # Examples
    ///
    /// ```
    /// let map = hotroot::AdaptiveMap::from([("ada".to_owned(), 36)]);
    /// assert_eq!(map.view().get_key_value("ada"), Some((&"ada".to_owned(), &36)));
    /// ```
    pub fn get_key_value<Q>(&self, key: &Q) -> Option<(&K, &V)>
    where
        K: Borrow<Q>,
        Q: Ord + Hash + ?Sized,
    {
        self.0.get_key_value(Borrowed(key))
    }

    /// The entry with the longest key that `query` starts with, which may be all of it or empty.
    ///
    /// It takes one search of O(log n), and one more for each place where it backs up to a shorter
    /// part of `query`: at most one a byte, however many keys begin as `query` does.
    ///
    /// It matches bytes, so `/api` is a prefix of `/apiary`. To match whole segments, end the keys
    /// and the query with the separator. For host names, reverse the labels too.
    ///
    /// # Examples
    ///
    /// ```
    /// let paths = hotroot::AdaptiveMap::from([("/", "site"), ("/api/", "v1"), ("/api/v2/", "v2")]);
    /// let view = paths.view();
    /// assert_eq!(view.longest_prefix("/api/v3/users"), Some((&"/api/", &"v1")));
    /// assert_eq!(view.longest_prefix("/apiary"), Some((&"/", &"site")));
    /// assert_eq!(view.longest_prefix("*"), None);
    /// ```
    pub fn longest_prefix<Q>(&self, query: &Q) -> Option<(&K, &V)>
    where
        K: ByteKey,
        Q: ByteKey + ?Sized,
    {
        self.tree()
            .longest_prefix(query.key_bytes(), |at| self.credit(at))
            .map(Entry::key_value)
    }

    /// Whether there is an entry for `key`. It costs what [`get`](Self::get) does.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn contains_key<Q>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Ord + Hash + ?Sized,
    {
        self.get(key).is_some()
    }

    /// The value for each of `keys`, in their order.
    ///
    /// It takes keys 64 at a time and overlaps their cache misses, which in a large map is a few
    /// times faster than a [`get`](Self::get) for each.
    ///
    /// # Examples
    ///
    /// ```
    /// let map: hotroot::AdaptiveMap<u32, char> = [(1, 'a'), (3, 'c')].into();
    /// let view = map.view();
    /// assert!(view.get_many(&[3, 2, 1]).eq([Some(&'c'), None, Some(&'a')]));
    /// ```
    pub fn get_many<'q, Q, I>(&self, keys: I) -> impl Iterator<Item = Option<&V>>
    where
        K: Borrow<Q>,
        Q: Ord + Hash + ?Sized + 'q,
        I: IntoIterator<Item = &'q Q>,
    {
        GetMany::new(&self.0, keys.into_iter())
    }

    /// How many treap nodes lie on the way to `key`, where the root is 1. O(log n). This does not
    /// count as a read.
    pub fn depth<Q>(&self, key: &Q) -> Option<usize>
    where
        K: Borrow<Q>,
        Q: Ord + ?Sized,
    {
        let mut path = Path::START;
        self.tree().trace(key, &mut path).map(|_| path.len())
    }
}

pub(super) fn cloned_entry<K: Clone, V: Clone>((key, value): (&K, &V)) -> (K, V) {
    (key.clone(), value.clone())
}
