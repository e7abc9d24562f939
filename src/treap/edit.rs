//! The writes that a tree offers. Each is made whole or, if user code panics, not at all.
//!
//! Most change one row of one node, which is done in place after all user code has run. The rest change
//! the tree's [shape](super::shape). Where that runs user code, a key's `Clone` or a summary, it is an
//! atomic step, which copies even the nodes that this write has made.

use std::ops::Range;

use super::editor::{NodeMut, Subtree};
use super::kinds::is_small;
use super::search::Path;
use super::shape::{MERGED_WIDTH, Rising};
use super::{Editor, Row, Summary, WIDTH};

impl<K: Clone, V, S: Summary<K, V>> Editor<'_, K, V, S> {
    const HAS_SUMMARY: bool = size_of::<S>() > 0;

    /// Makes the root what `change` makes of it.
    #[inline(always)]
    fn reshape(&mut self, change: impl FnOnce(&mut Self, Subtree<K, V, S>) -> Subtree<K, V, S>) {
        if Self::HAS_SUMMARY || is_small::<K>() {
            return self.reshape_atomically(change);
        }
        let root = self.take_root();
        let root = change(self, root);
        self.set_root(root);
    }

    /// As [`reshape`](Self::reshape), for a change that may run any user code.
    #[inline(always)]
    pub(super) fn reshape_atomically(
        &mut self,
        change: impl FnOnce(&mut Self, Subtree<K, V, S>) -> Subtree<K, V, S>,
    ) {
        let mut change = Some(change);
        self.atomically(&mut |editor| {
            if let Some(change) = change.take() {
                let root = editor.take_root();
                let root = change(editor, root);
                editor.set_root(root);
            }
        });
    }

    /// Adds an entry in the gap that `path` leads to.
    #[inline(always)]
    pub(crate) fn insert(&mut self, path: &Path, row: Row<K, V>) {
        match (path.end(), path.leaf_len()) {
            (Err(index), Some(len)) if len < WIDTH && !Self::HAS_SUMMARY => {
                self.edit_in_place(path, 1, |editor, leaf| editor.insert_row(leaf, index, row));
            }
            _ => self.insert_and_reshape(self.tree().rank_of(path), row),
        }
    }

    #[inline(never)]
    fn insert_and_reshape(&mut self, rank: usize, row: Row<K, V>) {
        self.reshape(|editor, root| {
            let rising = match rank {
                0 => Rising::First,
                _ if rank == root.count() => Rising::Last,
                _ => Rising::Middle,
            };
            let mut leaf = editor.new_node(0);
            editor.insert_row(&mut leaf, 0, row);
            editor.insert_at(root, rank, leaf, rising)
        });
    }

    /// Gives the entry that `path` leads to the value of `row`. It keeps its place and its learned tier.
    #[inline(always)]
    pub(crate) fn replace(&mut self, path: &Path, row: Row<K, V>) {
        let index = path.end().expect("the path leads to an entry");
        if !Self::HAS_SUMMARY {
            return self
                .edit_in_place(path, 0, |editor, node| editor.replace_row(node, index, row));
        }
        let (rank, mut row) = (self.tree().rank_of(path), Some(row));
        self.reshape(|editor, root| {
            editor.edit_at(root, rank, &mut |editor, node, index| {
                row.take()
                    .into_iter()
                    .for_each(|row| editor.replace_row(node, index, row));
            })
        });
    }

    /// Removes the entry that `path` leads to.
    #[inline(always)]
    pub(crate) fn remove(&mut self, path: &Path) {
        let index = path.end().expect("the path leads to an entry");
        match path.leaf_len() {
            Some(len) if len > 1 && !Self::HAS_SUMMARY && !self.may_merge(path, len - 1) => {
                self.edit_in_place(path, -1, |editor, leaf| editor.remove_row(leaf, index));
            }
            _ => self.remove_and_reshape(self.tree().rank_of(path)),
        }
    }

    /// Whether the leaf at the end of `path` could merge with a neighbour, if it had `len` rows.
    #[inline]
    fn may_merge(&self, path: &Path, len: usize) -> bool {
        if len >= MERGED_WIDTH {
            return false;
        }
        let (mut below, mut last_turn) = (self.tree().root(), None);
        for turn in path.turns() {
            last_turn = below.map(|node| (node, turn));
            below = below.and_then(|node| node.child(turn));
        }
        last_turn.is_some_and(|(parent, turn)| {
            let fits = |row: usize, neighbour: usize| {
                parent.get(row).is_some_and(|entry| {
                    entry.learned_tier() == 0 && len + parent.count_under(neighbour) < MERGED_WIDTH
                })
            };
            fits(turn, turn + 1) || fits(turn.wrapping_sub(1), turn.wrapping_sub(1))
        })
    }

    #[inline(never)]
    fn remove_and_reshape(&mut self, rank: usize) {
        self.reshape(|editor, root| editor.remove_at(root, rank));
    }

    pub(super) fn remove_at(&mut self, subtree: Subtree<K, V, S>, rank: usize) -> Subtree<K, V, S> {
        let mut row = self.new_node(0);
        let rest = self.extract(subtree, rank, &mut row);
        self.remove_row(&mut row, 0);
        self.discard(row);
        rest
    }

    /// Removes the entries with these ranks, which exist. O(log n): they are retired as one subtree.
    pub(crate) fn remove_ranks(&mut self, ranks: Range<usize>) {
        match ranks.len() {
            0 => {}
            1 => self.remove(&self.tree().place_at(ranks.start).path),
            len => self.reshape(|editor, root| {
                let share = len as f64 / root.count() as f64;
                let [before, rest] = editor.split(root, ranks.start);
                let [removed, after] = editor.split(rest, len);
                editor.remove_subtree(removed, share);
                editor.join(before, after)
            }),
        }
    }

    /// Sets the learned tier of the entry with this rank, which exists, and moves it there. It may end up
    /// higher, if the node that it joins overflows.
    pub(crate) fn set_learned_tier(&mut self, rank: usize, tier: u8) {
        let cursor = self.tree().seek_rank(rank);
        let Some((entry, sits_in)) = cursor.entry().zip(cursor.last.map(|last| last.node.tier()))
        else {
            return;
        };
        // A key that a split has put above what it had learned is needed there.
        let stays = sits_in == tier || sits_in > tier.max(entry.learned_tier());
        self.reshape(|editor, root| {
            let learn = &mut |_: &mut Self, node: &mut NodeMut<K, V, S>, index| {
                node.set_learned_tier(index, tier)
            };
            if stays {
                return editor.edit_at(root, rank, learn);
            }
            let mut row = editor.new_node(tier);
            let rest = editor.extract(root, rank, &mut row);
            learn(editor, &mut row, 0);
            editor.insert_at(rest, rank, row, Rising::Middle)
        });
    }
}
