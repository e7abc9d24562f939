//! The writer's side of the [protocol](super): following a write, and building segments.

use std::cmp::Reverse;
use std::hash::Hash;
use std::mem::MaybeUninit;

use super::change::{Action, FrontChange};
use super::directory::{Directory, PROMPT_WAYS};
use super::segment::{Segment, WAYS, tag_of, ways};
use super::slot::{Head, Slot, SlotSchema};
use super::{Coverage, Front};
use crate::hash::KeyHasher;
use crate::hint::prefetch_to_write;
use crate::reclaim::Ledger;
use crate::sync::{MODEL, tiny_or};
use crate::treap::kinds::is_plain;
use crate::treap::{Pair, Stored, Tree, is_inline};

/// The most entries that a segment is built with. It is split in two when it has half as many again.
const SEGMENT_LEN: usize = if MODEL { 2 } else { tiny_or(8, 4096) };

/// How full, in percent, a segment is built. One that writes have filled gets more room for the next.
const SETTLED_LOAD: usize = 78;
const GROWING_LOAD: usize = 58;

/// Changes the front of a draft.
pub(crate) struct FrontWriter<'a, K, V> {
    front: &'a mut Front<K, V>,
    ledger: &'a mut Ledger,
    hasher: &'a KeyHasher,
    /// The most entries that the front may have.
    capacity: usize,
}

impl<'a, K: Hash + Eq + Clone, V> FrontWriter<'a, K, V> {
    /// # Safety
    ///
    /// `front` is part of the draft whose ledger this is, and is outside any atomic step. If a method
    /// panics, the draft is abandoned. Otherwise it is published next, with no other change.
    #[inline(always)]
    pub(crate) unsafe fn new(
        front: &'a mut Front<K, V>,
        ledger: &'a mut Ledger,
        hasher: &'a KeyHasher,
        capacity: usize,
    ) -> Self {
        Self {
            front,
            ledger,
            hasher,
            capacity,
        }
    }

