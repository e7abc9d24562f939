//! Iterators over entries, keys and values, in key order and from either end.
//!
//! An iterator is a range of ranks. Each end remembers a leaf and that leaf's parent, and searches from
//! the root by rank only when both are used up. So it is small, and skipping is only a change of rank.

use std::fmt;
use std::iter::FusedIterator;
use std::ops::Range;

use super::cursor::Frame;
use super::{Cursor, Entry, Node, Tree};

const FORWARDS: bool = true;
const BACKWARDS: bool = false;

/// One end of an iteration.
struct Finger<'a, K, V, S> {
    /// The leaf that has the next entry, and where. An index out of range says that it is used up.
    leaf: Option<(Node<'a, K, V, S>, usize)>,
    /// The row that comes after that leaf, likewise.
    parent: Option<(Node<'a, K, V, S>, usize)>,
}

impl<K, V, S> Clone for Finger<'_, K, V, S> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V, S> Copy for Finger<'_, K, V, S> {}

#[inline(always)]
fn step(index: usize, is_forwards: bool) -> usize {
    if is_forwards {
        index.wrapping_add(1)
    } else {
        index.wrapping_sub(1)
    }
}

impl<'a, K, V, S> Finger<'a, K, V, S> {
    const LOST: Self = Self {
        leaf: None,
        parent: None,
    };

    /// Starts where `cursor` is. If that is on an entry, `includes_it` says whether that comes first.
    #[inline(always)]
    fn at(cursor: &Cursor<'a, K, V, S>, includes_it: bool, is_forwards: bool) -> Self {
        // The row that follows a child.
        let beyond = |frame: Frame<'a, K, V, S>| {
            (frame.node, frame.index.wrapping_sub((!is_forwards).into()))
        };
        let Some(last) = cursor.last else {
            return Self::LOST;
        };
        let next = match (cursor.is_on_entry, includes_it) {
            (true, true) => (last.node, last.index),
            (true, false) if !last.node.is_leaf() => return Self::LOST,
            (true, false) => (last.node, step(last.index, is_forwards)),
            (false, _) => beyond(last),
        };
        match last.node.is_leaf() {
            true => Self {
                leaf: Some(next),
                parent: cursor.parent.map(beyond),
            },
            false => Self {
                leaf: None,
                parent: Some(next),
            },
        }
    }

    /// Takes the next entry, which has this rank in `tree`.
    #[inline(always)]
    fn advance(
        &mut self,
        tree: &'a Tree<K, V, S>,
        rank: usize,
        is_forwards: bool,
    ) -> Option<Entry<'a, K, V, S>> {
        if let Some((leaf, index)) = &mut self.leaf
            && let Some(entry) = leaf.get(*index)
        {
            *index = step(*index, is_forwards);
            return Some(entry);
        }
        let entry;
        (*self, entry) = Self::leave_leaf(self.parent, tree, rank, is_forwards);
        entry
    }

    /// Out of line, and lent nothing, so that the iterator can stay in registers.
    #[inline(never)]
    fn leave_leaf(
        parent: Option<(Node<'a, K, V, S>, usize)>,
        tree: &'a Tree<K, V, S>,
        rank: usize,
        is_forwards: bool,
    ) -> (Self, Option<Entry<'a, K, V, S>>) {
        let (node, index) = match parent.filter(|(node, index)| *index < node.len()) {
            Some(row) => row,
            None => match Self::at(&tree.seek_rank(rank), true, is_forwards) {
                Self {
                    leaf: Some((leaf, index)),
                    parent,
                } => {
                    return (
                        Self {
                            leaf: Some((leaf, step(index, is_forwards))),
                            parent,
                        },
                        leaf.get(index),
                    );
                }
                Self {
                    parent: Some(row), ..
                } => row,
                _ => return (Self::LOST, None),
            },
        };
        let (mut above, mut row) = (node, step(index, is_forwards));
        let mut child = index + usize::from(is_forwards);
        let first_row = |node: Node<'a, K, V, S>| if is_forwards { 0 } else { node.len() - 1 };
        while let Some(inner) = above.child(child).filter(|below| !below.is_leaf()) {
            (above, row) = (inner, first_row(inner));
            child = row + usize::from(!is_forwards);
        }
        above
            .child(step(child, is_forwards))
            .inspect(|next| next.prefetch_rows());
        let finger = Self {
            leaf: above.child(child).map(|leaf| (leaf, first_row(leaf))),
            parent: Some((above, row)),
        };
        (finger, node.get(index))
    }
}

