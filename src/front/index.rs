//! A hash table of slots, in segments that grow, split, merge and are put in order one at a time.
//!
//! No step takes longer than a segment or two. Slots are plain bytes here, so this is compiled once
//! for all types.

use std::cmp::Reverse;
use std::mem::MaybeUninit;

use super::segment::Segment;
use super::slot::{SlotBuffer, SlotType};
use super::{Directory, RecompileRequest, Recompiled, SegmentInfo};
use crate::hash::KeyHasher;
use crate::sync::{MODEL, tiny_or};

/// The entries that a segment is built with at most; at which it splits; and below which two merge.
const SEGMENT_LEN: usize = if MODEL { 2 } else { tiny_or(32, 4096) };
const SPLIT_LEN: usize = SEGMENT_LEN * 3 / 2;
const MERGE_LEN: usize = SEGMENT_LEN / 2;
/// More entries than this with one hash come from a faulty `Hash`, and are left to the treap.
const MOST_ALIKE: usize = 4;

/// How much of its table an index holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Coverage {
    Everything,
    /// All but some entries whose hashes collide.
    AlmostEverything,
    Hottest,
}

/// One generation of an index.
#[derive(Clone)]
pub(super) struct Index {
    pub(super) directory: Directory<Segment>,
    pub(super) generation: u64,
    pub(super) len: usize,
    pub(super) coverage: Coverage,
    /// Whether reads have been skewed enough to order any segment. If not, a first way is seldom
    /// the one wanted, and to fetch it early is a waste.
    pub(super) is_ordered: bool,
}

impl Index {
    pub(super) fn memory_bytes(&self, slot_size: usize) -> usize {
        let depth = self.directory.depth();
        let share = |segment: &Segment| segment.memory_bytes(slot_size) >> (depth - segment.depth);
        self.directory.memory_bytes() + self.directory.iter().map(share).sum::<usize>()
    }

    pub(super) fn segment_of(&self, placement: u64) -> SegmentInfo {
        let segment = self.directory.get(placement);
        SegmentInfo {
            id: placement & !(u64::MAX >> segment.depth),
            cost: segment.capacity(),
            is_selective: self.coverage == Coverage::Hottest,
        }
    }
}

/// A slot and its placement.
type PlacedSlot = (u64, *const u8);

/// The next generation of an index. Every slot in it is filled, and of its `slots` type.
pub(super) struct IndexWriter {
    pub(super) next: Index,
    slots: SlotType,
    pub(super) hasher: KeyHasher,
    /// The entries that each segment is expected to reach, while the index is first being filled.
    reserved: usize,
}

impl IndexWriter {
    /// An empty index, laid out for `expected` entries.
    pub(super) fn new(
        slots: SlotType,
        hasher: KeyHasher,
        coverage: Coverage,
        expected: usize,
    ) -> Self {
        let depth = expected.div_ceil(SEGMENT_LEN).next_power_of_two().ilog2();
        Self {
            next: Index {
                directory: Directory::filled(depth, Segment::placeholder(slots.size, depth)),
                generation: 1,
                len: 0,
                coverage,
                is_ordered: false,
            },
            slots,
            hasher,
            reserved: expected >> depth,
        }
    }

    /// Ends this generation. The segments that it built are shared from now on.
    pub(super) fn publish(&mut self) -> Index {
        let published = self.next.clone();
        (self.next.generation, self.reserved) = (published.generation + 1, 0);
        published
    }

    /// Adds slots, whose cache misses overlap.
    ///
    /// # Safety
    ///
    /// They are filled, of this index's type, and not used again.
    pub(super) unsafe fn add(&mut self, slots: &[(u64, SlotBuffer)]) {
        if slots.len() > 1 {
            let segments = || (slots.iter()).map(|slot| (self.next.directory.get(slot.0), slot.0));
            segments().for_each(|(segment, placement)| segment.prefetch_tags(placement));
            segments().for_each(|(segment, placement)| {
                segment.prefetch_free_way(placement, self.slots.size);
            });
        }
        for &(placement, ref slot) in slots {
            if self.is_crowded(placement) {
                if self.next.coverage == Coverage::Everything {
                    self.next.coverage = Coverage::AlmostEverything;
                }
                continue;
            }
            // SAFETY: the slot that is claimed is filled at once. Nobody has had a reference to the
            // key in the buffer, so it can be moved.
            unsafe {
                let empty = loop {
                    let segment = self.next.directory.get(placement);
                    match segment.claim(placement, self.next.generation) {
                        Some(empty) => break empty,
                        None => self.refresh(placement),
                    }
                };
                copy_slot(slot.as_ptr(), empty, self.slots.size);
            }
            self.next.len += 1;
        }
    }

    #[inline]
    fn is_crowded(&self, placement: u64) -> bool {
        // SAFETY: the slot is filled, and begins with its hash.
        let is_alike = |slot: *const u8| unsafe { slot.cast::<u64>().read() } == placement;
        self.slots.stores_hash
            && self
                .next
                .directory
                .get(placement)
                .count(placement, is_alike)
                >= MOST_ALIKE
    }

