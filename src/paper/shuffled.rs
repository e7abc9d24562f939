//! The paper's shuffled treap: a learned treap in hash order, beside a random one in key order.
//!
//! Both trees hold the same entries. Every edit runs the user's code before it changes either, or
//! within one edit of the ordered tree, so a panic cannot leave the two at odds.

use std::borrow::Borrow;
use std::hash::Hash;

use smallvec::SmallVec;

use super::common::{GROUP, break_tie, item, reprioritised, treap_interface};
use super::four_wise::FourWiseHash;
use crate::hash::Generator;
use crate::oracle::Oracle;
use crate::treap::{Entry, Item, Priority, Summary, Tree};

/// The entries that hash to one place: nearly always one, and otherwise a learned treap of their
/// own. A bucket in the tree is never empty, and has the priority of its root.
type Bucket<K, V> = Tree<K, V>;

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
    buckets: Tree<u64, Bucket<K, V>>,
    hash: FourWiseHash,
    generator: Generator,
}

treap_interface!(ShuffledTreap, Ord + Hash);

impl<K, V, S> ShuffledTreap<K, V, S> {
    fn with_generator(mut generator: Generator) -> Self {
        Self {
            ordered: Tree::new(),
            buckets: Tree::new(),
            hash: FourWiseHash::new(&mut generator),
            generator,
        }
    }

    fn tree(&self) -> &Tree<K, V, S> {
        &self.ordered
    }

    fn bucket(&self, place: u64) -> Option<&Bucket<K, V>> {
        self.buckets.find(&place).map(|(entry, _)| entry.value())
    }

    fn find<Q: Ord + Hash + ?Sized>(&self, key: &Q) -> Option<Entry<'_, K, V, ()>>
    where
        K: Borrow<Q>,
    {
        let (entry, _) = self.bucket(self.hash.place(key))?.find(key)?;
        Some(entry)
    }

    fn find_group<'a, Q: Ord + Hash + ?Sized>(&'a self, keys: &[&Q], answers: &mut [Option<&'a V>])
    where
        K: Borrow<Q>,
    {
        let places: SmallVec<[_; GROUP]> = keys.iter().map(|&key| self.hash.place(key)).collect();
        let places = places.iter().enumerate();
        self.buckets
            .find_many::<_, GROUP>(places, |position, bucket, _| {
                let found = bucket.value().find(keys[position]);
                answers[position] = found.map(|(entry, _)| entry.value());
            });
    }

    /// How many keys a search for `key` by its hash visits, itself included: the root has depth 1.
    pub fn depth<Q: Ord + Hash + ?Sized>(&self, key: &Q) -> Option<usize>
    where
        K: Borrow<Q>,
    {
        let place = self.hash.place(key);
        Some(self.buckets.depth(&place)? + self.bucket(place)?.depth(key)? - 1)
    }

    /// Removes every entry, in O(n).
    pub fn clear(&mut self) {
        (self.ordered, self.buckets) = Default::default();
    }

    /// Where `key` belongs, and a copy of the bucket there to edit and then [`store`](Self::store).
    fn draft<Q: Hash + ?Sized>(&self, key: &Q) -> (u64, Bucket<K, V>) {
        let place = self.hash.place(key);
        (place, self.bucket(place).cloned().unwrap_or_default())
    }

    fn store(&mut self, place: u64, bucket: Bucket<K, V>) {
        match placed(place, bucket) {
            Some((bucket, priority)) => self.buckets.insert(bucket, priority),
            None => self.buckets.remove(&place),
        };
    }
}

/// A bucket as an entry of the hash-ordered tree.
type PlacedBucket<K, V> = (Item<u64, Bucket<K, V>>, Priority);

/// An empty bucket has no priority, and no place in the tree.
fn placed<K, V>(place: u64, bucket: Bucket<K, V>) -> Option<PlacedBucket<K, V>> {
    let priority = bucket.root()?.entry(0).priority();
    Some((item(place, bucket), priority))
}

impl<K: Ord + Hash, V, S: Summary<K, V>> ShuffledTreap<K, V, S> {
    /// Sets the value and the priority of `key`, and returns its old value. Expected O(log n).
    pub fn insert(&mut self, key: K, value: V, priority: u64) -> Option<V>
    where
        V: Clone,
    {
        self.put(key, value, priority)
            .map(|old| old.value().clone())
    }

    fn put(&mut self, key: K, value: V, priority: u64) -> Option<Item<K, V>> {
        let (place, mut bucket) = self.draft(&key);
        let rank = bucket.seek(&key).rank();
        bucket.insert(item(key, value), break_tie(priority, &mut self.generator));
        let shared = bucket.seek_rank(rank).entry()?.to_item();
        let old = self
            .ordered
            .insert(shared, break_tie(0, &mut self.generator));
        self.store(place, bucket);
        old
    }

    /// Removes `key`, and returns its value. Expected O(log n).
    pub fn remove<Q: Ord + Hash + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        V: Clone,
    {
        let (place, mut bucket) = self.draft(key);
        let old = bucket.remove(key)?;
        self.ordered.remove(key);
        self.store(place, bucket);
        Some(old.value().clone())
    }

    /// Moves `key` to another priority, and says whether it is present. Expected O(log n).
    pub fn set_priority<Q: Ord + Hash + ?Sized>(&mut self, key: &Q, priority: u64) -> bool
    where
        K: Borrow<Q>,
    {
        let (place, mut bucket) = self.draft(key);
        let present = bucket.set_priority(key, |_| break_tie(priority, &mut self.generator));
        if present {
            self.store(place, bucket);
        }
        present
    }

    /// Gives every key the priority that `oracle` estimates for it. O(n).
    pub fn set_priorities(&mut self, oracle: &(impl Oracle<K> + ?Sized)) {
        let buckets = self.buckets.iter().filter_map(|(&place, bucket)| {
            placed(place, reprioritised(bucket, oracle, &mut self.generator))
        });
        self.buckets = Tree::from_sorted(buckets);
    }
}

/// Inserts each `(key, value, priority)` in turn.
impl<K: Ord + Hash, V, S: Summary<K, V>> Extend<(K, V, u64)> for ShuffledTreap<K, V, S> {
    fn extend<I: IntoIterator<Item = (K, V, u64)>>(&mut self, entries: I) {
        for (key, value, priority) in entries {
            self.put(key, value, priority);
        }
    }
}

/// O(1). Edits to one treap leave the other alone, but the two share their values as if by `Arc`.
impl<K, V, S> Clone for ShuffledTreap<K, V, S> {
    fn clone(&self) -> Self {
        Self {
            ordered: self.ordered.clone(),
            buckets: self.buckets.clone(),
            hash: self.hash.clone(),
            generator: self.generator.clone(),
        }
    }
}
