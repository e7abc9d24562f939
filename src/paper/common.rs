//! What both treaps share: tie-breaking, grouped lookups, constructors and the standard traits.

use rand::Rng;
use smallvec::{SmallVec, smallvec};

use crate::hash::Generator;
use crate::oracle::Oracle;
use crate::treap::{Item, Priority, Summary, Tree};

/// How many lookups `get_many` keeps in flight.
pub(super) const GROUP: usize = 16;

/// The caller's priority, with a random place among its equals.
pub(super) fn break_tie(level: u64, generator: &mut Generator) -> Priority {
    let tie = generator.next_u32();
    Priority { level, tie }
}

/// An entry without the hash and the draw that only the map needs.
pub(super) fn item<K, V>(key: K, value: V) -> Item<K, V> {
    Item::new(key, value, 0, 0)
}

/// The same entries, at the priorities that `oracle` gives them.
pub(super) fn reprioritised<K, V, S: Summary<K, V>>(
    tree: &Tree<K, V, S>,
    oracle: &(impl Oracle<K> + ?Sized),
    generator: &mut Generator,
) -> Tree<K, V, S> {
    Tree::from_sorted(tree.iter().entries().map(|entry| {
        let priority = break_tie(oracle.estimate(entry.key()), generator);
        (entry.to_item(), priority)
    }))
}

/// Shows `look_up` the keys a group at a time, and yields the answers that it fills in.
pub(super) fn in_groups<Q, T: Clone>(
    keys: impl IntoIterator<Item = Q>,
    look_up: impl Fn(&[Q], &mut [Option<T>]),
) -> impl Iterator<Item = Option<T>> {
    let mut keys = keys.into_iter().fuse();
    let groups = std::iter::from_fn(move || {
        let group: SmallVec<[_; GROUP]> = keys.by_ref().take(GROUP).collect();
        let mut answers: SmallVec<[_; GROUP]> = smallvec![None; group.len()];
        look_up(&group, &mut answers);
        (!answers.is_empty()).then_some(answers)
    });
    groups.flatten()
}

/// Completes a treap that has `with_generator`, `tree`, `find`, `find_group` and
/// `Extend<(K, V, u64)>`, for keys with the given bounds.
macro_rules! treap_interface {
    ($name:ident, $($bound:tt)+) => {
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
                oracle: &(impl $crate::oracle::Oracle<K> + ?Sized),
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
            /// As [`with_seed`](Self::with_seed), for any [`Summary`](crate::Summary). For a random
            /// seed, use `default`.
            pub fn with_summary_and_seed(seed: u64) -> Self {
                Self::with_generator($crate::hash::generator(Some(seed)))
            }

            /// Adds `entries`, each at the priority that `oracle` estimates for its key. Of several
            /// for one key, the last wins. O(log n) an entry.
            pub fn extend_with(
                &mut self,
                entries: impl IntoIterator<Item = (K, V)>,
                oracle: &(impl $crate::oracle::Oracle<K> + ?Sized),
            ) where
                K: $($bound)+,
                S: $crate::treap::Summary<K, V>,
            {
                self.extend(entries.into_iter().map(|(key, value)| {
                    let priority = oracle.estimate(&key);
                    (key, value, priority)
                }));
            }

            /// The value for `key`. It visits as many keys as [`depth`](Self::depth) says.
            pub fn get<Q>(&self, key: &Q) -> Option<&V>
            where
                K: std::borrow::Borrow<Q>,
                Q: $($bound)+ + ?Sized,
            {
                self.find(key).map(|entry| entry.value())
            }

            /// The value for each of `keys`, in turn. It does the work of as many
            /// [`get`](Self::get)s, but several at once, so that their cache misses overlap.
            pub fn get_many<'q, Q>(
                &self,
                keys: impl IntoIterator<Item = &'q Q>,
            ) -> impl Iterator<Item = Option<&V>>
            where
                K: std::borrow::Borrow<Q>,
                Q: $($bound)+ + ?Sized + 'q,
            {
                super::common::in_groups(keys, |group, answers| self.find_group(group, answers))
            }

            /// Whether `key` is present, at the cost of a [`get`](Self::get).
            pub fn contains_key<Q>(&self, key: &Q) -> bool
            where
                K: std::borrow::Borrow<Q>,
                Q: $($bound)+ + ?Sized,
            {
                self.find(key).is_some()
            }

            /// The priority that `key` was last given, at the cost of a [`get`](Self::get).
            pub fn priority<Q>(&self, key: &Q) -> Option<u64>
            where
                K: std::borrow::Borrow<Q>,
                Q: $($bound)+ + ?Sized,
            {
                self.find(key).map(|entry| entry.priority().level)
            }

            $crate::treap::ordered_queries!();

            /// Reads change nothing: priorities come from the caller alone.
            fn credit(&self, _: &$crate::treap::Cursor<'_, K, V, S>) {}

            fn neighbour<Q: Ord + ?Sized>(&self, key: &Q, which: $crate::treap::Neighbour) -> Option<(&K, &V)>
            where
                K: std::borrow::Borrow<Q>,
            {
                (self.tree().neighbour(key, which)).map($crate::treap::Entry::key_value)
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
            type IntoIter = $crate::treap::Iter<'a, K, V, S>;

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
            K: std::borrow::Borrow<Q>,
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
    };
}
pub(super) use treap_interface;
