//! The front of one version, and the reader's side of the [protocol](super).
//!
//! A front is a *directory*: an array of segments, indexed by the top bits of a placement. A segment that
//! stands for a shorter prefix fills all the places that begin with it, as in extendible hashing. So growth
//! copies one segment and this array, and never the whole table.

use std::marker::PhantomData;
use std::ptr::NonNull;
use std::slice;

use super::change::FrontChange;
use super::segment::{Segment, SegmentHeader, WAYS, ways};
use super::slot::{Head, Slot};
use crate::hint::{prefetch, prefetch_to_write};
use crate::reclaim::{Garbage, Kind, Ledger, allocate, block_layout};
use crate::sync::{AtomicU64, Ordering, tiny_or};
use crate::treap::kinds::is_plain;
use crate::treap::{Pair, is_inline};

/// Which of its table's entries a front has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Coverage {
    /// It has no directory.
    Nothing,
    /// Those that the learner has found hottest.
    Hottest,
    /// All of them, but only one of any that have the same hash. That takes a faulty `Hash`.
    DistinctHashes,
    Everything,
}

/// The start of a directory's allocation. The places follow.
#[repr(C, align(16))]
struct DirectoryHeader {
    /// A reader whose version is not older than this knows that no bucket has been written since that
    /// version. A write sets it before any stamp, and also when it replaces the directory. Relaxed, as a
    /// bucket's stamp is.
    latest_stamp: AtomicU64,
    born: u64,
    depth: u32,
}

impl DirectoryHeader {
    fn bytes(depth: u32) -> usize {
        size_of::<Self>() + (size_of::<Segment>() << depth)
    }

    /// The directory's own memory, and its places.
    ///
    /// # Safety
    ///
    /// `header` begins a directory that is alive during `'a`. The garbage is used as [`Garbage::new`] requires.
    unsafe fn take_apart<'a>(header: NonNull<Self>) -> (Garbage, &'a [Segment]) {
        // SAFETY: the caller's promise. `set_places` made a block of this size.
        unsafe {
            let &Self { born, depth, .. } = header.as_ref();
            let garbage = Garbage::new(header.cast(), born, Self::bytes(depth), &Kind::Block);
            (
                garbage,
                slice::from_raw_parts(header.add(1).cast().as_ptr(), 1 << depth),
            )
        }
    }
}

/// The part of a [`Front`] that is the same for all types.
pub(super) struct Directory {
    places: Option<NonNull<Segment>>,
    /// 32 less the depth.
    shift: u32,
    pub(super) coverage: Coverage,
    /// The entries that it has.
    pub(super) len: usize,
    pub(super) bytes: usize,
}

impl Directory {
    pub(super) const EMPTY: Self = Self {
        places: None,
        shift: 32,
        coverage: Coverage::Nothing,
        len: 0,
        bytes: 0,
    };

    /// How many top bits pick a place.
    #[inline(always)]
    pub(super) fn depth(&self) -> u32 {
        32 - self.shift
    }

    #[inline(always)]
    pub(super) fn place_of(&self, placement: u64) -> usize {
        (placement >> 32 >> self.shift) as usize
    }

    #[inline(always)]
    pub(super) fn segment(&self, placement: u64) -> Option<&Segment> {
        // SAFETY: there is a place for each value of those bits. Whoever made an alias promised that the
        // directory and its segments outlive it.
        Some(unsafe { self.places?.add(self.place_of(placement)).as_ref() })
    }

    #[inline(always)]
    fn header_address(&self) -> Option<NonNull<DirectoryHeader>> {
        // SAFETY: the header comes before the places.
        Some(unsafe { self.places?.cast::<DirectoryHeader>().sub(1) })
    }

    #[inline(always)]
    fn header(&self) -> Option<&DirectoryHeader> {
        // SAFETY: as in `segment`.
        Some(unsafe { self.header_address()?.as_ref() })
    }

    /// No bucket has been written after this version.
    #[inline(always)]
    fn latest_stamp(&self) -> u64 {
        (self.header()).map_or(u64::MAX, |header| {
            header.latest_stamp.load(Ordering::Relaxed)
        })
    }

    /// Says that `version` may write to any segment.
    #[inline(always)]
    pub(super) fn set_latest_stamp(&self, version: u64) {
        if let Some(header) = self.header() {
            header.latest_stamp.store(version, Ordering::Relaxed);
        }
    }

