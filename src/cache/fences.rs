//! The ordered index, as readers see it.
//!
//! It only divides the keys into *leaves* of up to 64 neighbours. A small tree holds each leaf under
//! its *fence*, the least key that may be in it. A leaf is an unsorted list of hashes, which lead to
//! the entries through the hash table. So an insert is one search of the small tree and one store, a
//! removal changes nothing that readers see, and only the fences are clones of keys.
//!
//! A leaf may also list hashes of keys that have gone or moved. Readers check what they find.

use std::borrow::Borrow;
use std::ops::{Range, RangeBounds};
use std::sync::Arc;

use super::entry::CacheEntry;
use super::table::{Dispose, Root};
use crate::hash::Generator;
use crate::oracle::tier::{LogWeight, draw_level};
use crate::sync::{AtomicU32, MODEL, Ordering, tiny_or};
use crate::treap::{ByteKey, Item, Neighbour, Side, Tree};

pub(super) const LEAF_WIDTH: usize = if MODEL { 2 } else { tiny_or(8, 64) };

pub(super) type LeafId = u32;
pub(super) type Entries<K, V> = Root<CacheEntry<K, V>, Fences<K>>;

pub(super) struct Leaf {
    pub(super) id: LeafId,
    /// The upper half of each, which is all that the table goes by.
    hashes: [AtomicU32; LEAF_WIDTH],
}

impl Leaf {
    pub(super) fn new(id: LeafId) -> Self {
        Self {
            id,
            hashes: std::array::from_fn(|_| AtomicU32::new(0)),
        }
    }

    #[inline]
    pub(super) fn get(&self, way: usize) -> u64 {
        // Acquire pairs with the Release in `set`: a reader that finds a way reused after a split
        // also sees the new fences, and looks again. Model: `search_races_split`.
        u64::from(self.hashes[way].load(Ordering::Acquire)) << 32
    }

    #[inline]
    pub(super) fn set(&self, way: usize, hash: u64) {
        // Release pairs with the Acquire in `get`.
        self.hashes[way].store((hash >> 32) as u32, Ordering::Release);
    }
}

/// A share in a leaf and its fence.
pub(super) struct FencedLeaf<K>(Item<K, Leaf>);

impl<K> FencedLeaf<K> {
    pub(super) fn fence(&self) -> &K {
        self.0.key()
    }

    pub(super) fn leaf(&self) -> &Leaf {
        self.0.value()
    }
}

/// All the leaves, in order. A clone is O(1), and shares them.
pub(super) struct Fences<K> {
    /// The leaf before the first fence. Its id is 0.
    first: Arc<Leaf>,
    tree: Tree<K, Leaf>,
}

impl<K> Dispose for Fences<K> {}

impl<K> Clone for Fences<K> {
    fn clone(&self) -> Self {
        Self {
            first: Arc::clone(&self.first),
            tree: self.tree.clone(),
        }
    }
}

impl<K> Fences<K> {
    pub(super) fn new() -> Self {
        Self {
            first: Arc::new(Leaf::new(0)),
            tree: Tree::new(),
        }
    }

    /// The number of fences, which is one less than that of leaves.
    pub(super) fn len(&self) -> usize {
        self.tree.len()
    }

    /// How many fences lie before `key`.
    pub(super) fn rank(&self, key: &K) -> usize
    where
        K: Ord,
    {
        self.tree.seek(key).rank()
    }

    /// The ranks of the fences in `range`.
    pub(super) fn ranks<Q: Ord + ?Sized>(&self, range: &impl RangeBounds<Q>) -> Range<usize>
    where
        K: Borrow<Q>,
    {
        self.tree.ranks(range)
    }

    /// The ranks of the fences that begin with `prefix`.
    pub(super) fn prefix_ranks(&self, prefix: &[u8]) -> Range<usize>
    where
        K: ByteKey,
    {
        self.tree.prefix_ranks(prefix)
    }

    /// A copy with an empty leaf from `key` on, and that leaf. `None` if there is a fence at `key`
    /// already, or a faulty `Ord` does not lead back to the new one.
    pub(super) fn with_fence(
        &self,
        key: &K,
        id: LeafId,
        generator: &mut Generator,
    ) -> Option<(Self, FencedLeaf<K>)>
    where
        K: Ord + Clone,
    {
        let random_level = draw_level(generator);
        let item = Item::new(key.clone(), Leaf::new(id), 0, random_level);
        let mut fences = self.clone();
        let old = fences
            .tree
            .insert(item, LogWeight::ZERO.priority(random_level));
        let item = fences.tree.seek(key).entry()?.to_item();
        (old.is_none() && item.value().id == id).then_some((fences, FencedLeaf(item)))
    }

    /// Takes out the fence with this rank, and the leaf after it. It compares no keys.
    pub(super) fn remove(&mut self, rank: usize) {
        self.tree.remove_rank(rank);
    }

    #[inline]
    pub(super) fn leaf_of<Q: Ord + ?Sized>(&self, key: &Q) -> &Leaf
    where
        K: Borrow<Q>,
    {
        let fence = self.tree.neighbour(key, Neighbour::Floor);
        fence.map_or(&self.first, |fence| fence.value())
    }

    /// The leaf that has `rank` others before it.
    pub(super) fn leaf_at(&self, rank: usize) -> Option<&Leaf> {
        match rank.checked_sub(1) {
            None => Some(&self.first),
            Some(rank) => Some(self.tree.seek_rank(rank).entry()?.value()),
        }
    }
}

/// Finds an entry by a form of its key that cannot be hashed. It never waits.
pub(super) fn search<'a, K: Borrow<Q>, V, Q: Ord + ?Sized>(
    entries: &'a Entries<K, V>,
    key: &Q,
) -> Option<&'a CacheEntry<K, V>> {
    loop {
        let fences = entries.order();
        let leaf = fences.leaf_of(key);
        let is_it = |entry: &CacheEntry<K, V>| entry.key.borrow() == key;
        let found = (0..LEAF_WIDTH).find_map(|way| entries.find(leaf.get(way), is_it));
        if found.is_some() || std::ptr::eq(fences, entries.order()) {
            return found;
        }
    }
}

/// The keys from `start` to the next fence, in order, and that fence. It never waits.
pub(super) fn keys_from<'a, K: Ord, V>(
    entries: &'a Entries<K, V>,
    start: Option<&K>,
) -> (Vec<&'a K>, Option<&'a K>) {
    loop {
        let fences = entries.order();
        let (leaf, gap) = match start {
            Some(key) => (
                fences.leaf_of(key),
                fences.tree.seek(key).into_gap(Side::After),
            ),
            None => (&*fences.first, fences.tree.end(Side::Before)),
        };
        let end = gap.nearest(Side::After).map(|fence| fence.key());
        let mut keys = Vec::new();
        for way in 0..LEAF_WIDTH {
            entries.find(leaf.get(way), |CacheEntry { key, .. }| {
                let is_inside = Some(key) >= start && end.is_none_or(|end| key < end);
                keys.extend(is_inside.then_some(key));
                false
            });
        }
        if std::ptr::eq(fences, entries.order()) {
            keys.sort_unstable();
            keys.dedup();
            return (keys, end);
        }
    }
}
