//! The ordered index, as the writer keeps it: which ways of each [leaf](super::fences) are in use,
//! and the splitting and merging of leaves.
//!
//! The user's `Ord` and `Clone` run before anything is changed, so a panic in them leaves it whole.

use std::ops::Range;

use super::entry::CacheEntry;
use super::fences::{Entries, FencedLeaf, Fences, LEAF_WIDTH, Leaf, LeafId};
use super::policy::{EntryId, SlabSlot, push_frugally};
use super::table::TableWriter;
use crate::hash::Generator;
use crate::hint::prefetch;
use crate::unwind::catch;

pub(super) type EntryTable<K, V> = TableWriter<CacheEntry<K, V>, Fences<K>>;

/// The most entries: few enough for a [`Place`] to number their leaves.
pub(super) const MAX_LEN: usize = 1 << 30;
/// A leaf with no more entries than this is merged with a neighbour, if they leave as much room.
const THIN: u32 = LEAF_WIDTH as u32 / 4;
const FULL: u64 = u64::MAX >> (64 - LEAF_WIDTH);

/// A leaf, and a way in it.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Place(u32);

impl Place {
    const MOST_LEAVES: usize = u32::MAX as usize / LEAF_WIDTH;

    fn new(leaf: LeafId, way: usize) -> Self {
        Self(leaf * LEAF_WIDTH as u32 + way as u32)
    }

    fn leaf(self) -> usize {
        self.0 as usize / LEAF_WIDTH
    }

    fn bit(self) -> u64 {
        1 << (self.0 as usize % LEAF_WIDTH)
    }
}

pub(super) struct OrderedIndex<K> {
    /// For each leaf id, a bit for each way in use.
    used: Vec<u64>,
    /// For each leaf id, the leaf with its fence, unless it is the first or the id is free. Empty
    /// until the first split.
    fenced: Vec<Option<FencedLeaf<K>>>,
    free_ids: Vec<LeafId>,
    /// Leaves that may be worth merging.
    thinned: Vec<LeafId>,
    /// For each slot of the policy's slab, where its entry is listed.
    places: Vec<Place>,
    generator: Generator,
}

impl<K> OrderedIndex<K> {
    pub(super) fn new(generator: Generator) -> Self {
        Self {
            used: vec![0],
            fenced: Vec::new(),
            free_ids: Vec::new(),
            thinned: Vec::new(),
            places: Vec::new(),
            generator,
        }
    }

    /// Forgets every entry. The published fences still own the keys that this lets go of.
    pub(super) fn clear(&mut self) {
        *self = Self::new(self.generator.clone());
    }

    #[inline]
    pub(super) fn memory_bytes(&self) -> usize {
        /// Its share of the tree, and of the lists here.
        const BYTES_PER_FENCE: usize = 64;
        let leaves = self.used.len() - self.free_ids.len();
        leaves * (size_of::<Leaf>() + 2 * size_of::<K>() + BYTES_PER_FENCE)
            + self.places.capacity() * size_of::<Place>()
    }

    /// Lists a hash in a leaf that has room.
    #[inline]
    fn list(&mut self, leaf: &Leaf, hash: u64) -> Place {
        let used = &mut self.used[leaf.id as usize];
        let way = used.trailing_ones() as usize;
        leaf.set(way, hash);
        *used |= 1 << way;
        Place::new(leaf.id, way)
    }

    /// Says which entry has a place that was [reserved](Self::reserve).
    #[inline]
    pub(super) fn assign(&mut self, slot: SlabSlot, place: Place) {
        match self.places.get_mut(slot as usize) {
            Some(old) => *old = place,
            None => push_frugally(&mut self.places, place),
        }
    }

    #[inline]
    pub(super) fn place(&self, slot: SlabSlot) -> Place {
        self.places[slot as usize]
    }

    #[inline]
    pub(super) fn prefetch_place(&self, slot: SlabSlot) {
        prefetch(self.places.as_ptr().wrapping_add(slot as usize));
    }

    #[inline]
    pub(super) fn release(&mut self, place: Place) {
        let used = &mut self.used[place.leaf()];
        *used &= !place.bit();
        // Only at each halving, or a leaf between two full ones would be looked at for every removal.
        let left = used.count_ones();
        if left <= THIN && left & left.wrapping_sub(1) == 0 {
            self.thinned.push(place.leaf() as LeafId);
        }
    }

    /// Follows a change of slots: `old` has each entry's old id, at its new slot.
    pub(super) fn renumber(&mut self, old: &[EntryId]) {
        self.places = old.iter().map(|id| self.place(id.slot)).collect();
    }

    /// The entries of a leaf. Their ids have only the upper half of the hash.
    fn members<'a, V>(&self, leaf: &Leaf, entries: &'a Entries<K, V>) -> Vec<(EntryId, &'a K)> {
        let ways = (0..LEAF_WIDTH).filter(|way| self.used[leaf.id as usize] >> way & 1 == 1);
        let member = |way| {
            let (hash, place) = (leaf.get(way), Place::new(leaf.id, way));
            let entry = entries.find(hash, |entry| self.place(entry.slot()) == place)?;
            Some((
                EntryId {
                    hash,
                    slot: entry.slot(),
                },
                &entry.key,
            ))
        };
        ways.filter_map(member).collect()
    }

    fn move_to(&mut self, leaf: &Leaf, id: EntryId) {
        let old = self.place(id.slot);
        self.used[old.leaf()] &= !old.bit();
        self.places[id.slot as usize] = self.list(leaf, id.hash);
    }
}