    /// Makes a directory of `segments`, one for each value of the top bits, and forgets the old one.
    ///
    /// # Safety
    ///
    /// `ledger` is that of the draft that this is part of. The segments are that draft's, and are of its types.
    pub(super) unsafe fn set_places(&mut self, segments: &[Segment], ledger: &Ledger) {
        let depth = segments.len().ilog2();
        assert!(segments.len().is_power_of_two() && depth < 32);
        let bytes = DirectoryHeader::bytes(depth);
        let header = allocate(block_layout(bytes, 1)).cast::<DirectoryHeader>();
        // SAFETY: the allocation is new, and has room for the header and the places.
        unsafe {
            header.write(DirectoryHeader {
                latest_stamp: AtomicU64::new(ledger.now()),
                born: ledger.now(),
                depth,
            });
            let places = header.add(1).cast::<Segment>();
            (places.as_ptr()).copy_from_nonoverlapping(segments.as_ptr(), segments.len());
            self.places = Some(places);
        }
        (self.shift, self.bytes) = (32 - depth, self.bytes + bytes);
    }

    /// Makes `segment` the one for the placements that share their top bits with `placement`.
    ///
    /// # Safety
    ///
    /// As for [`set_places`](Self::set_places), and `segment` was made by this write.
    pub(super) unsafe fn set_segment(
        &mut self,
        placement: u64,
        segment: Segment,
        ledger: &mut Ledger,
    ) {
        const HAS_PLACES: &str = "a front with segments has a directory";
        let (header, depth) = (
            self.header_address().expect(HAS_PLACES),
            segment.header().depth,
        );
        // SAFETY: the directory is alive. One that this write made has no reader, and any other is replaced
        // by a copy, and so can be retired.
        unsafe {
            if !ledger.may_edit(header.as_ref().born) || depth > self.depth() {
                let (garbage, old) = DirectoryHeader::take_apart(header);
                let growth = depth.saturating_sub(self.depth());
                let copy =
                    Vec::from_iter((0..old.len() << growth).map(|place| old[place >> growth]));
                // The old one shares segments with the new, whose later writes it will not hear of.
                self.set_latest_stamp(ledger.now());
                self.bytes -= DirectoryHeader::bytes(self.depth());
                self.set_places(&copy, ledger);
                ledger.retire(garbage);
            }
            let span = 1 << (self.depth() - depth);
            let first =
                (self.places.expect(HAS_PLACES)).add(self.place_of(placement) / span * span);
            slice::from_raw_parts_mut(first.as_ptr(), span).fill(segment);
        }
    }
}

/// One version of the front. It does not free its memory: its table's reclaimer does.
pub(crate) struct Front<K, V> {
    pub(super) directory: Directory,
    /// Whether the user has said that the key's `Hash` agrees with its `Ord`.
    pub(crate) trusts_hash: bool,
    lends: PhantomData<std::sync::Arc<(K, V)>>,
}

// SAFETY: it stands for an `Arc` of its keys and values. What is written in place is atomic, or is
// published by an atomic.
unsafe impl<K: Send + Sync, V: Send + Sync> Send for Front<K, V> {}
// SAFETY: as above.
unsafe impl<K: Send + Sync, V: Send + Sync> Sync for Front<K, V> {}

impl<K, V> Front<K, V> {
    /// A front that has nothing.
    pub(crate) fn new(trusts_hash: bool) -> Self {
        Self {
            directory: Directory::EMPTY,
            trusts_hash,
            lends: PhantomData,
        }
    }

