//! Changes to a tree: insert, remove, move to another priority, split and join.
//!
//! Each builds a new subtree beside the old one, then hangs it in place. Ancestors that this
//! version shares with others are copied; those that it alone owns are edited.

use std::borrow::Borrow;
use std::ops::Range;
use std::{iter, mem};

use smallvec::SmallVec;

use super::cap::MAX_WIDTH;
use super::cursor::Frame;
use super::kinds::{is_small, same};
use super::node::{Link, Run, count};
use super::{Cursor, Entry, Item, Node, Priority, Side, Stamp, Summary, Tree};

type Frames<'a, K, V, S> = [Frame<'a, K, V, S>];

/// What one edit does to the entries. It owns what it names.
pub(crate) struct EntryChange<K, V> {
    pub(crate) removed: Option<Item<K, V>>,
    pub(crate) added: Option<Item<K, V>>,
}

impl<K, V> EntryChange<K, V> {
    pub(crate) fn removal<S>(entry: Entry<'_, K, V, S>) -> Self {
        Self {
            removed: Some(entry.to_item()),
            added: None,
        }
    }
}

/// A new subtree and where it goes. It borrows nothing, so the tree can then be changed.
#[must_use]
pub(crate) struct TreeEdit<K, V, S> {
    path: SmallVec<[usize; 8]>,
    subtree: Link<K, V, S>,
    change: EntryChange<K, V>,
    /// If it makes some node overfull, a rank that lies below that node.
    overfull_at: Option<usize>,
}

impl<K, V, S> TreeEdit<K, V, S> {
    fn below(
        frames: &Frames<'_, K, V, S>,
        subtree: Link<K, V, S>,
        change: EntryChange<K, V>,
    ) -> Self {
        let mut path = SmallVec::new();
        frames.iter().for_each(|frame| path.push(frame.1));
        Self {
            path,
            subtree,
            change,
            overfull_at: None,
        }
    }
}

/// The subtree of two runs with one child between them.
fn bridge<K, V, S: Summary<K, V>>(
    priority: Priority,
    before: Run<'_, K, V, S>,
    child: Link<K, V, S>,
    after: Run<'_, K, V, S>,
) -> Link<K, V, S> {
    Node::assemble(priority, before, &mut [child], &mut iter::empty(), after)
}

/// Copies the nodes of `frames`, with `subtree` in place of what the last leads to.
fn copy_path<K, V, S: Summary<K, V>>(
    frames: &Frames<'_, K, V, S>,
    subtree: Link<K, V, S>,
) -> Link<K, V, S> {
    (frames.iter().rev()).fold(subtree, |child, &(node, index)| {
        node.with_child(index, child)
    })
}

/// Splits the subtree at the top of `frames` in two, at the gap that they lead to. With `halves`, those
/// take the place of the child that they lead to.
fn split<K, V, S: Summary<K, V>>(
    frames: &Frames<'_, K, V, S>,
    halves: Option<[Link<K, V, S>; 2]>,
) -> [Link<K, V, S>; 2] {
    let at_gap = halves.is_none();
    (frames.iter().rev()).fold(
        halves.unwrap_or_default(),
        |[left, right], &(node, index)| {
            if at_gap && index == 0 && left.is_none() {
                [None, Some(node.clone())]
            } else if at_gap && index == node.len() && right.is_none() {
                [Some(node.clone()), None]
            } else {
                let (priority, cut) = (node.priority(), Some((node, index)));
                [
                    bridge(priority, cut, left, None),
                    bridge(priority, None, right, cut),
                ]
            }
        },
    )
}

/// Joins two subtrees, where all of `left` precedes all of `right`, by zipping their facing spines.
/// Returns the width of the widest node that it made, too.
fn join<'a, K, V, S: Summary<K, V>>(
    mut left: Option<&'a Node<K, V, S>>,
    mut right: Option<&'a Node<K, V, S>>,
) -> (Link<K, V, S>, usize) {
    let mut spine = Vec::new();
    while let (Some(a), Some(b)) = (left, right) {
        let priority = a.priority().max(b.priority());
        let before = (a.priority() == priority).then_some((a, a.len()));
        let after = (b.priority() == priority).then_some((b, 0));
        left = before.map_or(left, |(node, last)| node.child(last));
        right = after.map_or(right, |(node, first)| node.child(first));
        spine.push((priority, before, after));
    }
    let rest = left.or(right).cloned();
    (spine.into_iter().rev()).fold((rest, 0), |(child, widest), (priority, before, after)| {
        let node = bridge(priority, before, child, after);
        let widest = node.as_ref().map_or(0, Node::len).max(widest);
        (node, widest)
    })
}