    #[inline(always)]
    fn rebuilder(&mut self) -> Rebuilder<'_> {
        Rebuilder {
            directory: &mut self.front.directory,
            ledger: self.ledger,
            hasher: self.hasher,
            slots: SlotSchema::of::<K, V>(),
            copy: copy::<K, V>,
        }
    }

    /// Makes `changes`, after which the tree has `len` entries. It returns `false`, and does nothing,
    /// if the front is to be [built](Self::build) anew instead.
    ///
    /// # Safety
    ///
    /// Unless the front has nothing, `changes` are all those of the draft's entries since the front last
    /// agreed with them, in order.
    #[inline(always)]
    pub(crate) unsafe fn follow(&mut self, len: usize, changes: &[FrontChange]) -> bool {
        let bytes = self.front.memory_bytes();
        let is_unfit = match self.front.coverage() {
            Coverage::Nothing => self.capacity > 0,
            // With room to spare, or a table at its limit would be built anew at every other write.
            Coverage::Hottest => len + len / 8 < self.capacity,
            // Segments are never merged, so a table that has shrunk starts again.
            _ => len > self.capacity || bytes / (Slot::<K, V>::size() + 2) > 4 * len + 128,
        };
        if !is_unfit {
            // SAFETY: the caller's promise.
            unsafe { self.apply(changes) };
        }
        !is_unfit
    }

    /// Replaces the front with one that has all of `tree` or, if that is too much, none of it yet.
    ///
    /// It first sorts the slots into a list for each segment. Each segment is then filled in one go, while
    /// it is in the cache.
    ///
    /// # Safety
    ///
    /// `tree` is the draft's.
    pub(crate) unsafe fn build<S>(&mut self, tree: &Tree<K, V, S>) {
        // SAFETY: the draft lets go of the old front here, and no later write can reach its segments.
        if let Some(old) = unsafe { self.front.garbage() } {
            self.ledger.retire(old);
        }
        self.front.directory = Directory::EMPTY;
        if self.capacity == 0 {
            return;
        }
        let (size, is_whole) = (Slot::<K, V>::size(), tree.len() <= self.capacity);
        // In a list, each slot is followed by its placement.
        let stride = size / size_of::<u64>() + 1;
        let depth = (tree
            .len()
            .min(self.capacity)
            .div_ceil(SEGMENT_LEN)
            .next_power_of_two())
        .ilog2();
        let len = if is_whole { tree.len() } else { 0 };
        let mut lists = empty_lists(1 << depth, (len >> depth) * stride);
        for entry in tree.iter_ranks(0..len).entries() {
            let mut change = FrontChange::new(Action::Insert, &entry.stored(), self.hasher);
            let list = &mut lists[change.placement.unbounded_shr(64 - depth) as usize];
            prefetch_to_write(list.as_ptr_range().end.wrapping_byte_add(128));
            list.extend_from_slice(change.slot.words(size));
            list.push(MaybeUninit::new(change.placement));
        }

        self.front.directory.coverage = if is_whole {
            Coverage::Everything
        } else {
            Coverage::Hottest
        };
        let mut segments = Vec::with_capacity(lists.len());
        for list in lists {
            let segment = self
                .rebuilder()
                .new_segment(list.len() / stride, SETTLED_LOAD, depth);
            for listed in list.chunks_exact(stride) {
                // SAFETY: the segment is new and has room, and the listed slot is not used again. A key that
                // is not plain has its placement as its identity.
                unsafe {
                    let placement = listed[stride - 1].assume_init();
                    let has_hash = |slot| Slot::<K, V>::at(slot).stored_hash() == Some(placement);
                    if !is_plain::<K>() && find(&segment, size, placement, has_hash).is_some() {
                        self.front.directory.coverage = Coverage::DistinctHashes;
                        continue;
                    }
                    add(
                        &segment,
                        size,
                        placement,
                        None,
                        !is_inline::<K, V>(),
                        |slot| slot.copy_from_nonoverlapping(listed.as_ptr().cast(), size),
                    );
                }
                self.front.directory.len += 1;
            }
            segments.push(segment);
        }
        // SAFETY: `new` was promised the ledger of this draft, and the segments are new.
        unsafe { self.front.directory.set_places(&segments, self.ledger) };
    }

    /// Replaces the segments that lack room, and then makes the changes in place. That last part runs no
    /// user code, and cannot fail.
    ///
    /// # Safety
    ///
    /// `changes` are those of the draft's tree since the front last agreed with it.
    #[inline(always)]
    unsafe fn apply(&mut self, changes: &[FrontChange]) {
        /// How many changes ahead the cache misses are begun.
        const LEAD: usize = 6;
        let may_lack_room = |change: &FrontChange| {
            let segment = self.front.directory.segment(change.placement);
            let is_short = |segment: &Segment| segment.header().room() < changes.len();
            change.action != Action::Remove && segment.is_some_and(is_short)
        };
        if changes.iter().any(may_lack_room) {
            self.rebuilder().make_room(changes);
        }
        self.front.directory.set_latest_stamp(self.ledger.now());
        for (index, change) in changes.iter().enumerate() {
            if let Some(ahead) = changes.get(index + LEAD) {
                self.front.prefetch_for(ahead);
            }
            // SAFETY: the caller's promise.
            unsafe { self.apply_one(change) };
        }
    }

    /// # Safety
    ///
    /// `change` is the next of those that [`apply`](Self::apply) was given.
    #[inline(always)]
    unsafe fn apply_one(&mut self, change: &FrontChange) {
        let (directory, placement) = (&mut self.front.directory, change.placement);
        let Some(&segment) = directory.segment(placement) else {
            return;
        };
        let (new, size) = (
            Slot::<K, V>::at(change.slot.address()),
            Slot::<K, V>::size(),
        );
        let stamp = Some(self.ledger.now());
        // SAFETY: the segment is this front's, and a slot that is found in it is live, in the form that its
        // head says. The journal's slot is filled, unless this is a removal, and is not used again.
        unsafe {
            let found = find(&segment, size, placement, |slot| {
                Slot::at(slot).is_same_key(new)
            });
            let (index, way) = match (found, change.action, directory.coverage) {
                (Some(found), Action::Overwrite | Action::Remove, _) => found,
                (None, Action::Insert, Coverage::Everything | Coverage::DistinctHashes) => {
                    add(
                        &segment,
                        size,
                        placement,
                        stamp,
                        !is_inline::<K, V>(),
                        |slot| slot.copy_from_nonoverlapping(new.address(), size),
                    );
                    return directory.len += 1;
                }
                // Another key has this hash, and keeps the slot.
                (Some(_), Action::Insert, Coverage::Everything) => {
                    return directory.coverage = Coverage::DistinctHashes;
                }
                _ => return,
            };
            let (old, head) = (
                Slot::<K, V>::of(&segment, index, way),
                Head::of(&segment, index, size),
            );
            let is_indirect = head.is_indirect(way);
            head.set_stamp(self.ledger.now());
            if is_indirect && is_inline::<K, V>() {
                directory.bytes -= size_of::<Pair<K, V>>();
                self.ledger.retire(Pair::garbage(old.pair()));
            }
            if change.action == Action::Remove {
                segment.bucket(index).clear_tag(way);
                directory.len -= 1;
            } else if !is_inline::<K, V>() {
                old.point_as(new);
            } else {
                let pair = new.into_pair(self.ledger);
                directory.bytes += size_of::<Pair<K, V>>();
                if is_indirect {
                    old.point_to(pair);
                } else {
                    segment.bucket(index).clear_tag(way);
                    add(&segment, size, placement, stamp, true, |slot| {
                        Slot::at(slot).write_indirect(new, pair)
                    });
                }
            }
        }
    }

    /// Builds the segment for `placement` again, with each bucket's hottest keys first. In a limited
    /// front, `nominees` take the places of colder entries.
    ///
    /// # Safety
    ///
    /// The nominees are entries of the draft's tree, with which the front agrees.
    pub(crate) unsafe fn reorder<'n>(
        &mut self,
        placement: u64,
        nominees: impl Iterator<Item = Stored<'n, K, V>>,
        estimate: &dyn Fn(u64) -> u64,
    ) -> Option<Reordered>
    where
        K: 'n,
        V: 'n,
    {
        let mut newcomers = Vec::new();
        for entry in nominees {
            newcomers.push(FrontChange::new(Action::Insert, &entry, self.hasher));
        }
        let capacity = self.capacity;
        // SAFETY: the caller's promise.
        unsafe {
            self.rebuilder()
                .reorder(placement, newcomers, capacity, estimate)
        }
    }
}

