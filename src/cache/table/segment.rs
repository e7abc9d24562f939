//! Where a hash table keeps its pointers: buckets of one cache line, probed in order.
//!
//! As in Folly's F14, each bucket counts the entries that found it full and went on. A search ends at
//! a bucket whose count is zero, so a removal leaves no tombstone. Nothing here follows a pointer.
//!
//! Only the upper half of a hash matters, so that is all that the ordered index keeps of one.

use std::ptr::null_mut;

use crate::hash::slot_of;
use crate::hint::prefetch;
use crate::sync::{AtomicPtr, AtomicU64, MODEL, Ordering, tiny_or};

/// A table's top hash bits pick one of its segments, which grow and shrink apart.
const SEGMENT_BITS: u32 = if MODEL { 0 } else { tiny_or(1, 6) as u32 };
pub(super) const SEGMENTS: usize = 1 << SEGMENT_BITS;
const WAYS: usize = if MODEL { 1 } else { 7 };

/// The lowest bit of each way's tag. A tag is a byte of the hash, or 0 in an empty way.
const TAG_ONES: u64 = (u64::MAX / 0xff) >> (8 * (8 - WAYS));
/// The top byte of the tags' word counts overflows. Once at its limit, it stays there.
const ONE_OVERFLOW: u64 = 1 << 56;
const MOST_OVERFLOWS: u64 = 0xff << 56;

#[inline(always)]
pub(super) fn segment_of(hash: u64) -> usize {
    hash.unbounded_shr(u64::BITS - SEGMENT_BITS) as usize
}

/// Past some 70 million entries these bits also pick the bucket, and tags filter less well.
#[inline(always)]
fn tag_of(hash: u64) -> u64 {
    (hash >> 32 & 0xff).max(1)
}

/// The top bit of each way that has `tag`. The lowest is exact, and others may be false.
#[inline(always)]
fn ways_with(tags: u64, tag: u64) -> u64 {
    let differences = tags ^ (tag * TAG_ONES);
    differences.wrapping_sub(TAG_ONES) & !differences & (TAG_ONES << 7)
}

#[repr(align(64))]
struct TableBucket<T> {
    tags: AtomicU64,
    ways: [AtomicPtr<T>; WAYS],
}

#[derive(Clone, Copy)]
pub(super) struct WayPosition {
    bucket: usize,
    way: usize,
}

/// Any thread may search it while one changes it.
pub(super) struct TableSegment<T>(Box<[TableBucket<T>]>);

impl<T> TableSegment<T> {
    /// A segment that `len` entries fill a little over half.
    pub(super) fn with_room_for(len: usize) -> Self {
        let bucket = |_| TableBucket {
            tags: AtomicU64::new(0),
            ways: std::array::from_fn(|_| AtomicPtr::new(null_mut())),
        };
        Self(
            (0..(len * 15).div_ceil(WAYS * 8).max(1))
                .map(bucket)
                .collect(),
        )
    }

    pub(super) fn is_too_small_for(&self, len: usize) -> bool {
        len > (self.0.len() * WAYS * 3).div_ceil(4)
    }

    pub(super) fn is_too_large_for(&self, len: usize) -> bool {
        self.0.len() > 1 && len < self.0.len() * WAYS / 5
    }

    pub(super) fn memory_bytes(&self) -> usize {
        size_of::<Self>() + size_of_val(&*self.0)
    }

    #[inline(always)]
    fn home(&self, hash: u64) -> usize {
        slot_of(hash >> 32 << (32 + SEGMENT_BITS), self.0.len())
    }

    #[inline(always)]
    fn after(&self, bucket: usize) -> usize {
        if bucket + 1 == self.0.len() {
            0
        } else {
            bucket + 1
        }
    }

    #[inline]
    pub(super) fn prefetch(&self, hash: u64) {
        prefetch(self.0.as_ptr().wrapping_add(self.home(hash)));
    }

    /// Offers `check` each way that may hold an entry with this hash, until it gives something.
    #[inline(always)]
    pub(super) fn search<'a, R>(
        &'a self,
        hash: u64,
        mut check: impl FnMut(&'a AtomicPtr<T>, WayPosition) -> Option<R>,
    ) -> Option<R> {
        let (home, tag) = (self.home(hash), tag_of(hash));
        let mut index = home;
        loop {
            let bucket = &self.0[index];
            // Acquire pairs with the Release in `clear`: whoever misses one entry of a group that was
            // removed together also sees the rest marked. Model: `hit_races_range_invalidation`.
            let tags = bucket.tags.load(Ordering::Acquire);
            let mut matches = ways_with(tags, tag);
            while matches != 0 {
                let way = matches.trailing_zeros() as usize / 8;
                let position = WayPosition { bucket: index, way };
                if let Some(found) = check(bucket.ways.get(way)?, position) {
                    return Some(found);
                }
                matches &= matches - 1;
            }
            index = self.after(index);
            if tags < ONE_OVERFLOW || index == home {
                return None;
            }
        }
    }

    pub(super) fn ways(&self) -> impl Iterator<Item = &AtomicPtr<T>> {
        self.0.iter().flat_map(|bucket| &bucket.ways)
    }

    #[inline]
    pub(super) fn way(&self, position: WayPosition) -> &AtomicPtr<T> {
        &self.0[position.bucket].ways[position.way]
    }

    /// Adds a pointer. The segment is not too small for it.
    #[inline]
    pub(super) fn put(&self, hash: u64, entry: *mut T) {
        let mut index = self.home(hash);
        loop {
            let bucket = &self.0[index];
            let tags = bucket.tags.load(Ordering::Relaxed);
            let way = ways_with(tags, 0).trailing_zeros() as usize / 8;
            if let Some(cell) = bucket.ways.get(way) {
                // Release pairs with the Acquire load of a way: a reader sees the entry fully built,
                // also one that came by the tag of its last tenant.
                cell.store(entry, Ordering::Release);
                // Release, as this carries on what `clear` wrote.
                return (bucket.tags).store(tags | tag_of(hash) << (8 * way), Ordering::Release);
            }
            if tags < MOST_OVERFLOWS {
                bucket.tags.store(tags + ONE_OVERFLOW, Ordering::Release);
            }
            index = self.after(index);
        }
    }

    /// Takes out the pointer that was put in with `hash`.
    #[inline]
    pub(super) fn clear(&self, hash: u64, position: WayPosition) {
        // Each Release pairs with the Acquire load of the same word in a search.
        self.way(position).store(null_mut(), Ordering::Release);
        let mut index = self.home(hash);
        loop {
            let word = &self.0[index].tags;
            let tags = word.load(Ordering::Relaxed);
            if index == position.bucket {
                return word.store(tags & !(0xff << (8 * position.way)), Ordering::Release);
            }
            if (ONE_OVERFLOW..MOST_OVERFLOWS).contains(&tags) {
                word.store(tags - ONE_OVERFLOW, Ordering::Release);
            }
            index = self.after(index);
        }
    }
}
