//! Counts ranges. Two may start at one key, so the tree's own count of its keys will not do.

use super::table::Starts;
use crate::treap::{Node, Summary, Tree};

pub(super) type RangeTree<K, V> = Tree<K, Starts<K, V>, Count>;

/// How many keys a run of entries has, and how many ranges start at them.
#[derive(Clone, Copy, Default)]
pub(crate) struct Count {
    pub(super) keys: usize,
    pub(super) ranges: usize,
}

impl<K, V> Summary<K, Starts<K, V>> for Count {
    fn empty() -> Self {
        Self::default()
    }

    fn of(_: &K, starts: &Starts<K, V>) -> Self {
        Self {
            keys: 1,
            ranges: 1 + usize::from(matches!(starts, Starts::Both(_))),
        }
    }

    fn combine(&self, later: &Self) -> Self {
        self.plus(*later)
    }
}

impl Count {
    fn plus(self, other: Self) -> Self {
        Self {
            keys: self.keys + other.keys,
            ranges: self.ranges + other.ranges,
        }
    }

    /// The count of a subtree. O(1).
    pub(super) fn under<K, V>(node: Option<Node<'_, K, Starts<K, V>, Self>>) -> Self {
        node.and_then(Node::summary).copied().unwrap_or_default()
    }

    /// The count of the longest run of first entries whose `measure` is at most `limit`. O(log n).
    pub(super) fn up_to<K, V>(
        tree: &RangeTree<K, V>,
        measure: fn(Self) -> usize,
        limit: usize,
    ) -> Self {
        let total = Self::under(tree.root());
        if total.keys == total.ranges {
            let keys = limit.min(total.keys);
            return Self { keys, ranges: keys };
        }
        let mut count = Self::default();
        let mut add_if_it_fits = |more| {
            let fits = measure(count.plus(more)) <= limit;
            if fits {
                count = count.plus(more);
            }
            fits
        };
        let mut next = tree.root();
        while let Some(node) = next.take() {
            for index in 0..=node.len() {
                if !add_if_it_fits(Self::under(node.child(index))) {
                    next = node.child(index);
                    break;
                }
                if !node
                    .get(index)
                    .is_some_and(|entry| add_if_it_fits(Self::of(entry.key(), entry.value())))
                {
                    break;
                }
            }
        }
        count
    }
}
