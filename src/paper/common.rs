//! The interface that both treaps share: constructors, queries and the standard traits.

use std::cmp::Ordering;

use super::tree::{Node, Tree};

/// How many searches `get_many` keeps in flight.
const GROUP: usize = 16;

/// The node that each of `searches` finds. A group of them descends one level at a time.
pub(super) fn find_many<K, V, S>(
    tree: &Tree<K, V, S>,
    searches: impl Iterator<Item = impl Fn(&K, &V) -> Ordering>,
) -> impl Iterator<Item = Option<&Node<K, V, S>>> {
    let mut searches = searches.fuse();
    let groups = std::iter::from_fn(move || {
        let start = |compare| (compare, tree.root(), None);
        let mut group: Vec<_> = searches.by_ref().take(GROUP).map(start).collect();
        while group.iter().any(|(_, next, _)| next.is_some()) {
            for (compare, next, found) in &mut group {
                let Some(node) = *next else { continue };
                let order = compare(&node.entry.0, &node.entry.1);
                (*next, *found) = (node.next(order), order.is_eq().then_some(node));
            }
        }
        (!group.is_empty()).then_some(group)
    });
    groups.flatten().map(|(_, _, found)| found)
}

/// Completes a treap whose keys have the given bounds. Ordered queries search its field `ordered`.
/// Lookups search its field `$learned` with its method `seek`, and read the node with `entry_of`.
/// Its method `put` stores an entry.
/// The unnamed constant keeps these imports apart from the caller's.
macro_rules! treap_interface {
    ($name:ident, $learned:ident, $($bound:tt)+) => { const _: () = {
        use std::borrow::Borrow;
        use std::cmp::Ordering;
        use std::ops::{Bound, Range, RangeBounds};

        use super::common::find_many;
        use super::tree::{Node, Priority, Tree};
        use super::{TreapIter, TreapKeys, TreapValues};
        use $crate::{ByteKey, Summary, oracle::Oracle};

        impl<K, V> $name<K, V> {
            /// Makes an empty treap with a random seed, in O(1).
            pub fn new() -> Self {
                Self::default()
            }

            /// Makes an empty treap, in O(1), whose shape repeats from run to run.
            pub fn with_seed(seed: u64) -> Self {
                Self::with_summary_and_seed(seed)
            }

            /// Collects `entries`, each at the priority that `oracle` estimates for its key, as
            /// [`extend_with`](Self::extend_with) does.
            pub fn from_oracle(
                entries: impl IntoIterator<Item = (K, V)>,
                oracle: &(impl Oracle<K> + ?Sized),
            ) -> Self
            where
                K: $($bound)+,
            {
                let mut treap = Self::new();
                treap.extend_with(entries, oracle);
                treap
            }
        }

        impl<K, V, S> $name<K, V, S> {
            /// As [`with_seed`](Self::with_seed), for any [`Summary`]. For a random
            /// seed, use `default`.
            pub fn with_summary_and_seed(seed: u64) -> Self {
                Self::with_generator($crate::hash::generator(Some(seed)))
            }

            /// Adds `entries`, each at the priority that `oracle` estimates for its key. Of several
            /// for one key, the last wins. O(log n) an entry.
            pub fn extend_with(
                &mut self,
                entries: impl IntoIterator<Item = (K, V)>,
                oracle: &(impl Oracle<K> + ?Sized),
            ) where
                K: $($bound)+,
                S: Summary<K, V>,
            {
                self.extend(entries.into_iter().map(|(key, value)| {
                    let priority = oracle.estimate(&key);
                    (key, value, priority)
                }));
            }

            /// The value for `key`. It visits as many keys as [`depth`](Self::depth) says.
            pub fn get<Q: $($bound)+ + ?Sized>(&self, key: &Q) -> Option<&V>
            where
                K: Borrow<Q>,
            {
                self.$learned.find(self.seek(key)).map(|(node, _)| &Self::entry_of(node).1)
            }

            /// The value for each of `keys`, in turn. It does the work of as many
            /// [`get`](Self::get)s, but several at once, so that their cache misses overlap.
            pub fn get_many<'q, Q>(
                &self,
                keys: impl IntoIterator<Item = &'q Q>,
            ) -> impl Iterator<Item = Option<&V>>
            where
                K: Borrow<Q>,
                Q: $($bound)+ + ?Sized + 'q,
            {
                let searches = keys.into_iter().map(|key| self.seek(key));
                find_many(&self.$learned, searches).map(|node| Some(&Self::entry_of(node?).1))
            }

            /// Whether `key` is present, at the cost of a [`get`](Self::get).
            pub fn contains_key<Q: $($bound)+ + ?Sized>(&self, key: &Q) -> bool
            where
                K: Borrow<Q>,
            {
                self.get(key).is_some()
            }

            /// The priority that `key` was last given, at the cost of a [`get`](Self::get).
            pub fn priority<Q: $($bound)+ + ?Sized>(&self, key: &Q) -> Option<u64>
            where
                K: Borrow<Q>,
            {
                self.$learned.find(self.seek(key)).map(|(node, _)| node.priority())
            }

            /// How many keys a lookup of `key` visits, itself included: the root has depth 1.
            pub fn depth<Q: $($bound)+ + ?Sized>(&self, key: &Q) -> Option<usize>
            where
                K: Borrow<Q>,
            {
                self.$learned.find(self.seek(key)).map(|(_, depth)| depth)
            }

            /// Removes every entry, in O(n).
            pub fn clear(&mut self) {
                self.$learned = Tree::EMPTY;
                self.ordered = Tree::EMPTY;
            }

            /// The number of entries. O(1).
            pub fn len(&self) -> usize {
                self.ordered.len()
            }

            /// Whether there are no entries. O(1).
            pub fn is_empty(&self) -> bool {
                self.len() == 0
            }

            /// All entries, in key order and from either end. O(log n) to start.
            pub fn iter(&self) -> TreapIter<'_, K, V, S> {
                TreapIter(self.ordered.walk(0..self.len()))
            }

            /// All keys, in order and from either end. O(log n) to start.
            pub fn keys(&self) -> TreapKeys<'_, K, V, S> {
                TreapKeys(self.iter().0)
            }

            /// All values, in the order of their keys and from either end. O(log n) to start.
            pub fn values(&self) -> TreapValues<'_, K, V, S> {
                TreapValues(self.iter().0)
            }

            /// The entries whose keys lie in `range`, in order and from either end. O(log n) to start.
            ///
            /// A backwards range is empty. As with `BTreeMap`, a range of `&str` bounds is written
            /// `range::<str, _>((Included("a"), Excluded("b")))`.
            pub fn range<Q: Ord + ?Sized, R: RangeBounds<Q>>(&self, range: R) -> TreapIter<'_, K, V, S>
            where
                K: Borrow<Q>,
            {
                let start = match range.start_bound() {
                    Bound::Included(key) => self.locate(key).start,
                    Bound::Excluded(key) => self.locate(key).end,
                    Bound::Unbounded => 0,
                };
                let end = match range.end_bound() {
                    Bound::Included(key) => self.locate(key).end,
                    Bound::Excluded(key) => self.locate(key).start,
                    Bound::Unbounded => self.len(),
                };
                TreapIter(self.ordered.walk(start..end))
            }

            /// The entries whose keys begin with `prefix`, in order and from either end. O(log n) to
            /// start.
            pub fn prefix<Q: ByteKey + ?Sized>(&self, prefix: &Q) -> TreapIter<'_, K, V, S>
            where
                K: ByteKey,
            {
                let prefix = prefix.key_bytes();
                let order = |key: &K| key.key_bytes().iter().take(prefix.len()).cmp(prefix);
                // A key with the prefix counts as greater to find the start, and as less for the end.
                let edge = |matching| self.ordered.locate(|key, _| order(key).then(matching)).start;
                TreapIter(self.ordered.walk(edge(Ordering::Greater)..edge(Ordering::Less)))
            }

            /// How many keys lie in `range`. O(log n).
            pub fn range_count<Q: Ord + ?Sized, R: RangeBounds<Q>>(&self, range: R) -> usize
            where
                K: Borrow<Q>,
            {
                self.range(range).len()
            }

            /// The [`Summary`] of the entries whose keys lie in `range`. O(log n).
            pub fn range_summary<Q: Ord + ?Sized, R: RangeBounds<Q>>(&self, range: R) -> S
            where
                K: Borrow<Q>,
                S: Summary<K, V>,
            {
                let entries = self.range(range);
                entries.clone().0.summary().settle(entries.map(|(_, value)| value))
            }

            /// The entry with the least key. O(log n).
            pub fn first_key_value(&self) -> Option<(&K, &V)> {
                self.select(0)
            }

            /// The entry with the greatest key. O(log n).
            pub fn last_key_value(&self) -> Option<(&K, &V)> {
                self.select(self.len().checked_sub(1)?)
            }

            /// The entry with the least key strictly after `key`. O(log n).
            pub fn successor<Q: Ord + ?Sized>(&self, key: &Q) -> Option<(&K, &V)>
            where
                K: Borrow<Q>,
            {
                self.select(self.locate(key).end)
            }

            /// The entry with the greatest key strictly before `key`. O(log n).
            pub fn predecessor<Q: Ord + ?Sized>(&self, key: &Q) -> Option<(&K, &V)>
            where
                K: Borrow<Q>,
            {
                self.select(self.locate(key).start.checked_sub(1)?)
            }

            /// The entry with the least key at or after `key`. O(log n).
            pub fn ceiling<Q: Ord + ?Sized>(&self, key: &Q) -> Option<(&K, &V)>
            where
                K: Borrow<Q>,
            {
                self.select(self.locate(key).start)
            }

            /// The entry with the greatest key at or before `key`. O(log n).
            pub fn floor<Q: Ord + ?Sized>(&self, key: &Q) -> Option<(&K, &V)>
            where
                K: Borrow<Q>,
            {
                self.select(self.locate(key).end.checked_sub(1)?)
            }

            /// The entry that has `index` smaller keys before it. O(log n), with no comparisons.
            pub fn select(&self, index: usize) -> Option<(&K, &V)> {
                self.ordered.select(index).map(Node::key_value)
            }

            /// How many keys are smaller than `key`, which need not be present. O(log n).
            pub fn rank<Q: Ord + ?Sized>(&self, key: &Q) -> usize
            where
                K: Borrow<Q>,
            {
                self.locate(key).start
            }

            /// The ranks that `key` takes up: one if it is present, and otherwise none.
            fn locate<Q: Ord + ?Sized>(&self, key: &Q) -> Range<usize>
            where
                K: Borrow<Q>,
            {
                self.ordered.locate(|stored, _| stored.borrow().cmp(key))
            }
        }

        impl<K: $($bound)+, V, S: Summary<K, V>> $name<K, V, S> {
            /// Sets the value and the priority of `key`, and returns its old value. Expected O(log n).
            pub fn insert(&mut self, key: K, value: V, priority: u64) -> Option<V>
            where
                V: Clone,
            {
                let ranks = self.locate(&key);
                let old = self.ordered.at(&ranks).map(|node| node.entry.1.clone());
                self.put(ranks, std::sync::Arc::new((key, value)), priority);
                old
            }

            /// Moves `key` to another priority, and says whether it is present. Expected O(log n).
            pub fn set_priority<Q: $($bound)+ + ?Sized>(&mut self, key: &Q, priority: u64) -> bool
            where
                K: Borrow<Q>,
            {
                let ranks = self.$learned.locate(self.seek(key));
                let Some(node) = self.$learned.at(&ranks) else {
                    return false;
                };
                let item = (node.entry.clone(), Priority::new(priority, &mut self.generator));
                self.$learned = self.$learned.splice(ranks, Some(item));
                true
            }

            /// Gives every key the priority that `oracle` estimates for it. O(n).
            pub fn set_priorities(&mut self, oracle: &(impl Oracle<K> + ?Sized)) {
                let items = self.$learned.nodes().map(|node| {
                    let priority = oracle.estimate(&Self::entry_of(node).0);
                    (node.entry.clone(), Priority::new(priority, &mut self.generator))
                });
                self.$learned = Tree::from_sorted(items);
            }
        }

        impl<K, V, S> Default for $name<K, V, S> {
            fn default() -> Self {
                Self::with_generator($crate::hash::generator(None))
            }
        }

        /// Collects `(key, value, priority)`. Of several for one key, the last wins.
        impl<K: $($bound)+, V> FromIterator<(K, V, u64)> for $name<K, V> {
            fn from_iter<I: IntoIterator<Item = (K, V, u64)>>(entries: I) -> Self {
                let mut treap = Self::new();
                treap.extend(entries);
                treap
            }
        }

        impl<'a, K, V, S> IntoIterator for &'a $name<K, V, S> {
            type Item = (&'a K, &'a V);
            type IntoIter = TreapIter<'a, K, V, S>;

            fn into_iter(self) -> Self::IntoIter {
                self.iter()
            }
        }

        /// Clones the entries out, in O(n), since other treaps may share them.
        impl<K: Clone, V: Clone, S> IntoIterator for $name<K, V, S> {
            type Item = (K, V);
            type IntoIter = std::vec::IntoIter<(K, V)>;

            fn into_iter(self) -> Self::IntoIter {
                let entries = self.iter().map(|(key, value)| (key.clone(), value.clone()));
                Vec::from_iter(entries).into_iter()
            }
        }

        /// # Panics
        ///
        /// If the key is absent.
        impl<K, V, S, Q> std::ops::Index<&Q> for $name<K, V, S>
        where
            K: Borrow<Q>,
            Q: $($bound)+ + ?Sized,
        {
            type Output = V;

            #[track_caller]
            fn index(&self, key: &Q) -> &V {
                self.get(key).expect("the treap has no entry for this key")
            }
        }

        /// Compares entries, not priorities.
        impl<K: PartialEq, V: PartialEq, S> PartialEq for $name<K, V, S> {
            fn eq(&self, other: &Self) -> bool {
                self.len() == other.len() && self.iter().eq(other)
            }
        }

        impl<K: Eq, V: Eq, S> Eq for $name<K, V, S> {}

        impl<K: std::hash::Hash, V: std::hash::Hash, S> std::hash::Hash for $name<K, V, S> {
            fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
                state.write_usize(self.len());
                self.iter().for_each(|entry| entry.hash(state));
            }
        }

        impl<K: std::fmt::Debug, V: std::fmt::Debug, S> std::fmt::Debug for $name<K, V, S> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_map().entries(self).finish()
            }
        }
    }; };
}
pub(super) use treap_interface;