/// Lists that will each get about `expected` words.
fn empty_lists(count: usize, expected: usize) -> Vec<Vec<MaybeUninit<u64>>> {
    let with_margin = expected + expected / 16 + 64;
    Vec::from_iter((0..count).map(|_| Vec::with_capacity(with_margin)))
}

/// What came of putting a segment in order.
pub(crate) struct Reordered {
    /// Whether reads gain enough for the segment to be worth another look soon.
    pub(crate) was_worthwhile: bool,
    /// The estimate of its coldest entry, if it has no room for more.
    pub(crate) threshold: u64,
}

/// A live slot, on its way to a new segment.
struct Source {
    placement: u64,
    slot: *mut u8,
    is_indirect: bool,
    was_prompt: bool,
    is_newcomer: bool,
    /// The sketch's estimate, if the new segment is to be in order of that.
    heat: u32,
}

/// Replaces the segments of a [`FrontWriter`]'s front, without knowing its types. Every pair that a slot
/// points to is alive: the front agreed with the tree when the write began, and nothing has been freed since.
struct Rebuilder<'a> {
    directory: &'a mut Directory,
    ledger: &'a mut Ledger,
    hasher: &'a KeyHasher,
    slots: SlotSchema,
    /// [`copy`] for those types.
    copy: unsafe fn(&mut Self, &[Source], bool) -> u64,
}

