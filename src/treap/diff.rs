//! What differs between two versions of a tree.
//!
//! Both are walked in key order, a whole subtree at a time, and a subtree that both have next is
//! skipped. Where they have different ones, the larger is opened, as the smaller may be part of it.
//! So the walks fall back into step whatever the shapes are.
//!
//! Learning copies many nodes and changes no entry. So where [stamps](super::stamp) show that the
//! earlier version has every entry of a subtree of the later one, and counts show that it has no
//! others among them, both walks pass those entries by rank.

use std::cmp::Ordering;

use super::kinds::{cast, is_plain};
use super::node::EntrySlice;
use super::{Node, Side, Stamp, Tree, WriteClock};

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

/// The clocks of the two trees that are compared.
pub(crate) struct Clocks {
    pub(crate) old: WriteClock,
    pub(crate) new: WriteClock,
}

/// What is left of one tree: `leaf`, then `subtree`, then `open_nodes`.
struct Walk<'a, K, V, S> {
    tree: &'a Tree<K, V, S>,
    /// How many entries have been passed.
    rank: usize,
    /// The rest of the leaf that is open.
    leaf: EntrySlice<'a, K, V>,
    /// A subtree that has not been opened. There is none while `leaf` has entries.
    subtree: Option<&'a Node<K, V, S>>,
    /// The entries in `subtree`, which its parent tells without a visit to it.
    subtree_len: usize,
    /// The open inner nodes that have entries left, the lowest last, and the next entry of each.
    open_nodes: Vec<(&'a Node<K, V, S>, usize)>,
}

impl<'a, K, V, S> Walk<'a, K, V, S> {
    fn new(tree: &'a Tree<K, V, S>) -> Self {
        Self {
            tree,
            rank: 0,
            leaf: EntrySlice::empty(),
            subtree: tree.root(),
            subtree_len: tree.len(),
            open_nodes: Vec::new(),
        }
    }

    #[inline]
    fn reach_child(&mut self, node: &'a Node<K, V, S>, index: usize) {
        self.subtree = node.child(index);
        self.subtree_len = node.counts().get(index).copied().unwrap_or(0);
    }

    #[inline]
    fn open(&mut self, node: &'a Node<K, V, S>) {
        self.reach_child(node, 0);
        if node.is_inner() {
            self.open_nodes.push((node, 0));
        } else {
            self.leaf = node.entry_slice(0..node.len());
        }
    }

