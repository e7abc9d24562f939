//! One piece of a hash table: buckets of tags, and slots whose bytes mean nothing here.
//!
//! ```text
//! … | head and slots of bucket 1 | head and slots of bucket 0 | tags of bucket 0 | tags of bucket 1 | … | header
//! ```
//!
//! As in Boost's and F14's tables, a bucket has a byte of tag for each of its *ways*, and a byte of
//! overflow bits that tell a search whether to go on to the next bucket. The tags lie apart from the
//! slots, so that they stay in the cache. A bucket's *head* is as large as a slot, and is for the table's own
//! use. A *placement* is the hash that says where a key goes:
//!
//! | bits | pick |
//! |---|---|
//! | the top ones | the segment |
//! | 8 to 39 | the bucket |
//! | 8 to 15 | the tag |
//! | 3 to 5 | the overflow bit |
//! | 0 to 2 | how many buckets further on, so that a run of integers shares cache lines |

use std::ptr::NonNull;
use std::sync::atomic::AtomicUsize;

use crate::reclaim::{Garbage, Kind, allocate, block_layout};
use crate::sync::{AtomicU64, MODEL, Ordering, tiny_or};

/// With this many ways, one key in fifty goes on to another bucket.
pub(crate) const WAYS: usize = if MODEL { 2 } else { tiny_or(3, 15) };
const CACHE_LINE: usize = 64;

/// The tag of a key. It is never zero, which marks a way that is not in use.
#[inline(always)]
pub(crate) const fn tag_of(placement: u64) -> u8 {
    let tag = (placement >> 8) as u8;
    if tag == 0 { 1 } else { tag }
}

/// A bit of the last byte of a bucket's tags.
#[inline(always)]
fn overflow_bit(placement: u64) -> u64 {
    1 << (56 + (placement >> 3 & 7))
}

/// A bucket's tags, as they were loaded.
#[derive(Clone, Copy)]
pub(crate) struct Tags([u64; 2]);

impl Tags {
    /// A bit for each way that has this tag.
    #[inline(always)]
    pub(crate) fn matching(self, tag: u8) -> u32 {
        self.matching_each_byte_of(u32::from(tag) * 0x0101_0101)
    }

    /// A bit for each way that has the tag of this placement. A table spares a lookup four instructions.
    #[inline(always)]
    pub(crate) fn matching_placement(self, placement: u64) -> u32 {
        static REPEATED_TAGS: [u32; 256] = {
            let (mut tags, mut byte) = ([0; 256], 0);
            while byte < tags.len() {
                tags[byte] = tag_of((byte as u64) << 8) as u32 * 0x0101_0101;
                byte += 1;
            }
            tags
        };
        self.matching_each_byte_of(REPEATED_TAGS[usize::from((placement >> 8) as u8)])
    }

    #[inline(always)]
    fn matching_each_byte_of(self, repeated: u32) -> u32 {
        #[cfg(all(target_arch = "x86_64", not(miri)))]
        // SAFETY: every x86-64 processor has SSE2.
        let bytes = unsafe {
            use std::arch::x86_64::*;
            let tags = _mm_set_epi64x(self.0[1] as i64, self.0[0] as i64);
            _mm_movemask_epi8(_mm_cmpeq_epi8(tags, _mm_set1_epi32(repeated as i32))) as u32
        };
        #[cfg(not(all(target_arch = "x86_64", not(miri))))]
        let bytes = self.matching_portably(repeated as u8);
        bytes & ((1 << WAYS) - 1)
    }

    #[cfg(any(test, miri, not(target_arch = "x86_64")))]
    #[inline(always)]
    fn matching_portably(self, tag: u8) -> u32 {
        const ONES: u64 = u64::MAX / 0xff;
        let [low, high] = self.0.map(|word| {
            let differences = word ^ (ONES * u64::from(tag));
            // Only a byte that is zero has neither its top bit nor a carry into it.
            let equal =
                !(((differences & (ONES * 0x7f)) + ONES * 0x7f) | differences) & (ONES * 0x80);
            (equal.wrapping_mul(0x0002_0408_1020_4081) >> 56) as u32
        });
        low | high << 8
    }

    /// A bit for each way that is in use.
    #[inline(always)]
    pub(crate) fn in_use(self) -> u32 {
        self.matching(0) ^ ((1 << WAYS) - 1)
    }

    /// Whether a key with this placement may have found the bucket full, and gone on.
    #[inline(always)]
    pub(crate) fn has_overflowed(self, placement: u64) -> bool {
        self.0[1] & overflow_bit(placement) != 0
    }
}

/// The positions of the bits that are set, lowest first.
#[inline(always)]
pub(crate) fn ways(mut bits: u32) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let way = std::num::NonZero::new(bits)?.trailing_zeros();
        bits &= bits - 1;
        Some(way as usize)
    })
}