    /// The entries that it has.
    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.directory.len
    }

    #[inline(always)]
    pub(crate) fn coverage(&self) -> Coverage {
        self.directory.coverage
    }

    /// For how many changes it is quicker to make each in place than to build the front anew. Zero if it
    /// has nothing to change.
    #[inline(always)]
    pub(crate) fn most_changes(&self) -> usize {
        /// To make a change in place costs about as much as to put this many entries in a new front.
        const ENTRIES_PER_CHANGE: usize = 8;
        match self.coverage() {
            Coverage::Nothing => 0,
            _ => tiny_or(8, 256) + self.len() / ENTRIES_PER_CHANGE,
        }
    }

    pub(crate) fn memory_bytes(&self) -> usize {
        self.directory.bytes
    }

    /// The first placement of the segment that has `placement`, and about how many entries that has.
    pub(crate) fn segment_of(&self, placement: u64) -> Option<(u64, usize)> {
        let segment = self.directory.segment(placement)?;
        let first = placement & !u64::MAX.unbounded_shr(segment.header().depth);
        Some((first, segment.buckets() * WAYS))
    }

    /// The same front, with the same directory.
    ///
    /// # Safety
    ///
    /// Neither is read after its memory has been freed.
    #[inline]
    pub(crate) unsafe fn alias(&self) -> Self {
        let directory = Directory { ..self.directory };
        Self { directory, ..*self }
    }

    /// The directory, its segments, and the pairs that they own.
    ///
    /// # Safety
    ///
    /// The result is used as [`Garbage::new`] requires, and its segments are not written again.
    pub(crate) unsafe fn garbage(&self) -> Option<Garbage> {
        /// `kind` lists the parts of a segment, given the address of its header.
        #[inline(never)]
        unsafe fn list_as(
            kind: &'static Kind,
            address: NonNull<u8>,
            part: &mut dyn FnMut(Garbage),
        ) {
            // SAFETY: the caller owns a directory and its segments, each of which is listed once.
            unsafe {
                let ((directory, places), mut place) =
                    (DirectoryHeader::take_apart(address.cast()), 0);
                while let Some(segment) = places.get(place) {
                    let (header, address) = (segment.header(), segment.header_address().cast());
                    place += places.len() >> header.depth;
                    part(Garbage::new(address, header.born, header.bytes, kind));
                }
                part(directory);
            }
        }

        unsafe fn list_segments<K, V>(address: NonNull<u8>, part: &mut dyn FnMut(Garbage)) {
            // SAFETY: the caller's promise.
            unsafe { list_as(const { &Kind::Whole(list_pairs::<K, V>) }, address, part) }
        }

        unsafe fn list_pairs<K, V>(address: NonNull<u8>, part: &mut dyn FnMut(Garbage)) {
            // SAFETY: the caller owns a segment. Its indirect slots own their pairs if entries are inline.
            unsafe {
                let segment = address.cast::<SegmentHeader>().as_ref().segment;
                for index in (0..segment.buckets()).filter(|_| is_inline::<K, V>()) {
                    let indirect = Head::of(&segment, index, Slot::<K, V>::size()).indirect_ways();
                    for way in ways(segment.bucket(index).tags().in_use() & indirect) {
                        part(Pair::garbage(Slot::<K, V>::of(&segment, index, way).pair()));
                    }
                }
                part(segment.garbage());
            }
        }

        let (header, born) = (
            self.directory.header_address()?,
            self.directory.header()?.born,
        );
        let whole = const { &Kind::Whole(list_segments::<K, V>) };
        // SAFETY: the caller's promise. An abandoned write looks inside only what it made itself, and still
        // finds all that it made: a new segment always comes with a new directory, and a commit makes pairs
        // only once it can no longer fail.
        Some(unsafe { Garbage::new(header.cast(), born, self.memory_bytes(), whole) })
    }
}

/// How many of a bucket's ways, if slots are of the least size, come with the cache line that a lookup prefetches.
pub(super) const PROMPT_WAYS: usize = 3;

/// What a front says of a key.
pub(crate) enum Answer<'a, K, V> {
    Present {
        key: &'a K,
        value: &'a V,
        /// Whether it was in one of the first ways of its own bucket.
        is_prompt: bool,
    },
    /// No key with this hash is the one sought. To conclude that the key is absent, its `Hash` must be
    /// one that can be trusted.
    Missing,
    /// Only the treap can tell.
    Unknown,
}

/// What a lookup is for, and which version it reads.
#[derive(Clone, Copy)]
struct Query<F> {
    placement: u64,
    version: u64,
    is_wanted: F,
}

impl<F> Query<F> {
    /// The key and value in a way, if they are wanted and the bucket has not been written since the
    /// query's version.
    ///
    /// # Safety
    ///
    /// The way had a tag, in a segment of the front that the query's version has.
    #[inline(always)]
    unsafe fn read<'a, K, V>(
        &self,
        segment: &'a Segment,
        index: usize,
        way: usize,
    ) -> Option<(&'a K, &'a V)>
    where
        F: Fn(&K) -> bool,
    {
        let slot = Slot::<K, V>::of(segment, index, way);
        // SAFETY: the slot is filled, in the form that the head says, and only its pointers ever change.
        // The stamp shows that the pair is one that the version has.
        unsafe {
            std::hint::assert_unchecked(!slot.address().is_null());
            if !slot
                .plain_key()
                .map_or(slot.stored_hash() == Some(self.placement), &self.is_wanted)
            {
                return None;
            }
            let head = Head::of(segment, index, Slot::<K, V>::size());
            let (key, value) = if is_inline::<K, V>() && !head.is_indirect(way) {
                (head.stamp() <= self.version).then(|| slot.direct())?
            } else {
                let pair = slot.pair();
                let pair = (head.stamp() <= self.version).then_some(pair)?.as_ref();
                (&pair.key, &pair.value)
            };
            (is_plain::<K>() || (self.is_wanted)(key))
                .then(|| (slot.plain_key().unwrap_or(key), value))
        }
    }
}

