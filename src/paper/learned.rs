//! The paper's learned treap: one tree, whose priorities are the caller's.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::iter;
use std::ops::Range;
use std::sync::Arc;

use rand::SeedableRng;

use super::common::treap_interface;
use super::tree::{Entry, Node, Priority, Tree};
use crate::Summary;
use crate::hash::Generator;
use crate::treap::sort_and_dedup;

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
/// With an [`Oracle`](crate::oracle::Oracle) for the priorities, and a [`Summary`] of ranges:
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
    ordered: Tree<K, V, S>,
    generator: Generator,
}

treap_interface!(LearnedTreap, ordered, Ord);

impl<K, V, S> LearnedTreap<K, V, S> {
    fn with_generator(generator: Generator) -> Self {
        let ordered = Tree::EMPTY;
        Self { ordered, generator }
    }

    fn seek<Q: Ord + ?Sized>(&self, key: &Q) -> impl Fn(&K, &V) -> Ordering
    where
        K: Borrow<Q>,
    {
        move |stored, _| stored.borrow().cmp(key)
    }

    fn entry_of(node: &Node<K, V, S>) -> &(K, V) {
        &node.entry
    }
}

impl<K: Ord, V, S: Summary<K, V>> LearnedTreap<K, V, S> {
    /// Puts `entry` in the tree, given the `ranks` of its key.
    fn put(&mut self, ranks: Range<usize>, entry: Entry<K, V>, priority: u64) {
        let priority = Priority::new(priority, &mut self.generator);
        self.ordered = self.ordered.splice(ranks, Some((entry, priority)));
    }

    /// Removes `key`, and returns its value. O(log n).
    pub fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        V: Clone,
    {
        let ranks = self.locate(key);
        let old = self.ordered.at(&ranks)?.entry.1.clone();
        self.ordered = self.ordered.splice(ranks, None);
        Some(old)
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
        let (kept, ordered) = self.ordered.split(self.rank(key));
        self.ordered = kept;
        let generator = Generator::from_rng(&mut self.generator);
        Self { ordered, generator }
    }

    /// Moves every entry of `other` here, with its priority. Where both have a key, the entry of
    /// `other` wins.
    ///
    /// O(log n) if all keys of one precede all keys of the other, and otherwise O(n + m).
    pub fn append(&mut self, other: &mut Self) {
        self.ordered = union(&self.ordered, &other.ordered);
        other.clear();
    }
}

/// The entries of both trees. Where both have a key, the entry of `newer` wins.
fn union<K: Ord, V, S: Summary<K, V>>(
    older: &Tree<K, V, S>,
    newer: &Tree<K, V, S>,
) -> Tree<K, V, S> {
    for (first, second) in [(older, newer), (newer, older)] {
        let ends = first
            .select(first.len().saturating_sub(1))
            .zip(second.select(0));
        if ends.is_none_or(|(last, next)| last.key() < next.key()) {
            return first.join(second);
        }
    }
    if newer.len() < older.len() / MERGE_RATIO {
        return newer.nodes().fold(older.clone(), |tree, node| {
            tree.splice(tree.locate(|key, _| key.cmp(node.key())), Some(node.item()))
        });
    }
    let [mut older, mut newer] = [older, newer].map(|tree| tree.nodes().peekable());
    let merged = iter::from_fn(|| {
        let Some(next) = newer.peek().map(|node| node.key()) else {
            return older.next();
        };
        older.next_if(|node| node.key() < next).or_else(|| {
            older.next_if(|node| node.key() <= next);
            newer.next()
        })
    });
    Tree::from_sorted(merged.map(Node::item))
}

/// Adds `(key, value, priority)`. Of several for one key, the last wins. The entries are sorted and
/// built into a tree first, which takes O(m log m) whatever their priorities are.
impl<K: Ord, V, S: Summary<K, V>> Extend<(K, V, u64)> for LearnedTreap<K, V, S> {
    fn extend<I: IntoIterator<Item = (K, V, u64)>>(&mut self, entries: I) {
        let pair = |(key, value, priority)| (key, (value, priority));
        let mut pairs = entries.into_iter().map(pair).collect();
        sort_and_dedup(&mut pairs);
        let items = pairs.into_iter().map(|(key, (value, priority))| {
            let priority = Priority::new(priority, &mut self.generator);
            (Arc::new((key, value)), priority)
        });
        self.ordered = union(&self.ordered, &Tree::from_sorted(items));
    }
}

/// O(1). Edits to one treap leave the other alone, but the two share their values as if by `Arc`.
impl<K, V, S> Clone for LearnedTreap<K, V, S> {
    fn clone(&self) -> Self {
        Self {
            ordered: self.ordered.clone(),
            generator: self.generator.clone(),
        }
    }
}
