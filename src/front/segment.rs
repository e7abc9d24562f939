//! One segment of a hashed front: a few thousand slots, and the tags that say which are live.
//!
//! A *bucket* is one atomic word: seven one-byte tags, and a byte of overflow bits, as in Boost's
//! and F14's tables. A full bucket sends newcomers on, and notes in one of those bits that it has.
//! Slots lie way by way, so the first ways, which hold the hottest keys, share their cache lines.
//!
//! Once a version shows a segment, its slots are never written again. Tags are cleared, and later
//! entries go to a few *recent* slots, each stamped with the generation that added it. Those with one tag
//! are chained, newest first, which is where a key that is often written is.
//!
//! A *placement* is the 64 bits that say where an entry goes. From the top, they pick the segment;
//! from bit 31 down, the bucket; bits 8 to 15 are the tag, 3 to 5 the overflow bit, and the lowest
//! three move it among eight neighbouring buckets.
//!
//! Slots are plain bytes here, so this is compiled once for all types.

use std::alloc::{self, Layout};
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use crate::hint::{prefetch, prefetch_to_write};
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicU8, AtomicU64, MODEL, tiny_or};

const WAYS: usize = 7;
/// The buckets whose tags share a cache line. A segment has a whole number of groups.
const GROUP: usize = 8;
const MOST_RECENT: usize = if MODEL { 1 } else { tiny_or(10, 128) };
const CHAINS: usize = if MODEL { 1 } else { 256 };
/// The bits of a recent slot's word that hold the link to the next of its chain. The rest are its
/// stamp, or zero if it is not live. A link is one more than an index, and zero ends the chain.
const LINK_MASK: u64 = 0xff;
const LINE: usize = 64;

const LOW_BITS: u64 = 0x0101_0101_0101_0101;
const EVERY_WAY: u64 = LOW_BITS << 7 >> 8;

/// A byte of the placement, from 2 up. Zero marks a way that is not live, and [`matching`] could
/// take such a way for a tag of 1.
#[inline(always)]
fn tag_of(placement: u64) -> u64 {
    (placement >> 8 & 0xff).max(2)
}

#[inline(always)]
fn overflow_bit(placement: u64) -> u64 {
    1 << (8 * WAYS as u64 + (placement >> 3 & 7))
}

/// The high bit of each way's byte that equals `tag`. It may also mark a byte of `tag ^ 1` that lies
/// above one of those, but never a byte below the first.
#[inline(always)]
fn matching(word: u64, tag: u64) -> u64 {
    let differences = word ^ (tag * LOW_BITS);
    differences.wrapping_sub(LOW_BITS) & !differences & EVERY_WAY
}

#[inline(always)]
fn lowest_byte(marks: u64) -> usize {
    marks.trailing_zeros() as usize / 8
}

#[inline(always)]
fn is_live_for(generation: u64, recent_word: u64) -> bool {
    (recent_word >> LINK_MASK.count_ones()).wrapping_sub(1) < generation
}

/// The outcome of a search.
pub(super) enum Probe {
    /// The slot, and whether it is a first way.
    Found(*const u8, bool),
    /// The segment has nothing of the kind for the generation that asked, and never had.
    Missing,
    /// It may have been struck out by a later generation.
    Unknown,
}

/// The part of a segment that a first-try hit does not need. The fields that every write and every
/// longer search read come first, to share a cache line.
#[repr(C)]
struct SegmentBody {
    /// The latest generation to strike anything out.
    struck_at: AtomicU64,
    /// The generation that built it. Until that is published, no reader has the segment.
    born: u64,
    /// Live slots, those struck out since the entries were last placed afresh, and recent slots that
    /// have been used. Only the writer uses these, under its lock.
    live: AtomicUsize,
    struck: AtomicUsize,
    recent_len: AtomicUsize,
    slot_size: usize,
    recent_words: Box<[AtomicU64]>,
    /// A link to the newest recent slot of each tag.
    chains: [AtomicU8; CHAINS],
    allocation: (NonNull<u8>, Layout),
}