impl<K: Ord + Clone> OrderedIndex<K> {
    /// Lists a key that is about to join the table. The caller must [`assign`](Self::assign) or
    /// [`release`](Self::release) the place. `meanwhile` runs while its leaf is fetched from memory.
    /// There is no place if the leaf is full of keys that their `Ord` does not tell apart.
    #[inline]
    pub(super) fn reserve<V, R>(
        &mut self,
        (key, hash): (&K, u64),
        table: &mut EntryTable<K, V>,
        meanwhile: impl FnOnce(&Entries<K, V>, &Self) -> R,
    ) -> Option<(Place, R)> {
        let mut leaf = table.root().order().leaf_of(key);
        prefetch(&raw const leaf.id);
        let result = meanwhile(table.root(), self);
        while self.used[leaf.id as usize] == FULL {
            let fences = self.split(leaf, table.root())?;
            table.set_order(fences);
            leaf = table.root().order().leaf_of(key);
        }
        Some((self.list(leaf, hash), result))
    }

    /// Moves the upper half of a full leaf to a new one.
    #[cold]
    fn split<V>(&mut self, leaf: &Leaf, entries: &Entries<K, V>) -> Option<Fences<K>> {
        let id = self
            .free_ids
            .last()
            .map_or(self.used.len(), |&id| id as usize);
        if id >= Place::MOST_LEAVES {
            return None;
        }
        let mut members = self.members(leaf, entries);
        let middle = members.len() / 2;
        members.select_nth_unstable_by_key(middle, |&(_, key)| key);

        let (fences, upper) =
            entries
                .order()
                .with_fence(members[middle].1, id as LeafId, &mut self.generator)?;

        if self.free_ids.pop().is_none() {
            self.used.push(0);
            self.fenced.resize_with(self.used.len(), || None);
        }
        (members[middle..].iter()).for_each(|&(member, _)| self.move_to(upper.leaf(), member));
        self.fenced[id] = Some(upper);
        Some(fences)
    }

    /// Merges the leaves that removals have left thin.
    #[inline]
    pub(super) fn tidy<V>(&mut self, table: &mut EntryTable<K, V>) {
        if !self.thinned.is_empty() {
            self.merge_thinned(table);
        }
    }

    #[cold]
    fn merge_thinned<V>(&mut self, table: &mut EntryTable<K, V>) {
        let published = table.root().order();
        let mut fences = published.clone();
        while let Some(id) = self.thinned.pop() {
            // Merging is optional, so a panic in `Ord` is not worth a caller's write.
            let Some(rank) = catch(|| self.rank_of(id, &fences)).flatten() else {
                continue;
            };
            let mut pairs = rank.saturating_sub(1)..=rank;
            if let Some(left) = pairs.find(|&left| self.merge(left, &fences, table.root())) {
                fences.remove(left);
            }
        }
        self.thinned.shrink_to(16);
        if fences.len() < published.len() {
            table.set_order(fences);
        }
    }

    /// How many leaves come before this one, if it is still there and thin.
    fn rank_of(&self, id: LeafId, fences: &Fences<K>) -> Option<usize> {
        if self.used[id as usize].count_ones() > THIN {
            return None;
        }
        match self.fenced.get(id as usize).and_then(Option::as_ref) {
            None => (id == 0).then_some(0),
            Some(fenced) => Some(fences.rank(fenced.fence()) + 1),
        }
    }

    /// Empties the leaf after `rank` into that one if it fits, and says whether it did. The caller
    /// then takes the fence between them out.
    fn merge<V>(&mut self, rank: usize, fences: &Fences<K>, entries: &Entries<K, V>) -> bool {
        let Some((left, right)) = fences.leaf_at(rank).zip(fences.leaf_at(rank + 1)) else {
            return false;
        };
        let [kept, moved] = [left, right].map(|leaf| self.used[leaf.id as usize].count_ones());
        if moved > 0 && kept + moved > LEAF_WIDTH as u32 - THIN {
            return false;
        }
        for (member, _) in self.members(right, entries) {
            self.move_to(left, member);
        }
        self.fenced[right.id as usize] = None;
        self.free_ids.push(right.id);
        self.thinned.push(left.id);
        true
    }

    /// The entries of a run of keys. `fences` are the ranks of the fences in the run, and `matches`
    /// is asked only about the leaves at its two ends.
    pub(super) fn run<V>(
        &self,
        fences: Range<usize>,
        matches: impl Fn(&K) -> bool,
        entries: &Entries<K, V>,
    ) -> Vec<EntryId> {
        let mut run = Vec::new();
        for rank in fences.start..=fences.end {
            let is_inside = fences.start < rank && rank < fences.end;
            let leaf = entries.order().leaf_at(rank);
            let members = leaf
                .into_iter()
                .flat_map(|leaf| self.members(leaf, entries));
            run.extend(
                members
                    .filter(|(_, key)| is_inside || matches(key))
                    .map(|(id, _)| id),
            );
        }
        run
    }
}
