//! Works out [summaries](Summary): of a node when it changes, and of a range when it is asked for.

use std::ops::Range;

use super::{Entry, Node, Summary, Tree};

impl<K, V, S: Summary<K, V>> Node<'_, K, V, S> {
    /// The summary of the subtree, from its rows and its children's summaries.
    pub(super) fn summarise(self) -> S {
        let children = (0..=self.len()).filter_map(|index| self.child(index));
        children.for_each(Node::prefetch_summary);
        let with_child = |total: S, index| match self.child(index).and_then(Node::summary) {
            Some(child) => total.combine(child),
            None => total,
        };
        let rows = (0..self.len()).fold(S::empty(), |total, index| {
            with_entry(with_child(total, index), self.entry(index))
        });
        with_child(rows, self.len())
    }

    /// Adds to `total` the entries that have these ranks in this subtree of `count`.
    fn fold(self, count: usize, ranks: Range<usize>, mut total: S) -> S {
        if let Some(summary) = self.summary().filter(|_| ranks.len() == count) {
            return total.combine(summary);
        }
        let (first, within) = self.outline().locate_gap(ranks.start);
        let mut base = ranks.start - within;
        for index in first..=self.len() {
            let below = self.outline().count_under(index);
            let part = ranks.start.saturating_sub(base)..below.min(ranks.end - base);
            if let Some(child) = self.child(index).filter(|_| !part.is_empty()) {
                total = child.fold(below, part, total);
            }
            base += below + 1;
            if base > ranks.end {
                break;
            }
            total = with_entry(total, self.entry(index));
        }
        total
    }
}

fn with_entry<K, V, S: Summary<K, V>>(total: S, entry: Entry<'_, K, V, S>) -> S {
    total.combine(&S::of(entry.key(), entry.value()))
}

impl<K, V, S: Summary<K, V>> Tree<K, V, S> {
    /// The summary of the entries with these ranks.
    pub(crate) fn summary_of(&self, ranks: Range<usize>) -> S {
        match self.root() {
            // A summary of no size has only one value.
            Some(root) if size_of::<S>() > 0 && !ranks.is_empty() => {
                root.fold(self.len(), ranks, S::empty())
            }
            _ => S::empty(),
        }
    }
}
