//! What differs between two versions of a tree.
//!
//! Both are walked in key order, a whole subtree at a time, and a subtree that both have next is
//! skipped. Where they have different ones, the larger is opened, as the smaller may be part of it.
//! So the walks fall back into step whatever the shapes are.
//!
//! Learning copies many nodes and changes no entry. So each node says in which revision its subtree was
//! last written. Where that shows that the earlier version has every entry of a subtree of the later one,
//! and counts show that it has no others among them, both walks pass those entries by rank.

use std::cmp::Ordering;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::kinds::float_bits;
use super::{Node, Tree};

/// One difference between two views of a map, from [`View::diff`](crate::View::diff).
///
/// # Examples
///
/// ```
/// use hotroot::{AdaptiveMap, Change};
///
/// let (old, new) = (AdaptiveMap::from([(1, 'a'), (2, 'b')]), AdaptiveMap::from([(2, 'c')]));
/// let mut mirror = std::collections::BTreeMap::from([(1, 'a'), (2, 'b')]);
/// for change in new.view().diff(&old.view()) {
///     match change {
///         Change::Added(key, value) | Change::Updated(key, _, value) => mirror.insert(*key, *value),
///         Change::Removed(key, _) => mirror.remove(key),
///     };
/// }
/// assert!(new.view().iter().eq(&mirror));
/// ```
#[derive(Debug, PartialEq, Eq)]
pub enum Change<'a, K, V> {
    /// An entry that only the new view has.
    Added(&'a K, &'a V),
    /// An entry that only the old view has.
    Removed(&'a K, &'a V),
    /// A key that both have, with its old value and then its new one.
    Updated(&'a K, &'a V, &'a V),
}

impl<K, V> Clone for Change<'_, K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for Change<'_, K, V> {}

/// Tells which of two trees came first, if one descends from the other.
#[derive(Clone, Copy)]
pub(crate) struct WriteClock {
    /// Shared by the versions that descend from one loaded tree, and by no others.
    lineage: u64,
    /// No node has been written in a later revision.
    pub(crate) now: u64,
}

impl Default for WriteClock {
    fn default() -> Self {
        static LINEAGES: AtomicU64 = AtomicU64::new(0);
        // Relaxed: only that each number is different matters.
        Self {
            lineage: LINEAGES.fetch_add(1, Relaxed),
            now: 0,
        }
    }
}

/// What is left of one tree: `subtree`, and then the rest of each of `open_nodes`.
struct Walk<'a, K, V, S> {
    tree: &'a Tree<K, V, S>,
    /// How many entries have been passed.
    rank: usize,
    /// A subtree that has not been opened, and its number of entries.
    subtree: Option<Node<'a, K, V, S>>,
    subtree_len: usize,
    /// The open nodes that have rows left, the lowest last, and the next row of each.
    open_nodes: Vec<(Node<'a, K, V, S>, usize)>,
}

impl<'a, K, V, S> Walk<'a, K, V, S> {
    fn new(tree: &'a Tree<K, V, S>) -> Self {
        Self {
            tree,
            rank: 0,
            subtree: tree.root(),
            subtree_len: tree.len(),
            open_nodes: Vec::new(),
        }
    }

    #[inline]
    fn reach_child(&mut self, node: Node<'a, K, V, S>, index: usize) {
        (self.subtree, self.subtree_len) = (node.child(index), node.outline().count_under(index));
    }

    #[inline]
    fn open(&mut self, node: Node<'a, K, V, S>) {
        self.reach_child(node, 0);
        self.open_nodes.push((node, 0));
    }

    /// The next entry that is not in `subtree`.
    #[inline]
    fn entry(&self) -> Option<(&'a K, &'a V)> {
        let &(node, index) = self.open_nodes.last()?;
        Some(node.entry(index).key_value())
    }

    #[inline]
    fn pass_entry(&mut self) {
        self.rank += 1;
        if let Some((node, index)) = self.open_nodes.last_mut() {
            *index += 1;
            let (node, index) = (*node, *index);
            self.reach_child(node, index);
            if index == node.len() {
                self.open_nodes.pop();
            }
        }
    }

    #[inline]
    fn pass_subtree(&mut self) {
        self.rank += self.subtree_len;
        (self.subtree, self.subtree_len) = (None, 0);
    }

    /// Passes all the entries before `rank`, and opens only the subtrees that reach beyond it.
    fn pass_to(&mut self, rank: usize) {
        while self.rank < rank {
            match self.subtree {
                Some(_) if self.rank + self.subtree_len <= rank => self.pass_subtree(),
                Some(node) => self.open(node),
                None => self.pass_entry(),
            }
        }
    }

