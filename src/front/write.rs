//! The writer's side of the [protocol](super): following a write, and building segments.

use std::cmp::Reverse;
use std::hash::Hash;

use smallvec::SmallVec;

use super::journal::{Action, FrontChange};
use super::lookup::PROMPT_WAYS;
use super::segment::{Segment, WAYS, tag_of, ways};
use super::slot::{Head, LooseSlot, Slot, placement_of};
use super::{Coverage, Front, Journal};
use crate::hash::KeyHasher;
use crate::reclaim::Ledger;
use crate::sync::{MODEL, tiny_or};
use crate::treap::kinds::{is_integer, is_plain};
use crate::treap::{Pair, Stored, Tree, is_inline};

/// The most entries that a segment is built with. It is split in two when it has half as many again.
const SEGMENT_LEN: usize = if MODEL { 2 } else { tiny_or(8, 4096) };

/// How full, in percent, a segment is built. One that writes have filled gets more room for the next.
const SETTLED_LOAD: usize = 78;
const GROWING_LOAD: usize = 58;

/// A live slot, on its way to a new segment.
#[derive(Clone, Copy)]
struct Source {
    placement: u64,
    slot: *mut u8,
    is_indirect: bool,
    was_prompt: bool,
    /// The sketch's estimate, if the new segment is to be in order of that.
    heat: u32,
}

fn sort_hottest_first(sources: &mut [Source]) {
    sources.sort_unstable_by_key(|source| Reverse(source.heat));
}

