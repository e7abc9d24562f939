//! Searches that also count: where a key is, as a rank.

use std::borrow::Borrow;

use super::node::Outline;
use super::search::Found;
use super::{Entry, Node, Tree, WIDTH};

/// Which entry near a key is wanted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Neighbour {
    Floor,
    Ceiling,
    Predecessor,
    Successor,
}

impl Neighbour {
    #[inline(always)]
    pub(super) fn is_after(self) -> bool {
        matches!(self, Self::Ceiling | Self::Successor)
    }

    /// Whether the key itself will do.
    #[inline(always)]
    pub(super) fn is_inclusive(self) -> bool {
        matches!(self, Self::Floor | Self::Ceiling)
    }
}

impl Outline<'_> {
    /// The number of entries under the child at `index`.
    #[inline(always)]
    pub(super) fn count_under(self, index: usize) -> usize {
        self.counts().map_or(0, |counts| counts[index])
    }

    /// How many entries of this subtree come before a row, or before a child.
    #[inline(always)]
    pub(super) fn rank_of(self, found: Found) -> usize {
        /// Any stretch of this is some ones and then zeros. To add up the counts under it takes no branch.
        static MASKS: [[usize; WIDTH + 1]; 2] = [[usize::MAX; WIDTH + 1], [0; WIDTH + 1]];
        let (Ok(index) | Err(index)) = found;
        let Some(counts) = self.counts() else {
            return index;
        };
        let children = (index + usize::from(found.is_ok())).min(WIDTH + 1);
        let masks = &MASKS.as_flattened()[WIDTH + 1 - children..][..=WIDTH];
        index
            + counts
                .iter()
                .zip(masks)
                .fold(0usize, |sum, (count, mask)| sum.wrapping_add(count & mask))
    }

    /// Finds the entry with this rank in the subtree. With a child comes the rank within that.
    #[inline]
    pub(super) fn locate(self, rank: usize) -> (Found, usize) {
        let (index, within) = self.locate_gap(rank);
        let is_row = index < self.len() && within == self.count_under(index);
        (if is_row { Ok(index) } else { Err(index) }, within)
    }

    /// Finds the child that has the gap after `rank` entries of the subtree, and the rank within it.
    #[inline]
    pub(super) fn locate_gap(self, mut rank: usize) -> (usize, usize) {
        let Some(counts) = self.counts() else {
            return (rank.min(self.len()), 0);
        };
        let mut index = 0;
        while index < self.len() && rank > counts[index] {
            (rank, index) = (rank - counts[index] - 1, index + 1);
        }
        (index, rank)
    }
}

/// A node on the way of a search.
pub(super) struct Frame<'a, K, V, S> {
    pub(super) node: Node<'a, K, V, S>,
    /// The row or child that the search took there.
    pub(super) index: usize,
    /// The number of entries before the node's subtree.
    pub(super) base: usize,
}

impl<K, V, S> Clone for Frame<'_, K, V, S> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V, S> Copy for Frame<'_, K, V, S> {}

/// Where a search ended: on an entry, or in the gap between two.
pub(crate) struct Cursor<'a, K, V, S> {
    /// The number of entries before it.
    pub(crate) rank: usize,
    pub(crate) is_on_entry: bool,
    /// The last node of the search, and the one before that.
    pub(super) last: Option<Frame<'a, K, V, S>>,
    pub(super) parent: Option<Frame<'a, K, V, S>>,
}

impl<'a, K, V, S> Cursor<'a, K, V, S> {
    /// A gap that is known only by its rank.
    #[inline(always)]
    pub(super) fn at_rank(rank: usize) -> Self {
        Self {
            rank,
            is_on_entry: false,
            last: None,
            parent: None,
        }
    }

    /// Goes on with a search that has had `found` from `node`, whose subtree follows `base` entries.
    #[inline(always)]
    pub(super) fn descend(
        (mut node, mut base): (Node<'a, K, V, S>, usize),
        mut found: Found,
        mut search: impl FnMut(Node<'a, K, V, S>) -> Found,
    ) -> Self {
        let mut parent = None;
        loop {
            let (Ok(index) | Err(index)) = found;
            let child = node.child(index).filter(|_| found.is_err());
            child.inspect(|child| child.prefetch_whole(node.tier()));
            let (frame, rank) = (
                Frame { node, index, base },
                base + node.outline().rank_of(found),
            );
            let Some(child) = child else {
                return Self {
                    rank,
                    is_on_entry: found.is_ok(),
                    last: Some(frame),
                    parent,
                };
            };
            (parent, node, base, found) = (Some(frame), child, rank, search(child));
        }
    }

    #[inline]
    pub(crate) fn entry(&self) -> Option<Entry<'a, K, V, S>> {
        let Frame { node, index, .. } = self.last.filter(|_| self.is_on_entry)?;
        node.get(index)
    }

    /// The rank of the entry that a search for this neighbour wants. It may be past the end.
    pub(crate) fn rank_of(&self, which: Neighbour) -> Option<usize> {
        match which {
            Neighbour::Floor if self.is_on_entry => Some(self.rank),
            Neighbour::Floor | Neighbour::Predecessor => self.rank.checked_sub(1),
            Neighbour::Ceiling => Some(self.rank),
            Neighbour::Successor => Some(self.rank + usize::from(self.is_on_entry)),
        }
    }
}

impl<K, V, S> Tree<K, V, S> {
    #[inline(always)]
    pub(crate) fn seek_by<'a>(
        &'a self,
        mut search: impl FnMut(Node<'a, K, V, S>) -> Found,
    ) -> Cursor<'a, K, V, S> {
        match self.root() {
            Some(root) => Cursor::descend((root, 0), search(root), search),
            None => Cursor::at_rank(0),
        }
    }

    #[inline(never)]
    pub(crate) fn seek<Q: Ord + ?Sized>(&self, key: &Q) -> Cursor<'_, K, V, S>
    where
        K: Borrow<Q>,
    {
        self.seek_by(|node| node.search(key))
    }

    /// Finds the entry that has `rank` entries before it, or the end of the tree.
    #[inline(never)]
    pub(crate) fn seek_rank(&self, rank: usize) -> Cursor<'_, K, V, S> {
        let (mut cursor, mut below, mut within) =
            (Cursor::at_rank(rank.min(self.len())), self.root(), rank);
        while let Some(node) = below {
            let (base, found) = (rank - within, node.outline().locate(within));
            let (Ok(index) | Err(index)) = found.0;
            cursor.parent = cursor.last.replace(Frame { node, index, base });
            (cursor.is_on_entry, within) = (found.0.is_ok(), found.1);
            below = node.child(index).filter(|_| !cursor.is_on_entry);
        }
        cursor
    }

    /// A neighbour of the key that `cursor` was sought by.
    pub(crate) fn beside<'a>(
        &'a self,
        cursor: &Cursor<'a, K, V, S>,
        which: Neighbour,
    ) -> Option<Entry<'a, K, V, S>> {
        let rank = cursor.rank_of(which)?;
        // In a leaf, or between rows with no child, a neighbour is a row of the last node.
        let at_hand = cursor
            .last
            .filter(|last| last.node.is_leaf() || !cursor.is_on_entry || rank == cursor.rank);
        let at_hand =
            at_hand.and_then(|last| last.node.get((last.index + rank).wrapping_sub(cursor.rank)));
        at_hand.or_else(|| self.select(rank))
    }

    /// The entry that has `rank` entries before it.
    #[inline]
    pub(crate) fn select(&self, rank: usize) -> Option<Entry<'_, K, V, S>> {
        self.seek_rank(rank).entry()
    }
}
