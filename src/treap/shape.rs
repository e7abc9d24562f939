//! The changes that alter a tree's shape: splits, joins, and the moves between tiers that they make up.
//!
//! Each takes subtrees apart and returns a new one. It finds its place by rank or by a path, and so compares
//! no keys.
//! A node that overflows becomes a node of one key, one tier up. The parent that it is then
//! [attached](Shaper::attach) to takes that key in, if it is of that tier.

use std::cmp::Ordering;
use std::ops::Range;

use smallvec::SmallVec;

use super::editor::{NodeMut, Shaper, Subtree};
use super::node::Outline;
use super::{Found, Path, TIERS, WIDTH};

/// A key that only a split has raised comes down if it fits in this many places with the nodes on both
/// sides. The room that is left keeps the next insert from splitting the node again.
pub(super) const MERGED_WIDTH: usize = WIDTH - WIDTH.div_ceil(5);

/// Which row of a full node rises to make room. At either end of the whole tree it is the outermost, so
/// that keys which come in order fill their nodes.
#[derive(Clone, Copy)]
enum Rising {
    First,
    Middle,
    Last,
}

/// Changes the row of a node that has this index.
type EditRow<'f, 's> = &'f mut dyn FnMut(&mut Shaper<'s>, &mut NodeMut<'s>, usize);

