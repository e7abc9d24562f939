//! The front for ordered reads: hot gaps, and hints that lead to them from the points asked for.
//!
//! A *gap* is two neighbouring entries. A *hint* is filed under the hash of a point that was asked
//! for, and names a gap. Two comparisons check it, so a wrong hint is harmless, and hints may be
//! overwritten at any time.
//!
//! Gaps are written once, in the order in which they are first sampled, which puts the hottest
//! together. Each has a stamp, which hides it from earlier versions and is raised to strike it out.
//! The writer finds the gaps that an entry is part of by its hash, so the safety of their pointers
//! rests on no user code. Only the search for the gap that a new key splits runs `Ord`.

use std::alloc::{self, Layout};
use std::borrow::Borrow;
use std::cmp::Ordering::{Equal, Greater, Less};
use std::hash::Hash;
use std::marker::PhantomData;
use std::ptr::NonNull;
use std::sync::Arc;

use super::gap_ends::{GapEnds, INDEX_BITS};
use super::slot::{Slot, entry_hash};
use crate::hash::{KeyHasher, slot_of};
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicU32, AtomicU64, MODEL};
use crate::treap::{EntryChange, Neighbour, Side, Stored, Tree};

/// The stamp of a gap that has been struck out.
const STRUCK: u64 = u64::MAX;
/// A hint is some bits of its point's hash, above one more than the index of its gap.
const INDEX_MASK: u32 = (1 << INDEX_BITS) - 1;

#[inline(always)]
fn check_of(point: u64) -> u32 {
    point as u32 & !INDEX_MASK
}

/// What versions share. Each cell is a stamp and two slots, and is filled before a hint names it.
struct GapTable {
    hints: Box<[AtomicU32]>,
    cells: NonNull<u8>,
    layout: Layout,
}

// SAFETY: it owns its cells and drops nothing in them, so any thread may free it. Only `GapFront`
// reads them as keys and values, and its `PhantomData` asks that those be `Send` and `Sync`.
unsafe impl Send for GapTable {}
// SAFETY: as above. Only a stamp changes once its cell is filled, and that is atomic.
unsafe impl Sync for GapTable {}

impl Drop for GapTable {
    fn drop(&mut self) {
        // SAFETY: `GapWriter::new` allocated it with this layout.
        unsafe { alloc::dealloc(self.cells.as_ptr(), self.layout) }
    }
}

/// One generation of the hot gaps. It must be read only through the version that it was published
/// in, whose tree keeps alive all that its live gaps point to.
pub(crate) struct GapFront<K, V> {
    table: Arc<GapTable>,
    generation: u64,
    lends: PhantomData<Arc<(K, V)>>,
}

impl<K, V> Clone for GapFront<K, V> {
    fn clone(&self) -> Self {
        Self {
            table: self.table.clone(),
            ..*self
        }
    }
}

impl<K, V> GapFront<K, V> {
    /// The bytes of a cell before its first slot.
    #[inline(always)]
    fn stamp_size() -> usize {
        size_of::<AtomicU64>().next_multiple_of(Slot::<K, V>::align())
    }

    #[inline(always)]
    fn cell_size() -> usize {
        Self::stamp_size() + 2 * Slot::<K, V>::size()
    }

    /// The stamp of a cell, and its lower and upper slots.
    #[inline(always)]
    fn cell(&self, index: usize) -> (*mut AtomicU64, [*mut u8; 2]) {
        let cell = (self.table.cells.as_ptr()).wrapping_add(index * Self::cell_size());
        let lower = cell.wrapping_add(Self::stamp_size());
        (
            cell.cast(),
            [lower, lower.wrapping_add(Slot::<K, V>::size())],
        )
    }

    #[inline(always)]
    fn hint(&self, point: u64) -> &AtomicU32 {
        &self.table.hints[slot_of(point, self.table.hints.len())]
    }

