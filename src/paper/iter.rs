//! Walks a range of a treap in key order, from either end.

use std::collections::VecDeque;
use std::fmt;
use std::iter::FusedIterator;
use std::ops::Range;

use super::tree::{LEFT, Node, RIGHT, Tree};
use crate::Summary;

/// How much of a node a walk has yet to visit.
#[derive(Clone, Copy)]
enum Part {
    Entry,
    Subtree,
}

/// The entries that remain, in key order. A subtree stays whole until the walk has to enter it.
pub(super) struct Walk<'a, K, V, S> {
    parts: VecDeque<(Part, &'a Node<K, V, S>)>,
    len: usize,
}

impl<K, V, S> Tree<K, V, S> {
    /// The nodes at `ranks`. A backwards range is empty.
    pub(super) fn walk(&self, ranks: Range<usize>) -> Walk<'_, K, V, S> {
        let (parts, len) = (self.root().map(|root| (Part::Subtree, root)), self.len());
        let parts = parts.into_iter().collect();
        let mut walk = Walk { parts, len };
        walk.skip(LEFT, ranks.start);
        walk.skip(RIGHT, len - ranks.end);
        walk
    }

    pub(super) fn nodes(&self) -> impl Iterator<Item = &Node<K, V, S>> {
        let mut walk = self.walk(0..self.len());
        std::iter::from_fn(move || walk.nth(LEFT, 0))
    }
}

impl<'a, K, V, S> Walk<'a, K, V, S> {
    fn pop(&mut self, end: usize) -> Option<(Part, &'a Node<K, V, S>)> {
        match end {
            LEFT => self.parts.pop_front(),
            _ => self.parts.pop_back(),
        }
    }

    /// Puts a subtree back at `end` as three parts: its root's entry between its two children.
    fn open(&mut self, end: usize, node: &'a Node<K, V, S>) {
        let child = |side: usize| Some((Part::Subtree, node.children[side].root()?));
        let parts = [child(LEFT), Some((Part::Entry, node)), child(RIGHT)];
        let parts = parts.into_iter().flatten();
        match end {
            LEFT => parts.rev().for_each(|part| self.parts.push_front(part)),
            _ => self.parts.extend(parts),
        }
    }

    /// Passes over `count` entries at `end`, in O(depth).
    fn skip(&mut self, end: usize, mut count: usize) {
        self.len = self.len.saturating_sub(count);
        while count > 0
            && let Some((part, node)) = self.pop(end)
        {
            match part {
                Part::Entry => count -= 1,
                Part::Subtree if node.len <= count => count -= node.len,
                Part::Subtree => self.open(end, node),
            }
        }
    }

    fn nth(&mut self, end: usize, n: usize) -> Option<&'a Node<K, V, S>> {
        self.skip(end, n);
        self.len = self.len.checked_sub(1)?;
        loop {
            match self.pop(end)? {
                (Part::Entry, node) => return Some(node),
                (Part::Subtree, node) => self.open(end, node),
            }
        }
    }
}

impl<K, V, S: Summary<K, V>> Walk<'_, K, V, S> {
    pub(super) fn summary(&self) -> S {
        (self.parts.iter()).fold(S::empty(), |total, (part, node)| match part {
            Part::Entry => total.combine(&S::of(&node.entry.0, &node.entry.1)),
            Part::Subtree => total.combine(&node.summary),
        })
    }
}

/// Declares a public iterator that yields `$project` of each node of a walk.
macro_rules! iterator {
    ($doc:literal, $name:ident, $item:ty, $project:expr $(, min: $first:ident)?) => {
        #[doc = $doc]
        /// A step from either end takes amortised constant time, and `nth` and `last` take O(depth).
        #[must_use = "iterators are lazy"]
        pub struct $name<'a, K, V, S = ()>(pub(super) Walk<'a, K, V, S>);

        impl<'a, K, V, S> Iterator for $name<'a, K, V, S> {
            type Item = $item;

            fn next(&mut self) -> Option<$item> {
                self.0.nth(LEFT, 0).map($project)
            }

            fn nth(&mut self, n: usize) -> Option<$item> {
                self.0.nth(LEFT, n).map($project)
            }

            fn size_hint(&self) -> (usize, Option<usize>) {
                (self.0.len, Some(self.0.len))
            }

            fn count(self) -> usize {
                self.0.len
            }

            fn last(mut self) -> Option<$item> {
                self.next_back()
            }

            $(
                /// The items are in order, so the least is the first.
                fn min(mut self) -> Option<$item> {
                    self.$first()
                }

                fn max(self) -> Option<$item> {
                    self.last()
                }
            )?
        }

        impl<'a, K, V, S> DoubleEndedIterator for $name<'a, K, V, S> {
            fn next_back(&mut self) -> Option<$item> {
                self.0.nth(RIGHT, 0).map($project)
            }

            fn nth_back(&mut self, n: usize) -> Option<$item> {
                self.0.nth(RIGHT, n).map($project)
            }
        }

        impl<K, V, S> ExactSizeIterator for $name<'_, K, V, S> {}
        impl<K, V, S> FusedIterator for $name<'_, K, V, S> {}

        impl<K, V, S> Clone for $name<'_, K, V, S> {
            fn clone(&self) -> Self {
                let (parts, len) = (self.0.parts.clone(), self.0.len);
                Self(Walk { parts, len })
            }
        }

        impl<'a, K, V, S> fmt::Debug for $name<'a, K, V, S>
        where
            $item: fmt::Debug,
        {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_list().entries(self.clone()).finish()
            }
        }
    };
}

iterator! { "A treap's entries, in key order.", TreapIter, (&'a K, &'a V), Node::key_value, min: next }
iterator! { "A treap's keys, in order.", TreapKeys, &'a K, Node::key, min: next }
iterator! { "A treap's values, in key order.", TreapValues, &'a V, |node| &node.entry.1 }