// SAFETY: it owns its allocation and drops nothing in it, so any thread may free it. Only
// `KeyFront` reads the slots as keys and values, and its `PhantomData` asks that those be `Send`
// and `Sync`.
unsafe impl Send for SegmentBody {}
// SAFETY: as above.
unsafe impl Sync for SegmentBody {}

impl Drop for SegmentBody {
    fn drop(&mut self) {
        // SAFETY: `Segment::new` allocated it with this layout.
        unsafe { alloc::dealloc(self.allocation.0.as_ptr(), self.allocation.1) }
    }
}

/// A handle to a segment, with all that a hit needs in the handle itself.
#[derive(Clone)]
pub(super) struct Segment {
    /// A word for each bucket, and then the slots: `WAYS` for each bucket, and the recent ones.
    tags: NonNull<AtomicU64>,
    buckets: u32,
    /// The length of the prefix that its placements share.
    pub(super) depth: u32,
    body: Arc<SegmentBody>,
}

// SAFETY: `tags` points into the allocation that `body` owns.
unsafe impl Send for Segment {}
// SAFETY: as above. Tags are atomic, and the methods that write slots are unsafe.
unsafe impl Sync for Segment {}

/// Reading. `slot_size` must be the segment's own; it is passed so that it can be a constant.
impl Segment {
    #[inline(always)]
    pub(super) fn buckets(&self) -> usize {
        self.buckets as usize
    }

    /// The bucket that a probe starts at.
    #[inline(always)]
    pub(super) fn home(&self, placement: u64) -> usize {
        let bucket = (u64::from(placement as u32) * u64::from(self.buckets)) >> 32;
        (bucket ^ (placement % GROUP as u64)) as usize
    }

    /// The same place in the next group, so that a run of integers overflows together and not onto
    /// itself. It comes to every bucket in the end.
    #[inline(always)]
    fn next_bucket(&self, bucket: usize) -> usize {
        if bucket + GROUP < self.buckets() {
            bucket + GROUP
        } else {
            (bucket + 1) % GROUP
        }
    }

    /// `bucket` comes from `home` or `next_bucket`, or is otherwise below `buckets`.
    #[inline(always)]
    fn word(&self, bucket: usize) -> &AtomicU64 {
        debug_assert!(bucket < self.buckets());
        // SAFETY: there is a word for each bucket. `home` stays within the group that it first picks.
        unsafe { self.tags.add(bucket).as_ref() }
    }

    /// The recent slots count as one more way.
    #[inline(always)]
    fn slot(&self, way: usize, bucket: usize, slot_size: usize) -> *mut u8 {
        let slots = self.tags.as_ptr().wrapping_add(self.buckets()).cast::<u8>();
        slots.wrapping_add((way * self.buckets() + bucket) * slot_size)
    }

    #[inline(always)]
    pub(super) fn prefetch_tags(&self, placement: u64) {
        prefetch(self.word(self.home(placement)));
    }

    #[inline(always)]
    pub(super) fn prefetch_first_way(&self, placement: u64, slot_size: usize) {
        prefetch(self.slot(0, self.home(placement), slot_size));
    }

    #[inline(always)]
    fn chain(&self, placement: u64) -> &AtomicU8 {
        &self.body.chains[tag_of(placement) as usize % CHAINS]
    }

    #[inline]
    pub(super) fn prefetch_recent(&self, placement: u64) {
        prefetch(&*self.body);
        prefetch(self.chain(placement));
    }

    /// The live slot that is likeliest to be the one, and whether it is a first way.
    #[inline(always)]
    pub(super) fn first_match(
        &self,
        placement: u64,
        slot_size: usize,
    ) -> Option<(*const u8, bool)> {
        let bucket = self.home(placement);
        // Relaxed: the swap that published this version orders all that was struck out for it. A
        // tag that a later write cleared may be seen either way: the entry is still in this
        // version's tree, and a miss goes on to `search`. Model: `read_races_write_and_recompile`.
        let marks = matching(self.word(bucket).load(Relaxed), tag_of(placement));
        (marks != 0).then(|| {
            let way = lowest_byte(marks);
            (self.slot(way, bucket, slot_size).cast_const(), way == 0)
        })
    }