    /// The children still to come in the lowest open inner node.
    fn children_ahead(&self) -> impl Iterator<Item = &'a Node<K, V, S>> + Clone {
        let lowest = self.open_nodes.last();
        let links = lowest.map_or(&[][..], |&(node, index)| &node.children()[index..]);
        links.iter().flatten()
    }

    /// Asks for the children ahead that `other` lacks, as they will have to be opened. To wait for
    /// each in turn would be most of the cost of a diff.
    fn prefetch_unshared(&self, other: &Self) {
        let theirs = other.children_ahead();
        self.children_ahead()
            .filter(|ours| !theirs.clone().any(|theirs| theirs.ptr_eq(ours)))
            .for_each(Node::prefetch);
    }

    /// Asks for the headers of the children ahead, which is all that is read of most of them.
    fn prefetch_stamps(&self) {
        self.children_ahead().for_each(Node::prefetch_header);
    }

    /// The next entry that is not in `subtree`.
    #[inline]
    fn entry(&self) -> Option<(&'a K, &'a V)> {
        self.leaf.clone().take(Side::After).or_else(|| {
            let (node, index) = self.open_nodes.last()?;
            Some(node.entry(*index).key_value())
        })
    }

    #[inline]
    fn pass_entry(&mut self) {
        self.rank += 1;
        if self.leaf.take(Side::After).is_none()
            && let Some((node, index)) = self.open_nodes.pop()
        {
            self.reach_child(node, index + 1);
            if index + 1 < node.len() {
                self.open_nodes.push((node, index + 1));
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
                None if self.leaf.len() > 0 => self.rank += self.leaf.skip(rank - self.rank),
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
            Some((next, _)) => (earlier.tree.seek_rank(end).entry())
                .is_some_and(|theirs| theirs.key().cmp(next).is_eq()),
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
    let bits = |value: &V| {
        let single = cast::<V, f32>(value).map(|float| float.to_bits().into());
        single.or(cast::<V, f64>(value).map(|float| float.to_bits()))
    };
    old == new || bits(old).is_some_and(|old| Some(old) == bits(new))
}

/// Which of two versions of one tree came first, and what its clock read.
#[derive(Clone, Copy)]
enum Earlier {
    Old(Stamp),
    New(Stamp),
    Unrelated,
}

struct Diff<'a, K, V, S> {
    earlier: Earlier,
    old: Walk<'a, K, V, S>,
    new: Walk<'a, K, V, S>,
}

impl<'a, K: Ord, V: PartialEq, S> Diff<'a, K, V, S> {
    fn new(old: &'a Tree<K, V, S>, new: &'a Tree<K, V, S>, clocks: Option<Clocks>) -> Self {
        let earlier = match clocks.and_then(|clocks| clocks.old.readings(clocks.new)) {
            None => Earlier::Unrelated,
            Some([old, new]) if new.is_after(old) => Earlier::Old(old),
            // Only removals leave the clock alone.
            Some([stamp, other]) if stamp == other && old.len() >= new.len() => Earlier::Old(stamp),
            Some([_, new]) => Earlier::New(new),
        };
        Self {
            earlier,
            old: Walk::new(old),
            new: Walk::new(new),
        }
    }

    /// Passes the later version's next subtree in both walks, if no write lies in it. Says whether
    /// it did.
    #[inline]
    fn pass_unwritten(&mut self) -> bool {
        let (earlier, later, since) = match self.earlier {
            Earlier::Old(since) => (&mut self.old, &mut self.new, since),
            Earlier::New(since) => (&mut self.new, &mut self.old, since),
            Earlier::Unrelated => return false,
        };
        (later.subtree).is_some_and(|subtree| !subtree.stamp().is_after(since))
            && later.pass_unwritten(earlier)
    }

    /// Skips and opens subtrees until both walks are at an entry, or at their end.
    #[inline]
    fn reach_entries(&mut self) {
        let depths = |diff: &Self| (diff.old.open_nodes.len(), diff.new.open_nodes.len());
        let before = depths(self);
        loop {
            match (self.old.subtree, self.new.subtree) {
                (None, None) => break,
                (Some(old), Some(new)) if old.ptr_eq(new) => {
                    self.old.pass_subtree();
                    self.new.pass_subtree();
                }
                _ if self.pass_unwritten() => {}
                (Some(old), Some(new)) if old.count() < new.count() => self.new.open(new),
                (Some(old), _) => self.old.open(old),
                (None, Some(new)) => self.new.open(new),
            }
        }
        let after = depths(self);
        match self.earlier {
            Earlier::Old(_) if after.1 > before.1 => self.new.prefetch_stamps(),
            Earlier::New(_) if after.0 > before.0 => self.old.prefetch_stamps(),
            Earlier::Unrelated if after != before => {
                self.old.prefetch_unshared(&self.new);
                self.new.prefetch_unshared(&self.old);
            }
            _ => {}
        }
    }

    /// Passes the copies of one entry that two open leaves both have next. Most entries of a
    /// reshaped tree take this loop.
    #[inline]
    fn skip_along_leaves(&mut self) {
        let (mut olds, mut news) = (self.old.leaf.clone(), self.new.leaf.clone());
        while let Some(old) = olds.clone().take(Side::After)
            && let Some(new) = news.clone().take(Side::After)
            && (is_same_entry(old.1, new.1)
                || is_plain::<V>() && old.1 == new.1 && old.0.cmp(new.0).is_eq())
        {
            olds.take(Side::After);
            news.take(Side::After);
        }
        let passed = self.old.leaf.len() - olds.len();
        self.old.rank += passed;
        self.new.rank += passed;
        (self.old.leaf, self.new.leaf) = (olds, news);
    }
}

impl<'a, K: Ord, V: PartialEq, S> Iterator for Diff<'a, K, V, S> {
    type Item = Change<'a, K, V>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            self.reach_entries();
            self.skip_along_leaves();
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
                    if !is_same_entry(old, new) && !is_unchanged(old, new) {
                        return Some(Change::Updated(key, old, new));
                    }
                }
            }
        }
    }
}

impl<K: Ord, V: PartialEq, S> Tree<K, V, S> {
    /// What changed from `old` to this tree, in key order.
    pub(crate) fn diff<'a>(&'a self, old: &'a Self) -> impl Iterator<Item = Change<'a, K, V>> {
        Diff::new(old, self, None)
    }

    /// As [`diff`](Self::diff), for trees whose entries are stamped.
    pub(crate) fn diff_by_stamps<'a>(
        &'a self,
        old: &'a Self,
        clocks: Clocks,
    ) -> impl Iterator<Item = Change<'a, K, V>> {
        Diff::new(old, self, Some(clocks))
    }
}