    /// Strikes out the slots with this placement that `is_it` holds for, and says if there were any.
    pub(super) fn strike(&mut self, placement: u64, is_it: &dyn Fn(*const u8) -> bool) -> bool {
        let segment = self.next.directory.get(placement);
        let struck = segment.strike(placement, self.next.generation, is_it);
        self.next.len -= struck;
        struck > 0
    }

    /// Gives back the memory of the segment for `placement`, if much of it is unused.
    pub(super) fn shrink(&mut self, placement: u64) {
        if self.reserved == 0 && self.next.directory.get(placement).is_sparse() {
            self.refresh(placement);
        }
    }

    fn placed(&self, slot: *const u8) -> PlacedSlot {
        // SAFETY: `placement` needs a filled slot of its type. This method is private, and its
        // callers pass only slots that a segment of this index shows as live.
        (unsafe { (self.slots.placement)(slot, &self.hasher) }, slot)
    }

    /// The live slots of `segment`, in about their order of heat.
    fn list(&self, segment: &Segment, slots: &mut Vec<PlacedSlot>) {
        slots.reserve(segment.len());
        segment.for_each_placed(|slot, _| slots.push(self.placed(slot)));
        slots.extend(segment.recent().map(|slot| self.placed(slot)));
    }

    /// Replaces the segment for `placement` with one that has room, and no recent slots.
    #[cold]
    fn refresh(&mut self, placement: u64) {
        let old = self.next.directory.get(placement).clone();
        if self.slots.clone.is_none()
            && (1..SPLIT_LEN).contains(&old.len())
            && old.is_worth_copying()
        {
            // SAFETY: these slots need no `clone`. The recent ones are live in `old`.
            let copy = unsafe {
                let copy = old.copy_buckets(self.next.generation);
                // An overwritten key takes the first free way, which is most often the one that it had.
                old.recent()
                    .for_each(|slot| self.put(&copy, self.placed(slot)));
                copy
            };
            return self.next.directory.set(placement, old.depth, copy);
        }

        let (mut slots, mut depth) = (Vec::new(), old.depth);
        self.list(&old, &mut slots);
        // Kept until their slots have been copied.
        let mut siblings = Vec::new();
        while depth > 0 && self.reserved == 0 {
            let sibling = self.next.directory.get(placement ^ 1 << (64 - depth));
            if sibling.depth != depth || slots.len() + sibling.len() >= MERGE_LEN {
                break;
            }
            self.list(sibling, &mut slots);
            siblings.push(sibling.clone());
            depth -= 1;
        }
        // SAFETY: the slots are live in `old` and `siblings`, which are all that lie under this prefix.
        unsafe { self.build(placement, depth, &slots) };
        if depth < old.depth {
            let directory = &mut self.next.directory;
            let deepest = directory.iter().map(|segment| segment.depth).max();
            if let Some(deepest) = deepest.filter(|deepest| *deepest < directory.depth()) {
                directory.resize(deepest);
            }
        }
    }

    /// Makes `slots` the entries under one prefix. Earlier ones get the earlier ways.
    ///
    /// # Safety
    ///
    /// They are filled, of this index's type, and have that prefix.
    unsafe fn build(&mut self, prefix: u64, depth: u32, slots: &[PlacedSlot]) {
        // Hashes that share a long prefix would otherwise split again and again, and double the
        // directory each time.
        let may_split = 1 << depth <= self.next.len.max(slots.len()) * 16 / SEGMENT_LEN;
        if slots.len() >= SPLIT_LEN && may_split {
            let bit = 1 << (63 - depth);
            let (low, high): (Vec<_>, Vec<_>) = slots.iter().partition(|slot| slot.0 & bit == 0);
            // SAFETY: the caller's promise holds for each half.
            return unsafe {
                self.build(prefix & !bit, depth + 1, &low);
                self.build(prefix | bit, depth + 1, &high);
            };
        }
        let buckets = Segment::buckets_for(self.reserved.max(slots.len() + 1));
        let segment = Segment::new(buckets, self.slots.size, depth, self.next.generation);
        // SAFETY: the caller's promise, and the segment is sized for them.
        slots
            .iter()
            .for_each(|slot| unsafe { self.put(&segment, *slot) });
        self.next.directory.set(prefix, depth, segment);
    }

    /// # Safety
    ///
    /// The slot is filled and of this index's type. `segment` has room, and is not in the directory
    /// yet, so a panic in the user's `Clone` takes the unfilled slot away with it.
    #[inline]
    unsafe fn put(&self, segment: &Segment, (placement, slot): PlacedSlot) {
        // SAFETY: the caller's promise.
        unsafe {
            let empty = segment.claim(placement, self.next.generation);
            let empty = empty.expect("a new segment has room for its entries");
            match self.slots.clone {
                Some(clone) => clone(slot, empty),
                None => copy_slot(slot, empty, self.slots.size),
            }
        }
    }

