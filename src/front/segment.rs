//! One piece of a hash table: buckets of tags, and slots whose bytes mean nothing here.
//!
//! ```text
//! … | slots of bucket 1 | slots of bucket 0 | line 0 | line 1 | … | header
//! ```
//!
//! As in Boost's and F14's tables, a bucket has a byte of tag for each of its *ways*, and a byte of
//! overflow bits that tell a search whether to go on to the next bucket. The tags lie apart from the
//! slots, so that they stay in the cache. A *placement* is the hash that says where a key goes:
//!
//! | bits | pick |
//! |---|---|
//! | the top ones | the segment |
//! | 8 to 39 | the bucket |
//! | 10 to 12 | the overflow bit |
//! | 3 to 9 | the tag |
//! | 0 to 2 | how many buckets further on, so that a run of integers shares cache lines |

use std::ptr::NonNull;
use std::sync::atomic::{AtomicU8, AtomicUsize};

use crate::reclaim::{Garbage, Kind, allocate, block_layout};
use crate::sync::{AtomicU64, MODEL, Ordering, tiny_or};

/// With this many ways, one key in fifty goes on to another bucket.
pub(crate) const WAYS: usize = if MODEL { 2 } else { tiny_or(3, 15) };
const BUCKETS_PER_LINE: usize = 3;

/// The bit of a tag that a search ignores. It is for the table's own use.
pub(crate) const TAG_FLAG: u8 = 0x80;

/// The tag of a key. It is never zero, which marks a way that is not in use.
#[inline(always)]
pub(crate) fn tag_of(placement: u64) -> u8 {
    ((placement >> 3) as u8 & !TAG_FLAG).max(1)
}

/// A bit of the last byte of a bucket's tags.
#[inline(always)]
fn overflow_bit(placement: u64) -> u64 {
    1 << (56 + (placement >> 10 & 7))
}

/// A bucket's tags, as they were loaded.
#[derive(Clone, Copy)]
pub(crate) struct Tags([u64; 2]);

impl Tags {
    /// A bit for each way that has this tag, whatever its flag.
    #[inline(always)]
    pub(crate) fn matching(self, tag: u8) -> u32 {
        #[cfg(all(target_arch = "x86_64", not(miri)))]
        // SAFETY: every x86-64 processor has SSE2.
        let bytes = unsafe {
            use std::arch::x86_64::*;
            let tags = _mm_and_si128(
                _mm_set_epi64x(self.0[1] as i64, self.0[0] as i64),
                _mm_set1_epi8(!TAG_FLAG as i8),
            );
            _mm_movemask_epi8(_mm_cmpeq_epi8(
                tags,
                _mm_set1_epi32(i32::from(tag) * 0x0101_0101),
            )) as u32
        };
        #[cfg(not(all(target_arch = "x86_64", not(miri))))]
        let bytes = self.matching_portably(tag);
        bytes & ((1 << WAYS) - 1)
    }

    #[cfg_attr(all(target_arch = "x86_64", not(any(miri, test))), expect(dead_code))]
    #[inline(always)]
    fn matching_portably(self, tag: u8) -> u32 {
        const ONES: u64 = u64::MAX / 0xff;
        // Only a byte that is zero has no carry into its top bit.
        self.gather(|word| !(((word ^ (ONES * u64::from(tag))) & (ONES * 0x7f)) + ONES * 0x7f))
    }

    /// The top bit of each byte of what `of_word` makes of each word.
    #[inline(always)]
    fn gather(self, of_word: impl Fn(u64) -> u64) -> u32 {
        let [low, high] = self.0.map(|word| {
            ((of_word(word) & 0x8080_8080_8080_8080).wrapping_mul(0x0002_0408_1020_4081) >> 56)
                as u32
        });
        low | high << 8
    }

    /// A bit for each way that is in use.
    #[inline(always)]
    pub(crate) fn in_use(self) -> u32 {
        self.matching(0) ^ ((1 << WAYS) - 1)
    }