/// Entries in key order. A step takes constant time on average, and `nth`, `last`, `count` and their
/// like take O(log n).
#[must_use = "iterators are lazy"]
pub struct Iter<'a, K, V, S = ()> {
    tree: &'a Tree<K, V, S>,
    ranks: Range<usize>,
    front: Finger<'a, K, V, S>,
    back: Finger<'a, K, V, S>,
}

/// One end of a range: where its search ended, and whether an entry that it ended on is in the range.
pub(super) type End<'a, K, V, S> = (Cursor<'a, K, V, S>, bool);

impl<'a, K, V, S> Iter<'a, K, V, S> {
    /// The entries between two ends; none if `end` comes first.
    #[inline(always)]
    pub(super) fn between(
        tree: &'a Tree<K, V, S>,
        start: &End<'a, K, V, S>,
        end: &End<'a, K, V, S>,
    ) -> Self {
        let first = start.0.rank + usize::from(start.0.is_on_entry && !start.1);
        let past_last = end.0.rank + usize::from(end.0.is_on_entry && end.1);
        let front = Finger::at(&start.0, start.1, FORWARDS);
        // Its cache misses then overlap with the work on the first leaf.
        let next_leaf = front.parent.and_then(|(parent, row)| parent.child(row + 1));
        next_leaf.inspect(|leaf| leaf.prefetch_rows());
        Self {
            tree,
            ranks: first..past_last.max(first),
            front,
            back: Finger::at(&end.0, end.1, BACKWARDS),
        }
    }

    /// The ranks of the entries that are left.
    pub(crate) fn ranks(&self) -> Range<usize> {
        self.ranks.clone()
    }

    #[inline(always)]
    pub(crate) fn next_entry(&mut self) -> Option<Entry<'a, K, V, S>> {
        let rank = self.ranks.next()?;
        self.front.advance(self.tree, rank, FORWARDS)
    }

    /// The same entries, with what the tree keeps beside them.
    #[inline]
    pub(crate) fn entries(mut self) -> impl Iterator<Item = Entry<'a, K, V, S>> {
        std::iter::from_fn(move || self.next_entry())
    }
}

impl<K, V, S> Tree<K, V, S> {
    #[inline]
    pub(crate) fn iter(&self) -> Iter<'_, K, V, S> {
        self.iter_ranks(0..self.len())
    }

    /// The entries with these ranks, as far as there are any.
    #[inline]
    pub(crate) fn iter_ranks(&self, ranks: Range<usize>) -> Iter<'_, K, V, S> {
        let end = ranks.end.min(self.len());
        Iter {
            tree: self,
            ranks: ranks.start.min(end)..end,
            front: Finger::LOST,
            back: Finger::LOST,
        }
    }
}

impl<'a, K, V, S> Iterator for Iter<'a, K, V, S> {
    type Item = (&'a K, &'a V);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.next_entry().map(Entry::key_value)
    }

    /// A leaf at a time, so that each entry costs one test where `next` has three.
    #[inline]
    fn fold<B, F: FnMut(B, Self::Item) -> B>(mut self, mut total: B, mut add: F) -> B {
        while let Some(entry) = self.next() {
            total = add(total, entry);
            if let Some((leaf, start)) = self.front.leaf.take() {
                let rows = start..leaf.len().min(start + self.ranks.len());
                self.ranks.start += rows.len();
                total = rows.fold(total, |total, index| {
                    add(total, leaf.entry(index).key_value())
                });
            }
        }
        total
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        self.ranks.size_hint()
    }

    fn count(self) -> usize {
        self.ranks.len()
    }

    fn nth(&mut self, n: usize) -> Option<Self::Item> {
        if n > 0 {
            self.ranks.start += n.min(self.ranks.len());
            self.front = Finger::LOST;
        }
        self.next()
    }

    fn last(mut self) -> Option<Self::Item> {
        self.next_back()
    }

    fn min(mut self) -> Option<Self::Item> {
        self.next()
    }

    fn max(mut self) -> Option<Self::Item> {
        self.next_back()
    }
}

