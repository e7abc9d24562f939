//! The paper's learned treap: one tree, whose priorities are the caller's.

use std::borrow::Borrow;
use std::iter;

use rand::SeedableRng;

use super::common::{GROUP, break_tie, item, reprioritised, treap_interface};
use crate::hash::Generator;
use crate::oracle::Oracle;
use crate::treap::{Entry, Summary, Tree};

/// `append` inserts the other treap's keys one by one if this one has this many times as many.
const MERGE_RATIO: usize = 16;

/// An ordered map in which keys of higher priority lie nearer the root.
///
/// Give each key its predicted frequency as its priority; ties are broken at random. If priorities
/// are unrelated to key order, the `i`-th highest key is found in `2H(i) - 1` comparisons on
/// average, about `2 ln(i)`, however many keys there are.
///
/// The costs given below assume as much. Where priorities rise or fall with the keys, the tree
/// becomes a list and O(log n) becomes O(n), though nothing overflows the stack. Use a
/// [`ShuffledTreap`](crate::ShuffledTreap) for those.
///
/// # Examples
///
/// ```
/// use hotroot::LearnedTreap;
///
/// let mut ports = LearnedTreap::new();
/// ports.insert(22, "ssh", 40);
/// ports.insert(80, "http", 300);
/// ports.insert(443, "https", 9000);
/// assert_eq!(ports.depth(&443), Some(1));
/// assert_eq!(ports.successor(&22), Some((&80, &"http")));
///
/// ports.set_priority(&22, 10_000);
/// assert_eq!(ports.depth(&22), Some(1));
/// ```
///
/// With an [`Oracle`] for the priorities, and a [`Summary`] of ranges:
///
/// ```
/// use hotroot::oracle::Frequencies;
/// use hotroot::{LearnedTreap, Sum};
///
/// let yesterday = Frequencies::count([7, 3, 7, 7]);
/// let mut stock = LearnedTreap::<u32, u32, Sum<u64>>::default();
/// stock.extend_with((0..10).map(|item| (item, 5)), &yesterday);
/// assert_eq!(stock.depth(&7), Some(1));
/// assert_eq!(stock.range_summary(2..6), Sum(20));
/// ```
pub struct LearnedTreap<K, V, S = ()> {
    tree: Tree<K, V, S>,
    generator: Generator,
}

treap_interface!(LearnedTreap, Ord);

impl<K, V, S> LearnedTreap<K, V, S> {
    fn with_generator(generator: Generator) -> Self {
        let tree = Tree::new();
        Self { tree, generator }
    }

    fn tree(&self) -> &Tree<K, V, S> {
        &self.tree
    }

    fn find<Q: Ord + ?Sized>(&self, key: &Q) -> Option<Entry<'_, K, V, S>>
    where
        K: Borrow<Q>,
    {
        self.tree.find(key).map(|(entry, _)| entry)
    }

    fn find_group<'a, Q: Ord + ?Sized>(&'a self, keys: &[&Q], answers: &mut [Option<&'a V>])
    where
        K: Borrow<Q>,
    {
        let keys = keys.iter().copied().enumerate();
        self.tree.find_many::<Q, GROUP>(keys, |position, entry, _| {
            answers[position] = Some(entry.value());
        });
    }

    /// How many keys a search for `key` visits, itself included: the root has depth 1.
    pub fn depth<Q: Ord + ?Sized>(&self, key: &Q) -> Option<usize>
    where
        K: Borrow<Q>,
    {
        self.tree.depth(key)
    }

    /// Removes every entry, in O(n).
    pub fn clear(&mut self) {
        self.tree = Tree::new();
    }
}

impl<K: Ord, V, S: Summary<K, V>> LearnedTreap<K, V, S> {
    /// Sets the value and the priority of `key`, and returns its old value. O(log n).
    pub fn insert(&mut self, key: K, value: V, priority: u64) -> Option<V>
    where
        V: Clone,
    {
        let priority = break_tie(priority, &mut self.generator);
        let old = self.tree.insert(item(key, value), priority)?;
        Some(old.value().clone())
    }

    /// Removes `key`, and returns its value. O(log n).
    pub fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        V: Clone,
    {
        self.tree.remove(key).map(|old| old.value().clone())
    }