    #[inline(always)]
    pub(crate) fn is_flagged(self, way: usize) -> bool {
        #[cfg(all(target_arch = "x86_64", not(miri)))]
        // SAFETY: every x86-64 processor has SSE2.
        let flags = unsafe {
            use std::arch::x86_64::*;
            _mm_movemask_epi8(_mm_set_epi64x(self.0[1] as i64, self.0[0] as i64)) as u32
        };
        #[cfg(not(all(target_arch = "x86_64", not(miri))))]
        let flags = self.gather(|word| word);
        flags >> way & 1 != 0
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

/// One cache line.
#[repr(C, align(64))]
struct Line {
    tags: [[AtomicU64; 2]; BUCKETS_PER_LINE],
    stamp: AtomicU64,
    /// How many ways of each bucket have ever been filled. Relaxed: only the writer uses it.
    filled: [AtomicU8; BUCKETS_PER_LINE],
}

/// One bucket of a segment. Any thread may read it, and one at a time may write.
#[derive(Clone, Copy)]
pub(crate) struct Bucket<'a> {
    line: &'a Line,
    lane: usize,
}

impl Bucket<'_> {
    #[inline(always)]
    pub(crate) fn tags(self) -> Tags {
        // Acquire pairs with the Release in `set_tag`: the slot is filled, and the stamp is set.
        // Model: `get_races_writes_to_its_segment`.
        Tags(
            self.line.tags[self.lane]
                .each_ref()
                .map(|word| word.load(Ordering::Acquire)),
        )
    }

    #[inline(always)]
    pub(crate) fn set_tag(self, way: usize, tag: u8) {
        let (word, shift) = (&self.line.tags[self.lane][way / 8 % 2], way % 8 * 8);
        // Release pairs with the Acquire in `tags`.
        word.store(
            word.load(Ordering::Relaxed) & !(0xff << shift) | u64::from(tag) << shift,
            Ordering::Release,
        );
    }

    #[inline(always)]
    pub(crate) fn set_overflowed(self, placement: u64) {
        let word = &self.line.tags[self.lane][1];
        // Release, so as not to hide the earlier stores to this word from the Acquire in `tags`.
        word.store(
            word.load(Ordering::Relaxed) | overflow_bit(placement),
            Ordering::Release,
        );
    }

    /// Relaxed: the Acquire loads of the tags and the pointer come first.
    #[inline(always)]
    pub(crate) fn stamp(self) -> u64 {
        self.line.stamp.load(Ordering::Relaxed)
    }

    /// Relaxed: the Release store of a tag or a pointer follows.
    #[inline(always)]
    pub(crate) fn set_stamp(self, version: u64) {
        self.line.stamp.store(version, Ordering::Relaxed);
    }

