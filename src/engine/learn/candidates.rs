//! The hottest subjects seen so far: a bounded table, shaped like the front.
//!
//! Every subject that has been lifted in the tree is here, so that it can be let down again.

use crate::engine::front::WAYS;
use crate::hash::slot_of;
use crate::oracle::tier::Lift;
use crate::treap::simd::prefetch;

/// All that counting a read touches: one cache line.
#[derive(Clone, Default)]
#[repr(align(64))]
struct Bucket {
    /// Zero for a free way.
    checks: [u32; WAYS],
    counts: [u32; WAYS],
}

pub(super) struct Resident<T> {
    pub(super) subject: T,
    pub(super) hash: u64,
    /// The lift that the tree has for it.
    pub(super) lift: Lift,
    /// Whether it waits to be reweighed.
    pub(super) queued: bool,
}

pub(super) struct Candidates<T> {
    buckets: Vec<Bucket>,
    residents: Vec<Option<Resident<T>>>,
}

/// The half of a hash that did not pick the bucket; never zero.
#[inline]
fn check_of(hash: u64) -> u32 {
    hash as u32 | 1
}

impl<T> Candidates<T> {
    pub(super) fn new(buckets: usize) -> Self {
        let residents = std::iter::repeat_with(|| None)
            .take(buckets * WAYS)
            .collect();
        Self {
            buckets: vec![Bucket::default(); buckets],
            residents,
        }
    }

    pub(super) fn buckets(&self) -> usize {
        self.buckets.len()
    }

    pub(super) fn memory_bytes(&self) -> usize {
        size_of_val(&*self.buckets) + size_of_val(&*self.residents)
    }

    #[inline]
    pub(super) fn prefetch(&self, hash: u64) {
        prefetch(
            self.buckets
                .as_ptr()
                .wrapping_add(slot_of(hash, self.buckets.len())),
        );
    }

    #[inline]
    pub(super) fn find(&self, hash: u64) -> Option<usize> {
        let index = slot_of(hash, self.buckets.len());
        let checks = self.buckets.get(index)?.checks.iter().enumerate();
        // No early exit, whose place would be mispredicted.
        let ways = checks.fold(0u32, |ways, (way, check)| {
            ways | u32::from(*check == check_of(hash)) << way
        });
        (ways != 0).then(|| index * WAYS + ways.trailing_zeros() as usize)
    }

    /// The slot that a newcomer with this hash would take: a free one, or else the coldest.
    #[inline]
    pub(super) fn weakest(&self, hash: u64) -> usize {
        let index = slot_of(hash, self.buckets.len());
        let Bucket { checks, counts } = &self.buckets[index];
        let strength = |way: usize| {
            (u64::from(counts[way]) * 2 + u64::from(checks[way] != 0)) * WAYS as u64 + way as u64
        };
        index * WAYS + (0..WAYS).map(strength).min().unwrap_or(0) as usize % WAYS
    }

    #[inline]
    pub(super) fn is_free(&self, slot: usize) -> bool {
        self.buckets[slot / WAYS].checks[slot % WAYS] == 0
    }

    #[inline]
    pub(super) fn count(&self, slot: usize) -> u32 {
        self.buckets[slot / WAYS].counts[slot % WAYS]
    }

    #[inline]
    pub(super) fn set_count(&mut self, slot: usize, count: u32) {
        self.buckets[slot / WAYS].counts[slot % WAYS] = count;
    }

    pub(super) fn get(&self, slot: usize) -> Option<&Resident<T>> {
        self.residents[slot].as_ref()
    }

    pub(super) fn get_mut(&mut self, slot: usize) -> Option<&mut Resident<T>> {
        self.residents[slot].as_mut()
    }

    /// Fills or frees a slot, and returns who was there.
    pub(super) fn replace(
        &mut self,
        slot: usize,
        new: Option<(Resident<T>, u32)>,
    ) -> Option<Resident<T>> {
        let (check, count) = new.as_ref().map_or((0, 0), |(resident, count)| {
            (check_of(resident.hash), *count)
        });
        self.buckets[slot / WAYS].checks[slot % WAYS] = check;
        self.set_count(slot, count);
        std::mem::replace(&mut self.residents[slot], new.map(|(resident, _)| resident))
    }

    pub(super) fn slots(&self) -> std::ops::Range<usize> {
        0..self.residents.len()
    }

    /// The residents of some slots, with their counts.
    pub(super) fn among(
        &self,
        slots: std::ops::Range<usize>,
    ) -> impl Iterator<Item = (&Resident<T>, u32)> {
        slots.filter_map(|slot| Some((self.get(slot)?, self.count(slot))))
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&Resident<T>, u32)> {
        self.among(self.slots())
    }

    pub(super) fn age(&mut self, times: u32) {
        for count in self
            .buckets
            .iter_mut()
            .flat_map(|bucket| &mut bucket.counts)
        {
            *count = count.unbounded_shr(times);
        }
    }
}
