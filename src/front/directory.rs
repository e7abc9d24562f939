//! The front of one version: an array of segments, indexed by the top bits of a placement.
//!
//! A segment that stands for a shorter prefix fills all the places that begin with it, as in extendible
//! hashing. So growth copies one segment and this array, and never the whole table.

use std::marker::PhantomData;
use std::ptr::NonNull;
use std::slice;

use super::segment::{Segment, SegmentHeader, ways};
use super::slot::{Head, Slot};
use crate::reclaim::{Garbage, Kind, Ledger, allocate, block_layout};
use crate::sync::{AtomicU64, Ordering};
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
    /// No bucket has a later stamp, unless this one is later than every version that has the directory.
    /// Relaxed, as a bucket's stamp is.
    latest_stamp: AtomicU64,
    born: u64,
    depth: u32,
}

/// One version of the front. It does not free its memory: its table's reclaimer does.
pub(crate) struct Front<K, V> {
    places: Option<NonNull<Segment>>,
    /// 32 less the depth.
    shift: u32,
    pub(crate) coverage: Coverage,
    /// Whether the user has said that the key's `Hash` agrees with its `Ord`.
    pub(crate) trusts_hash: bool,
    pub(super) len: usize,
    pub(super) bytes: usize,
    lends: PhantomData<std::sync::Arc<(K, V)>>,
}

// SAFETY: it stands for an `Arc` of its keys and values. What is written in place is atomic, or is
// published by an atomic.
unsafe impl<K: Send + Sync, V: Send + Sync> Send for Front<K, V> {}
// SAFETY: as above.
unsafe impl<K: Send + Sync, V: Send + Sync> Sync for Front<K, V> {}

fn directory_bytes(depth: u32) -> usize {
    size_of::<DirectoryHeader>() + (size_of::<Segment>() << depth)
}

/// Each segment once.
fn distinct(places: &[Segment]) -> impl Iterator<Item = &Segment> {
    let mut rest = places;
    std::iter::from_fn(move || {
        let segment = rest.first()?;
        rest = &rest[places.len() >> segment.header().depth..];
        Some(segment)
    })
}

impl<K, V> Front<K, V> {
    /// A front that has nothing.
    pub(crate) fn new(trusts_hash: bool) -> Self {
        Self {
            places: None,
            shift: 32,
            coverage: Coverage::Nothing,
            trusts_hash,
            len: 0,
            bytes: 0,
            lends: PhantomData,
        }
    }

    /// The entries that it has.
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn memory_bytes(&self) -> usize {
        self.bytes
    }

    /// How many top bits pick a place.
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
    fn header(&self) -> Option<NonNull<DirectoryHeader>> {
        // SAFETY: the header comes before the places.
        Some(unsafe { self.places?.cast::<DirectoryHeader>().sub(1) })
    }

    /// No bucket has been written after this version.
    #[inline(always)]
    pub(super) fn latest_stamp(&self) -> u64 {
        // SAFETY: as in `segment`.
        let header = self.header().map(|header| unsafe { header.as_ref() });
        header.map_or(u64::MAX, |header| {
            header.latest_stamp.load(Ordering::Relaxed)
        })
    }

    /// Says that `version` may write to any segment.
    #[inline(always)]
    pub(super) fn set_latest_stamp(&self, version: u64) {
        if let Some(header) = self.header() {
            // SAFETY: as in `segment`.
            unsafe { header.as_ref() }
                .latest_stamp
                .store(version, Ordering::Relaxed);
        }
    }

    /// Makes a directory of `segments`, one for each value of the top bits, and forgets the old one.
    pub(super) fn set_directory(&mut self, segments: &[Segment], ledger: &Ledger) {
        let depth = segments.len().ilog2();
        assert!(segments.len().is_power_of_two() && depth < 32);
        let header = allocate(block_layout(directory_bytes(depth), 1)).cast::<DirectoryHeader>();
        // SAFETY: the allocation is new, and has room for the header and the places.
        unsafe {
            header.write(DirectoryHeader {
                latest_stamp: AtomicU64::new(ledger.now()),
                born: ledger.now(),
                depth,
            });
            let places = header.add(1).cast::<Segment>();
            places
                .as_ptr()
                .copy_from_nonoverlapping(segments.as_ptr(), segments.len());
            self.places = Some(places);
        }
        self.shift = 32 - depth;
        self.bytes += directory_bytes(depth);
    }