    /// Shows `visit` each live slot that may have this placement, with the word and the bits of it
    /// that make it live, until it returns something.
    #[inline(always)]
    fn search<R>(
        &self,
        (placement, generation, slot_size): (u64, u64, usize),
        mut visit: impl FnMut(*const u8, &AtomicU64, u64) -> Option<R>,
    ) -> Option<R> {
        let (tag, mut bucket) = (tag_of(placement), self.home(placement));
        // The loads of tags are Acquire, and pair with the Release in `strike`: whoever sees a tag
        // cleared sees `struck_at` raised. Model: `absence_races_removal`.
        for _ in 0..self.buckets {
            let word = self.word(bucket);
            let tags = word.load(Acquire);
            let mut marks = matching(tags, tag);
            while marks != 0 {
                let way = lowest_byte(marks);
                let slot = self.slot(way, bucket, slot_size);
                if let Some(result) = visit(slot, word, 0xff << (8 * way)) {
                    return Some(result);
                }
                marks &= marks - 1;
            }
            if tags & overflow_bit(placement) == 0 {
                break;
            }
            bucket = self.next_bucket(bucket);
        }

        // Acquire pairs with the Release in `claim_recent`: a later generation's slot is seen with its
        // link, and hidden by its stamp. Model: `absence_races_insert`.
        let mut link = u64::from(self.chain(placement).load(Acquire));
        while let Some(recent) = (link as usize).checked_sub(1) {
            let word = &self.body.recent_words[recent];
            let bits = word.load(Acquire);
            if is_live_for(generation, bits)
                && let Some(result) = visit(self.slot(WAYS, recent, slot_size), word, !LINK_MASK)
            {
                return Some(result);
            }
            link = bits & LINK_MASK;
        }
        None
    }

    /// The slot that `is_wanted`, among those that are live for `generation`.
    #[inline(always)]
    pub(super) fn find(
        &self,
        placement: u64,
        generation: u64,
        slot_size: usize,
        mut is_wanted: impl FnMut(*const u8) -> bool,
    ) -> Probe {
        let first_ways = self.slot(0, 0, slot_size).cast_const()..self.slot(1, 0, slot_size);
        let visit = |slot, _: &_, _| is_wanted(slot).then_some(slot);
        match self.search((placement, generation, slot_size), visit) {
            Some(slot) => Probe::Found(slot, first_ways.contains(&slot)),
            None if self.body.struck_at.load(Relaxed) <= generation => Probe::Missing,
            None => Probe::Unknown,
        }
    }

    fn recent_slots(buckets: usize) -> usize {
        MOST_RECENT.min(2 * buckets)
    }

    fn allocation_size(buckets: usize, slot_size: usize) -> usize {
        LINE + buckets * size_of::<AtomicU64>()
            + (buckets * WAYS + Self::recent_slots(buckets)) * slot_size
    }

    pub(super) fn memory_bytes(&self, slot_size: usize) -> usize {
        Self::allocation_size(self.buckets(), slot_size)
            + size_of::<SegmentBody>()
            + Self::recent_slots(self.buckets()) * size_of::<AtomicU64>()
    }

    /// How many entries its buckets could hold.
    pub(super) fn capacity(&self) -> usize {
        self.buckets() * WAYS
    }
}

/// Writing, which only the holder of the write lock does.
impl Segment {
    /// The buckets that `entries` would fill to about 79%.
    pub(super) fn buckets_for(entries: usize) -> usize {
        ((entries * 100 / 79 + WAYS * GROUP / 2) / (WAYS * GROUP) * GROUP)
            .max((entries * 8 / 7 + 1).div_ceil(WAYS).next_multiple_of(GROUP))
    }