    /// The entries at the ends of the gap that `point`'s hint names, if that gap is live.
    #[inline(always)]
    fn guess(&self, point: u64) -> Option<[(&K, &V); 2]> {
        // Acquire pairs with the Release in `GapWriter::add`: the cell is seen filled.
        let index = (self.hint(point).load(Acquire) ^ check_of(point)).wrapping_sub(1);
        if index >= INDEX_MASK {
            return None;
        }
        let (stamp, slots) = self.cell(index as usize);
        // SAFETY: a hint names only a filled cell. The stamp shows that both entries were in this
        // version's tree, and have not been struck out for it. Relaxed: the swap that published this
        // version orders that. Model: `write_races_gap_hit`.
        unsafe {
            ((*stamp).load(Relaxed) <= self.generation).then(|| slots.map(|slot| Slot::read(slot)))
        }
    }

    /// The neighbour of `key`, whose hash is `point`, and the keys at both ends of its gap.
    #[inline(always)]
    pub(crate) fn find<Q: Ord + ?Sized>(
        &self,
        point: u64,
        key: &Q,
        which: Neighbour,
    ) -> Option<((&K, &V), [&K; 2])>
    where
        K: Borrow<Q>,
    {
        let [lower, upper] = self.guess(point)?;
        let found = match (which, lower.0.borrow().cmp(key), key.cmp(upper.0.borrow())) {
            (Neighbour::Floor, Less | Equal, Less)
            | (Neighbour::Ceiling, Equal, _)
            | (Neighbour::Predecessor, Less, Less | Equal) => lower,
            (Neighbour::Ceiling, Less, Less | Equal)
            | (Neighbour::Successor, Less | Equal, Less) => upper,
            (_, Greater | Equal | Less, _) => return None,
        };
        Some((found, [lower.0, upper.0]))
    }

    /// With the writer's index, which is as large as the hints.
    pub(crate) fn memory_bytes(&self) -> usize {
        self.table.layout.size() + 2 * size_of_val(&*self.table.hints)
    }
}

/// The next generation of a [`GapFront`].
pub(crate) struct GapWriter<K, V> {
    next: GapFront<K, V>,
    len: usize,
    capacity: usize,
    /// Names only filled cells.
    ends: GapEnds,
    hasher: KeyHasher,
}

/// Kept out of line, as the writer needs only one copy of the search.
#[inline(never)]
fn neighbour<'a, K: Ord, V, S>(
    tree: &'a Tree<K, V, S>,
    key: &K,
    which: Neighbour,
) -> Option<Stored<'a, K, V>> {
    tree.neighbour(key, which).map(|entry| entry.stored())
}

impl<K: Ord + Hash + Clone, V> GapWriter<K, V> {
    /// Room for the hot gaps of a map with `len` entries.
    pub(crate) fn new(len: usize, hasher: &KeyHasher) -> Self {
        let capacity = if MODEL {
            1
        } else {
            (len / 8).max(len.min(1 << 16) / 2).clamp(16, 1 << 18)
        };
        let layout = Layout::from_size_align(capacity * GapFront::<K, V>::cell_size(), 16);
        let layout = layout.expect("the capacity is bounded");
        // SAFETY: the layout is not empty.
        let cells = NonNull::new(unsafe { alloc::alloc(layout) });
        let table = GapTable {
            hints: (0..4 * capacity).map(|_| AtomicU32::new(0)).collect(),
            cells: cells.unwrap_or_else(|| alloc::handle_alloc_error(layout)),
            layout,
        };
        Self {
            next: GapFront {
                table: Arc::new(table),
                generation: 1,
                lends: PhantomData,
            },
            len: 0,
            capacity,
            ends: GapEnds::new(capacity),
            hasher: hasher.clone(),
        }
    }

    pub(crate) fn is_full(&self) -> bool {
        self.len == self.capacity
    }

