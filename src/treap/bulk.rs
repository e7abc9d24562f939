//! Writes that go through a whole tree, in linear time.

use super::editor::{NodeMut, Shaper, Subtree};
use super::shape::by_rank;
use super::{Editor, Entry, Row, Summary, WIDTH};
use crate::Op;
use crate::reclaim::Ledger;

/// How many rows a loaded node gets. With room for one more, the first inserts do not each split a leaf.
const LOADED_WIDTH: usize = WIDTH - 1;

/// Puts the next entry of a load at the end of a node.
type Append<'f, 's> = &'f mut dyn FnMut(&mut Shaper<'s>, &mut NodeMut<'s>);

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

impl<K: Clone, V, S: Summary<K, V>> Editor<'_, K, V, S> {
    /// Fills an empty tree with pairs that are sorted, and have no key twice. `hash` is given each key.
    pub(crate) fn load(&mut self, pairs: Vec<(K, V)>, hash: impl Fn(&K) -> u64) {
        let (count, mut pairs) = (pairs.len(), pairs.into_iter());
        self.reshape(true, |shaper, empty, types| {
            assert!(empty.count() == 0);
            shaper.build(count, &mut |shaper, node| {
                let (key, value) = pairs.next().expect("there are `count` pairs");
                let hash = hash(&key);
                let row = Row::new(key, value, hash, shaper.ledger());
                types.insert_row(shaper, node, node.len(), row);
            })
        });
    }

    /// Does with each entry what `decide` says, in one pass in key order. A row that it puts has an equal key.
    pub(crate) fn update_all(
        &mut self,
        mut decide: impl FnMut(Entry<'_, K, V, S>, &mut Ledger) -> Op<Row<K, V>>,
    ) {
        let (mut passed, mut removed) = (0, Vec::new());
        self.reshape(true, |shaper, root, types| {
            let root = types.rewrite(shaper, root, &mut |entry, ledger| {
                passed += 1;
                match decide(entry, ledger) {
                    Op::Put(row) => return Some(row),
                    Op::Remove => removed.push(passed - 1),
                    Op::Keep => {}
                }
                None
            });
            shaper.remove_all(root, &removed)
        });
    }

    /// Removes the entries with these ranks, which ascend.
    pub(crate) fn remove_all(&mut self, ranks: &[usize]) {
        self.reshape(false, |shaper, root, _| shaper.remove_all(root, ranks));
    }
}

impl<'s> Shaper<'s> {
    /// An even B-tree of the next `count` entries.
    fn build(&mut self, count: usize, append: Append<'_, 's>) -> Subtree<'s> {
        if count == 0 {
            return Subtree::EMPTY;
        }
        // A full child has one entry less than `reach`, which counts the row after it too.
        let tier = count.ilog(LOADED_WIDTH + 1);
        let reach = (LOADED_WIDTH + 1).pow(tier);
        let (children, mut node) = ((count + 1).div_ceil(reach), self.new_node(tier as u8));
        let (each, longer) = ((count + 1) / children - 1, (count + 1) % children);
        let size_of_child = |index: usize| each + usize::from(index < longer);
        for index in 0..children - 1 {
            let before = match tier {
                0 => Subtree::EMPTY,
                _ => self.build(size_of_child(index), append),
            };
            append(self, &mut node);
            node.set_child(index, before);
        }
        node.set_child(
            children - 1,
            self.build(size_of_child(children - 1), append),
        );
        node.fit_heads();
        self.close(node)
    }

    /// Removes the entries with these ranks, which ascend. To remove many, it moves the others to a new tree,
    /// which forgets the learned tiers.
    fn remove_all(&mut self, old: Subtree<'s>, removed: &[usize]) -> Subtree<'s> {
        /// To remove one entry costs about as much as to move this many.
        const MOVES_PER_REMOVAL: usize = 8;
        if removed.len() <= old.count() / MOVES_PER_REMOVAL {
            let remove = |root, &rank: &usize| self.remove(root, &mut by_rank(rank));
            return removed.iter().rev().fold(old, remove);
        }
        let kept = old.count() - removed.len();
        let mut source = Dismantler {
            open: Vec::new(),
            rank: 0,
            removed,
        };
        source.descend(self, old);
        let new = self.build(kept, &mut |shaper, node| {
            source.move_next(shaper, Some(node))
        });
        source.move_next(self, None);
        new
    }
}

/// Takes a tree apart, row by row.
struct Dismantler<'r, 's> {
    /// The next row is the first of the last of these, and has no child before it.
    open: Vec<NodeMut<'s>>,
    rank: usize,
    /// The ranks of the rows to drop, from `rank` on.
    removed: &'r [usize],
}

impl<'s> Dismantler<'_, 's> {
    fn descend(&mut self, shaper: &mut Shaper<'s>, mut subtree: Subtree<'s>) {
        while subtree.count() > 0 {
            let mut node = shaper.open(subtree);
            subtree = node.take_child(0);
            self.open.push(node);
        }
    }

    /// Drops rows up to the next one that stays, and moves that to the end of `to`.
    fn move_next(&mut self, shaper: &mut Shaper<'s>, mut to: Option<&mut NodeMut<'s>>) {
        while let Some(mut node) = self.open.pop() {
            let is_removed = self.removed.first() == Some(&self.rank);
            match to.as_mut().filter(|_| !is_removed) {
                Some(to) => {
                    to.take_rows(to.len(), &mut node, 0..1);
                    to.set_learned_tier(to.len() - 1, 0);
                }
                None => shaper.remove_row(&mut node, 0),
            }
            (self.rank, self.removed) = (self.rank + 1, &self.removed[usize::from(is_removed)..]);
            let after = node.take_child(0);
            if node.len() > 0 {
                self.open.push(node);
            } else {
                shaper.discard(node);
            }
            self.descend(shaper, after);
            if !is_removed {
                return;
            }
        }
    }
}