impl Rebuilder<'_> {
    /// An empty segment. It leaks unless it goes into the directory.
    fn new_segment(&mut self, len: usize, percent: usize, depth: u32) -> Segment {
        let (SlotSchema { size, has_runs, .. }, born) = (self.slots, self.ledger.now());
        // SAFETY: it becomes garbage only by leaving the directory. Each head is within it.
        let segment = unsafe {
            let segment = Segment::allocate(len, percent, size, has_runs, depth, born);
            for index in 0..segment.buckets() {
                segment.head(index, size).cast::<Head>().write(Head::new());
            }
            segment
        };
        self.directory.bytes += segment.header().bytes;
        segment
    }

    /// Takes a segment out of the directory, and puts in an empty one for each of `parts`:
    /// a placement, and a number of entries. Two parts split it. They are in the directory before they are
    /// filled, so that an abandoned write frees them. The old segment stays allocated until after this write.
    ///
    /// # Safety
    ///
    /// The parts cover the old segment. Each of its slots is then [copied](copy) or
    /// [released](Self::release).
    unsafe fn replace(&mut self, old: Segment, parts: &[(u64, usize)], percent: usize) {
        let depth = old.header().depth + parts.len().ilog2();
        self.directory.bytes -= old.header().bytes;
        // SAFETY: the ledger is this draft's, the segments are new, and no later version has the old one.
        unsafe {
            for &(placement, len) in parts {
                let segment = self.new_segment(len, percent, depth);
                self.directory.set_segment(placement, segment, self.ledger);
            }
            self.ledger.retire(old.garbage());
        }
    }

    /// The segment for `placement` and its live slots. The first ways come first, so that a new segment keeps
    /// them in about that order.
    fn sources(&self, placement: u64) -> Option<(Segment, Vec<Source>)> {
        let (segment, size) = (self.directory.segment(placement)?, self.slots.size);
        let buckets = 0..segment.buckets();
        let in_use = Vec::from_iter(buckets.map(|index| segment.bucket(index).tags().in_use()));
        let mut sources = Vec::with_capacity(segment.buckets() * WAYS);
        let prompt_ways = (1 << PROMPT_WAYS) - 1;
        for (some_ways, was_prompt) in [(1, true), (prompt_ways - 1, true), (!prompt_ways, false)] {
            for (index, in_use) in in_use.iter().enumerate() {
                for way in ways(in_use & some_ways) {
                    let slot = segment.slot(index, way, size);
                    // SAFETY: the segment is this front's, and the way has a tag.
                    let (placement, head) = unsafe {
                        (
                            (self.slots.placement)(slot, self.hasher),
                            Head::of(segment, index, size),
                        )
                    };
                    sources.push(Source {
                        placement,
                        slot,
                        is_indirect: head.is_indirect(way),
                        was_prompt,
                        is_newcomer: false,
                        heat: 0,
                    });
                }
            }
        }
        Some((*segment, sources))
    }

    /// Retires the pair of a slot, if the slot owns one.
    ///
    /// # Safety
    ///
    /// `source` was live until now, and no slot points to its pair after this write.
    #[inline]
    unsafe fn release(&mut self, source: &Source) {
        if let Some(bytes) = self.slots.own_pair_bytes.filter(|_| source.is_indirect) {
            self.directory.bytes -= bytes;
            // SAFETY: the caller's promise.
            self.ledger
                .retire(unsafe { (self.slots.pair)(source.slot) });
        }
    }

    /// Replaces each segment that has too few fresh slots for `changes`.
    #[inline(never)]
    fn make_room(&mut self, changes: &[FrontChange]) {
        let takes_a_slot = |change: &&FrontChange| match change.action {
            Action::Insert => self.directory.coverage != Coverage::Hottest,
            Action::Overwrite => self.slots.own_pair_bytes.is_some(),
            Action::Remove => false,
        };
        let takers = changes.iter().filter(takes_a_slot);
        let mut placements = Vec::from_iter(takers.map(|change| change.placement));
        placements.sort_unstable();
        let mut rest = &placements[..];
        while let Some(&first) = rest.first()
            && let Some(header) = self.directory.segment(first).map(Segment::header)
        {
            let needed =
                rest.partition_point(|other| (first ^ other).leading_zeros() >= header.depth);
            if needed <= header.room() {
                rest = &rest[needed..];
            } else {
                self.grow(first, needed);
            }
        }
    }

    /// Replaces a segment with one that has room for `more` slots, or with two if it is large.
    fn grow(&mut self, placement: u64, more: usize) {
        let Some((old, sources)) = self.sources(placement) else {
            return;
        };
        // In a very large table, segments grow with the directory, which each of them costs a copy of.
        let most = (SEGMENT_LEN + SEGMENT_LEN / 2).max(2 << self.directory.depth());
        let parts = if sources.len() > most && self.directory.coverage != Coverage::Hottest {
            let bit = 1 << (63 - old.header().depth);
            let upper = (sources.iter().filter(|source| source.placement & bit != 0)).count();
            &[
                (placement & !bit, sources.len() - upper),
                (placement | bit, upper),
            ][..]
        } else {
            &[(placement, sources.len() + more)]
        };
        // SAFETY: the parts cover the old segment, and each of its slots is copied.
        unsafe {
            self.replace(old, parts, GROWING_LOAD);
            (self.copy)(self, &sources, false);
        }
    }

    /// As [`FrontWriter::reorder`].
    ///
    /// # Safety
    ///
    /// Each of the `nominees` has the slot of an entry of the draft's tree.
    unsafe fn reorder(
        &mut self,
        placement: u64,
        mut nominees: Vec<FrontChange>,
        capacity: usize,
        estimate: &dyn Fn(u64) -> u64,
    ) -> Option<Reordered> {
        let ((old, mut sources), slots) = (self.sources(placement)?, self.slots);
        let depth = old.header().depth;
        // Keys with one identity have one placement, so no identity gets two slots.
        let mut seen = std::collections::BTreeSet::new();
        nominees.retain(|&FrontChange { placement: new, .. }| {
            (new ^ placement).leading_zeros() >= depth
                && seen.insert(new)
                // SAFETY: the segment is this front's, and a slot that is found in it is live.
                && unsafe { find(&old, slots.size, new, |slot| (slots.placement)(slot, self.hasher) == new) }.is_none()
        });
        sources.extend(nominees.iter().map(|nominee| Source {
            placement: nominee.placement,
            slot: nominee.slot.address(),
            is_indirect: slots.own_pair_bytes.is_none(),
            was_prompt: false,
            is_newcomer: true,
            heat: 0,
        }));
        for source in &mut sources {
            // SAFETY: each source is a filled slot.
            let hash = unsafe { (slots.hash)(source.slot, self.hasher) };
            source.heat = estimate(hash).try_into().unwrap_or(u32::MAX);
        }
        sources.sort_unstable_by_key(|source| Reverse(source.heat));

        let quota = match self.directory.coverage {
            Coverage::Hottest => (capacity + self.directory.place_of(placement)) >> depth,
            _ => usize::MAX,
        };
        let (kept, evicted) = sources.split_at(quota.min(sources.len()));
        self.directory.len = self.directory.len + nominees.len() - evicted.len();
        let slow = kept.iter().filter(|source| !source.was_prompt);
        let slow_before: u64 = slow.map(|source| u64::from(source.heat)).sum();
        // SAFETY: each source is either copied or released.
        let slow_after = unsafe {
            self.replace(old, &[(placement, kept.len())], SETTLED_LOAD);
            evicted.iter().for_each(|source| self.release(source));
            // Hot keys that are being overwritten stay indirect, or they would lose their ways at once.
            (self.copy)(self, kept, true)
        };
        let has_admitted = kept.iter().any(|source| source.is_newcomer);
        let coldest = kept.last().filter(|_| kept.len() == quota);
        Some(Reordered {
            was_worthwhile: has_admitted || slow_after < slow_before - slow_before / 8,
            threshold: coldest.map_or(0, |coldest| coldest.heat.into()),
        })
    }
}

