//! Iterators over entries, keys and values, in key order and from either end.

use std::fmt;
use std::iter::FusedIterator;
use std::ops::Range;

use super::node::EntrySlice;
use super::{Cursor, Entry, Side, Tree};

/// An entry, and the leaf that follows it.
type Refill<'a, K, V> = ((&'a K, &'a V), EntrySlice<'a, K, V>);

/// One end of an iteration: the entries at hand in a leaf, and the gap beyond them.
struct End<'a, K, V, S> {
    at_hand: EntrySlice<'a, K, V>,
    cursor: Cursor<'a, K, V, S>,
    refills: usize,
}

impl<'a, K, V, S> End<'a, K, V, S> {
    fn new(cursor: Cursor<'a, K, V, S>) -> Self {
        Self {
            at_hand: EntrySlice::empty(),
            cursor,
            refills: 0,
        }
    }

    #[inline(always)]
    fn advance(&mut self, side: Side) -> Option<(&'a K, &'a V)> {
        self.at_hand.take(side).or_else(|| {
            let entry;
            (entry, self.at_hand) = Self::refill(&mut self.cursor, side, self.refills >= 2)?;
            self.refills += 1;
            Some(entry)
        })
    }

    /// Out of line, and lent only the cursor, so that the rest of the iterator can stay in registers.
    #[inline(never)]
    fn refill(
        cursor: &mut Cursor<'a, K, V, S>,
        side: Side,
        is_long: bool,
    ) -> Option<Refill<'a, K, V>> {
        Some((
            cursor.pass_entry(side, is_long)?.key_value(),
            cursor.pass_leaf(side),
        ))
    }
}

impl<K, V, S> Clone for End<'_, K, V, S> {
    fn clone(&self) -> Self {
        Self {
            at_hand: self.at_hand.clone(),
            cursor: self.cursor.clone(),
            refills: self.refills,
        }
    }
}

/// Entries in key order. Each step takes amortised constant time.
#[must_use = "iterators are lazy"]
pub struct Iter<'a, K, V, S = ()> {
    front: End<'a, K, V, S>,
    back: End<'a, K, V, S>,
    /// The ends stop by count, so they need no comparisons to know that they have met.
    remaining: usize,
    /// An end of the tree that has yet to be sought. Until it is, `remaining` is only a limit.
    unsought: Option<(Side, &'a Tree<K, V, S>)>,
}

impl<'a, K, V, S> Iter<'a, K, V, S> {
    /// The entries between two gaps; none if `end` comes first.
    pub(crate) fn between((start, end): (Cursor<'a, K, V, S>, Cursor<'a, K, V, S>)) -> Self {
        let remaining = end.rank().saturating_sub(start.rank());
        Self {
            front: End::new(start),
            back: End::new(end),
            remaining,
            unsought: None,
        }
    }

    /// The entries from a gap to one end of the tree.
    #[inline]
    pub(super) fn onwards(
        tree: &'a Tree<K, V, S>,
        gap: Cursor<'a, K, V, S>,
        towards: Side,
    ) -> Self {
        let (start, end) = match towards {
            Side::After => (gap, Cursor::nowhere()),
            Side::Before => (Cursor::nowhere(), gap),
        };
        Self {
            front: End::new(start),
            back: End::new(end),
            remaining: usize::MAX,
            unsought: Some((towards, tree)),
        }
    }

    fn count_remaining(&self) -> usize {
        match self.unsought {
            None => self.remaining,
            Some((Side::After, tree)) => {
                tree.len() - self.front.cursor.rank() + self.front.at_hand.len()
            }
            Some((Side::Before, _)) => self.back.cursor.rank() + self.back.at_hand.len(),
        }
    }

    /// Makes ready to take entries from the end on `side`.
    #[inline(always)]
    fn seek_end(&mut self, side: Side) {
        if self.unsought.is_some_and(|(unsought, _)| unsought == side) {
            self.seek_unsought();
        }
    }

    #[cold]
    fn seek_unsought(&mut self) {
        self.remaining = self.count_remaining();
        match self.unsought.take() {
            Some((Side::After, tree)) => self.back = End::new(tree.end(Side::After)),
            Some((Side::Before, tree)) => self.front = End::new(tree.end(Side::Before)),
            None => {}
        }
    }