    /// An empty segment. `slot_size` is a multiple of the slots' alignment, which is 16 at most.
    pub(super) fn new(buckets: usize, slot_size: usize, depth: u32, generation: u64) -> Self {
        assert!(buckets > 0 && buckets.is_multiple_of(GROUP) && buckets < 1 << 20);
        // Aligned by hand: to align to a line, glibc asks for more than the hole that the last
        // segment left, and the process keeps growing.
        let layout = Layout::from_size_align(Self::allocation_size(buckets, slot_size), 16)
            .expect("a segment is small");
        // SAFETY: the layout is not empty, and has room for the words after any alignment.
        let (allocation, tags) = unsafe {
            let allocation = NonNull::new(alloc::alloc(layout))
                .unwrap_or_else(|| alloc::handle_alloc_error(layout));
            let tags = allocation.add(allocation.addr().get().wrapping_neg() % LINE);
            let tags = tags.cast::<AtomicU64>();
            (0..buckets).for_each(|bucket| tags.add(bucket).write(AtomicU64::new(0)));
            (allocation, tags)
        };
        Self {
            tags,
            buckets: buckets as u32,
            depth,
            body: Arc::new(SegmentBody {
                struck_at: AtomicU64::new(0),
                recent_len: AtomicUsize::new(0),
                recent_words: (0..Self::recent_slots(buckets))
                    .map(|_| AtomicU64::new(0))
                    .collect(),
                chains: std::array::from_fn(|_| AtomicU8::new(0)),
                born: generation,
                live: AtomicUsize::new(0),
                struck: AtomicUsize::new(0),
                slot_size,
                allocation: (allocation, layout),
            }),
        }
    }

    /// An empty segment that takes no entries, so it may stand for many prefixes at once.
    pub(super) fn placeholder(slot_size: usize, depth: u32) -> Self {
        let segment = Self::new(GROUP, slot_size, depth, 0);
        segment
            .body
            .recent_len
            .store(Self::recent_slots(GROUP), Relaxed);
        segment
    }

    pub(super) fn len(&self) -> usize {
        self.body.live.load(Relaxed)
    }

    /// Whether both are handles to one segment.
    pub(super) fn is(&self, other: &Self) -> bool {
        self.tags == other.tags
    }

    pub(super) fn has_recent(&self) -> bool {
        self.len() > 0 && self.body.recent_len.load(Relaxed) > 0
    }

    /// Whether the buckets can take one more entry, and stay under seven eighths full.
    fn has_room(&self) -> bool {
        self.len() < self.capacity() / 8 * 7
    }

    /// Whether a copy of it, slot for slot, would be as good as one that is built afresh.
    pub(super) fn is_worth_copying(&self) -> bool {
        // Overflow bits stay set when their entries are struck out, so after many removals a copy
        // would probe further than a fresh segment.
        self.has_room() && !self.is_sparse() && self.body.struck.load(Relaxed) < self.capacity()
    }

    pub(super) fn is_sparse(&self) -> bool {
        self.len() < self.capacity() * 5 / 8 && Self::buckets_for(self.len()) < self.buckets()
    }

    #[inline]
    pub(super) fn prefetch_free_way(&self, placement: u64, slot_size: usize) {
        let bucket = self.home(placement);
        let free = matching(self.word(bucket).load(Relaxed), 0);
        prefetch_to_write(self.slot(lowest_byte(free), bucket, slot_size));
    }

    /// Finds a place for an entry of `generation`, makes it live, and returns the slot.
    ///
    /// # Safety
    ///
    /// The caller is the only writer, and `generation` has yet to be published. It fills the slot
    /// before anything reads this segment as that generation.
    #[inline(always)]
    pub(super) unsafe fn claim(&self, placement: u64, generation: u64) -> Option<*mut u8> {
        let body = &*self.body;
        let slot = if body.born == generation {
            self.has_room().then(|| self.claim_way(placement))
        } else {
            self.claim_recent(placement, generation)
        }?;
        body.live.store(self.len() + 1, Relaxed);
        Some(slot)
    }

    /// No reader has the segment, and it has room.
    #[inline]
    fn claim_way(&self, placement: u64) -> *mut u8 {
        let mut bucket = self.home(placement);
        loop {
            let word = self.word(bucket);
            let tags = word.load(Relaxed);
            let free = matching(tags, 0);
            if free != 0 {
                let way = lowest_byte(free);
                word.store(tags | tag_of(placement) << (8 * way), Relaxed);
                return self.slot(way, bucket, self.body.slot_size);
            }
            word.store(tags | overflow_bit(placement), Relaxed);
            bucket = self.next_bucket(bucket);
        }
    }