/// Says of each node on the way down which of its rows is wanted, or else which child has it.
type Find<'f> = &'f mut dyn FnMut(Outline<'_>) -> Found;

/// Finds the entry that `path` leads to.
pub(super) fn along(path: &Path) -> impl FnMut(Outline<'_>) -> Found {
    let mut findings = path.findings();
    move |_| findings.next().expect("the path leads to an entry")
}

/// Finds the entry that has `rank` entries before it.
pub(super) fn by_rank(mut rank: usize) -> impl FnMut(Outline<'_>) -> Found {
    move |node| {
        let found;
        (found, rank) = node.locate(rank);
        found
    }
}

impl<'s> Shaper<'s> {
    /// Puts the one row of `leaf` in the gap that `path` leads to.
    pub(super) fn insert(
        &mut self,
        root: Subtree<'s>,
        path: &Path,
        leaf: NodeMut<'s>,
    ) -> Subtree<'s> {
        let (mut opened, mut below) = (SmallVec::<[_; TIERS]>::new(), root);
        let (mut is_first, mut is_last) = (true, true);
        for Ok(index) | Err(index) in path.findings() {
            if below.count() > 0 {
                let mut node = self.open(below);
                (is_first, is_last) = (is_first && index == 0, is_last && index == node.len());
                below = node.take_child(index);
                opened.push((node, index));
            }
        }
        let rising = match (is_first, is_last) {
            (true, _) => Rising::First,
            (_, true) => Rising::Last,
            _ => Rising::Middle,
        };
        let mut child = self.close(leaf);
        while let Some((node, index)) = opened.pop() {
            child = self.attach(node, index, child, rising);
        }
        child
    }

    /// Removes one entry.
    pub(super) fn remove(&mut self, root: Subtree<'s>, find: Find<'_>) -> Subtree<'s> {
        let mut row = self.new_node(0);
        let rest = self.extract(root, find, &mut row);
        self.remove_row(&mut row, 0);
        self.discard(row);
        rest
    }

    /// Removes the entries with these ranks, as one subtree.
    pub(super) fn remove_ranks(&mut self, root: Subtree<'s>, ranks: Range<usize>) -> Subtree<'s> {
        let share = ranks.len() as f64 / root.count() as f64;
        let [before, rest] = self.split(root, ranks.start);
        let [removed, after] = self.split(rest, ranks.len());
        self.remove_subtree(removed, share);
        self.join(before, after)
    }

    /// Sets the learned tier of the entry with this rank. Unless the entry `stays`, it moves to that tier.
    pub(super) fn learn(
        &mut self,
        root: Subtree<'s>,
        rank: usize,
        tier: u8,
        stays: bool,
    ) -> Subtree<'s> {
        if stays {
            return self.edit_at(root, &mut by_rank(rank), &mut |_, node, row| {
                node.set_learned_tier(row, tier)
            });
        }
        let mut row = self.new_node(tier);
        let rest = self.extract(root, &mut by_rank(rank), &mut row);
        row.set_learned_tier(0, tier);
        self.insert_at(rest, rank, row)
    }

    /// Moves the rows from `at` on, with the children around them, to a new node.
    fn cut(&mut self, node: &mut NodeMut<'s>, at: usize) -> NodeMut<'s> {
        let (len, mut right) = (node.len(), self.new_node(node.tier()));
        right.set_child(0, node.take_child(len));
        right.take_rows(0, node, at..len);
        right
    }

    /// Moves the last row of `node` to a new node one tier up. The place after it must be empty.
    fn raise_last(&mut self, node: &mut NodeMut<'s>) -> NodeMut<'s> {
        let (last, mut top) = (node.len() - 1, self.new_node(node.tier() + 1));
        let child = node.take_child(last);
        top.take_rows(0, node, last..last + 1);
        node.set_child(last, child);
        top
    }

    /// Hangs two nodes under `top`, which has one row.
    fn hang(&mut self, left: NodeMut<'s>, mut top: NodeMut<'s>, right: NodeMut<'s>) -> Subtree<'s> {
        top.set_child(0, self.close(left));
        top.set_child(1, self.close(right));
        self.close(top)
    }

    /// Lets go of a node that has given up its rows and children.
    pub(super) fn discard(&mut self, node: NodeMut<'s>) {
        let rest = self.close(node);
        debug_assert!(rest.count() == 0);
    }

    /// Puts `child` in the empty place at `index`, and closes the node. A child of the node's own tier
    /// has one row, which joins the node.
    fn attach(
        &mut self,
        mut node: NodeMut<'s>,
        index: usize,
        child: Subtree<'s>,
        rising: Rising,
    ) -> Subtree<'s> {
        if child.tier() < Some(node.tier()) {
            node.set_child(index, child);
            return self.close(node);
        }
        let take_in = |shaper: &mut Self, node: &mut NodeMut<'s>, index| {
            let mut row = shaper.open(child);
            node.set_child(index, row.take_child(1));
            node.take_rows(index, &mut row, 0..1);
            shaper.discard(row);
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
    fn split(&mut self, subtree: Subtree<'s>, rank: usize) -> [Subtree<'s>; 2] {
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
    fn join(&mut self, left: Subtree<'s>, right: Subtree<'s>) -> Subtree<'s> {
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
        mut left: NodeMut<'s>,
        seam: Subtree<'s>,
        mut right: NodeMut<'s>,
    ) -> Subtree<'s> {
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
    fn insert_at(
        &mut self,
        subtree: Subtree<'s>,
        rank: usize,
        mut row: NodeMut<'s>,
    ) -> Subtree<'s> {
        if subtree.tier() < Some(row.tier()) {
            let [before, after] = self.split(subtree, rank);
            row.set_child(0, before);
            row.set_child(1, after);
            return self.close(row);
        }
        let mut node = self.open(subtree);
        let (index, within) = node.get().locate_gap(rank);
        let child = self.insert_at(node.take_child(index), within, row);
        self.attach(node, index, child, Rising::Middle)
    }

    /// Moves an entry to `row`, an empty node, and joins the subtrees on either side of it.
    fn extract(
        &mut self,
        subtree: Subtree<'s>,
        find: Find<'_>,
        row: &mut NodeMut<'s>,
    ) -> Subtree<'s> {
        let mut node = self.open(subtree);
        let (index, child) = match find(node.get()) {
            Ok(index) => {
                let (before, after) = (node.take_child(index), node.take_child(index + 1));
                row.take_rows(0, &mut node, index..index + 1);
                (index, self.join(before, after))
            }
            Err(index) => (index, self.extract(node.take_child(index), find, row)),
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
    fn lower_if_it_fits(&mut self, node: &mut NodeMut<'s>, index: usize) {
        let learned = node.get().learned_tier(index);
        let Some(learned) = learned.filter(|learned| *learned < node.tier()) else {
            return;
        };
        let children = (index..index + 2).filter_map(|index| node.get().child(index));
        let tier = children.clone().map(Outline::tier).fold(learned, u8::max);
        let joining = children.filter(|child| child.tier() == tier);
        if joining.map(Outline::len).sum::<usize>() >= MERGED_WIDTH {
            return;
        }
        let (before, after) = (node.take_child(index), node.take_child(index + 1));
        let mut row = self.new_node(tier);
        row.take_rows(0, node, index..index + 1);
        let row = self.close(row);
        let before = self.join(before, row);
        node.set_child(index, self.join(before, after));
    }

    /// Lets `edit` change one row.
    pub(super) fn edit_at(
        &mut self,
        subtree: Subtree<'s>,
        find: Find<'_>,
        edit: EditRow<'_, 's>,
    ) -> Subtree<'s> {
        let mut node = self.open(subtree);
        match find(node.get()) {
            Ok(index) => edit(self, &mut node, index),
            Err(index) => {
                let child = self.edit_at(node.take_child(index), find, edit);
                node.set_child(index, child);
            }
        }
        self.close(node)
    }
}