    pub(crate) fn address(self) -> *const u8 {
        std::ptr::from_ref(self.line).cast()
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
}

/// Where a segment is. Every method that takes `&self` needs the segment to be allocated, so whoever
/// keeps one must not lend it beyond that.
#[derive(Clone, Copy)]
pub(crate) struct Segment {
    lines: NonNull<Line>,
    buckets: u32,
    /// The share of one bucket in 2^32.
    stride: u32,
}

impl Segment {
    /// An empty segment, whose stamps are 1, for `len` slots at a load of `percent`.
    ///
    /// # Safety
    ///
    /// The result is not used after its [`garbage`](Self::garbage) has been freed. `slot_size` is the
    /// same in every call on it.
    pub(crate) unsafe fn allocate(
        len: usize,
        percent: usize,
        slot_size: usize,
        depth: u32,
        born: u64,
    ) -> Self {
        let buckets = u32::try_from((len as u64 + 1) * 100 / (percent * WAYS) as u64 + 1)
            .expect("segments are split long before");
        let (slots, lines) = (
            buckets as usize * WAYS,
            (buckets as usize).div_ceil(BUCKETS_PER_LINE),
        );
        let bytes = slots * slot_size
            + align_of::<Line>()
            + lines * size_of::<Line>()
            + size_of::<SegmentHeader>();
        let allocation = allocate(block_layout(bytes, 1));
        // SAFETY: the allocation has room for the slots, the padding, the lines and the header.
        unsafe {
            let after_slots = allocation.add(slots * slot_size);
            let first_line = after_slots
                .add(after_slots.addr().get().wrapping_neg() % align_of::<Line>())
                .cast::<Line>();
            let segment = Self {
                lines: first_line,
                buckets,
                stride: u32::MAX / buckets,
            };
            for line in 0..lines {
                first_line.add(line).write(Line {
                    tags: Default::default(),
                    stamp: AtomicU64::new(1),
                    filled: Default::default(),
                });
            }
            // Beyond seven eighths, too many keys would overflow.
            let room = (slots * 7 / 8).max(len).into();
            first_line.add(lines).cast().write(SegmentHeader {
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
        self.buckets as usize
    }

    #[inline(always)]
    pub(crate) fn header_address(&self) -> NonNull<SegmentHeader> {
        // SAFETY: the header follows the lines.
        unsafe {
            self.lines
                .add(self.buckets().div_ceil(BUCKETS_PER_LINE))
                .cast()
        }
    }

    #[inline(always)]
    pub(crate) fn header(&self) -> &SegmentHeader {
        // SAFETY: `allocate` wrote it, and was promised that the segment outlives its uses.
        unsafe { self.header_address().as_ref() }
    }

    /// The first bucket to look in.
    #[inline(always)]
    pub(crate) fn home(&self, placement: u64) -> usize {
        let fraction = ((placement >> 8) as u32)
            .wrapping_add((placement as u32 & 7).wrapping_mul(self.stride));
        let home = ((u64::from(fraction) * u64::from(self.buckets)) >> 32) as usize;
        // SAFETY: the fraction is below one.
        unsafe { std::hint::assert_unchecked(home < self.buckets()) };
        home
    }

    /// Every bucket, in the order in which a search for `placement` would look.
    #[inline(always)]
    pub(crate) fn probe(&self, placement: u64) -> impl Iterator<Item = usize> + use<> {
        let (home, buckets) = (self.home(placement), self.buckets());
        (home..home + buckets).map(move |index| {
            if index < buckets {
                index
            } else {
                index - buckets
            }
        })
    }

    #[inline(always)]
    pub(crate) fn bucket(&self, index: usize) -> Bucket<'_> {
        assert!(index < self.buckets());
        let (line, lane) = (
            index as u32 / BUCKETS_PER_LINE as u32,
            index as u32 % BUCKETS_PER_LINE as u32,
        );
        // SAFETY: the line is within the segment.
        Bucket {
            line: unsafe { self.lines.add(line as usize).as_ref() },
            lane: lane as usize,
        }
    }

    /// The address of a slot. It is aligned as `slot_size` is, up to 16.
    #[inline(always)]
    pub(crate) fn slot(&self, bucket: usize, way: usize, slot_size: usize) -> *mut u8 {
        self.lines
            .as_ptr()
            .cast::<u8>()
            .wrapping_sub((bucket + 1) * WAYS * slot_size)
            .wrapping_add(way * slot_size)
    }

    /// Claims the first way for `placement` that has never been filled, and returns its bucket and way.
    ///
    /// # Panics
    ///
    /// If the segment has no [room](SegmentHeader::room).
    #[inline(always)]
    pub(crate) fn claim(&self, placement: u64) -> (usize, usize) {
        let room = &self.header().room;
        room.store(
            room.load(Ordering::Relaxed)
                .checked_sub(1)
                .expect("the writer has made room"),
            Ordering::Relaxed,
        );
        let mut index = self.home(placement);
        loop {
            let bucket = self.bucket(index);
            let filled = &bucket.line.filled[bucket.lane];
            let way = filled.load(Ordering::Relaxed);
            if usize::from(way) < WAYS {
                filled.store(way + 1, Ordering::Relaxed);
                return (index, way.into());
            }
            bucket.set_overflowed(placement);
            index = if index + 1 < self.buckets() {
                index + 1
            } else {
                0
            };
        }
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
            let bytes: [u8; 16] = std::array::from_fn(|_| {
                random.random_range(0..4) * 42 + random.random_range(0..2) * TAG_FLAG
            });
            let words = u128::from_le_bytes(bytes);
            let (tags, tag) = (
                Tags([words as u64, (words >> 64) as u64]),
                random.random_range(0..4) * 42,
            );
            let expected = (0..16)
                .filter(|way| bytes[*way] & !TAG_FLAG == tag)
                .fold(0, |ways, way| ways | 1 << way);
            assert_eq!(tags.matching_portably(tag), expected);
            assert_eq!(tags.matching(tag), expected % (1 << WAYS));
            assert!((0..WAYS).all(|way| tags.is_flagged(way) == (bytes[way] >= TAG_FLAG)));
        }
    }
}
