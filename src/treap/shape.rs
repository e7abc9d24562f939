//! The changes that alter a tree's shape: splits, joins, and the moves between tiers that they make up.
//!
//! Each takes subtrees apart and returns a new one, and finds its place by rank, so none compares keys.
//! A node that overflows becomes a node of one key, one tier up. The parent that it is then
//! [attached](Editor::attach) to takes that key in, if it is of that tier.

use std::cmp::Ordering;

use super::editor::{NodeMut, Subtree};
use super::{Editor, Node, Summary, WIDTH};

/// A key that only a split has raised comes down if it fits in this many places with the nodes on both
/// sides. The room that is left keeps the next insert from splitting the node again.
pub(super) const MERGED_WIDTH: usize = WIDTH - WIDTH.div_ceil(5);

/// Which row of a full node rises to make room. At either end of the whole tree it is the outermost, so
/// that keys which come in order fill their nodes.
#[derive(Clone, Copy)]
pub(super) enum Rising {
    First,
    Middle,
    Last,
}

/// Changes the row of a node that has this index.
type EditRow<'f, 'e, K, V, S> =
    &'f mut dyn FnMut(&mut Editor<'e, K, V, S>, &mut NodeMut<K, V, S>, usize);

impl<'e, K: Clone, V, S: Summary<K, V>> Editor<'e, K, V, S> {
    /// Moves the rows from `at` on, with the children around them, to a new node.
    fn cut(&mut self, node: &mut NodeMut<K, V, S>, at: usize) -> NodeMut<K, V, S> {
        let (len, mut right) = (node.len(), self.new_node(node.tier()));
        right.set_child(0, node.take_child(len));
        right.take_rows(0, node, at..len);
        right
    }

    /// Moves the last row of `node` to a new node one tier up. The place after it must be empty.
    fn raise_last(&mut self, node: &mut NodeMut<K, V, S>) -> NodeMut<K, V, S> {
        let (last, mut top) = (node.len() - 1, self.new_node(node.tier() + 1));
        let child = node.take_child(last);
        top.take_rows(0, node, last..last + 1);
        node.set_child(last, child);
        top
    }

    /// Hangs two nodes under `top`, which has one row.
    fn hang(
        &mut self,
        left: NodeMut<K, V, S>,
        mut top: NodeMut<K, V, S>,
        right: NodeMut<K, V, S>,
    ) -> Subtree<K, V, S> {
        top.set_child(0, self.close(left));
        top.set_child(1, self.close(right));
        self.close(top)
    }

    /// Lets go of a node that has given up its rows and children.
    pub(super) fn discard(&mut self, node: NodeMut<K, V, S>) {
        let rest = self.close(node);
        debug_assert!(rest.count() == 0);
    }

    /// Puts `child` in the empty place at `index`, and closes the node. A child of the node's own tier
    /// has one row, which joins the node.
    fn attach(
        &mut self,
        mut node: NodeMut<K, V, S>,
        index: usize,
        child: Subtree<K, V, S>,
        rising: Rising,
    ) -> Subtree<K, V, S> {
        if child.tier() < Some(node.tier()) {
            node.set_child(index, child);
            return self.close(node);
        }
        let take_in = |editor: &mut Self, node: &mut NodeMut<K, V, S>, index| {
            let mut row = editor.open(child);
            node.set_child(index, row.take_child(1));
            node.take_rows(index, &mut row, 0..1);
            editor.discard(row);
        };
        if node.len() < WIDTH {
            take_in(self, &mut node, index);
            return self.close(node);
        }
        let middle = match rising {
            Rising::First if index == 0 => 0,
            Rising::Last if index == WIDTH => WIDTH - 1,
            _ => WIDTH / 2,
        };
        let mut right = self.cut(&mut node, middle + 1);
        let top = self.raise_last(&mut node);
        let (half, index) = if index <= middle {
            (&mut node, index)
        } else {
            (&mut right, index - middle - 1)
        };
        take_in(self, half, index);
        self.hang(node, top, right)
    }

    /// The first `rank` entries, and the rest.
    pub(super) fn split(
        &mut self,
        subtree: Subtree<K, V, S>,
        rank: usize,
    ) -> [Subtree<K, V, S>; 2] {
        if rank == 0 {
            return [Subtree::EMPTY, subtree];
        } else if rank >= subtree.count() {
            return [subtree, Subtree::EMPTY];
        }
        let mut left = self.open(subtree);
        let (index, within) = left.get().locate_gap(rank);
        let [before, after] = self.split(left.take_child(index), within);
        let mut right = self.cut(&mut left, index);
        left.set_child(index, before);
        right.set_child(0, after);
        [self.close(left), self.close(right)]
    }

