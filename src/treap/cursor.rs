//! A position in the tree, with the path to it. Ordered queries, iterators and edits all start here.

use std::borrow::Borrow;

use smallvec::SmallVec;

use super::cap::MAX_WIDTH;
use super::node::EntrySlice;
use super::{Entry, Node, Side, Tree};

/// The indices on the way to an entry, packed. It holds no pointer, so it may outlive its tree, but
/// in a later version it may lead elsewhere. So may a path that was too long, or through nodes too
/// wide, to pack.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PackedPath(pub(crate) u128);

impl PackedPath {
    /// The leading one marks where the indices begin.
    pub(crate) const ROOT: Self = Self(1);
    const STEP_BITS: u32 = 10;
    const STEP_MASK: usize = (1 << Self::STEP_BITS) - 1;

    #[inline(always)]
    pub(super) fn then(self, index: usize) -> Self {
        Self(self.0 << Self::STEP_BITS | (index & Self::STEP_MASK) as u128)
    }

    fn steps(self) -> impl Iterator<Item = usize> {
        let steps = self.0.checked_ilog2().unwrap_or(0) / Self::STEP_BITS;
        (0..steps)
            .rev()
            .map(move |step| (self.0 >> (step * Self::STEP_BITS)) as usize & Self::STEP_MASK)
    }
}

/// A node on the path, and the child of it that the path goes through.
pub(super) type Frame<'a, K, V, S> = (&'a Node<K, V, S>, usize);

/// Either on an entry, or in the gap between two neighbours.
///
/// On an entry, the last frame names that entry. In a gap, it names an empty child.
pub(crate) struct Cursor<'a, K, V, S> {
    frames: SmallVec<[Frame<'a, K, V, S>; 8]>,
    on_entry: bool,
}

impl<K, V, S> Clone for Cursor<'_, K, V, S> {
    fn clone(&self) -> Self {
        Self {
            frames: self.frames.clone(),
            on_entry: self.on_entry,
        }
    }
}

impl<K, V, S> Tree<K, V, S> {
    /// Goes where `step` leads: to the entry at `Ok`, or down the child at `Err`.
    #[inline(always)]
    pub(super) fn descend<'a>(
        &'a self,
        mut step: impl FnMut(&'a Node<K, V, S>) -> Result<usize, usize>,
    ) -> Cursor<'a, K, V, S> {
        let mut cursor = Cursor::nowhere();
        let mut link = self.root();
        while let Some(node) = link {
            let place = step(node);
            let (Ok(index) | Err(index)) = place;
            cursor.frames.push((node, index));
            if place.is_ok() {
                cursor.on_entry = true;
                break;
            }
            link = node.child(index).inspect(|child| child.prefetch());
        }
        cursor
    }

    /// On `key`, or in the gap where it would be.
    #[inline]
    pub(crate) fn seek<Q: Ord + ?Sized>(&self, key: &Q) -> Cursor<'_, K, V, S>
    where
        K: Borrow<Q>,
    {
        self.descend(|node| node.search(key))
    }

    /// As [`seek`](Self::seek), for a scan that will go on `towards` one side. Even a short one is
    /// likely to reach the next leaf, so that is fetched along with the first.
    #[inline]
    pub(super) fn seek_to_scan<Q: Ord + ?Sized>(
        &self,
        key: &Q,
        towards: Side,
    ) -> Cursor<'_, K, V, S>
    where
        K: Borrow<Q>,
    {
        self.descend(|node| {
            let place = node.search(key);
            if let Err(index) = place
                && node.count() <= MAX_WIDTH * MAX_WIDTH
            {
                node.child(towards.step(index, 1))
                    .inspect(|next| next.prefetch());
            }
            place
        })
    }

    /// As [`seek`](Self::seek), for an edit that will copy the nodes on the way.
    #[inline(never)]
    pub(crate) fn seek_to_edit<Q: Ord + ?Sized>(&self, key: &Q) -> Cursor<'_, K, V, S>
    where
        K: Borrow<Q>,
    {
        /// Nodes with more entries below them are so few that they stay in the cache.
        const MOST_WHEN_COLD: usize = 4096;
        self.descend(|node| {
            if node.count() <= MOST_WHEN_COLD {
                node.prefetch_rest();
            }
            node.search(key)
        })
    }

    /// How many nodes lie on the way to `key`, its own included.
    pub(crate) fn depth<Q: Ord + ?Sized>(&self, key: &Q) -> Option<usize>
    where
        K: Borrow<Q>,
    {
        let cursor = self.seek(key);
        cursor.on_entry.then_some(cursor.frames.len())
    }

    /// The gap at one end of the tree.
    pub(crate) fn end(&self, side: Side) -> Cursor<'_, K, V, S> {
        self.descend(|node| Err(if side == Side::Before { 0 } else { node.len() }))
    }

    /// On the entry that has `rank` others before it, or in the last gap if there is none.
    pub(crate) fn seek_rank(&self, mut rank: usize) -> Cursor<'_, K, V, S> {
        self.descend(|node| {
            if !node.is_inner() {
                return if rank < node.len() {
                    Ok(rank)
                } else {
                    Err(node.len())
                };
            }
            for (index, &below) in node.counts()[..node.len()].iter().enumerate() {
                if rank <= below {
                    return if rank == below { Ok(index) } else { Err(index) };
                }
                rank -= below + 1;
            }
            Err(node.len())
        })
    }

    /// On the entry that `path` leads to, or as near as this version allows.
    pub(crate) fn follow(&self, path: PackedPath) -> Cursor<'_, K, V, S> {
        let mut steps = path.steps().peekable();
        self.descend(|node| {
            let index = steps.next().unwrap_or(0).min(node.len());
            if steps.peek().is_none() && index < node.len() {
                Ok(index)
            } else {
                Err(index)
            }
        })
    }
}