    fn claim_recent(&self, placement: u64, generation: u64) -> Option<*mut u8> {
        let body = &*self.body;
        let recent = body.recent_len.load(Relaxed);
        let (word, chain) = (body.recent_words.get(recent)?, self.chain(placement));
        // An overwritten key's last slot is at the head of its chain, and leaves it here.
        let mut link = u64::from(chain.load(Relaxed));
        while let Some(next) = (link as usize).checked_sub(1)
            && let bits = body.recent_words[next].load(Relaxed)
            && !is_live_for(u64::MAX, bits)
        {
            link = bits & LINK_MASK;
        }
        word.store(generation << LINK_MASK.count_ones() | link, Relaxed);
        // Release pairs with the Acquire in `search`. A reader that is led past a slot that was struck
        // out must also see `struck_at`.
        chain.store(recent as u8 + 1, Release);
        body.recent_len.store(recent + 1, Relaxed);
        Some(self.slot(WAYS, recent, body.slot_size))
    }

    /// How many live slots with this placement `is_it` holds for.
    pub(super) fn count(&self, placement: u64, is_it: impl Fn(*const u8) -> bool) -> usize {
        let mut count = 0;
        self.search::<()>((placement, u64::MAX, self.body.slot_size), |slot, _, _| {
            count += usize::from(is_it(slot));
            None
        });
        count
    }

    /// Strikes out every slot with this placement that `is_it` holds for, and says how many.
    pub(super) fn strike(
        &self,
        placement: u64,
        generation: u64,
        is_it: &dyn Fn(*const u8) -> bool,
    ) -> usize {
        let (body, mut struck) = (&*self.body, 0);
        self.search::<()>((placement, u64::MAX, body.slot_size), |slot, word, bits| {
            if is_it(slot) {
                body.struck_at.store(generation, Relaxed);
                // Release pairs with the Acquire loads in `search`.
                word.store(word.load(Relaxed) & !bits, Release);
                struck += 1;
            }
            None
        });
        if struck > 0 {
            body.live.store(self.len() - struck, Relaxed);
            body.struck.fetch_add(struck, Relaxed);
        }
        struck
    }

    /// Calls `visit` with each live slot of the buckets, first ways first, and its way.
    pub(super) fn for_each_placed(&self, mut visit: impl FnMut(*const u8, usize)) {
        for way in 0..WAYS {
            for bucket in 0..self.buckets() {
                if self.word(bucket).load(Relaxed) >> (8 * way) & 0xff != 0 {
                    visit(self.slot(way, bucket, self.body.slot_size), way);
                }
            }
        }
    }

    /// The live recent slots.
    pub(super) fn recent(&self) -> impl Iterator<Item = *const u8> {
        let body = &*self.body;
        let is_live =
            |recent: &usize| is_live_for(u64::MAX, body.recent_words[*recent].load(Relaxed));
        (0..body.recent_len.load(Relaxed))
            .filter(is_live)
            .map(|recent| self.slot(WAYS, recent, body.slot_size).cast_const())
    }

    /// A segment of `generation` with the same buckets, and without the recent slots.
    ///
    /// # Safety
    ///
    /// The slots may be copied bit for bit.
    pub(super) unsafe fn copy_buckets(&self, generation: u64) -> Self {
        let size = self.body.slot_size;
        let copy = Self::new(self.buckets(), size, self.depth, generation);
        for bucket in 0..self.buckets() {
            copy.word(bucket)
                .store(self.word(bucket).load(Relaxed), Relaxed);
        }
        // SAFETY: both have this many slots, and nobody else has seen the copy.
        unsafe {
            (copy.slot(0, 0, size))
                .copy_from_nonoverlapping(self.slot(0, 0, size), self.capacity() * size);
        }
        copy.body
            .live
            .store(self.len() - self.recent().count(), Relaxed);
        copy.body
            .struck
            .store(self.body.struck.load(Relaxed), Relaxed);
        copy
    }
}
