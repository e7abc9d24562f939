//! Writes that go through a whole tree, in linear time.

use std::iter::Peekable;
use std::vec;

use super::editor::{NodeMut, Subtree};
use super::{Editor, Entry, Row, Summary, WIDTH};
use crate::reclaim::Ledger;

/// How many rows a loaded node gets. With room for one more, the first inserts do not each split a leaf.
const LOADED_WIDTH: usize = WIDTH - 1;

/// Puts the next entry of a load at the end of a node.
type Append<'f, 'e, K, V, S> = &'f mut dyn FnMut(&mut Editor<'e, K, V, S>, &mut NodeMut<K, V, S>);

/// Makes the row that gives an entry a new value.
pub(crate) type Rewrite<'f, K, V, S> =
    &'f mut dyn FnMut(Entry<'_, K, V, S>, V, &mut Ledger) -> Row<K, V>;

/// Sorts by key. Of several pairs with one key, the last stays.
pub(crate) fn sort_and_dedup<K: Ord, V>(pairs: &mut Vec<(K, V)>) {
    if pairs.is_sorted_by(|a, b| a.0.cmp(&b.0).is_lt()) {
        return;
    }
    pairs.sort_by(|a, b| a.0.cmp(&b.0));
    pairs.dedup_by(|later, kept| {
        let is_same = later.0.cmp(&kept.0).is_eq();
        if is_same {
            std::mem::swap(later, kept);
        }
        is_same
    });
}

impl<'e, K: Clone, V, S: Summary<K, V>> Editor<'e, K, V, S> {
    /// An even B-tree of the next `count` entries.
    fn build(&mut self, count: usize, append: Append<'_, 'e, K, V, S>) -> Subtree<K, V, S> {
        if count == 0 {
            return Subtree::EMPTY;
        }
        // A full child has one entry less than `reach`, which counts the row after it too.
        let tier = count.ilog(LOADED_WIDTH + 1);
        let reach = (LOADED_WIDTH + 1).pow(tier);
        let (children, mut node) = ((count + 1).div_ceil(reach), self.new_node(tier as u8));
        let (each, longer) = ((count + 1) / children - 1, (count + 1) % children);
        let child = |editor: &mut Self, index: usize, append: Append<'_, 'e, K, V, S>| {
            editor.build(each + usize::from(index < longer), append)
        };
        for index in 0..children - 1 {
            let before = child(self, index, append);
            append(self, &mut node);
            node.set_child(index, before);
        }
        node.set_child(children - 1, child(self, children - 1, append));
        node.fit_heads();
        self.close(node)
    }

    /// Fills an empty tree with pairs that are sorted, and have no key twice. `hash` is given each key.
    pub(crate) fn load(&mut self, pairs: Vec<(K, V)>, hash: impl Fn(&K) -> u64) {
        let (count, mut pairs) = (pairs.len(), pairs.into_iter());
        self.reshape_atomically(|editor, empty| {
            assert!(empty.count() == 0);
            editor.build(count, &mut |editor, node| {
                let (key, value) = pairs.next().expect("there are `count` pairs");
                let hash = hash(&key);
                let row = Row::new(key, value, hash, editor.tree_and_ledger().1);
                editor.insert_row(node, node.len(), row);
            })
        });
    }

    /// Gives entries new values, and removes others. Both lists are by rank, ascending. To remove
    /// many, it builds the tree anew, which forgets the learned tiers.
    pub(crate) fn update(
        &mut self,
        values: Vec<(usize, V)>,
        rewrite: Rewrite<'_, K, V, S>,
        removed: &[usize],
    ) {
        /// To remove one entry costs about as much as to move this many.
        const MOVES_PER_REMOVAL: usize = 8;
        let builds_anew = removed.len() > self.tree().len() / MOVES_PER_REMOVAL;
        self.reshape_atomically(|editor, root| {
            let root = editor.rewrite(root, 0, &mut values.into_iter().peekable(), rewrite);
            if builds_anew {
                editor.build_without(root, removed)
            } else {
                removed
                    .iter()
                    .rev()
                    .fold(root, |root, rank| editor.remove_at(root, *rank))
            }
        });
    }

    /// Removes the entries with these ranks, which ascend.
    pub(crate) fn remove_all(&mut self, ranks: &[usize]) {
        self.update(
            Vec::new(),
            &mut |_, _, _| unreachable!("there are no new values"),
            ranks,
        );
    }

    /// Gives new values to the entries of a subtree that follows `base` entries.
    fn rewrite(
        &mut self,
        subtree: Subtree<K, V, S>,
        mut base: usize,
        values: &mut Peekable<vec::IntoIter<(usize, V)>>,
        rewrite: Rewrite<'_, K, V, S>,
    ) -> Subtree<K, V, S> {
        if values
            .peek()
            .is_none_or(|(rank, _)| *rank >= base + subtree.count())
        {
            return subtree;
        }
        let mut node = self.open(subtree);
        for index in 0..=node.len() {
            let (below, child) = (node.get().count_under(index), node.take_child(index));
            if below > 0 {
                node.set_child(index, self.rewrite(child, base, values, rewrite));
            }
            base += below;
            if let Some((_, value)) =
                values.next_if(|(rank, _)| *rank == base && index < node.len())
            {
                let row = rewrite(node.get().entry(index), value, self.tree_and_ledger().1);
                self.replace_row(&mut node, index, row);
            }
            base += 1;
        }
        self.close(node)
    }

    /// Moves the entries that are not `removed` to a new tree.
    fn build_without(&mut self, old: Subtree<K, V, S>, removed: &[usize]) -> Subtree<K, V, S> {
        let kept = old.count() - removed.len();
        let mut source = Dismantler {
            open: Vec::new(),
            rank: 0,
            removed,
        };
        source.descend(self, old);
        let new = self.build(kept, &mut |editor, node| {
            source.move_next(editor, Some(node))
        });
        source.move_next(self, None);
        new
    }
}

/// Takes a tree apart, row by row.
struct Dismantler<'r, K, V, S> {
    /// The next row is the first of the last of these, and has no child before it.
    open: Vec<NodeMut<K, V, S>>,
    rank: usize,
    /// The ranks of the rows to drop, from `rank` on.
    removed: &'r [usize],
}

impl<K: Clone, V, S: Summary<K, V>> Dismantler<'_, K, V, S> {
    fn descend(&mut self, editor: &mut Editor<'_, K, V, S>, mut subtree: Subtree<K, V, S>) {
        while subtree.count() > 0 {
            let mut node = editor.open(subtree);
            subtree = node.take_child(0);
            self.open.push(node);
        }
    }

    /// Drops rows up to the next one that stays, and moves that to the end of `to`.
    fn move_next(
        &mut self,
        editor: &mut Editor<'_, K, V, S>,
        mut to: Option<&mut NodeMut<K, V, S>>,
    ) {
        while let Some(mut node) = self.open.pop() {
            let is_removed = self.removed.first() == Some(&self.rank);
            match to.as_mut().filter(|_| !is_removed) {
                Some(to) => {
                    to.take_rows(to.len(), &mut node, 0..1);
                    to.set_learned_tier(to.len() - 1, 0);
                }
                None => editor.remove_row(&mut node, 0),
            }
            (self.rank, self.removed) = (self.rank + 1, &self.removed[usize::from(is_removed)..]);
            let after = node.take_child(0);
            if node.len() > 0 {
                self.open.push(node);
            } else {
                editor.discard(node);
            }
            self.descend(editor, after);
            if !is_removed {
                return;
            }
        }
    }
}
