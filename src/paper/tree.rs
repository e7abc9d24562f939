//! A binary treap: a search tree by key, and a heap by priority.
//!
//! The paper rotates a key into place. This tree splits and joins, which gives the same shape,
//! because the keys and their priorities allow only one.
//!
//! A node never changes. An edit returns a new tree that shares all but a few paths with the old
//! one, so a clone is O(1) and a panic in user code changes nothing. The tree may be one long list,
//! so nothing here recurses.

use std::cmp::Ordering;
use std::iter;
use std::ops::Range;
use std::sync::Arc;

use rand::Rng;

use crate::Summary;
use crate::hash::Generator;

/// The indices of a node's two children.
pub(super) const LEFT: usize = 0;
pub(super) const RIGHT: usize = 1;

/// The caller's priority, with a random place among its equals.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) struct Priority {
    given: u64,
    tie_break: u32,
}

impl Priority {
    pub(super) fn new(given: u64, generator: &mut Generator) -> Self {
        let tie_break = generator.next_u32();
        Self { given, tie_break }
    }
}

/// A key and its value. Copies of a node share them, so neither needs `Clone`.
pub(super) type Entry<K, V> = Arc<(K, V)>;

/// An entry on its way into a tree.
pub(super) type Item<K, V> = (Entry<K, V>, Priority);

pub(super) struct Node<K, V, S> {
    pub(super) entry: Entry<K, V>,
    priority: Priority,
    pub(super) children: [Tree<K, V, S>; 2],
    /// The length and the summary cover the whole subtree.
    pub(super) len: usize,
    pub(super) summary: S,
}

impl<K, V, S> Node<K, V, S> {
    pub(super) fn key(&self) -> &K {
        &self.entry.0
    }

    pub(super) fn key_value(&self) -> (&K, &V) {
        (&self.entry.0, &self.entry.1)
    }

    pub(super) fn priority(&self) -> u64 {
        self.priority.given
    }

    pub(super) fn item(&self) -> Item<K, V> {
        (self.entry.clone(), self.priority)
    }

    /// The rank of this node's key within its own subtree.
    fn rank(&self) -> usize {
        self.children[LEFT].len()
    }

    /// The next node of a search, given how this node compares with what is sought.
    pub(super) fn next(&self, order: Ordering) -> Option<&Self> {
        let child = &self.children[if order.is_lt() { RIGHT } else { LEFT }];
        child.root().filter(|_| order.is_ne())
    }
}

pub(super) struct Tree<K, V, S = ()>(Option<Arc<Node<K, V, S>>>);

/// The nodes that an edit passed on its way down, each with the side that it took.
type Path<'a, K, V, S> = Vec<(&'a Node<K, V, S>, usize)>;

impl<K, V, S> Tree<K, V, S> {
    pub(super) const EMPTY: Self = Self(None);

    pub(super) fn root(&self) -> Option<&Node<K, V, S>> {
        self.0.as_deref()
    }

    pub(super) fn len(&self) -> usize {
        self.root().map_or(0, |node| node.len)
    }

    /// The nodes that a search visits, each with how `compare` orders it against what is sought.
    fn search(
        &self,
        compare: impl Fn(&K, &V) -> Ordering,
    ) -> impl Iterator<Item = (&Node<K, V, S>, Ordering)> {
        let mut next = self.root();
        iter::from_fn(move || {
            let node = next?;
            let order = compare(&node.entry.0, &node.entry.1);
            next = node.next(order);
            Some((node, order))
        })
    }

    /// The node that `compare` finds equal, and its depth.
    pub(super) fn find(
        &self,
        compare: impl Fn(&K, &V) -> Ordering,
    ) -> Option<(&Node<K, V, S>, usize)> {
        let mut visits = self.search(compare).zip(1..);
        visits.find_map(|((node, order), depth)| order.is_eq().then_some((node, depth)))
    }

    /// The range of the one rank that `compare` finds equal, or the empty range where it would be.
    pub(super) fn locate(&self, compare: impl Fn(&K, &V) -> Ordering) -> Range<usize> {
        let mut before = 0;
        for (node, order) in self.search(compare) {
            match order {
                Ordering::Less => before += node.rank() + 1,
                Ordering::Equal => return before + node.rank()..before + node.rank() + 1,
                Ordering::Greater => {}
            }
        }
        before..before
    }

    pub(super) fn select(&self, mut rank: usize) -> Option<&Node<K, V, S>> {
        let mut node = self.root()?;
        while node.rank() != rank {
            let order = node.rank().cmp(&rank);
            if order.is_lt() {
                rank -= node.rank() + 1;
            }
            node = node.next(order)?;
        }
        Some(node)
    }

    /// The node that [`locate`](Self::locate) found, if it found one.
    pub(super) fn at(&self, ranks: &Range<usize>) -> Option<&Node<K, V, S>> {
        self.select(ranks.clone().next()?)
    }