/// The tags of one bucket. Any thread may read them, and one at a time may write.
#[derive(Default)]
#[repr(align(16))]
pub(crate) struct Bucket([AtomicU64; 2]);

impl Bucket {
    #[inline(always)]
    pub(crate) fn tags(&self) -> Tags {
        // Acquire pairs with the Release in `set_tag` and `clear_tag`: the slot is filled, and the stamp is set.
        // Model: `get_races_writes_to_its_segment`.
        Tags([
            self.0[0].load(Ordering::Acquire),
            self.0[1].load(Ordering::Acquire),
        ])
    }

    #[inline(always)]
    pub(crate) fn clear_tag(&self, way: usize) {
        let (word, bits) = (&self.0[way / 8 % 2], 0xff << (way % 8 * 8));
        // Release pairs with the Acquire in `tags`.
        word.store(word.load(Ordering::Relaxed) & !bits, Ordering::Release);
    }

    /// Gives a tag to a way that has none.
    #[inline(always)]
    pub(crate) fn set_tag(&self, way: usize, tag: u8) {
        let (word, bits) = (&self.0[way / 8 % 2], u64::from(tag) << (way % 8 * 8));
        // Release pairs with the Acquire in `tags`.
        word.store(word.load(Ordering::Relaxed) | bits, Ordering::Release);
    }

    #[inline(always)]
    pub(crate) fn set_overflowed(&self, placement: u64) {
        // Release, so as not to hide the earlier stores to this word from the Acquire in `tags`.
        self.0[1].store(
            self.0[1].load(Ordering::Relaxed) | overflow_bit(placement),
            Ordering::Release,
        );
    }

    pub(crate) fn address(&self) -> *const Self {
        self
    }
}

/// What only the writer needs to know of a segment. Its atomics are Relaxed.
pub(crate) struct SegmentHeader {
    allocation: NonNull<u8>,
    pub(crate) bytes: usize,
    pub(crate) born: u64,
    /// How many top bits all its keys' placements share.
    pub(crate) depth: u32,
    /// How many more slots it may fill.
    room: AtomicUsize,
    pub(crate) segment: Segment,
}

impl SegmentHeader {
    #[inline(always)]
    pub(crate) fn room(&self) -> usize {
        self.room.load(Ordering::Relaxed)
    }

    /// # Panics
    ///
    /// If there is no room.
    #[inline(always)]
    pub(crate) fn take_room(&self) {
        self.room.store(
            self.room()
                .checked_sub(1)
                .expect("the writer has made room"),
            Ordering::Relaxed,
        );
    }
}

/// Where a segment is. Every method that takes `&self` needs the segment to be allocated, so whoever
/// keeps one must not lend it beyond that.
#[derive(Clone, Copy)]
pub(crate) struct Segment {
    tags: NonNull<Bucket>,
    /// How many buckets a hash can pick, and how many more a run can reach: none, or seven.
    homes: u32,
    run_mask: u32,
}

impl Segment {
    /// A segment with no tags, for `len` slots at a load of `percent`. Its heads and slots are not
    /// initialised. `has_runs` says whether placements use their lowest bits.
    ///
    /// # Safety
    ///
    /// The result is not used after its [`garbage`](Self::garbage) has been freed. `slot_size` is the
    /// same in every call on it.
    pub(crate) unsafe fn allocate(
        len: usize,
        percent: usize,
        slot_size: usize,
        has_runs: bool,
        depth: u32,
        born: u64,
    ) -> Self {
        let homes = u32::try_from((len as u64 + 1) * 100 / (percent * WAYS) as u64 + 1)
            .expect("segments are split long before");
        // A small segment stays in the cache anyway.
        let run_mask = if has_runs && homes as usize >= tiny_or(2, 128) {
            7
        } else {
            0
        };
        let buckets = homes as usize + run_mask as usize;
        let slot_bytes = buckets * (WAYS + 1) * slot_size;
        let bytes =
            slot_bytes + CACHE_LINE + buckets * size_of::<Bucket>() + size_of::<SegmentHeader>();
        let allocation = allocate(block_layout(bytes, 1));
        // SAFETY: the allocation has room for the slots, the padding, the tags and the header.
        unsafe {
            let after_slots = allocation.add(slot_bytes);
            let tags = after_slots
                .add(after_slots.addr().get().wrapping_neg() % CACHE_LINE)
                .cast::<Bucket>();
            (0..buckets).for_each(|index| tags.add(index).write(Bucket::default()));
            // Beyond seven eighths, too many keys would overflow.
            let (segment, room) = (
                Self {
                    tags,
                    homes,
                    run_mask,
                },
                (homes as usize * WAYS * 7 / 8).max(len).into(),
            );
            segment.header_address().write(SegmentHeader {
                allocation,
                bytes,
                born,
                depth,
                room,
                segment,
            });
            segment
        }
    }

