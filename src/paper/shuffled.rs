//! The paper's shuffled treap: a learned treap in hash order, beside a random one in key order.
//!
//! Both trees hold the same entries. An edit runs all of the user's code before it replaces either
//! tree, so a panic cannot leave the two at odds.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::hash::Hash;
use std::ops::Range;
use std::sync::Arc;

use super::common::treap_interface;
use super::four_wise::FourWiseHash;
use super::tree::{Entry, Node, Priority, Tree};
use crate::Summary;
use crate::hash::Generator;

/// A [`LearnedTreap`](crate::LearnedTreap) whose lookups stay fast when priorities follow key order.
///
/// Lookups search a learned treap that is ordered by a 4-wise independent hash of the key, so the
/// `i`-th highest key has expected depth O(log i) for any priorities. Ordered queries search a
/// random treap beside it, in expected O(log n), and gain nothing from the priorities. The price is
/// a second tree to store and to edit. Keys whose hashes collide are told apart by `Ord`.
///
/// # Examples
///
/// ```
/// use hotroot::{LearnedTreap, ShuffledTreap};
///
/// // The newer the order, the more often it is read.
/// let orders = (0..1000).map(|id| (id, "paid", id));
/// let plain: LearnedTreap<_, _> = orders.clone().collect();
/// let shuffled: ShuffledTreap<_, _> = orders.collect();
///
/// assert_eq!(plain.depth(&0), Some(1000));
/// assert!(shuffled.depth(&0).unwrap() < 60);
/// assert_eq!(shuffled.depth(&999), Some(1));
/// assert_eq!(shuffled.range_count(100..200), 100);
/// ```
pub struct ShuffledTreap<K, V, S = ()> {
    ordered: Tree<K, V, S>,
    /// The learned treap, ordered by hash and then by key. It points to the entries of `ordered`.
    hashed: Tree<u64, Entry<K, V>>,
    hash: FourWiseHash,
    generator: Generator,
}

treap_interface!(ShuffledTreap, hashed, Ord + Hash);

impl<K, V, S> ShuffledTreap<K, V, S> {
    fn with_generator(mut generator: Generator) -> Self {
        Self {
            ordered: Tree::EMPTY,
            hashed: Tree::EMPTY,
            hash: FourWiseHash::new(&mut generator),
            generator,
        }
    }

    fn seek<Q: Ord + Hash + ?Sized>(&self, key: &Q) -> impl Fn(&u64, &Entry<K, V>) -> Ordering
    where
        K: Borrow<Q>,
    {
        let place = self.hash.place(key);
        move |stored, entry| stored.cmp(&place).then_with(|| entry.0.borrow().cmp(key))
    }

    fn entry_of(node: &Node<u64, Entry<K, V>, ()>) -> &(K, V) {
        &node.entry.1
    }
}

impl<K: Ord + Hash, V, S: Summary<K, V>> ShuffledTreap<K, V, S> {
    /// Puts `entry` in both trees, given the `ranks` of its key in the ordered one.
    fn put(&mut self, ranks: Range<usize>, entry: Entry<K, V>, priority: u64) {
        let [learned, random] =
            [priority, 0].map(|given| Priority::new(given, &mut self.generator));
        let hashed_ranks = self.hashed.locate(self.seek(&entry.0));
        let pointer = Arc::new((self.hash.place(&entry.0), entry.clone()));
        self.ordered = self.ordered.splice(ranks, Some((entry, random)));
        self.hashed = self.hashed.splice(hashed_ranks, Some((pointer, learned)));
    }

    /// Removes `key`, and returns its value. Expected O(log n).
    pub fn remove<Q: Ord + Hash + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        V: Clone,
    {
        let hashed_ranks = self.hashed.locate(self.seek(key));
        let old = Self::entry_of(self.hashed.at(&hashed_ranks)?).1.clone();
        self.ordered = self.ordered.splice(self.locate(key), None);
        self.hashed = self.hashed.splice(hashed_ranks, None);
        Some(old)
    }
}

/// Inserts each `(key, value, priority)` in turn.
impl<K: Ord + Hash, V, S: Summary<K, V>> Extend<(K, V, u64)> for ShuffledTreap<K, V, S> {
    fn extend<I: IntoIterator<Item = (K, V, u64)>>(&mut self, entries: I) {
        for (key, value, priority) in entries {
            self.put(self.locate(&key), Arc::new((key, value)), priority);
        }
    }
}

/// O(1). Edits to one treap leave the other alone, but the two share their values as if by `Arc`.
impl<K, V, S> Clone for ShuffledTreap<K, V, S> {
    fn clone(&self) -> Self {
        Self {
            ordered: self.ordered.clone(),
            hashed: self.hashed.clone(),
            hash: self.hash.clone(),
            generator: self.generator.clone(),
        }
    }
}
