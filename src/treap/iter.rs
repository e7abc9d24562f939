//! Iterators over entries, keys and values, in key order and from either end.

use std::fmt;
use std::iter::FusedIterator;
use std::ops::Range;

use super::{Cursor, Entry, Node, Side, Tree};

/// One end of an iteration: the entries at hand in one node, and the gap beyond them.
struct End<'a, K, V, S> {
    node: Option<&'a Node<K, V, S>>,
    at_hand: Range<usize>,
    cursor: Cursor<'a, K, V, S>,
}

impl<'a, K, V, S> End<'a, K, V, S> {
    fn new(cursor: Cursor<'a, K, V, S>) -> Self {
        Self {
            node: None,
            at_hand: 0..0,
            cursor,
        }
    }

    #[inline(always)]
    fn advance(&mut self, side: Side) -> Option<Entry<'a, K, V, S>> {
        if self.at_hand.is_empty() {
            let (node, run) = self.cursor.pass_run(side)?;
            (self.node, self.at_hand) = (Some(node), run);
        }
        let index = if side == Side::After {
            self.at_hand.next()
        } else {
            self.at_hand.next_back()
        };
        Some(self.node?.entry(index?))
    }
}

impl<K, V, S> Clone for End<'_, K, V, S> {
    fn clone(&self) -> Self {
        Self {
            node: self.node,
            at_hand: self.at_hand.clone(),
            cursor: self.cursor.clone(),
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
}

impl<'a, K, V, S> Iter<'a, K, V, S> {
    /// The entries between two gaps; none if `end` comes first.
    pub(crate) fn between((start, end): (Cursor<'a, K, V, S>, Cursor<'a, K, V, S>)) -> Self {
        let remaining = end.rank().saturating_sub(start.rank());
        Self {
            front: End::new(start),
            back: End::new(end),
            remaining,
        }
    }

    #[inline(always)]
    pub(crate) fn next_entry(&mut self) -> Option<Entry<'a, K, V, S>> {
        self.remaining = self.remaining.checked_sub(1)?;
        self.front.advance(Side::After)
    }

    /// The same entries, with what the tree keeps beside them.
    pub(crate) fn entries(self) -> Entries<'a, K, V, S> {
        Entries(self)
    }
}

pub(crate) struct Entries<'a, K, V, S>(Iter<'a, K, V, S>);

impl<'a, K, V, S> Iterator for Entries<'a, K, V, S> {
    type Item = Entry<'a, K, V, S>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.next_entry()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.0.size_hint()
    }
}

impl<K, V, S> ExactSizeIterator for Entries<'_, K, V, S> {}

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
        self.next_entry().map(Entry::key_value)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.remaining, Some(self.remaining))
    }

    fn count(self) -> usize {
        self.remaining
    }

    fn last(mut self) -> Option<Self::Item> {
        self.next_back()
    }
}

impl<K, V, S> DoubleEndedIterator for Iter<'_, K, V, S> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.remaining = self.remaining.checked_sub(1)?;
        self.back.advance(Side::Before).map(Entry::key_value)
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