    #[inline(always)]
    pub(crate) fn buckets(&self) -> usize {
        self.homes as usize + self.run_mask as usize
    }

    #[inline(always)]
    pub(crate) fn header_address(&self) -> NonNull<SegmentHeader> {
        // SAFETY: the header follows the tags.
        unsafe { self.tags.add(self.buckets()).cast() }
    }

    #[inline(always)]
    pub(crate) fn header(&self) -> &SegmentHeader {
        // SAFETY: `allocate` wrote it, and was promised that the segment outlives its uses.
        unsafe { self.header_address().as_ref() }
    }

    /// The first bucket to look in.
    #[inline(always)]
    pub(crate) fn home(&self, placement: u64) -> usize {
        let first = (u64::from((placement >> 8) as u32) * u64::from(self.homes)) >> 32;
        let home = first as usize + (placement as u32 & 7 & self.run_mask) as usize;
        // SAFETY: the first is below `homes`, and the rest is at most `run_mask`.
        unsafe { std::hint::assert_unchecked(home < self.buckets()) };
        home
    }

    /// The bucket that a search goes on to.
    #[inline(always)]
    pub(crate) fn after(&self, index: usize) -> usize {
        if index + 1 < self.buckets() {
            index + 1
        } else {
            0
        }
    }

    /// Every bucket, in the order in which a search for `placement` would look.
    #[inline(always)]
    pub(crate) fn probe(&self, placement: u64) -> impl Iterator<Item = usize> {
        let home = self.home(placement);
        std::iter::successors(Some(home), move |&index| {
            Some(self.after(index)).filter(|next| *next != home)
        })
    }

    /// Offers `check` the bucket and the way of each slot that may have `placement`, until it gives something.
    /// Both exist, and the way had a tag.
    #[inline(always)]
    pub(crate) fn search<R>(
        &self,
        placement: u64,
        mut check: impl FnMut(usize, usize) -> Option<R>,
    ) -> Option<R> {
        let home = self.home(placement);
        let mut index = home;
        loop {
            let tags = self.bucket(index).tags();
            for way in ways(tags.matching_placement(placement)) {
                if let Some(found) = check(index, way) {
                    return Some(found);
                }
            }
            if !tags.has_overflowed(placement) {
                return None;
            }
            index = self.after(index);
            if index == home {
                return None;
            }
        }
    }

    #[inline(always)]
    pub(crate) fn bucket(&self, index: usize) -> &Bucket {
        assert!(index < self.buckets());
        // SAFETY: it is within the segment.
        unsafe { self.tags.add(index).as_ref() }
    }

    /// The address of a bucket's head. It is aligned as `slot_size` is, up to 16.
    #[inline(always)]
    pub(crate) fn head(&self, bucket: usize, slot_size: usize) -> *mut u8 {
        self.tags
            .as_ptr()
            .cast::<u8>()
            .wrapping_sub((bucket + 1) * (WAYS + 1) * slot_size)
    }

    #[inline(always)]
    pub(crate) fn slot(&self, bucket: usize, way: usize, slot_size: usize) -> *mut u8 {
        self.head(bucket, slot_size)
            .wrapping_add((way + 1) * slot_size)
    }

    /// Its own memory, without anything that its slots point to.
    ///
    /// # Safety
    ///
    /// The result is used as [`Garbage::new`] requires.
    pub(crate) unsafe fn garbage(&self) -> Garbage {
        let header = self.header();
        // SAFETY: the caller's promise, and `allocate` made a block of this size.
        unsafe { Garbage::new(header.allocation, header.born, header.bytes, &Kind::Block) }
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;

    #[test]
    fn every_way_of_matching_tags_agrees_with_a_loop() {
        let mut random = crate::hash::generator(Some(1));
        for _ in 0..10_000 {
            let mut pick = || [0, 1, 0x7f, 0x80, 0x81, 0xff][random.random_range(0..6)];
            let bytes: [u8; 16] = std::array::from_fn(|_| pick());
            let words = u128::from_le_bytes(bytes);
            let (tags, tag) = (Tags([words as u64, (words >> 64) as u64]), pick());
            let with = |tag| {
                (0..16)
                    .filter(|way| bytes[*way] == tag)
                    .fold(0, |ways, way| ways | 1 << way)
            };
            assert_eq!(tags.matching_portably(tag), with(tag));
            assert_eq!(tags.matching(tag), with(tag) % (1 << WAYS));
            assert_eq!(
                tags.matching_placement(u64::from(tag) << 8),
                with(tag.max(1)) % (1 << WAYS)
            );
        }
    }
}