/// What came of putting a segment in order.
pub(crate) struct Reordered {
    /// Whether reads gain enough for the segment to be worth another look soon.
    pub(crate) was_worthwhile: bool,
    /// The estimate of its coldest entry, if it has no room for more.
    pub(crate) threshold: u64,
}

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

    /// Makes the front agree with `tree`, and says whether it had to be built anew.
    ///
    /// # Safety
    ///
    /// `tree` is the draft's. Unless `journal` has given up, it has every change of the tree's entries
    /// since the front last agreed with it, in order.
    #[inline(always)]
    pub(crate) unsafe fn follow<S>(
        &mut self,
        tree: &Tree<K, V, S>,
        journal: &mut Journal<K, V>,
    ) -> bool {
        let len = tree.len();
        let is_unfit = match self.front.coverage {
            Coverage::Nothing => self.capacity > 0,
            // With room to spare, or a table at its limit would be built anew at every other write.
            Coverage::Hottest => len + len / 8 < self.capacity,
            // Segments are never merged, so a table that has shrunk starts again.
            _ => {
                len > self.capacity
                    || self.front.bytes > (4 * len + 128) * (Slot::<K, V>::size() + 2)
            }
        };
        let builds_anew = is_unfit || journal.has_given_up;
        if builds_anew {
            self.build(tree);
        } else {
            self.make_room(journal.confirmed());
            self.apply(journal.confirmed());
        }
        journal.clear();
        builds_anew
    }

    fn new_segment(&mut self, len: usize, percent: usize, depth: u32) -> Segment {
        let size = Slot::<K, V>::size();
        // SAFETY: it goes into the directory, and is used only through a front that has that. Each head
        // is within it.
        let segment = unsafe {
            let segment = Segment::allocate(
                len,
                percent,
                size,
                is_integer::<K>(),
                depth,
                self.ledger.now(),
            );
            (0..segment.buckets())
                .for_each(|index| segment.head(index, size).cast::<Head>().write(Head::new()));
            segment
        };
        self.front.bytes += segment.header().bytes;
        segment
    }

    /// Replaces the front with one that has all of `tree` or, if that is too much, none of it yet.
    #[inline(never)]
    fn build<S>(&mut self, tree: &Tree<K, V, S>) {
        /// How many entries ahead the cache misses are begun.
        const LEAD: usize = 12;
        // SAFETY: the draft lets go of the old front here, and no later write can reach its segments.
        unsafe { self.front.garbage() }
            .into_iter()
            .for_each(|old| self.ledger.retire(old));
        *self.front = Front::new(self.front.trusts_hash);
        if self.capacity == 0 {
            return;
        }
        let is_whole = tree.len() <= self.capacity;
        let entries = || {
            tree.iter_ranks(0..if is_whole { tree.len() } else { 0 })
                .entries()
                .map(|entry| entry.stored())
        };
        let placements = Vec::from_iter(entries().map(|entry| placement_of(&entry, self.hasher)));
        let depth = tree
            .len()
            .min(self.capacity)
            .div_ceil(SEGMENT_LEN)
            .next_power_of_two()
            .ilog2();
        let mut lens = vec![0; 1 << depth];
        placements
            .iter()
            .for_each(|placement| lens[placement.unbounded_shr(64 - depth) as usize] += 1);
        let segments = Vec::from_iter(
            lens.into_iter()
                .map(|len| self.new_segment(len, SETTLED_LOAD, depth)),
        );
        self.front.set_directory(&segments, self.ledger);
        self.front.coverage = if is_whole {
            Coverage::Everything
        } else {
            Coverage::Hottest
        };

        for (index, (entry, &placement)) in entries().zip(&placements).enumerate() {
            placements
                .get(index + LEAD)
                .inspect(|ahead| self.front.prefetch_for_write(**ahead));
            let segment = &segments[self.front.place_of(placement)];
            if !is_plain::<K>()
                && find(segment, placement, &LooseSlot::identity_of(&entry)).is_some()
            {
                self.front.coverage = Coverage::DistinctHashes;
                continue;
            }
            // SAFETY: the slot is empty.
            add(
                segment,
                placement,
                None,
                !is_inline::<K, V>(),
                |slot| unsafe { slot.write(&entry) },
            );
            self.front.len += 1;
        }
    }

    /// Replaces each segment that has too few fresh slots for `changes`.
    #[inline(always)]
    fn make_room(&mut self, changes: &[FrontChange<K, V>]) {
        let lacks_room = |change: &FrontChange<K, V>| {
            let room = self
                .front
                .segment(change.placement)
                .map(|segment| segment.header().room());
            change.action != Action::Remove && room.is_some_and(|room| room < changes.len())
        };
        if changes.iter().any(lacks_room) {
            self.count_and_make_room(changes);
        }
    }

    #[inline(never)]
    fn count_and_make_room(&mut self, changes: &[FrontChange<K, V>]) {
        let takes_a_slot = |change: &&FrontChange<K, V>| match change.action {
            Action::Insert => self.front.coverage != Coverage::Hottest,
            Action::Overwrite => is_inline::<K, V>(),
            Action::Remove => false,
        };
        let mut placements: SmallVec<[u64; 4]> = changes
            .iter()
            .filter(takes_a_slot)
            .map(|change| change.placement)
            .collect();
        placements.sort_unstable();
        let mut rest = &placements[..];
        while let Some(&first) = rest.first()
            && let Some(&segment) = self.front.segment(first)
        {
            let shares_segment =
                |other: &u64| (first ^ other).leading_zeros() >= segment.header().depth;
            let needed = rest.partition_point(shares_segment);
            if needed <= segment.header().room() {
                rest = &rest[needed..];
            } else {
                self.grow(first, segment, needed);
            }
        }
    }

    /// The live slots of `segment`, first ways first, so that a new segment keeps them in about that order.
    fn sources(&self, segment: &Segment) -> Vec<Source> {
        let in_use = Vec::from_iter(
            (0..segment.buckets()).map(|index| segment.bucket(index).tags().in_use()),
        );
        let mut sources = Vec::with_capacity(segment.buckets() * WAYS);
        let prompt_ways = (1 << PROMPT_WAYS) - 1;
        for (some_ways, was_prompt) in [(1, true), (prompt_ways - 1, true), (!prompt_ways, false)] {
            for (index, in_use) in in_use.iter().enumerate() {
                for way in ways(in_use & some_ways) {
                    let slot = Slot::<K, V>::of(segment, index, way);
                    // SAFETY: the way has a tag.
                    let (placement, head) = unsafe {
                        (
                            slot.placement(self.hasher),
                            Head::of::<K, V>(segment, index),
                        )
                    };
                    sources.push(Source {
                        placement,
                        slot: slot.address(),
                        is_indirect: head.is_indirect(way),
                        was_prompt,
                        heat: 0,
                    });
                }
            }
        }
        sources
    }

    /// Replaces a segment with one that has room for `more` slots, or with two if it is large. Entries
    /// that were overwritten become direct again.
    fn grow(&mut self, placement: u64, old: Segment, more: usize) {
        let (sources, depth) = (self.sources(&old), old.header().depth);
        // In a very large table, segments grow with the directory, which each of them costs a copy of.
        let most = (SEGMENT_LEN + SEGMENT_LEN / 2).max(2 << self.front.depth());
        if sources.len() > most && self.front.coverage != Coverage::Hottest {
            let bit = 1 << (63 - depth);
            let upper = sources
                .iter()
                .filter(|source| source.placement & bit != 0)
                .count();
            let halves = [
                (placement & !bit, sources.len() - upper),
                (placement | bit, upper),
            ];
            halves
                .into_iter()
                .for_each(|(half, len)| self.install(half, len, GROWING_LOAD, depth + 1));
        } else {
            self.install(placement, sources.len() + more, GROWING_LOAD, depth);
        }
        self.retire(old);
        sources
            .iter()
            .for_each(|source| _ = self.copy(source, false));
    }

    /// Puts an empty segment in the directory. It is there before it is filled, so that an abandoned
    /// write frees it.
    fn install(&mut self, placement: u64, len: usize, percent: usize, depth: u32) {
        let segment = self.new_segment(len, percent, depth);
        // SAFETY: `new` was promised the ledger of this draft, and the segment is new.
        unsafe { self.front.set_segment(placement, segment, self.ledger) }
    }

    /// Retires a segment that has left the directory. It stays allocated until after this write.
    fn retire(&mut self, segment: Segment) {
        self.front.bytes -= segment.header().bytes;
        // SAFETY: no later version has it, and each of its pairs is moved or retired apart.
        self.ledger.retire(unsafe { segment.garbage() });
    }

    /// Retires the pair of an indirect slot that is going, if the front owns it.
    ///
    /// # Safety
    ///
    /// The slot is indirect and was live until now, and no slot points to its pair after this write.
    #[inline(always)]
    unsafe fn release(&mut self, slot: Slot<K, V>) {
        if is_inline::<K, V>() {
            self.front.bytes -= size_of::<Pair<K, V>>();
            // SAFETY: the caller's promise.
            self.ledger.retire(unsafe { Pair::garbage(slot.pair()) });
        }
    }

    /// Copies a slot of an old segment to its new one, and says whether a lookup will find it promptly.
    #[inline(always)]
    fn copy(&mut self, source: &Source, keeps_form: bool) -> bool {
        let from = Slot::<K, V>::at(source.slot);
        let segment = *self
            .front
            .segment(source.placement)
            .expect("the new segment is installed");
        let stays_indirect = source.is_indirect && (keeps_form || !is_inline::<K, V>());
        // SAFETY: the source is live, in the form that it says, and the new slot is empty. Its pair is
        // alive, since the front agreed with the tree when this write began, and nothing has been freed.
        add(
            &segment,
            source.placement,
            None,
            stays_indirect,
            |to| unsafe {
                if stays_indirect {
                    return to.write_indirect(from, from.pair());
                }
                let pair = source.is_indirect.then(|| from.pair().as_ref());
                let (key, value) =
                    pair.map_or_else(|| from.direct(), |pair| (&pair.key, &pair.value));
                to.write(&Stored {
                    key,
                    value,
                    hash: source.placement,
                    pair: None,
                });
                if source.is_indirect {
                    self.release(from);
                }
            },
        )
    }

    /// Makes the changes in place. It runs no user code, and cannot fail.
    #[inline(always)]
    fn apply(&mut self, changes: &[FrontChange<K, V>]) {
        /// How many changes ahead the cache misses are begun.
        const LEAD: usize = 6;
        self.front.set_latest_stamp(self.ledger.now());
        for (index, change) in changes.iter().enumerate() {
            changes
                .get(index + LEAD)
                .inspect(|ahead| self.front.prefetch_for_write(ahead.placement));
            self.apply_one(change);
        }
    }

    #[inline(always)]
    fn apply_one(
        &mut self,
        &FrontChange {
            slot: ref new,
            placement,
            action,
        }: &FrontChange<K, V>,
    ) {
        let Some(&segment) = self.front.segment(placement) else {
            return;
        };
        let stamp = Some(self.ledger.now());
        let Some((index, way)) = find(&segment, placement, new) else {
            if action == Action::Insert && self.front.coverage != Coverage::Hottest {
                // SAFETY: the new slot is empty, and the journal's is not used again.
                add::<K, V>(
                    &segment,
                    placement,
                    stamp,
                    !is_inline::<K, V>(),
                    |slot| unsafe { slot.move_from(new.slot()) },
                );
                self.front.len += 1;
            }
            return;
        };
        if action == Action::Insert {
            // Another key has this hash, and keeps the slot.
            if self.front.coverage == Coverage::Everything {
                self.front.coverage = Coverage::DistinctHashes;
            }
            return;
        }

        let (bucket, old) = (
            segment.bucket(index),
            Slot::<K, V>::of(&segment, index, way),
        );
        // SAFETY: the bucket is one of this front's.
        let head = unsafe { Head::of::<K, V>(&segment, index) };
        let is_indirect = head.is_indirect(way);
        head.set_stamp(self.ledger.now());
        // SAFETY: the old slot is live, in the form that the head says. The journal's slot is filled, unless
        // this is a removal, and is not used again.
        unsafe {
            if is_indirect {
                self.release(old);
            }
            if action == Action::Remove {
                bucket.set_tag(way, 0);
                self.front.len -= 1;
            } else if !is_inline::<K, V>() {
                old.point_as(new.slot());
            } else {
                let pair = new.slot().into_pair(self.ledger);
                self.front.bytes += size_of::<Pair<K, V>>();
                if is_indirect {
                    old.point_to(pair);
                } else {
                    bucket.set_tag(way, 0);
                    add(&segment, placement, stamp, true, |slot| {
                        slot.write_indirect(new.slot(), pair)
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
    pub(crate) unsafe fn reorder(
        &mut self,
        placement: u64,
        nominees: &[Stored<'_, K, V>],
        estimate: &dyn Fn(u64) -> u64,
    ) -> Option<Reordered> {
        let old = *self.front.segment(placement)?;
        let (mut sources, depth) = (self.sources(&old), old.header().depth);
        let mut newcomers = Vec::from_iter(
            nominees
                .iter()
                .map(|entry| (placement_of(entry, self.hasher), LooseSlot::of(entry))),
        );
        newcomers.retain(|(theirs, slot)| {
            (theirs ^ placement).leading_zeros() >= depth && find(&old, *theirs, slot).is_none()
        });
        // Keys with one identity have one placement, so no identity gets two slots.
        let mut seen = std::collections::BTreeSet::new();
        newcomers.retain(|(placement, _)| seen.insert(*placement));
        self.front.len += newcomers.len();
        sources.extend(newcomers.iter().map(|(placement, slot)| Source {
            placement: *placement,
            slot: slot.slot().address(),
            is_indirect: !is_inline::<K, V>(),
            was_prompt: false,
            heat: 0,
        }));
        for source in &mut sources {
            // SAFETY: each source is a filled slot.
            source.heat = estimate(unsafe { Slot::<K, V>::at(source.slot).hash(self.hasher) })
                .try_into()
                .unwrap_or(u32::MAX);
        }
        sort_hottest_first(&mut sources);

        let quota = match self.front.coverage {
            Coverage::Hottest => (self.capacity + self.front.place_of(placement)) >> depth,
            _ => usize::MAX,
        };
        let (kept, evicted) = sources.split_at(quota.min(sources.len()));
        self.install(placement, kept.len(), SETTLED_LOAD, depth);
        self.retire(old);
        self.front.len -= evicted.len();
        for source in evicted.iter().filter(|source| source.is_indirect) {
            // SAFETY: it is indirect and is not copied. A newcomer is so only if the tree owns its pair.
            unsafe { self.release(Slot::at(source.slot)) };
        }
        // Hot keys that are being overwritten stay indirect, or they would lose their ways at once.
        let (mut slow_before, mut slow_after) = (0, 0);
        for source in kept {
            slow_before += u64::from(source.heat) * u64::from(!source.was_prompt);
            slow_after += u64::from(source.heat) * u64::from(!self.copy(source, true));
        }
        let has_admitted = newcomers.len() > evicted.len()
            || evicted
                .iter()
                .any(|source| newcomers.iter().all(|new| new.0 != source.placement));
        Some(Reordered {
            was_worthwhile: has_admitted || slow_after < slow_before - slow_before / 8,
            threshold: kept
                .last()
                .filter(|_| kept.len() == quota)
                .map_or(0, |coldest| coldest.heat.into()),
        })
    }
}

impl<K, V> Front<K, V> {
    /// The first placement of the segment that has `placement`, and about how many entries that has.
    pub(crate) fn segment_of(&self, placement: u64) -> Option<(u64, usize)> {
        let segment = self.segment(placement)?;
        Some((
            placement & !u64::MAX.unbounded_shr(segment.header().depth),
            segment.buckets() * WAYS,
        ))
    }
}

/// The bucket and the way of the live slot that has the identity of `wanted`.
#[inline(always)]
fn find<K: Hash + Eq, V>(
    segment: &Segment,
    placement: u64,
    wanted: &LooseSlot<K, V>,
) -> Option<(usize, usize)> {
    // Some bucket is not full, and so has no overflow bits.
    let mut index = segment.home(placement);
    loop {
        let tags = segment.bucket(index).tags();
        // SAFETY: a way with a tag has an identity, and so has a loose slot.
        let is_it =
            |way: &usize| unsafe { Slot::of(segment, index, *way).is_same_key(wanted.slot()) };
        if let Some(way) = ways(tags.matching_placement(placement)).find(is_it) {
            return Some((index, way));
        } else if !tags.has_overflowed(placement) {
            return None;
        }
        index = segment.after(index);
    }
}

/// Has `fill` fill a fresh slot, and then gives it a tag. A segment that readers have needs the `stamp`.
/// Says whether a lookup will find it promptly.
#[inline(always)]
fn add<K, V>(
    segment: &Segment,
    placement: u64,
    stamp: Option<u64>,
    is_indirect: bool,
    fill: impl FnOnce(Slot<K, V>),
) -> bool {
    segment.header().take_room();
    let mut index = segment.home(placement);
    loop {
        // SAFETY: only `new_segment` makes the segments that come here.
        let (bucket, head) = (segment.bucket(index), unsafe {
            Head::of::<K, V>(segment, index)
        });
        if let Some(way) = head.claim(is_indirect) {
            fill(Slot::of(segment, index, way));
            stamp.inspect(|stamp| head.set_stamp(*stamp));
            bucket.set_tag(way, tag_of(placement));
            return way < PROMPT_WAYS;
        }
        bucket.set_overflowed(placement);
        index = segment.after(index);
    }
}