/// Each of these plans an edit for [`Tree::apply`] to make, on the tree that the cursor is in.
impl<K, V, S: Summary<K, V>> Cursor<'_, K, V, S> {
    /// Adds `item` in the gap that the cursor is in.
    pub(crate) fn insert(&self, item: Item<K, V>, priority: Priority) -> TreeEdit<K, V, S> {
        debug_assert!(self.entry().is_none());
        let (removed, added) = (None, Some(item.clone()));
        self.hang(
            self.frames(),
            None,
            item,
            priority,
            EntryChange { removed, added },
        )
    }

    /// Moves the entry that the cursor is on up to `priority`.
    pub(super) fn raise(&self, priority: Priority) -> TreeEdit<K, V, S> {
        let (&(node, index), above) = self.on_entry();
        let [left, right] = [index, index + 1].map(|index| node.child(index).cloned());
        let halves = [
            bridge(node.priority(), Some((node, index)), left, None),
            bridge(node.priority(), None, right, Some((node, index + 1))),
        ];
        let (item, removed, added) = (node.entry(index).to_item(), None, None);
        self.hang(
            above,
            Some(halves),
            item,
            priority,
            EntryChange { removed, added },
        )
    }

    /// Puts `item` at `priority` on the path `frames`, and [splits](split) what is below it.
    fn hang(
        &self,
        frames: &Frames<'_, K, V, S>,
        halves: Option<[Link<K, V, S>; 2]>,
        item: Item<K, V>,
        priority: Priority,
        change: EntryChange<K, V>,
    ) -> TreeEdit<K, V, S> {
        let higher = frames
            .iter()
            .take_while(|(node, _)| node.priority() > priority);
        let (above, rest) = frames.split_at(higher.count());
        let (peer, lower) = match rest {
            [peer, lower @ ..] if peer.0.priority() == priority => (Some(*peer), lower),
            _ => (None, rest),
        };
        let subtree = Node::assemble(
            priority,
            peer,
            &mut split(lower, halves),
            &mut iter::once(item),
            peer,
        );
        TreeEdit {
            overfull_at: peer
                .filter(|(node, _)| node.len() >= MAX_WIDTH)
                .map(|_| self.rank()),
            ..TreeEdit::below(above, subtree, change)
        }
    }

    /// Puts `item` in place of the entry that the cursor is on, at the same priority.
    pub(crate) fn replace(&self, item: Item<K, V>) -> TreeEdit<K, V, S> {
        let (&(node, index), above) = self.on_entry();
        let mut children = [index, index + 1].map(|index| node.child(index).cloned());
        let (before, after) = (Some((node, index)), Some((node, index + 1)));
        let (removed, added) = (Some(node.entry(index).to_item()), Some(item.clone()));
        TreeEdit::below(
            above,
            Node::assemble(
                node.priority(),
                before,
                &mut children,
                &mut iter::once(item),
                after,
            ),
            EntryChange { removed, added },
        )
    }

    /// Takes out the entry that the cursor is on.
    pub(crate) fn remove(&self) -> TreeEdit<K, V, S> {
        let (&(node, index), above) = self.on_entry();
        let (joined, widest) = join(node.child(index), node.child(index + 1));
        let subtree = bridge(
            node.priority(),
            Some((node, index)),
            joined,
            Some((node, index + 1)),
        );
        TreeEdit {
            overfull_at: (widest > MAX_WIDTH).then(|| self.rank()),
            ..TreeEdit::below(above, subtree, EntryChange::removal(node.entry(index)))
        }
    }

    /// The frame of the entry that the cursor is on, and those above it.
    fn on_entry(&self) -> (&Frame<'_, K, V, S>, &Frames<'_, K, V, S>) {
        let frames = self
            .frames()
            .split_last()
            .filter(|_| self.entry().is_some());
        frames.expect("the caller has checked that the cursor is on an entry")
    }
}

impl<K, V, S: Summary<K, V>> Tree<K, V, S> {
    /// Makes the whole of `edit`, or none of it if user code panics. Returns what it did.
    #[inline]
    pub(crate) fn apply(&mut self, edit: TreeEdit<K, V, S>) -> EntryChange<K, V> {
        let Some(rank) = edit.overfull_at else {
            return self.attach(edit);
        };
        self.atomically(|tree| {
            let change = tree.attach(edit);
            tree.cap_widths(rank);
            change
        })
    }

    /// Makes several edits, or none of them if user code panics.
    fn atomically<R>(&mut self, edits: impl FnOnce(&mut Self) -> R) -> R {
        let runs_user_code = !same::<S, ()>() || is_small::<K>();
        let mut draft = if runs_user_code {
            self.clone()
        } else {
            mem::take(self)
        };
        let result = edits(&mut draft);
        *self = draft;
        result
    }

