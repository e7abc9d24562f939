//! Lets the writer find the gaps that an entry is an end of, by the hash of its key.
//!
//! It holds only numbers, so it is compiled once for all types.

use crate::hash::slot_of;
use crate::treap::Side;

/// A gap's index fits in this many bits.
pub(super) const INDEX_BITS: u32 = 20;
const END_MASK: u32 = (2 << INDEX_BITS) - 1;
/// A longer run of places in use comes from a faulty `Hash`, and would slow every write.
const LONGEST_RUN: usize = 64;

/// A hash table with linear probing. Zero is vacant. Anything else has some bits of the hash, above
/// one more than the number of an end: twice its gap's index, and one more for an upper end.
pub(super) struct GapEnds(Box<[u32]>);

impl GapEnds {
    pub(super) fn new(gaps: usize) -> Self {
        Self(vec![0; 4 * gaps].into())
    }

    /// The places to look for `hash`, in order.
    fn places(&self, hash: u64) -> impl Iterator<Item = usize> + use<> {
        let (first, len) = (slot_of(hash, self.0.len()), self.0.len());
        (first..len).chain(0..first).take(LONGEST_RUN)
    }

    fn end_at(&self, place: usize) -> Option<(usize, Side)> {
        let end = (self.0[place] & END_MASK).checked_sub(1)? as usize;
        Some((end / 2, [Side::Before, Side::After][end % 2]))
    }

    /// Calls `visit` with the index of each gap that has an end with this hash, and which end. It may
    /// be called for a few others.
    pub(super) fn for_each(&self, hash: u64, visit: &mut dyn FnMut(usize, Side)) {
        for place in self.places(hash) {
            let Some((index, end)) = self.end_at(place) else {
                return;
            };
            if (self.0[place] ^ hash as u32) <= END_MASK {
                visit(index, end);
            }
        }
    }

    /// Lists the lower and upper end of a new gap, and says whether there was room for both. The place
    /// of a gap that `is_struck` is used again.
    pub(super) fn insert(
        &mut self,
        index: usize,
        hashes: [u64; 2],
        is_struck: &dyn Fn(usize) -> bool,
    ) -> bool {
        let free_place = |hash, taken: Option<usize>| {
            let is_free = |place| self.end_at(place).is_none_or(|(gap, _)| is_struck(gap));
            (self.places(hash)).find(|place| Some(*place) != taken && is_free(*place))
        };
        let lower = free_place(hashes[0], None);
        let (Some(lower), Some(upper)) = (lower, free_place(hashes[1], lower)) else {
            return false;
        };
        for (end, place) in [lower, upper].into_iter().enumerate() {
            self.0[place] = hashes[end] as u32 & !END_MASK | (2 * index + end + 1) as u32;
        }
        true
    }
}
