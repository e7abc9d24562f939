//! The hottest subjects seen so far: a bounded, set-associative table with buckets of one cache line.
//!
//! Every subject that has been promoted in the tree is here, so that it can be demoted without a
//! sweep of the tree.

use crate::hash::slot_of;
use crate::hint::prefetch;
use crate::oracle::subject::Subject;
use crate::oracle::tier::LogWeight;

const WAYS: usize = 8;

/// All that counting a read touches: one cache line.
#[derive(Clone, Default)]
#[repr(align(64))]
struct CandidateBucket {
    /// Some bits of each subject's hash, from [`tag_of`]. Zero for a free way.
    tags: [u32; WAYS],
    counts: [u32; WAYS],
}

#[derive(Clone)]
pub(super) struct Candidate {
    pub(super) subject: Subject,
    pub(super) hash: u64,
    /// The weight that its present place in the tree reflects.
    pub(super) weight: LogWeight,
}

/// A candidate's *slot* is its bucket's index times [`WAYS`], plus its way.
#[derive(Default)]
pub(super) struct Candidates {
    buckets: Box<[CandidateBucket]>,
    slots: Box<[Option<Candidate>]>,
}

/// The half of a hash that did not pick the bucket, with a spare bit set so that it is never zero.
fn tag_of(hash: u64) -> u32 {
    hash as u32 | 1
}

impl Candidates {
    /// `capacity` is a multiple of [`WAYS`].
    pub(super) fn new(capacity: usize) -> Self {
        Self {
            buckets: vec![CandidateBucket::default(); capacity / WAYS].into(),
            slots: vec![None; capacity].into(),
        }
    }

    pub(super) fn capacity(&self) -> usize {
        self.slots.len()
    }

    pub(super) fn memory_bytes(&self) -> usize {
        size_of_val(&*self.buckets) + size_of_val(&*self.slots)
    }

    #[inline]
    pub(super) fn prefetch(&self, hash: u64) {
        prefetch(&self.buckets[slot_of(hash, self.buckets.len())]);
    }

    #[inline]
    pub(super) fn find(&self, hash: u64) -> Option<usize> {
        let index = slot_of(hash, self.buckets.len());
        let tags = self.buckets.get(index)?.tags.iter().enumerate();
        // Every way is compared, as a branch on which one matches would be mispredicted.
        let ways = tags.fold(0u32, |ways, (way, tag)| {
            ways | u32::from(*tag == tag_of(hash)) << way
        });
        (ways != 0).then(|| index * WAYS + ways.trailing_zeros() as usize)
    }

    /// The slot that a newcomer with this hash would take: a free one, or else the coldest.
    #[inline]
    pub(super) fn weakest(&self, hash: u64) -> usize {
        let index = slot_of(hash, self.buckets.len());
        let CandidateBucket { tags, counts } = &self.buckets[index];
        let strength = |way: usize| {
            (u64::from(counts[way]) * 2 + u64::from(tags[way] != 0)) * WAYS as u64 + way as u64
        };
        index * WAYS + (0..WAYS).map(strength).min().unwrap_or(0) as usize % WAYS
    }

    /// `None` if the slot is free.
    #[inline]
    pub(super) fn count(&self, slot: usize) -> Option<u32> {
        let (bucket, way) = (&self.buckets[slot / WAYS], slot % WAYS);
        (bucket.tags[way] != 0).then_some(bucket.counts[way])
    }

    #[inline]
    pub(super) fn set_count(&mut self, slot: usize, count: u32) {
        self.buckets[slot / WAYS].counts[slot % WAYS] = count;
    }

    pub(super) fn get_mut(&mut self, slot: usize) -> Option<&mut Candidate> {
        self.slots[slot].as_mut()
    }

    /// Fills or frees a slot, and returns the candidate that was there.
    pub(super) fn replace(
        &mut self,
        slot: usize,
        new: Option<Candidate>,
        count: u32,
    ) -> Option<Candidate> {
        let tag = new.as_ref().map_or(0, |new| tag_of(new.hash));
        self.buckets[slot / WAYS].tags[slot % WAYS] = tag;
        self.set_count(slot, count);
        std::mem::replace(&mut self.slots[slot], new)
    }

    /// Each candidate, with its count.
    pub(super) fn iter(&self) -> impl Iterator<Item = (&Candidate, u32)> {
        let slots = self.slots.iter().enumerate();
        slots.filter_map(|(slot, candidate)| candidate.as_ref().zip(self.count(slot)))
    }

    /// As [`iter`](Self::iter), but takes them out.
    pub(super) fn drain(&mut self) -> impl Iterator<Item = (Candidate, u32)> {
        (0..self.capacity()).filter_map(|slot| {
            let count = self.count(slot)?;
            Some((self.replace(slot, None, 0)?, count))
        })
    }

    /// Halves every count, `times` times.
    pub(super) fn age(&mut self, times: u32) {
        for bucket in &mut self.buckets {
            bucket.counts = bucket.counts.map(|count| count.unbounded_shr(times));
        }
    }
}
