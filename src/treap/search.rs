//! Finding a key, within a node and down the tree.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::hint::select_unpredictable;

use super::kinds::{bytes_of, is_bytes};
use super::node::count_where;
use super::shape::by_rank;
use super::{Entry, Neighbour, Node, TIERS, Tree};

/// The index of the row that was sought, or else of the child that would have it.
pub(crate) type Found = Result<usize, usize>;

impl<K, V, S> Node<'_, K, V, S> {
    #[inline(always)]
    pub(crate) fn search<Q: Ord + ?Sized>(self, key: &Q) -> Found
    where
        K: Borrow<Q>,
    {
        if let Some(keys) = self.keys() {
            assert!(!keys.is_empty(), "a node in a tree has a row");
            let count = count_where(keys, |stored| stored.borrow().cmp(key).is_le());
            let last = count.saturating_sub(1);
            return if keys[last].borrow().cmp(key).is_eq() {
                Ok(last)
            } else {
                Err(count)
            };
        }
        match bytes_of(key).filter(|_| is_bytes::<K>()) {
            Some(bytes) => self.search_bytes(bytes, |stored| bytes_of(stored).unwrap_or_default()),
            None => self.search_by(|stored| stored.borrow().cmp(key)),
        }
    }

    /// A binary search that stops at a match, as each comparison may be dear.
    #[inline]
    pub(crate) fn search_by(self, compare: impl Fn(&K) -> Ordering) -> Found {
        self.bisect(0, self.len(), compare)
    }

    /// Searches keys that sort as their bytes. If the node has heads, it visits a key only on a tie.
    #[inline]
    pub(super) fn search_bytes(self, key: &[u8], bytes_of: impl Fn(&K) -> &[u8]) -> Found {
        let (mut start, mut end) = (0, self.len());
        if let Some((prefix, heads)) = self.heads() {
            let shared = prefix.bytes();
            if !shared.is_empty() {
                match key[..shared.len().min(key.len())].cmp(shared) {
                    Ordering::Less => return Err(0),
                    Ordering::Greater => return Err(end),
                    Ordering::Equal => {}
                }
            }
            let head = prefix.head_of(key);
            start = count_where(heads, |other| *other < head);
            end = start
                + heads[start..]
                    .iter()
                    .take_while(|other| **other == head)
                    .count();
        }
        self.bisect(start, end, |stored| bytes_of(stored).cmp(key))
    }

    #[inline]
    fn bisect(self, mut start: usize, mut end: usize, compare: impl Fn(&K) -> Ordering) -> Found {
        while start < end {
            let middle = (start + end) / 2;
            match compare(self.entry(middle).key()) {
                Ordering::Less => start = middle + 1,
                Ordering::Greater => end = middle,
                Ordering::Equal => return Ok(middle),
            }
        }
        Err(start)
    }
}

/// The way from the root to an entry, or to the gap where a key would go. It is for a write, and
/// means something only until the tree changes.
pub(crate) struct Path {
    turns: [u8; TIERS],
    depth: u8,
    end: Result<u8, u8>,
    leaf_len: Option<u8>,
}

impl Path {
    /// A path to the one gap of an empty tree. A search fills it in place, which is cheaper than to return one.
    pub(crate) const START: Self = Self {
        turns: [0; TIERS],
        depth: 0,
        end: Err(0),
        leaf_len: None,
    };

    /// Where it ends in its last node.
    #[inline(always)]
    pub(super) fn end(&self) -> Found {
        self.end.map(usize::from).map_err(usize::from)
    }

    /// How many rows its last node has, if that is a leaf.
    #[inline(always)]
    pub(super) fn leaf_len(&self) -> Option<usize> {
        self.leaf_len.map(usize::from)
    }

    /// The index of the child that it takes at each node but the last.
    #[inline(always)]
    pub(super) fn turns(&self) -> impl Iterator<Item = usize> {
        self.turns[..usize::from(self.depth)]
            .iter()
            .map(|turn| usize::from(*turn))
    }

