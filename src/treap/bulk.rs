//! Builds a tree from sorted entries in linear time.

use super::cap::BULK_WIDTH;
use super::node::Link;
use super::{Entry, Item, Node, Priority, Summary, Tree};

/// The right spine of the tree so far: nodes that may still gain entries, highest first.
struct Spine<K, V, S> {
    /// Each open node's priority, and where its entries begin in the two stacks below.
    open: Vec<(Priority, usize)>,
    items: Vec<Item<K, V>>,
    /// The subtree before each item.
    children: Vec<Link<K, V, S>>,
}

impl<K, V, S: Summary<K, V>> Spine<K, V, S> {
    /// Finishes the open nodes that are lower than `limit`, and returns them as one subtree, which
    /// ends with `closed`.
    fn close_below(&mut self, limit: Option<Priority>, mut closed: Link<K, V, S>) -> Link<K, V, S> {
        while let Some((priority, start)) = self
            .open
            .pop_if(|open| limit.is_none_or(|limit| open.0 < limit))
        {
            self.children.push(closed);
            closed = Node::assemble(
                priority,
                None,
                &mut self.children[start..],
                &mut self.items.drain(start..),
                None,
            );
            self.children.truncate(start);
        }
        closed
    }
}

impl<K, V, S: Summary<K, V>> Tree<K, V, S> {
    /// The keys must be strictly ascending.
    pub(crate) fn from_sorted(entries: impl IntoIterator<Item = (Item<K, V>, Priority)>) -> Self {
        let mut spine = Spine {
            open: Vec::new(),
            items: Vec::new(),
            children: Vec::new(),
        };
        for (item, mut priority) in entries {
            let is_above = spine.open.last().is_some_and(|open| open.0 < priority);
            let mut before = is_above
                .then(|| spine.close_below(Some(priority), None))
                .flatten();
            while let Some(&(open, start)) = spine.open.last()
                && open == priority
                && spine.items.len() - start >= BULK_WIDTH
                && let Some(promoted) = priority.promoted()
            {
                (priority, before) = (promoted, spine.close_below(Some(promoted), before));
            }
            if spine.open.last().is_none_or(|open| open.0 != priority) {
                spine.open.push((priority, spine.items.len()));
            }
            spine.children.push(before);
            spine.items.push(item);
        }
        Self {
            root: spine.close_below(None, None),
        }
    }

    /// The tree without the entries for which `reject` gives something, and those things.
    pub(crate) fn filtered<'a, T>(
        &'a self,
        mut reject: impl FnMut(Entry<'a, K, V, S>) -> Option<T>,
    ) -> (Self, Vec<T>) {
        let entries = || self.iter().entries().enumerate();
        let (ranks, rejected): (Vec<_>, _) = entries()
            .filter_map(|(rank, entry)| Some((rank, reject(entry)?)))
            .unzip();
        // One removal costs about as much as copying this many entries.
        if ranks.len() <= self.len() / 16 {
            let mut kept = self.clone();
            ranks
                .iter()
                .rev()
                .for_each(|rank| drop(kept.remove_rank(*rank)));
            return (kept, rejected);
        }
        let mut ranks = ranks.into_iter().peekable();
        let kept = entries().filter(|(rank, _)| ranks.next_if_eq(rank).is_none());
        (
            Self::from_sorted(kept.map(|(_, entry)| (entry.to_item(), entry.priority()))),
            rejected,
        )
    }

    /// Takes entries in any order, in linear time if they are sorted. Of several for one key, the
    /// last wins. `place` turns each into an item with its priority.
    pub(crate) fn from_pairs<T>(
        pairs: impl IntoIterator<Item = (K, T)>,
        mut place: impl FnMut(K, T) -> (Item<K, V>, Priority),
    ) -> Self
    where
        K: Ord,
    {
        let mut pairs: Vec<_> = pairs.into_iter().collect();
        pairs.sort_by(|a, b| a.0.cmp(&b.0));
        pairs.dedup_by(|later, kept| {
            let same = later.0.cmp(&kept.0).is_eq();
            if same {
                std::mem::swap(later, kept);
            }
            same
        });
        Self::from_sorted(pairs.into_iter().map(|(key, value)| place(key, value)))
    }
}