    /// Moves `key` to another priority, and says whether it is present. O(log n).
    pub fn set_priority<Q: Ord + ?Sized>(&mut self, key: &Q, priority: u64) -> bool
    where
        K: Borrow<Q>,
    {
        let priority = break_tie(priority, &mut self.generator);
        self.tree.set_priority(key, |_| priority)
    }

    /// Gives every key the priority that `oracle` estimates for it. O(n).
    pub fn set_priorities(&mut self, oracle: &(impl Oracle<K> + ?Sized)) {
        self.tree = reprioritised(&self.tree, oracle, &mut self.generator);
    }

    /// Takes out `key` and all greater keys, with their priorities. O(log n).
    ///
    /// # Examples
    ///
    /// ```
    /// use hotroot::LearnedTreap;
    ///
    /// let mut days: LearnedTreap<_, _> = (1..=7).map(|day| (day, (), 0)).collect();
    /// let mut weekend = days.split_off(&6);
    /// assert!(weekend.keys().eq(&[6, 7]));
    ///
    /// days.append(&mut weekend);
    /// assert_eq!((days.len(), weekend.len()), (7, 0));
    /// ```
    #[must_use = "this drops the entries that were taken out"]
    pub fn split_off<Q: Ord + ?Sized>(&mut self, key: &Q) -> Self
    where
        K: Borrow<Q>,
    {
        let (kept, tree) = self.tree.split_at(self.rank(key));
        self.tree = kept;
        let generator = Generator::from_rng(&mut self.generator);
        Self { tree, generator }
    }

    /// Moves every entry of `other` here, with its priority. Where both have a key, the entry of
    /// `other` wins.
    ///
    /// O(log n) if all keys of one precede all keys of the other, and otherwise O(n + m).
    pub fn append(&mut self, other: &mut Self) {
        self.absorb(&other.tree);
        other.clear();
    }

    fn absorb(&mut self, newer: &Tree<K, V, S>) {
        if precedes(&self.tree, newer) {
            self.tree = self.tree.join(newer);
        } else if precedes(newer, &self.tree) {
            self.tree = newer.join(&self.tree);
        } else if newer.len() < self.len() / MERGE_RATIO {
            for entry in newer.iter().entries() {
                self.tree.insert(entry.to_item(), entry.priority());
            }
        } else {
            self.tree = merge(&self.tree, newer);
        }
    }
}

fn precedes<K: Ord, V, S>(first: &Tree<K, V, S>, second: &Tree<K, V, S>) -> bool {
    let ends = first.iter().next_back().zip(second.iter().next());
    ends.is_none_or(|((last, _), (next, _))| last < next)
}

fn merge<K: Ord, V, S: Summary<K, V>>(
    older: &Tree<K, V, S>,
    newer: &Tree<K, V, S>,
) -> Tree<K, V, S> {
    let [mut older, mut newer] = [older, newer].map(|tree| tree.iter().entries().peekable());
    let merged = iter::from_fn(|| {
        let Some(next) = newer.peek().map(|entry| entry.key()) else {
            return older.next();
        };
        older.next_if(|entry| entry.key() < next).or_else(|| {
            older.next_if(|entry| entry.key() <= next);
            newer.next()
        })
    });
    Tree::from_sorted(merged.map(|entry| (entry.to_item(), entry.priority())))
}

/// Adds `(key, value, priority)`. Of several for one key, the last wins. The entries are sorted and
/// built into a tree first, which takes O(m log m) whatever their priorities are.
impl<K: Ord, V, S: Summary<K, V>> Extend<(K, V, u64)> for LearnedTreap<K, V, S> {
    fn extend<I: IntoIterator<Item = (K, V, u64)>>(&mut self, entries: I) {
        let pairs = (entries.into_iter()).map(|(key, value, priority)| (key, (value, priority)));
        let added = Tree::from_pairs(pairs, |key, (value, priority)| {
            (item(key, value), break_tie(priority, &mut self.generator))
        });
        self.absorb(&added);
    }
}

/// O(1). Edits to one treap leave the other alone, but the two share their values as if by `Arc`.
impl<K, V, S> Clone for LearnedTreap<K, V, S> {
    fn clone(&self) -> Self {
        Self {
            tree: self.tree.clone(),
            generator: self.generator.clone(),
        }
    }
}
