//! A persistent trie of blocks, and lookups in it.
//!
//! A branch indexes its children by six bits of the address. It has a block of its own for the routes
//! that end within those bits, so no route is in more than one block, and a change of any length copies
//! one path. Versions share the rest.

use std::hint::select_unpredictable;

use super::index::{Key, ones};
use super::memory::{Block, BranchBox, Cell};

pub(super) const BRANCH_BITS: u8 = 6;

/// How many lookups overlap their cache misses: one for each bit of a mask.
pub(in crate::route) const BATCH: usize = u64::BITS as usize;

/// With two variants rather than three, one comparison tells a branch.
pub(super) enum Trie<V> {
    Leaf(Option<Block<V>>),
    Branch(BranchBox<V>),
}

/// The fields that lookups do not read come first.
#[repr(C)]
pub(super) struct Branch<V> {
    /// The total load and memory of this branch and all below it.
    pub(super) load: usize,
    pub(super) bytes: usize,
    pub(super) own: Block<V>,
    /// A bit for each child that a route in `own` holds.
    pub(super) covered: u64,
    pub(super) children: [Trie<V>; 1 << BRANCH_BITS],
}

impl<V> Trie<V> {
    pub(super) const EMPTY: Self = Self::Leaf(None);

    /// The leaf for `address`, its offset there, and whether a branch on the way has a route for it.
    #[inline(always)]
    fn descend<K: Key>(&self, address: K) -> (Option<&Block<V>>, K, bool) {
        let (mut node, mut offset, mut covered) = (self, address, 0);
        loop {
            let branch = match node {
                Self::Leaf(block) => return (block.as_ref(), offset, covered & 1 != 0),
                Self::Branch(branch) => branch,
            };
            let child = offset.top(BRANCH_BITS);
            covered |= branch.covered >> child;
            (node, offset) = (&branch.children[child], offset << BRANCH_BITS);
        }
    }

    /// The cell for `address` in its leaf.
    #[inline(never)]
    pub(super) fn in_leaf<K: Key>(&self, address: K) -> Cell<'_, V> {
        let (block, offset, _) = self.descend(address);
        block.map_or(Cell::NONE, |block| block.cell(block.position(offset)))
    }

    /// As [`in_leaf`](Self::in_leaf), and quicker if that is a bitmap under two branches, as in a large
    /// IPv4 table. The fewer instructions a lookup has, the more lookups overlap their cache misses.
    #[inline(always)]
    pub(super) fn in_shallow_leaf<K: Key>(&self, address: K) -> Cell<'_, V> {
        let below_root = address << BRANCH_BITS;
        if let Self::Branch(root) = self
            && let Self::Branch(branch) = &root.children[address.top(BRANCH_BITS)]
            && let Self::Leaf(Some(block)) = &branch.children[below_root.top(BRANCH_BITS)]
            && block.is_quick_bitmap()
        {
            return block.cell(block.position(below_root << BRANCH_BITS));
        }
        self.in_leaf(address)
    }

    /// The longest match for `address` among the routes that are too short for its leaf.
    #[inline(always)]
    pub(super) fn above_leaf<K: Key>(&self, address: K) -> Cell<'_, V> {
        let (mut node, mut offset) = (self, address);
        // The last branch with a route that holds the address, and the child that the address was in.
        let (mut holder, mut held) = (None, 0);
        while let Self::Branch(branch) = node {
            let child = offset.top(BRANCH_BITS);
            let is_covered = branch.covered >> child & 1 != 0;
            holder = select_unpredictable(is_covered, Some(&branch.own), holder);
            held = select_unpredictable(is_covered, child, held);
            (node, offset) = (&branch.children[child], offset << BRANCH_BITS);
        }
        holder.map_or(Cell::NONE, |own| own.cell_of_word(held))
    }

    /// Gives `found` the cell in its leaf of each `address` that has a bit in `wanted`. It returns a bit
    /// for each of those that a branch has a route for.
    ///
    /// It takes all the addresses through one step before the next, so that their cache misses overlap.
    #[inline(always)]
    pub(super) fn in_leaves<'a, K: Key>(
        &'a self,
        address: impl Fn(usize) -> K,
        wanted: u64,
        mut found: impl FnMut(usize, Cell<'a, V>),
    ) -> u64 {
        let (mut blocks, mut offsets) = ([None; BATCH], [K::default(); BATCH]);
        // Masks take the place of branches, which would often be mispredicted.
        let (mut in_block, mut covered) = (0, 0);
        for at in ones(wanted) {
            let is_covered;
            (blocks[at], offsets[at], is_covered) = self.descend(address(at));
            in_block |= u64::from(blocks[at].is_some()) << at;
            covered |= u64::from(is_covered) << at;
        }
        let leaves = || ones(in_block).filter_map(|at| Some((at, blocks[at]?)));
        for (at, block) in leaves() {
            block.prefetch_index(offsets[at]);
        }
        let mut positions = [0; BATCH];
        for (at, block) in leaves() {
            positions[at] = block.position(offsets[at]);
            block.prefetch_cell(positions[at]);
        }
        for at in ones(wanted & !in_block) {
            found(at, Cell::NONE);
        }
        for (at, block) in leaves() {
            found(at, block.cell(positions[at]));
        }
        covered
    }

    pub(super) fn memory_bytes(&self) -> usize {
        match self {
            Self::Leaf(block) => block.as_ref().map_or(0, Block::memory_bytes),
            Self::Branch(branch) => branch.bytes,
        }
    }
}