    /// Passes this walk's next subtree, all of whose entries `earlier` has, and those entries in
    /// `earlier`, unless that has others among them. Says whether it did.
    fn pass_unwritten(&mut self, earlier: &mut Self) -> bool
    where
        K: Ord,
    {
        let end = earlier.rank + self.subtree_len;
        let has_no_others = match self.entry() {
            Some((next, _)) => {
                (earlier.tree.select(end)).is_some_and(|theirs| theirs.key().cmp(next).is_eq())
            }
            None => end == earlier.tree.len(),
        };
        if has_no_others {
            self.pass_subtree();
            earlier.pass_to(end);
        }
        has_no_others
    }
}

/// Whether both are one stored value, and so of one entry. Copied nodes share these.
#[inline]
fn is_same_entry<V>(old: &V, new: &V) -> bool {
    size_of::<V>() != 0 && std::ptr::eq(old, new)
}

/// Floats are copied with their node, so a NaN has only its bits to show that it was not written.
#[inline]
fn is_unchanged<V: PartialEq>(old: &V, new: &V) -> bool {
    is_same_entry(old, new)
        || old == new
        || float_bits(old).is_some_and(|old| Some(old) == float_bits(new))
}

/// Which of two versions of one tree came first, and its revision.
#[derive(Clone, Copy)]
enum Earlier {
    Old(u64),
    New(u64),
    Unrelated,
}

struct Diff<'a, K, V, S> {
    earlier: Earlier,
    old: Walk<'a, K, V, S>,
    new: Walk<'a, K, V, S>,
}

impl<K: Ord, V, S> Diff<'_, K, V, S> {
    /// Passes the later version's next subtree in both walks, if no write lies in it. Says whether
    /// it did.
    #[inline]
    fn pass_unwritten(&mut self) -> bool {
        let (earlier, later, since) = match self.earlier {
            Earlier::Old(since) => (&mut self.old, &mut self.new, since),
            Earlier::New(since) => (&mut self.new, &mut self.old, since),
            Earlier::Unrelated => return false,
        };
        later
            .subtree
            .is_some_and(|subtree| subtree.outline().header().written <= since)
            && later.pass_unwritten(earlier)
    }

    /// Skips and opens subtrees until both walks are at an entry, or at their end.
    #[inline]
    fn reach_entries(&mut self) {
        loop {
            match (self.old.subtree, self.new.subtree) {
                (None, None) => return,
                (Some(old), Some(new)) if old.is_same(new) => {
                    self.old.pass_subtree();
                    self.new.pass_subtree();
                }
                (old, new) => {
                    old.inspect(|node| node.prefetch_whole(u8::MAX));
                    new.inspect(|node| node.prefetch_whole(u8::MAX));
                    match (old, new) {
                        _ if self.pass_unwritten() => {}
                        (Some(old), _) if self.old.subtree_len >= self.new.subtree_len => {
                            self.old.open(old)
                        }
                        (_, new) => new.into_iter().for_each(|new| self.new.open(new)),
                    }
                }
            }
        }
    }
}

impl<'a, K: Ord, V: PartialEq, S> Iterator for Diff<'a, K, V, S> {
    type Item = Change<'a, K, V>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            self.reach_entries();
            let (old, new) = (self.old.entry(), self.new.entry());
            let order = match (old, new) {
                (None, None) => return None,
                (Some(_), None) => Ordering::Less,
                (None, Some(_)) => Ordering::Greater,
                (Some(old), Some(new)) if is_same_entry(old.1, new.1) => Ordering::Equal,
                (Some(old), Some(new)) => old.0.cmp(new.0),
            };
            if order.is_le() {
                self.old.pass_entry();
            }
            if order.is_ge() {
                self.new.pass_entry();
            }
            match order {
                Ordering::Less => return old.map(|(key, value)| Change::Removed(key, value)),
                Ordering::Greater => return new.map(|(key, value)| Change::Added(key, value)),
                Ordering::Equal => {
                    let ((_, old), (key, new)) = old.zip(new)?;
                    if !is_unchanged(old, new) {
                        return Some(Change::Updated(key, old, new));
                    }
                }
            }
        }
    }
}

impl<K: Ord, V: PartialEq, S> Tree<K, V, S> {
    /// What changed from `old` to this tree, in key order. Each comes with its clock.
    pub(crate) fn diff<'a>(
        &'a self,
        clock: WriteClock,
        (old, old_clock): (&'a Self, WriteClock),
    ) -> impl Iterator<Item = Change<'a, K, V>> {
        let earlier = match (
            old_clock.lineage == clock.lineage,
            old_clock.now <= clock.now,
        ) {
            (false, _) => Earlier::Unrelated,
            (true, true) => Earlier::Old(old_clock.now),
            (true, false) => Earlier::New(clock.now),
        };
        Diff {
            earlier,
            old: Walk::new(old),
            new: Walk::new(self),
        }
    }
}
