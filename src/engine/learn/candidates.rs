//! The hottest subjects seen so far: a bounded table, in buckets of one cache line.
//!
//! Every subject that has been lifted in the tree is here, so that it can be let down again.

use std::ops::Range;

use crate::hash::slot_of;
use crate::oracle::subject::Subject;
use crate::oracle::tier::Lift;
use crate::treap::simd::prefetch;

pub(super) const WAYS: usize = 8;

/// All that counting a read touches: one cache line.
#[derive(Clone, Default)]
#[repr(align(64))]
struct Bucket {
    /// Zero for a free way.
    checks: [u32; WAYS],
    counts: [u32; WAYS],
}

pub(super) struct Resident {
    pub(super) subject: Subject,
    pub(super) hash: u64,
    /// The lift that the tree has for it.
    pub(super) lift: Lift,
    /// Whether it waits to be reweighed.
    pub(super) queued: bool,
}

/// A resident, with what its bucket knows of it.
pub(super) struct Candidate<'a> {
    pub(super) subject: &'a Subject,
    pub(super) hash: u64,
    pub(super) count: u32,
}

pub(super) struct Candidates {
    buckets: Vec<Bucket>,
    residents: Vec<Option<Resident>>,
}

/// The half of a hash that did not pick the bucket; never zero, thanks to a spare bit.
#[inline]
fn check_of(hash: u64) -> u32 {
    hash as u32 | 1
}

impl Candidates {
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

    #[inline]
    pub(super) fn get(&self, slot: usize) -> Option<Candidate<'_>> {
        let Resident { subject, hash, .. } = self.residents[slot].as_ref()?;
        Some(Candidate {
            subject,
            hash: *hash,
            count: self.count(slot),
        })
    }

    pub(super) fn get_mut(&mut self, slot: usize) -> Option<&mut Resident> {
        self.residents[slot].as_mut()
    }

    /// Fills a slot, and returns who was there.
    pub(super) fn put(
        &mut self,
        slot: usize,
        subject: Subject,
        hash: u64,
        count: u32,
        lift: Lift,
    ) -> Option<Resident> {
        self.buckets[slot / WAYS].checks[slot % WAYS] = check_of(hash);
        self.set_count(slot, count);
        self.residents[slot].replace(Resident {
            subject,
            hash,
            lift,
            queued: false,
        })
    }

    /// Frees a slot, and returns who was there.
    pub(super) fn take(&mut self, slot: usize) -> Option<Resident> {
        self.buckets[slot / WAYS].checks[slot % WAYS] = 0;
        self.set_count(slot, 0);
        self.residents[slot].take()
    }

    pub(super) fn slots(&self) -> Range<usize> {
        0..self.residents.len()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Candidate<'_>> {
        self.slots().filter_map(|slot| self.get(slot))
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