    /// Makes `segment` the one for the placements that share their top bits with `placement`.
    ///
    /// # Safety
    ///
    /// `ledger` is that of the draft that this front is part of, and `segment` was made by that write.
    pub(super) unsafe fn set_segment(
        &mut self,
        placement: u64,
        segment: Segment,
        ledger: &mut Ledger,
    ) {
        let (header, depth) = (
            self.header()
                .expect("a front with segments has a directory"),
            segment.header().depth,
        );
        // SAFETY: the directory is alive, and has this many places. One that this write made has no
        // reader, and any other is replaced by a copy, and so can be retired.
        unsafe {
            let (born, old_depth) = (header.as_ref().born, self.depth());
            if !ledger.may_edit(born) || depth > old_depth {
                let old =
                    slice::from_raw_parts(header.add(1).cast::<Segment>().as_ptr(), 1 << old_depth);
                let growth = depth.saturating_sub(old_depth);
                let copy =
                    Vec::from_iter((0..old.len() << growth).map(|place| old[place >> growth]));
                // The old one shares segments with the new, whose later writes it will not hear of.
                self.set_latest_stamp(ledger.now());
                self.bytes -= directory_bytes(old_depth);
                self.set_directory(&copy, ledger);
                ledger.retire(Garbage::new(
                    header.cast(),
                    born,
                    directory_bytes(old_depth),
                    &Kind::Block,
                ));
            }
            let span = 1 << (self.depth() - depth);
            let first = self
                .places
                .map(|places| places.add(self.place_of(placement) / span * span));
            first.inspect(|first| slice::from_raw_parts_mut(first.as_ptr(), span).fill(segment));
        }
    }

    /// The same front, with the same directory.
    ///
    /// # Safety
    ///
    /// Neither is read after its memory has been freed.
    #[inline]
    pub(crate) unsafe fn alias(&self) -> Self {
        Self { ..*self }
    }

    /// The directory, its segments, and the pairs that they own.
    ///
    /// # Safety
    ///
    /// The result is used as [`Garbage::new`] requires, and its segments are not written again.
    pub(crate) unsafe fn garbage(&self) -> Option<Garbage> {
        unsafe fn list_segments<K, V>(address: NonNull<u8>, part: &mut dyn FnMut(Garbage)) {
            // SAFETY: the caller owns a directory and its segments, each of which is listed once.
            unsafe {
                let header = address.cast::<DirectoryHeader>();
                let &DirectoryHeader { born, depth, .. } = header.as_ref();
                for segment in distinct(slice::from_raw_parts(
                    header.add(1).cast().as_ptr(),
                    1 << depth,
                )) {
                    let (&SegmentHeader { born, bytes, .. }, whole) =
                        (segment.header(), const { &Kind::Whole(list_pairs::<K, V>) });
                    part(Garbage::new(
                        segment.header_address().cast(),
                        born,
                        bytes,
                        whole,
                    ));
                }
                part(Garbage::new(
                    address,
                    born,
                    directory_bytes(depth),
                    &Kind::Block,
                ));
            }
        }

        unsafe fn list_pairs<K, V>(address: NonNull<u8>, part: &mut dyn FnMut(Garbage)) {
            // SAFETY: the caller owns a segment. Its indirect slots own their pairs if entries are inline.
            unsafe {
                let segment = address.cast::<SegmentHeader>().as_ref().segment;
                for index in (0..segment.buckets()).filter(|_| is_inline::<K, V>()) {
                    let (tags, head) = (
                        segment.bucket(index).tags(),
                        Head::of::<K, V>(&segment, index),
                    );
                    for way in ways(tags.in_use()).filter(|way| head.is_indirect(*way)) {
                        part(Pair::garbage(Slot::<K, V>::of(&segment, index, way).pair()));
                    }
                }
                part(segment.garbage());
            }
        }

        let (header, whole) = (
            self.header()?,
            const { &Kind::Whole(list_segments::<K, V>) },
        );
        // SAFETY: the caller's promise. No segment is younger than its directory. A pair may be, but
        // none that an abandoned write made: a commit makes pairs only when it can no longer fail.
        Some(unsafe { Garbage::new(header.cast(), header.as_ref().born, self.bytes, whole) })
    }
}