    /// Whether it is far too large for a map with `len` entries.
    pub(crate) fn is_oversized(&self, len: usize) -> bool {
        self.capacity > 16 + 2 * len
    }

    pub(crate) fn publish(&mut self) -> GapFront<K, V> {
        let published = self.next.clone();
        self.next.generation += 1;
        published
    }

    /// Calls `visit` with the index and stamp of each live gap that `entry` may be an end of, and
    /// which end.
    #[inline(never)]
    fn for_each_gap(
        &self,
        entry: Stored<'_, K, V>,
        visit: &mut dyn FnMut(usize, &AtomicU64, Side),
    ) {
        let hash = entry_hash(entry, &self.hasher);
        self.ends.for_each(hash, &mut |index, end| {
            let (stamp, slots) = self.next.cell(index);
            // SAFETY: `ends` names only filled cells.
            let (stamp, is_it) = unsafe {
                let slot = slots[usize::from(end == Side::After)];
                (&*stamp, Slot::may_be_of(slot, entry))
            };
            if is_it && stamp.load(Relaxed) != STRUCK {
                visit(index, stamp, end);
            }
        });
    }

    /// Strikes out the gaps that `changes` have ended or split. `tree` has all of them.
    pub(crate) fn follow<S>(&mut self, tree: &Tree<K, V, S>, changes: &[EntryChange<K, V>]) {
        for change in changes {
            let entry = match (&change.removed, &change.added) {
                (Some(old), _) => Some(old.stored()),
                // Of several new keys in one gap, the least finds its lower end.
                (None, Some(new)) => neighbour(tree, new.key(), Neighbour::Predecessor),
                (None, None) => None,
            };
            let Some(entry) = entry else { continue };
            self.for_each_gap(entry, &mut |_, stamp, end| {
                if change.removed.is_some() || end == Side::Before {
                    // Relaxed: see `GapFront::guess`.
                    stamp.store(STRUCK, Relaxed);
                }
            });
        }
    }

    /// Has the hint for `point` name the gap that follows `key`, which is added if there is room.
    /// Says whether it was.
    pub(crate) fn add<S>(&mut self, tree: &Tree<K, V, S>, point: u64, key: &K) -> bool {
        let Some(lower) = neighbour(tree, key, Neighbour::Floor) else {
            return false;
        };
        let mut known = None;
        self.for_each_gap(lower, &mut |index, _, end| {
            known = known.or((end == Side::Before).then_some(index));
        });
        let upper = || neighbour(tree, key, Neighbour::Successor);
        let Some(index) = known.or_else(|| self.push([lower, upper()?])) else {
            return false;
        };
        // Release pairs with the Acquire in `GapFront::guess`.
        (self.next.hint(point)).store(check_of(point) | (index as u32 + 1), Release);
        known.is_none()
    }

    /// Fills the next cell, and returns its index, if there is room for it and its ends.
    fn push(&mut self, ends: [Stored<'_, K, V>; 2]) -> Option<usize> {
        if self.is_full() {
            return None;
        }
        // The user's `Clone` runs here, before anything has changed.
        let (index, filled) = (self.len, ends.map(Slot::of));
        let hashes = ends.map(|end| entry_hash(end, &self.hasher));
        // SAFETY: `ends` names only filled cells.
        let is_struck = |gap| unsafe { (*self.next.cell(gap).0).load(Relaxed) } == STRUCK;
        if !self.ends.insert(index, hashes, &is_struck) {
            return None;
        }
        let (stamp, slots) = self.next.cell(index);
        // SAFETY: the cell lies within the table, and no hint names it yet. Nobody has had a reference
        // to the keys in the buffers, so they can be moved.
        unsafe {
            stamp.write(AtomicU64::new(self.next.generation));
            for (slot, filled) in slots.into_iter().zip(&filled) {
                slot.copy_from_nonoverlapping(filled.as_ptr(), Slot::<K, V>::size());
            }
        }
        self.len += 1;
        Some(index)
    }
}
