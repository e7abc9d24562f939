//! The writes that a tree offers. Each is made whole or, if user code panics, not at all.
//!
//! Most change one row of one node, which is done in place after all user code has run. The rest change
//! the tree's [shape](super::shape).

use std::ops::Range;

use super::editor::RowEdit;
use super::node::Outline;
use super::search::Path;
use super::shape::{MERGED_WIDTH, along};
use super::{Editor, Node, Row, Summary, WIDTH};

impl<K: Clone, V, S: Summary<K, V>> Editor<'_, K, V, S> {
    /// Adds an entry in the gap that `path` leads to.
    #[inline(always)]
    pub(crate) fn insert(&mut self, path: &Path, row: Row<K, V>) {
        match (path.end(), path.leaf_len()) {
            (Err(index), Some(len)) if len < WIDTH && !Self::HAS_SUMMARY => {
                self.edit_in_place(path, index, RowEdit::Insert(row));
            }
            _ => self.insert_and_reshape(path, row),
        }
    }

    #[inline(never)]
    fn insert_and_reshape(&mut self, path: &Path, row: Row<K, V>) {
        self.reshape(false, |shaper, root, types| {
            let mut leaf = shaper.new_node(0);
            types.insert_row(shaper, &mut leaf, 0, row);
            shaper.insert(root, path, leaf)
        });
    }

    /// Gives the entry that `path` leads to the value of `row`. It keeps its place and its learned tier.
    #[inline(always)]
    pub(crate) fn replace(&mut self, path: &Path, row: Row<K, V>) {
        let index = path.end().expect("the path leads to an entry");
        if !Self::HAS_SUMMARY {
            return self.edit_in_place(path, index, RowEdit::Replace(row));
        }
        let mut row = Some(row);
        self.reshape(false, |shaper, root, types| {
            shaper.edit_at(root, &mut along(path), &mut |shaper, node, index| {
                let row = row.take().expect("one row is found");
                types.replace_row(shaper, node, index, row);
            })
        });
    }

    /// Removes the entry that `path` leads to.
    #[inline(always)]
    pub(crate) fn remove(&mut self, path: &Path) {
        let index = path.end().expect("the path leads to an entry");
        let keeps_shape = |len: usize| {
            len > 1
                && (len > MERGED_WIDTH
                    || !may_merge(self.tree().root().map(Node::outline), path, len - 1))
        };
        if !Self::HAS_SUMMARY && path.leaf_len().is_some_and(keeps_shape) {
            self.edit_in_place(path, index, RowEdit::Remove);
        } else {
            self.remove_and_reshape(path);
        }
    }

    #[inline(never)]
    fn remove_and_reshape(&mut self, path: &Path) {
        self.reshape(false, |shaper, root, _| {
            shaper.remove(root, &mut along(path))
        });
    }

    /// Removes the entries with these ranks, which exist. O(log n): they are retired as one subtree.
    pub(crate) fn remove_ranks(&mut self, ranks: Range<usize>) {
        match ranks.len() {
            0 => {}
            1 => self.remove(&self.tree().path_to(ranks.start)),
            _ => self.reshape(false, |shaper, root, _| shaper.remove_ranks(root, ranks)),
        }
    }

    /// Sets the learned tier of the entry with this rank, which exists, and moves it there. It may end up
    /// higher, if the node that it joins overflows.
    pub(crate) fn set_learned_tier(&mut self, rank: usize, tier: u8) {
        let cursor = self.tree().seek_rank(rank);
        let Some((entry, last)) = cursor.entry().zip(cursor.last) else {
            return;
        };
        // A key that a split has put above what it had learned is needed there.
        let sits_in = last.node.tier();
        let stays = sits_in == tier || sits_in > tier.max(entry.learned_tier());
        self.reshape(false, |shaper, root, _| {
            shaper.learn(root, rank, tier, stays)
        });
    }
}

/// Whether the leaf at the end of `path` could merge with a neighbour, if it had `len` rows.
#[inline]
fn may_merge(root: Option<Outline<'_>>, path: &Path, len: usize) -> bool {
    let (mut below, mut last_turn) = (root, None);
    for turn in path.turns() {
        last_turn = below.map(|node| (node, turn));
        below = below.and_then(|node| node.child(turn));
    }
    last_turn.is_some_and(|(parent, turn)| {
        let fits = |row: usize, neighbour: usize| {
            parent.learned_tier(row) == Some(0)
                && len + parent.count_under(neighbour) < MERGED_WIDTH
        };
        fits(turn, turn + 1) || fits(turn.wrapping_sub(1), turn.wrapping_sub(1))
    })
}