    /// Rebuilds the requested segment with its hottest entries in the first ways, unless less work
    /// will do. If the index holds only the hottest, the segment keeps its share of `capacity`, from
    /// its own entries and the `nominees`.
    ///
    /// # Safety
    ///
    /// The nominees are filled, and of this index's type.
    pub(super) unsafe fn reorder(
        &mut self,
        request: &RecompileRequest<'_>,
        mut nominees: Vec<(u64, SlotBuffer)>,
        capacity: usize,
    ) -> Recompiled {
        /// A rebuild is made if it moves one read in this many to a first way.
        const LEAST_GAIN: u64 = 100;
        /// If it moves one in this many, the segment may be rebuilt again soon.
        const GOOD_GAIN: u64 = 16;

        let (prefix, estimate) = (request.segment, request.estimate);
        let old = self.next.directory.get(prefix).clone();
        let old_bytes = old.memory_bytes(self.slots.size);
        nominees.sort_unstable_by_key(|nominee| nominee.0);
        nominees.dedup_by_key(|nominee| nominee.0);
        nominees.retain(|&(placement, _)| {
            (placement ^ prefix).leading_zeros() >= old.depth
                && old.count(placement, |slot| self.placed(slot).0 == placement) == 0
        });
        let quota = match self.next.coverage {
            Coverage::Hottest => {
                (capacity >> old.depth).min(capacity - (self.next.len - old.len()))
            }
            Coverage::Everything | Coverage::AlmostEverything => usize::MAX,
        };
        // While there is room, newcomers are not worth a rebuild.
        if (1..old.len() / 2).contains(&nominees.len()) && old.len() + nominees.len() <= quota {
            // SAFETY: the caller's promise, and they are then dropped.
            unsafe { self.add(&nominees) };
            let is_replaced = !self.next.directory.get(prefix).is(&old);
            return Recompiled {
                was_worthwhile: true,
                ..Recompiled::replacing(Some(if is_replaced { old_bytes } else { 0 }))
            };
        }
        // Hot keys that are written keep leaving their ways. A copy puts them back, and holds up
        // writers for a small part of the time that ranking takes.
        if request.was_ranked_lately && old.has_recent() && self.next.coverage != Coverage::Hottest
        {
            self.refresh(prefix);
            return Recompiled::replacing(Some(old_bytes));
        }

        // SAFETY: it is given only live slots and nominees.
        let heat = |slot| estimate(unsafe { (self.slots.hash)(slot, &self.hasher) });
        let (mut ranked, mut served_before) = (Vec::with_capacity(old.len() + nominees.len()), 0);
        old.for_each_placed(|slot, way| {
            let heat = heat(slot);
            served_before += if way == 0 { heat } else { 0 };
            ranked.push((heat, self.placed(slot), false));
        });
        ranked.extend(
            old.recent()
                .map(|slot| (heat(slot), self.placed(slot), false)),
        );

        ranked.extend(
            (nominees.iter()).map(|(at, slot)| (heat(slot.as_ptr()), (*at, slot.as_ptr()), true)),
        );
        // Stable, so that keys that are never read stay as they were.
        ranked.sort_by_key(|(heat, ..)| Reverse(*heat));

        ranked.truncate(quota);
        let coldest = ranked.last().filter(|_| ranked.len() == quota);
        let threshold = coldest.map_or(0, |(heat, ..)| *heat);

        let mut is_taken = vec![false; old.buckets()];
        let (mut all, mut served, mut admitted) = (0, 0, 0);
        for &(heat, (placement, _), is_nominee) in &ranked {
            let is_first = !std::mem::replace(&mut is_taken[old.home(placement)], true);
            all += heat;
            served += if is_first { heat } else { 0 };
            admitted += if is_nominee { heat.max(1) } else { 0 };
        }
        let gain = served.saturating_sub(served_before);
        let is_changed = gain * LEAST_GAIN > all || admitted > 0 || old.has_recent();
        if is_changed {
            let slots: Vec<_> = ranked.iter().map(|(_, slot, _)| *slot).collect();
            self.next.is_ordered |= served * 3 > all;
            self.next.len = self.next.len - old.len() + slots.len();
            // SAFETY: the slots are live in `old`, or are nominees with its prefix.
            unsafe { self.build(prefix, old.depth, &slots) };
        }
        Recompiled {
            is_changed,
            replaced_bytes: if is_changed { old_bytes } else { 0 },
            // A nominee is spared the treap, which is worth far more than a better way.
            was_worthwhile: (gain + admitted * GOOD_GAIN) * GOOD_GAIN > all,
            threshold,
        }
    }
}

/// # Safety
///
/// As for `copy_nonoverlapping`.
#[inline]
unsafe fn copy_slot(from: *const u8, to: *mut u8, size: usize) {
    type Words<const N: usize> = MaybeUninit<[u64; N]>;
    // SAFETY: the caller's promise, and slots are aligned for words. The commonest sizes are spared a
    // call, by typed copies that the optimiser does not merge back into one.
    unsafe {
        match size {
            16 => to.cast::<Words<2>>().write(from.cast::<Words<2>>().read()),
            24 => to.cast::<Words<3>>().write(from.cast::<Words<3>>().read()),
            _ => to.copy_from_nonoverlapping(from, size),
        }
    }
}
