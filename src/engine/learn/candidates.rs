//! The hottest subjects seen so far: a bounded table, in buckets of one cache line.
//!
//! Every subject that has been promoted in the tree is here, so that it can be demoted without a
//! sweep of the tree.

use std::ops::Range;

use crate::hash::slot_of;
use crate::hint::prefetch;
use crate::oracle::subject::Subject;
use crate::oracle::tier::LogWeight;

pub(super) const WAYS: usize = 8;

/// All that counting a read touches: one cache line.
#[derive(Clone, Default)]
#[repr(align(64))]
struct CandidateBucket {
    /// Some bits of each subject's hash, from [`check_of`]. Zero for a free way.
    checks: [u32; WAYS],
    counts: [u32; WAYS],
}

/// What is kept of a candidate outside its bucket.
pub(super) struct Tracked {
    pub(super) subject: Subject,
    pub(super) hash: u64,
    /// The weight that its present priority reflects.
    pub(super) log_weight: LogWeight,
    /// Whether it waits to be reweighed.
    pub(super) queued: bool,
}

/// A tracked subject, with its count.
pub(super) struct Candidate<'a> {
    pub(super) subject: &'a Subject,
    pub(super) hash: u64,
    pub(super) count: u32,
}

/// A candidate's *slot* is its bucket's index times [`WAYS`], plus its way.
pub(super) struct Candidates {
    buckets: Vec<CandidateBucket>,
    subjects: Vec<Option<Tracked>>,
}

/// The half of a hash that did not pick the bucket; never zero, thanks to a spare bit.
#[inline]
fn check_of(hash: u64) -> u32 {
    hash as u32 | 1
}

impl Candidates {
    pub(super) fn new(buckets: usize) -> Self {
        let subjects = std::iter::repeat_with(|| None)
            .take(buckets * WAYS)
            .collect();
        Self {
            buckets: vec![CandidateBucket::default(); buckets],
            subjects,
        }
    }

    pub(super) fn buckets(&self) -> usize {
        self.buckets.len()
    }

    pub(super) fn memory_bytes(&self) -> usize {
        size_of_val(&*self.buckets) + size_of_val(&*self.subjects)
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
        // Every way is compared, as a branch on which one matches would be mispredicted.
        let ways = checks.fold(0u32, |ways, (way, check)| {
            ways | u32::from(*check == check_of(hash)) << way
        });
        (ways != 0).then(|| index * WAYS + ways.trailing_zeros() as usize)
    }

    /// The slot that a newcomer with this hash would take: a free one, or else the coldest.
    #[inline]
    pub(super) fn weakest(&self, hash: u64) -> usize {
        let index = slot_of(hash, self.buckets.len());
        let CandidateBucket { checks, counts } = &self.buckets[index];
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
        let Tracked { subject, hash, .. } = self.subjects[slot].as_ref()?;
        Some(Candidate {
            subject,
            hash: *hash,
            count: self.count(slot),
        })
    }

    pub(super) fn get_mut(&mut self, slot: usize) -> Option<&mut Tracked> {
        self.subjects[slot].as_mut()
    }

    /// Fills a slot, and returns who was there.
    pub(super) fn put(
        &mut self,
        slot: usize,
        subject: Subject,
        hash: u64,
        count: u32,
        log_weight: LogWeight,
    ) -> Option<Tracked> {
        self.buckets[slot / WAYS].checks[slot % WAYS] = check_of(hash);
        self.set_count(slot, count);
        self.subjects[slot].replace(Tracked {
            subject,
            hash,
            log_weight,
            queued: false,
        })
    }

    /// Frees a slot, and returns who was there.
    pub(super) fn take(&mut self, slot: usize) -> Option<Tracked> {
        self.buckets[slot / WAYS].checks[slot % WAYS] = 0;
        self.set_count(slot, 0);
        self.subjects[slot].take()
    }

    pub(super) fn slots(&self) -> Range<usize> {
        0..self.subjects.len()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Candidate<'_>> {
        self.slots().filter_map(|slot| self.get(slot))
    }

    /// Halves every count, `times` times.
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