impl<K, V> Front<K, V> {
    /// As [`get`](Self::get), but it looks only at the first way that matches, which settles nearly
    /// every lookup. It is small enough to inline.
    ///
    /// # Safety
    ///
    /// As for `get`.
    #[inline(always)]
    pub(crate) unsafe fn get_likeliest(
        &self,
        placement: u64,
        version: u64,
        is_wanted: impl Fn(&K) -> bool,
    ) -> Answer<'_, K, V> {
        let Some(segment) = self.directory.segment(placement) else {
            return Answer::Unknown;
        };
        let (query, home) = (
            Query {
                placement,
                version,
                is_wanted,
            },
            segment.home(placement),
        );
        prefetch(segment.head(home, Slot::<K, V>::size()));
        let tags = segment.bucket(home).tags();
        let Some(way) = ways(tags.matching_placement(placement)).next() else {
            let is_sure = !tags.has_overflowed(placement)
                && self.directory.latest_stamp() <= version
                && self.coverage() == Coverage::Everything;
            return if is_sure {
                Answer::Missing
            } else {
                Answer::Unknown
            };
        };
        // SAFETY: the way had a tag, and the caller's promise.
        match unsafe { query.read(segment, home, way) } {
            Some((key, value)) => Answer::Present {
                key,
                value,
                is_prompt: way < PROMPT_WAYS,
            },
            None => Answer::Unknown,
        }
    }

    /// The entry with this placement whose key `is_wanted`.
    ///
    /// # Safety
    ///
    /// This front was published as part of the version with this number, which the caller keeps from
    /// being freed while it borrows the front. Or the number is zero, and every answer is then unknown.
    #[inline]
    pub(crate) unsafe fn get(
        &self,
        placement: u64,
        version: u64,
        is_wanted: impl Fn(&K) -> bool,
    ) -> Answer<'_, K, V> {
        let Some(segment) = self.directory.segment(placement) else {
            return Answer::Unknown;
        };
        let query = Query {
            placement,
            version,
            is_wanted,
        };
        for (passed, index) in segment.probe(placement).enumerate() {
            let tags = segment.bucket(index).tags();
            let matches = tags.matching_placement(placement);
            for way in ways(matches) {
                // SAFETY: the way had a tag, and the caller's promise.
                if let Some((key, value)) = unsafe { query.read(segment, index, way) } {
                    return Answer::Present {
                        key,
                        value,
                        is_prompt: passed * WAYS + way < PROMPT_WAYS,
                    };
                }
            }
            // A match may have been refused for its bucket's stamp. Nothing orders that load before the
            // directory's, which may still be old. Model: `get_races_overwrites_of_a_direct_slot`.
            let may_be_written = matches != 0 || self.directory.latest_stamp() > version;
            // SAFETY: the bucket is one of this front's.
            let head = unsafe { Head::of(segment, index, Slot::<K, V>::size()) };
            if may_be_written && head.stamp() > version {
                return Answer::Unknown;
            } else if !tags.has_overflowed(placement) {
                break;
            }
        }
        if self.coverage() == Coverage::Everything {
            Answer::Missing
        } else {
            Answer::Unknown
        }
    }

    /// Asks for the tags that a lookup of `placement` will read.
    #[inline(always)]
    pub(crate) fn prefetch_tags(&self, placement: u64) {
        if let Some(segment) = self.directory.segment(placement) {
            prefetch(segment.bucket(segment.home(placement)).address());
        }
    }

    /// Asks for the slot that those tags lead to. With `and_pair`, it reads that slot, and asks for its pair.
    #[inline(always)]
    pub(crate) fn prefetch_slot(&self, placement: u64, and_pair: bool) {
        let Some(segment) = self.directory.segment(placement) else {
            return;
        };
        let home = segment.home(placement);
        if let Some(way) = ways(segment.bucket(home).tags().matching_placement(placement)).next() {
            let slot = Slot::<K, V>::of(segment, home, way);
            if and_pair && !is_inline::<K, V>() {
                // SAFETY: the way has a tag, and such entries have only indirect slots.
                prefetch(unsafe { slot.pair() }.as_ptr());
            } else {
                prefetch(segment.head(home, Slot::<K, V>::size()));
                prefetch(slot.address());
            }
        }
    }

    /// Asks for all of the bucket in which a change will be made.
    #[inline(always)]
    pub(crate) fn prefetch_for(&self, &FrontChange { placement, .. }: &FrontChange) {
        if let Some(segment) = self.directory.segment(placement) {
            let home = segment.home(placement);
            prefetch_to_write(segment.bucket(home).address());
            let (head, bytes) = (
                segment.head(home, Slot::<K, V>::size()),
                (WAYS + 1) * Slot::<K, V>::size(),
            );
            (0..bytes.min(384).div_ceil(64))
                .for_each(|line| prefetch(head.wrapping_add(64 * line)));
        }
    }
}