    /// All the entries of `left`, and then those of `right`. The result is at most one tier higher than
    /// the higher of them, and then its root has one row.
    pub(super) fn join(
        &mut self,
        left: Subtree<K, V, S>,
        right: Subtree<K, V, S>,
    ) -> Subtree<K, V, S> {
        let (Some(left_tier), Some(right_tier)) = (left.tier(), right.tier()) else {
            return if left.count() == 0 { right } else { left };
        };
        let (node, index, seam) = match left_tier.cmp(&right_tier) {
            Ordering::Greater => {
                let mut node = self.open(left);
                let (last, inner) = (node.len(), node.take_child(node.len()));
                (node, last, self.join(inner, right))
            }
            Ordering::Less => {
                let mut node = self.open(right);
                let inner = node.take_child(0);
                (node, 0, self.join(left, inner))
            }
            Ordering::Equal => {
                let (mut left, mut right) = (self.open(left), self.open(right));
                let len = left.len();
                let seam = self.join(left.take_child(len), right.take_child(0));
                if len + right.len() + usize::from(seam.tier() == Some(left_tier)) > WIDTH {
                    return self.keep_apart(left, seam, right);
                }
                right.take_rows(0, &mut left, 0..len);
                self.discard(left);
                (right, len, seam)
            }
        };
        self.attach(node, index, seam, Rising::Middle)
    }

    /// Joins two nodes of one tier that do not fit in one, by raising a key from where they meet.
    /// `seam` is what lay between their rows.
    fn keep_apart(
        &mut self,
        mut left: NodeMut<K, V, S>,
        seam: Subtree<K, V, S>,
        mut right: NodeMut<K, V, S>,
    ) -> Subtree<K, V, S> {
        let top = if seam.tier() == Some(left.tier()) {
            let mut row = self.open(seam);
            left.set_child(left.len(), row.take_child(0));
            right.set_child(0, row.take_child(1));
            let top = self.raise_last(&mut row);
            self.discard(row);
            top
        } else if left.len() >= right.len() {
            right.set_child(0, seam);
            self.raise_last(&mut left)
        } else {
            left.set_child(left.len(), seam);
            let mut top = self.new_node(right.tier() + 1);
            top.take_rows(0, &mut right, 0..1);
            top
        };
        self.hang(left, top, right)
    }

    /// Puts the one row of `row` after the first `rank` entries, in the tier of that node.
    pub(super) fn insert_at(
        &mut self,
        subtree: Subtree<K, V, S>,
        rank: usize,
        mut row: NodeMut<K, V, S>,
        rising: Rising,
    ) -> Subtree<K, V, S> {
        if subtree.tier() < Some(row.tier()) {
            let [before, after] = self.split(subtree, rank);
            row.set_child(0, before);
            row.set_child(1, after);
            return self.close(row);
        }
        let mut node = self.open(subtree);
        let (index, within) = node.get().locate_gap(rank);
        let child = self.insert_at(node.take_child(index), within, row, rising);
        self.attach(node, index, child, rising)
    }

    /// Moves the entry with this rank to `row`, an empty node, and joins the subtrees on either side of it.
    pub(super) fn extract(
        &mut self,
        subtree: Subtree<K, V, S>,
        rank: usize,
        row: &mut NodeMut<K, V, S>,
    ) -> Subtree<K, V, S> {
        let mut node = self.open(subtree);
        let (index, child) = match node.get().locate(rank) {
            (Ok(index), _) => {
                let (before, after) = (node.take_child(index), node.take_child(index + 1));
                row.take_rows(0, &mut node, index..index + 1);
                (index, self.join(before, after))
            }
            (Err(index), within) => (index, self.extract(node.take_child(index), within, row)),
        };
        if child.tier() == Some(node.tier()) {
            return self.attach(node, index, child, Rising::Middle);
        }
        node.set_child(index, child);
        self.lower_if_it_fits(&mut node, index);
        self.lower_if_it_fits(&mut node, index.wrapping_sub(1));
        self.close(node)
    }

    /// Brings down the row at `index`, if only a split raised it and it fits with its two children.
    fn lower_if_it_fits(&mut self, node: &mut NodeMut<K, V, S>, index: usize) {
        let Some(entry) = node
            .get()
            .get(index)
            .filter(|entry| entry.learned_tier() < node.tier())
        else {
            return;
        };
        let children = [index, index + 1]
            .map(|index| node.get().child(index))
            .into_iter()
            .flatten();
        let tier = children
            .clone()
            .map(Node::tier)
            .fold(entry.learned_tier(), u8::max);
        if children
            .filter(|child| child.tier() == tier)
            .map(Node::len)
            .sum::<usize>()
            >= MERGED_WIDTH
        {
            return;
        }
        let (before, after) = (node.take_child(index), node.take_child(index + 1));
        let mut row = self.new_node(tier);
        row.take_rows(0, node, index..index + 1);
        let row = self.close(row);
        let before = self.join(before, row);
        node.set_child(index, self.join(before, after));
    }

    /// Lets `edit` change the row with this rank.
    pub(super) fn edit_at(
        &mut self,
        subtree: Subtree<K, V, S>,
        rank: usize,
        edit: EditRow<'_, 'e, K, V, S>,
    ) -> Subtree<K, V, S> {
        let mut node = self.open(subtree);
        match node.get().locate(rank) {
            (Ok(index), _) => edit(self, &mut node, index),
            (Err(index), within) => {
                let child = self.edit_at(node.take_child(index), within, edit);
                node.set_child(index, child);
            }
        }
        self.close(node)
    }
}