impl<K, V, S> DoubleEndedIterator for Iter<'_, K, V, S> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let rank = self.ranks.next_back()?;
        self.back
            .advance(self.tree, rank, BACKWARDS)
            .map(Entry::key_value)
    }

    fn nth_back(&mut self, n: usize) -> Option<Self::Item> {
        if n > 0 {
            self.ranks.end -= n.min(self.ranks.len());
            self.back = Finger::LOST;
        }
        self.next_back()
    }
}

impl<K, V, S> ExactSizeIterator for Iter<'_, K, V, S> {}
impl<K, V, S> FusedIterator for Iter<'_, K, V, S> {}

impl<K, V, S> Clone for Iter<'_, K, V, S> {
    fn clone(&self) -> Self {
        Self {
            ranks: self.ranks.clone(),
            ..*self
        }
    }
}

impl<K: fmt::Debug, V: fmt::Debug, S> fmt::Debug for Iter<'_, K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.clone()).finish()
    }
}

/// Declares an iterator over one half of each entry.
macro_rules! half_of_entries {
    ($(#[$doc:meta])* $name:ident, $item:ident, $half:tt, { $($more:item)* }) => {
        $(#[$doc])*
        #[must_use = "iterators are lazy"]
        pub struct $name<'a, K, V, S = ()>(pub(crate) Iter<'a, K, V, S>);

        impl<'a, K, V, S> Iterator for $name<'a, K, V, S> {
            type Item = &'a $item;

            #[inline]
            fn next(&mut self) -> Option<Self::Item> {
                self.0.next().map(|entry| entry.$half)
            }

            #[inline]
            fn fold<B, F: FnMut(B, Self::Item) -> B>(self, total: B, mut add: F) -> B {
                self.0.fold(total, |total, entry| add(total, entry.$half))
            }

            fn size_hint(&self) -> (usize, Option<usize>) {
                self.0.size_hint()
            }

            fn count(self) -> usize {
                self.0.count()
            }

            fn nth(&mut self, n: usize) -> Option<Self::Item> {
                self.0.nth(n).map(|entry| entry.$half)
            }

            fn last(mut self) -> Option<Self::Item> {
                self.next_back()
            }

            $($more)*
        }

        impl<K, V, S> DoubleEndedIterator for $name<'_, K, V, S> {
            #[inline]
            fn next_back(&mut self) -> Option<Self::Item> {
                self.0.next_back().map(|entry| entry.$half)
            }

            fn nth_back(&mut self, n: usize) -> Option<Self::Item> {
                self.0.nth_back(n).map(|entry| entry.$half)
            }
        }

        impl<K, V, S> ExactSizeIterator for $name<'_, K, V, S> {}
        impl<K, V, S> FusedIterator for $name<'_, K, V, S> {}

        impl<K, V, S> Clone for $name<'_, K, V, S> {
            fn clone(&self) -> Self {
                Self(self.0.clone())
            }
        }

        impl<K, V, S> fmt::Debug for $name<'_, K, V, S>
        where
            $item: fmt::Debug,
        {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_list().entries(self.clone()).finish()
            }
        }
    };
}

half_of_entries!(
    /// Keys in order, at the costs of an [`Iter`].
    Keys, K, 0, {
        fn min(mut self) -> Option<Self::Item> {
            self.next()
        }

        fn max(mut self) -> Option<Self::Item> {
            self.next_back()
        }
    }
);
half_of_entries!(
    /// Values in the order of their keys, at the costs of an [`Iter`].
    Values, V, 1, {}
);