    /// As [`apply`](Self::apply), but it may leave a node overfull.
    pub(super) fn attach(&mut self, edit: TreeEdit<K, V, S>) -> EntryChange<K, V> {
        // Finds how far down the path the nodes are this version's alone. A child's reference count
        // shows that only once its parent has repaid its loan, which `resize_child` does.
        let (mut link, mut owned) = (&mut self.root, 0);
        while let (Some(node), Some(&index)) = (link, edit.path.get(owned))
            && node.is_editable()
        {
            (link, owned) = (node.resize_child(index, 0, Stamp::default()), owned + 1);
        }
        let (mut frames, mut below) = (SmallVec::<[_; 8]>::new(), self.root());
        while let (Some(node), Some(&index)) = (below, edit.path.get(frames.len())) {
            frames.push((node, index));
            below = node.child(index);
        }
        let subtree = copy_path(&frames[owned..], edit.subtree);
        drop(frames);

        // From here on no user code runs but destructors, whose panics go no further.
        let EntryChange { removed, added } = &edit.change;
        let growth = isize::from(added.is_some()) - isize::from(removed.is_some());
        let stamp = subtree.as_ref().map(Node::stamp).unwrap_or_default();
        let mut link = &mut self.root;
        for &index in &edit.path[..owned] {
            let Some(node) = link else { unreachable!() };
            link = node.resize_child(index, growth, stamp);
        }
        *link = subtree;
        edit.change
    }

    /// Adds an entry at `priority`, and returns the one that had its key, if any.
    pub(crate) fn insert(&mut self, item: Item<K, V>, priority: Priority) -> Option<Item<K, V>>
    where
        K: Ord,
    {
        let cursor = self.seek_to_edit(item.key());
        let old = cursor.entry().map(Entry::to_item);
        if old.is_some() {
            let rank = cursor.rank();
            drop(cursor);
            self.reinsert(rank, item, priority);
        } else {
            let edit = cursor.insert(item, priority);
            drop(cursor);
            self.apply(edit);
        }
        old
    }

    pub(crate) fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<Item<K, V>>
    where
        K: Borrow<Q>,
    {
        let cursor = self.seek_to_edit(key);
        let edit = cursor.entry().map(|_| cursor.remove())?;
        drop(cursor);
        self.apply(edit).removed
    }

    pub(crate) fn remove_rank(&mut self, rank: usize) -> Option<Item<K, V>> {
        let cursor = self.seek_rank(rank);
        let edit = cursor.entry().map(|_| cursor.remove())?;
        drop(cursor);
        self.apply(edit).removed
    }

    /// Moves a key to the priority that `choose` gives for its entry. Says whether it is present.
    pub(crate) fn set_priority<Q: Ord + ?Sized>(
        &mut self,
        key: &Q,
        choose: impl FnOnce(Entry<'_, K, V, S>) -> Priority,
    ) -> bool
    where
        K: Borrow<Q>,
    {
        let cursor = self.seek_to_edit(key);
        let Some(entry) = cursor.entry() else {
            return false;
        };
        let priority = choose(entry);
        if priority > entry.priority() {
            let edit = cursor.raise(priority);
            drop(cursor);
            self.apply(edit);
        } else if priority < entry.priority() {
            let (rank, item) = (cursor.rank(), entry.to_item());
            drop(cursor);
            self.reinsert(rank, item, priority);
        }
        true
    }

    /// Replaces the entry at `rank`, and its priority.
    fn reinsert(&mut self, rank: usize, item: Item<K, V>, priority: Priority) {
        self.atomically(|tree| {
            let edit = tree.seek_rank(rank).remove();
            tree.attach(edit);
            let edit = tree
                .seek_rank(rank)
                .into_gap(Side::Before)
                .insert(item, priority);
            tree.attach(edit);
            // It may have joined nodes above its new place, and split others around it.
            tree.cap_widths(rank);
            tree.cap_widths(rank + 1);
        });
    }

    /// The entries before `rank`, and the rest.
    pub(crate) fn split_at(&self, rank: usize) -> (Self, Self) {
        let [left, right] = split(self.seek_rank(rank).into_gap(Side::Before).frames(), None);
        (Self { root: left }, Self { root: right })
    }

    /// These entries and then those of `later`, whose keys must all be greater.
    pub(crate) fn join(&self, later: &Self) -> Self {
        let (root, widest) = join(self.root(), later.root());
        let mut joined = Self { root };
        if widest > MAX_WIDTH {
            joined.cap_widths(self.len());
        }
        joined
    }

    /// Takes out the entries with these ranks, and returns them.
    pub(crate) fn remove_ranks(&mut self, ranks: Range<usize>) -> Self {
        if ranks.is_empty() {
            return Self::new();
        }
        let (rest, after) = self.split_at(ranks.end);
        let (before, removed) = rest.split_at(ranks.start);
        *self = before.join(&after);
        debug_assert_eq!(count(&removed.root), ranks.len());
        removed
    }
}