    /// The same entries, with what the tree keeps beside them. The iterator must not have been advanced.
    pub(crate) fn entries(mut self) -> EntryIter<'a, K, V, S> {
        self.seek_unsought();
        EntryIter(self)
    }
}

pub(crate) struct EntryIter<'a, K, V, S>(Iter<'a, K, V, S>);

impl<'a, K, V, S> Iterator for EntryIter<'a, K, V, S> {
    type Item = Entry<'a, K, V, S>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.0.remaining = self.0.remaining.checked_sub(1)?;
        let cursor = &mut self.0.front.cursor;
        (cursor.pass_entry_in_leaf()).or_else(|| cursor.pass_entry(Side::After, true))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.0.size_hint()
    }
}

impl<K, V, S> ExactSizeIterator for EntryIter<'_, K, V, S> {}

impl<K, V, S> Tree<K, V, S> {
    pub(crate) fn iter(&self) -> Iter<'_, K, V, S> {
        Iter::between((self.end(Side::Before), self.end(Side::After)))
    }

    /// The entries with these ranks, as far as there are any.
    pub(crate) fn iter_ranks(&self, ranks: Range<usize>) -> Iter<'_, K, V, S> {
        let gap = |rank| self.seek_rank(rank).into_gap(Side::Before);
        Iter::between((gap(ranks.start), gap(ranks.end)))
    }
}

impl<'a, K, V, S> Iterator for Iter<'a, K, V, S> {
    type Item = (&'a K, &'a V);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.seek_end(Side::Before);
        self.remaining = self.remaining.checked_sub(1)?;
        self.front.advance(Side::After)
    }

    #[inline]
    fn fold<B, F: FnMut(B, Self::Item) -> B>(mut self, mut total: B, mut step: F) -> B {
        self.seek_end(Side::Before);
        let Self {
            front:
                End {
                    mut at_hand,
                    mut cursor,
                    ..
                },
            mut remaining,
            ..
        } = self;
        loop {
            // The slice is cut to what remains beforehand, so each entry costs one test where
            // `next` has two.
            remaining -= at_hand.truncate(remaining);
            total = at_hand.fold(total, &mut step);
            total = cursor.fold_sibling_leaves(&mut remaining, total, &mut step);
            let Some(entry) = (remaining > 0)
                .then(|| cursor.pass_entry(Side::After, true))
                .flatten()
            else {
                return total;
            };
            (total, at_hand, remaining) = (
                step(total, entry.key_value()),
                cursor.pass_leaf(Side::After),
                remaining - 1,
            );
        }
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let remaining = self.count_remaining();
        (remaining, Some(remaining))
    }

    fn count(self) -> usize {
        self.count_remaining()
    }

    fn last(mut self) -> Option<Self::Item> {
        self.next_back()
    }
}

impl<K, V, S> DoubleEndedIterator for Iter<'_, K, V, S> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.seek_end(Side::After);
        self.remaining = self.remaining.checked_sub(1)?;
        self.back.advance(Side::Before)
    }
}

impl<K, V, S> ExactSizeIterator for Iter<'_, K, V, S> {}
impl<K, V, S> FusedIterator for Iter<'_, K, V, S> {}

impl<K, V, S> Clone for Iter<'_, K, V, S> {
    fn clone(&self) -> Self {
        Self {
            front: self.front.clone(),
            back: self.back.clone(),
            remaining: self.remaining,
            unsought: self.unsought,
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
    ($(#[$doc:meta])* $name:ident, $item:ident, $half:tt) => {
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
            fn fold<B, F: FnMut(B, Self::Item) -> B>(self, total: B, mut step: F) -> B {
                self.0.fold(total, |total, entry| step(total, entry.$half))
            }

            fn size_hint(&self) -> (usize, Option<usize>) {
                self.0.size_hint()
            }
        }

        impl<K, V, S> DoubleEndedIterator for $name<'_, K, V, S> {
            #[inline]
            fn next_back(&mut self) -> Option<Self::Item> {
                self.0.next_back().map(|entry| entry.$half)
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
    /// Keys in order. Each step takes amortised constant time.
    Keys, K, 0
);
half_of_entries!(
    /// Values in the order of their keys. Each step takes amortised constant time.
    Values, V, 1
);