/// Copies slots to their new segments, and returns the heat of those that a lookup will not find promptly.
/// Unless it `keeps_form`, an inline entry that was overwritten becomes direct again.
///
/// # Safety
///
/// The front has these types. Each source is live and in no segment of the directory, and the segment for
/// its placement is new.
unsafe fn copy<K: Clone, V>(
    front: &mut Rebuilder<'_>,
    sources: &[Source],
    keeps_form: bool,
) -> u64 {
    let mut slow_heat = 0;
    for source in sources {
        let segment =
            *(front.directory.segment(source.placement)).expect("the new segment is in place");
        let is_indirect = !is_inline::<K, V>() || source.is_indirect && keeps_form;
        let (from, size) = (Slot::<K, V>::at(source.slot), Slot::<K, V>::size());
        // SAFETY: the caller's promise.
        unsafe {
            let fill = |to| match is_indirect {
                true => Slot::at(to).write_indirect(from, from.pair()),
                false => Slot::at(to).write_direct(from, source.is_indirect),
            };
            if !add(&segment, size, source.placement, None, is_indirect, fill) {
                slow_heat += u64::from(source.heat);
            }
            if source.is_indirect && !is_indirect {
                front.release(source);
            }
        }
    }
    slow_heat
}

/// The bucket and the way of the first live slot that has the tag of `placement`, and `is_it`.
#[inline(always)]
fn find(
    segment: &Segment,
    slot_size: usize,
    placement: u64,
    is_it: impl Fn(*mut u8) -> bool,
) -> Option<(usize, usize)> {
    segment.search(placement, |index, way| {
        is_it(segment.slot(index, way, slot_size)).then_some((index, way))
    })
}

/// Has `fill` fill a fresh slot, and then gives it a tag. Says whether a lookup will find it promptly.
///
/// # Safety
///
/// The segment is one of the draft's, with slots of this size. If readers have it, `stamp` is the number of
/// the draft's version. `fill` fills the slot in the form that `is_indirect` says.
#[inline(always)]
unsafe fn add(
    segment: &Segment,
    slot_size: usize,
    placement: u64,
    stamp: Option<u64>,
    is_indirect: bool,
    fill: impl FnOnce(*mut u8),
) -> bool {
    segment.header().take_room();
    let mut index = segment.home(placement);
    loop {
        // SAFETY: the caller's promise.
        let (bucket, head) = (segment.bucket(index), unsafe {
            Head::of(segment, index, slot_size)
        });
        if let Some(way) = head.claim(is_indirect) {
            fill(segment.slot(index, way, slot_size));
            stamp.inspect(|stamp| head.set_stamp(*stamp));
            bucket.set_tag(way, tag_of(placement));
            return way < PROMPT_WAYS;
        }
        bucket.set_overflowed(placement);
        index = segment.after(index);
    }
}