impl<'a, K, V, S> Cursor<'a, K, V, S> {
    /// The one gap of an empty tree.
    #[inline]
    pub(super) fn nowhere() -> Self {
        Self {
            frames: SmallVec::new(),
            on_entry: false,
        }
    }

    /// Climbs to the node at `depth` on the path, and onto its entry `index`.
    pub(super) fn onto_entry(mut self, depth: usize, index: usize) -> Self {
        self.frames.truncate(depth + 1);
        (self.frames[depth].1, self.on_entry) = (index, true);
        self
    }

    /// The nodes from the root down, each with the index taken in it.
    #[inline]
    pub(crate) fn frames(&self) -> &[Frame<'a, K, V, S>] {
        &self.frames
    }

    /// The entry that the cursor is on.
    #[inline]
    pub(crate) fn entry(&self) -> Option<Entry<'a, K, V, S>> {
        let &(node, index) = self.frames.last().filter(|_| self.on_entry)?;
        Some(node.entry(index))
    }

    /// Steps off an entry, into the gap on one side of it. A cursor in a gap stays there.
    #[inline]
    pub(crate) fn into_gap(mut self, side: Side) -> Self {
        if std::mem::take(&mut self.on_entry) {
            self.dive(side);
        }
        self
    }

    /// From the entry named by the last frame, goes down to the gap on one side of it.
    #[inline]
    fn dive(&mut self, side: Side) {
        let Some((node, index)) = self.frames.last_mut() else {
            return;
        };
        *index += usize::from(side == Side::After);
        let mut link = node.child(*index).inspect(|child| child.prefetch());
        while let Some(node) = link {
            let index = if side == Side::After { 0 } else { node.len() };
            self.frames.push((node, index));
            link = node.child(index).inspect(|child| child.prefetch());
        }
    }

    /// The frame and index of the nearest entry on one side of a gap, or of the entry under the cursor.
    #[inline]
    fn nearest_frame(&self, side: Side) -> Option<(usize, usize)> {
        let mut frames = self.frames.iter().enumerate().rev();
        match side {
            Side::Before if !self.on_entry => {
                frames.find_map(|(depth, (_, index))| Some((depth, index.checked_sub(1)?)))
            }
            _ => frames.find_map(|(depth, (node, index))| {
                (*index < node.len()).then_some((depth, *index))
            }),
        }
    }

    /// The entry under the cursor, or else the nearest on one side.
    #[inline]
    pub(crate) fn nearest(&self, side: Side) -> Option<Entry<'a, K, V, S>> {
        let (depth, index) = self.nearest_frame(side)?;
        Some(self.frames[depth].0.entry(index))
    }

    /// The entry under the cursor, or else those on both sides, each with the way to it.
    pub(crate) fn touched(&self) -> impl Iterator<Item = (Entry<'a, K, V, S>, PackedPath)> {
        let sides = [Side::After, Side::Before]
            .into_iter()
            .take(if self.on_entry { 1 } else { 2 });
        sides
            .filter_map(|side| self.nearest_frame(side))
            .map(|(depth, index)| {
                let above = self.frames[..depth]
                    .iter()
                    .fold(PackedPath::ROOT, |path, frame| path.then(frame.1));
                (self.frames[depth].0.entry(index), above.then(index))
            })
    }

    /// How many entries lie before the cursor.
    pub(crate) fn rank(&self) -> usize {
        let passed = |&(node, index): &Frame<'a, K, V, S>| {
            index + node.counts().iter().take(index).sum::<usize>()
        };
        let under_entry = match self.frames.last() {
            Some((node, index)) if self.on_entry => node.counts().get(*index).copied().unwrap_or(0),
            _ => 0,
        };
        self.frames.iter().map(passed).sum::<usize>() + under_entry
    }

    /// Moves from a gap towards `side`, past the nearest entry, and returns it. In a scan that
    /// `is_long`, later children are fetched while the next are being read.
    #[inline]
    pub(super) fn pass_entry(&mut self, side: Side, is_long: bool) -> Option<Entry<'a, K, V, S>> {
        let (depth, nearest) = self.nearest_frame(side)?;
        self.frames.truncate(depth + 1);
        let (node, index) = &mut self.frames[depth];
        let node = *node;
        *index = nearest;
        if is_long {
            (node.child(side.step(nearest, 3))).inspect(|child| child.prefetch());
        }
        self.dive(side);
        Some(node.entry(nearest))
    }

    /// Moves from a gap past the next entry and returns it, if both are in one leaf.
    #[inline]
    pub(super) fn pass_entry_in_leaf(&mut self) -> Option<Entry<'a, K, V, S>> {
        let (node, index) = self.frames.last_mut()?;
        let entry = (!node.is_inner() && *index < node.len()).then(|| node.entry(*index))?;
        *index += 1;
        Some(entry)
    }

    /// From the end of a leaf, folds the entries and whole leaves that follow it in its parent, as far
    /// as `remaining` allows. Most of a scan is this loop.
    #[inline]
    pub(super) fn fold_sibling_leaves<B>(
        &mut self,
        remaining: &mut usize,
        mut total: B,
        mut step: impl FnMut(B, (&'a K, &'a V)) -> B,
    ) -> B {
        let [.., (parent, index), (leaf, end)] = &mut self.frames[..] else {
            return total;
        };
        while *end == leaf.len()
            && !leaf.is_inner()
            && let Some(next) = parent
                .child(*index + 1)
                .filter(|next| !next.is_inner() && next.len() < *remaining)
        {
            parent.child(*index + 4).inspect(|later| later.prefetch());
            total = step(total, parent.entry(*index).key_value());
            total = next.entry_slice(0..next.len()).fold(total, &mut step);
            (*index, *leaf, *end, *remaining) =
                (*index + 1, next, next.len(), *remaining - next.len() - 1);
        }
        total
    }

    /// Moves from a gap to one end of the leaf that it is in, if any, and returns the entries passed.
    #[inline]
    pub(super) fn pass_leaf(&mut self, side: Side) -> EntrySlice<'a, K, V> {
        match self.frames.last_mut() {
            Some((node, index)) if !node.is_inner() => {
                let (node, end) = (*node, if side == Side::After { node.len() } else { 0 });
                let start = std::mem::replace(index, end);
                node.entry_slice(start.min(end)..start.max(end))
            }
            _ => EntrySlice::empty(),
        }
    }
}