    /// What the search found at each node.
    pub(super) fn findings(&self) -> impl Iterator<Item = Found> {
        self.turns().map(Err).chain([self.end()])
    }

    /// The number of nodes on it.
    pub(crate) fn len(&self) -> usize {
        usize::from(self.depth) + 1
    }
}

impl<K, V, S> Tree<K, V, S> {
    #[inline]
    pub(crate) fn find_by<'a>(
        &'a self,
        search: impl Fn(Node<'a, K, V, S>) -> Found,
    ) -> Option<Entry<'a, K, V, S>> {
        let mut node = self.root()?;
        loop {
            let child = match search(node) {
                Ok(index) => return node.get(index),
                Err(index) => node.child(index)?,
            };
            child.prefetch(node.tier());
            node = child;
        }
    }

    #[inline]
    pub(crate) fn find<Q: Ord + ?Sized>(&self, key: &Q) -> Option<Entry<'_, K, V, S>>
    where
        K: Borrow<Q>,
    {
        self.find_by(|node| node.search(key))
    }

    /// The nearest entry to a key, in one descent that keeps no path.
    #[inline(always)]
    pub(crate) fn neighbour_by<'a>(
        &'a self,
        search: impl Fn(Node<'a, K, V, S>) -> Found,
        which: Neighbour,
    ) -> Option<Entry<'a, K, V, S>> {
        let mut node = self.root()?;
        // An index past the end stands for none.
        let (mut holder, mut nearest) = (node, usize::MAX);
        loop {
            let child = match search(node) {
                Ok(index) if which.is_inclusive() => return node.get(index),
                Ok(index) => index + usize::from(which.is_after()),
                Err(index) => index,
            };
            let beside = child.wrapping_sub(usize::from(!which.is_after()));
            let is_nearer = if which.is_after() {
                child < node.len()
            } else {
                child > 0
            };
            holder = select_unpredictable(is_nearer, node, holder);
            nearest = select_unpredictable(is_nearer, beside, nearest);
            let Some(below) = node.child(child) else {
                return holder.get(nearest);
            };
            below.prefetch(node.tier());
            node = below;
        }
    }

    #[inline(always)]
    fn trace_by<'a>(
        &'a self,
        mut search: impl FnMut(Node<'a, K, V, S>) -> Found,
        path: &mut Path,
    ) -> Option<Entry<'a, K, V, S>> {
        let mut node = self.root()?;
        let mut depth = 0;
        loop {
            let found = search(node);
            if let Err(index) = found
                && let Some(child) = node.child(index)
            {
                child.prefetch_whole(node.tier());
                (path.turns[depth], depth, node) = (index as u8, depth + 1, child);
            } else {
                path.end = found.map(|row| row as u8).map_err(|child| child as u8);
                (path.depth, path.leaf_len) =
                    (depth as u8, node.is_leaf().then_some(node.len() as u8));
                return node.get(found.ok()?);
            }
        }
    }

    /// Finds a key, and leaves the way to it, or to where it would go, in a new `path`.
    #[inline(always)]
    pub(crate) fn trace<Q: Ord + ?Sized>(
        &self,
        key: &Q,
        path: &mut Path,
    ) -> Option<Entry<'_, K, V, S>>
    where
        K: Borrow<Q>,
    {
        self.trace_by(|node| node.search(key), path)
    }

    /// The way to the entry that has `rank` entries before it.
    #[inline(never)]
    pub(super) fn path_to(&self, rank: usize) -> Path {
        let mut path = Path::START;
        let mut find = by_rank(rank);
        self.trace_by(|node| find(node.outline()), &mut path);
        path
    }

    /// The entry that `path` leads to.
    #[inline]
    pub(crate) fn follow(&self, path: &Path) -> Option<Entry<'_, K, V, S>> {
        let node = path.turns().try_fold(self.root()?, Node::child)?;
        node.get(path.end().ok()?)
    }
}