    /// Empties this tree, and returns its root unless another tree shares it.
    fn take_unshared(&mut self) -> Option<Node<K, V, S>> {
        Arc::into_inner(self.0.take()?)
    }
}

impl<K, V, S: Summary<K, V>> Tree<K, V, S> {
    fn new(left: Self, (entry, priority): Item<K, V>, right: Self) -> Self {
        let mut summary = S::of(&entry.0, &entry.1);
        if let Some(left) = left.root() {
            summary = left.summary.combine(&summary);
        }
        if let Some(right) = right.root() {
            summary = summary.combine(&right.summary);
        }
        Self(Some(Arc::new(Node {
            entry,
            priority,
            len: left.len() + 1 + right.len(),
            children: [left, right],
            summary,
        })))
    }

    /// Builds a tree in O(n) from items whose keys ascend.
    pub(super) fn from_sorted(items: impl Iterator<Item = Item<K, V>>) -> Self {
        // The right spine so far: the items that still await a right subtree, each with its left.
        let mut spine: Vec<(Self, Item<K, V>)> = Vec::new();
        for item in items {
            let lower = iter::from_fn(|| spine.pop_if(|(_, last)| last.1 < item.1));
            let left = Self::from_spine(lower);
            spine.push((left, item));
        }
        Self::from_spine(spine.into_iter().rev())
    }

    fn from_spine(upwards: impl Iterator<Item = (Self, Item<K, V>)>) -> Self {
        upwards.fold(Self::EMPTY, |right, (left, item)| {
            Self::new(left, item, right)
        })
    }

    /// Copies the nodes of `path`, with this tree where the path ends.
    fn under(self, path: Path<'_, K, V, S>) -> Self {
        path.into_iter()
            .rfold(self, |child, (node, side)| match side {
                LEFT => Self::new(child, node.item(), node.children[RIGHT].clone()),
                _ => Self::new(node.children[LEFT].clone(), node.item(), child),
            })
    }

    /// The first `count` entries, and the rest.
    pub(super) fn split(&self, mut count: usize) -> (Self, Self) {
        let (mut tree, mut before, mut after) = (self, Path::new(), Path::new());
        while let Some(node) = tree.root().filter(|node| 0 < count && count < node.len) {
            if node.rank() < count {
                before.push((node, RIGHT));
                (tree, count) = (&node.children[RIGHT], count - node.rank() - 1);
            } else {
                after.push((node, LEFT));
                tree = &node.children[LEFT];
            }
        }
        match count {
            0 => (Self::EMPTY.under(before), tree.clone().under(after)),
            _ => (tree.clone().under(before), Self::EMPTY.under(after)),
        }
    }

    /// These entries, followed by those of `later`.
    pub(super) fn join(&self, later: &Self) -> Self {
        let (mut first, mut second, mut path) = (self, later, Path::new());
        while let (Some(a), Some(b)) = (first.root(), second.root()) {
            if a.priority >= b.priority {
                path.push((a, RIGHT));
                first = &a.children[RIGHT];
            } else {
                path.push((b, LEFT));
                second = &b.children[LEFT];
            }
        }
        let rest = if first.len() > 0 { first } else { second };
        rest.clone().under(path)
    }

    /// The tree with `item`, if any, in place of the entries at `ranks`. This is how a key is
    /// inserted, removed or moved to another priority.
    pub(super) fn splice(&self, mut ranks: Range<usize>, item: Option<Item<K, V>>) -> Self {
        // The nodes above both the old entries and the new one keep their places.
        let (mut tree, mut path) = (self, Path::new());
        while let Some(node) = tree.root()
            && !ranks.contains(&node.rank())
            && item.as_ref().is_none_or(|item| item.1 <= node.priority)
        {
            let mut side = LEFT;
            if node.rank() < ranks.start {
                side = RIGHT;
                ranks = ranks.start - node.rank() - 1..ranks.end - node.rank() - 1;
            }
            path.push((node, side));
            tree = &node.children[side];
        }
        let (before, rest) = tree.split(ranks.start);
        let (_, after) = rest.split(ranks.len());
        let middle = item.map_or(Self::EMPTY, |item| {
            Self::new(Self::EMPTY, item, Self::EMPTY)
        });
        before.join(&middle).join(&after).under(path)
    }
}

impl<K, V, S> Clone for Tree<K, V, S> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

/// Takes each node's children from it before dropping it, as the default drop would recurse.
impl<K, V, S> Drop for Tree<K, V, S> {
    fn drop(&mut self) {
        let (mut next, mut later) = (self.take_unshared(), Vec::new());
        while let Some(mut node) = next {
            later.extend(node.children.iter_mut().filter_map(Self::take_unshared));
            crate::unwind::contain(|| drop(node));
            next = later.pop();
        }
    }
}
