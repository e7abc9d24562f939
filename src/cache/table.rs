//! A hash table of boxed entries that one writer changes in place, while readers never wait.
//!
//! It is made of the front's [`Segment`]s. A slot holds only a pointer, so it can be used again as
//! soon as its tag is cleared, and it needs no version.
//!
//! # Why its references are sound
//!
//! 1. Every pointer in the table is to a leaked box, stored with Release and loaded with Acquire.
//!    What it points to is never changed again, except through its own atomics.
//! 2. There is one [`TableWriter`]. Whatever it unlinks, once, is freed only by the reclaimer.
//! 3. A reference borrows the writer, or an epoch pin that was taken before the search began.

use std::marker::PhantomData;
use std::ops::Deref;
use std::ptr::{self, NonNull};
use std::sync::Arc;

use crate::reclaim::Pin as Guard;

use crate::front::segment::{Segment, WAYS, tag_of, ways};
use crate::hint::prefetch;
use crate::reclaim::{Garbage, Reclaimer};
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicBool, AtomicPtr, MODEL, tiny_or};

/// The top bits of a hash pick one of this many segments, each of which is rebuilt alone.
const SEGMENTS: usize = if MODEL { 2 } else { tiny_or(4, 64) };
/// A table has one segment for all hashes until it has this many entries, and again below an eighth
/// of that.
const SPLIT_LEN: usize = SEGMENTS * SEGMENTS;
/// The load of a new segment, and those at which it grows and shrinks, in percent.
const LOADS: (usize, usize, usize) = (55, 80, 15);
/// Overflow bits are never cleared, so a segment is rebuilt once it has set this many for each bucket.
const OVERFLOWS_PER_BUCKET: usize = 2;

/// The most bytes that a weight is taken for, so that no sum of them overflows.
const MOST_BYTES: u64 = 1 << 24;

/// Set in the pointer to an entry that is being [removed with others](TableWriter::remove_together).
const MARK: usize = 1;

/// How an entry is dropped. It should not unwind.
pub(super) trait Dispose {
    fn dispose(self: Box<Self>);
}

/// An entry that has left its table. Readers may still see it, so dropping this leaks it: pass it to
/// [`Table::retire`].
pub(super) struct Unlinked<T>(NonNull<T>);

// SAFETY: another thread may drop the `T`, which needs `Send`. Readers share it, which needs `Sync`.
unsafe impl<T: Send + Sync> Send for Unlinked<T> {}

impl<T> From<Box<T>> for Unlinked<T> {
    fn from(entry: Box<T>) -> Self {
        Self(Box::leak(entry).into())
    }
}

impl<T> Deref for Unlinked<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: only `retire` leads to its being freed, and that consumes `self`.
        unsafe { self.0.as_ref() }
    }
}

/// What has left a table, and is to be [retired](Table::retire) together.
pub(super) struct Waste<T> {
    pub(super) entries: Vec<Unlinked<T>>,
    /// The entries' weight. It is often in bytes, so the reclaimer counts it as that.
    pub(super) weight: u64,
    pub(super) memory: Vec<Garbage>,
}

impl<T> Waste<T> {
    pub(super) fn new(entries: Vec<Unlinked<T>>, weight: u64) -> Self {
        let memory = Vec::new();
        Self {
            entries,
            weight,
            memory,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.memory.is_empty()
    }
}

/// Frees its entries when it is dropped, which only the reclaimer does.
struct Doomed<T: Dispose>(Vec<Unlinked<T>>);

impl<T: Dispose> Drop for Doomed<T> {
    fn drop(&mut self) {
        for Unlinked(entry) in self.0.drain(..) {
            // SAFETY: it is a leaked box (1), which no reader has after a grace period (3).
            unsafe { Box::from_raw(entry.as_ptr()) }.dispose();
        }
    }
}

/// It never changes once it is published. It does not own its segments: the next one may share them.
struct Directory {
    segments: [Segment; SEGMENTS],
    is_split: bool,
}

/// Frees a directory that has been replaced, when the reclaimer drops this.
struct OldDirectory(*mut Directory);

// SAFETY: it stands for a box, whose destructor touches no segment.
unsafe impl Send for OldDirectory {}

impl Drop for OldDirectory {
    fn drop(&mut self) {
        // SAFETY: it is a leaked box, which no reader has after a grace period (3).
        drop(unsafe { Box::from_raw(self.0) });
    }
}

#[inline(always)]
fn segment_of(hash: u64) -> usize {
    (hash >> (u64::BITS - SEGMENTS.ilog2())) as usize
}

#[inline(always)]
fn slot<T>(segment: &Segment, bucket: usize, way: usize) -> &AtomicPtr<T> {
    debug_assert!(bucket < segment.buckets() && way < WAYS);
    // SAFETY: `new_segment` filled every slot, and each caller has its bucket from the segment and its
    // way from that bucket's tags.
    unsafe { &*segment.slot(bucket, way, size_of::<AtomicPtr<T>>()).cast() }
}

/// Fetches the first slots of a bucket, which are the first to be filled.
#[inline(always)]
fn prefetch_slots<T>(segment: &Segment, bucket: usize) {
    for way in [0, WAYS / 2 + 1] {
        prefetch(segment.slot(bucket, way, size_of::<AtomicPtr<T>>()));
    }
}

/// A segment with these entries, each of which comes with its hash.
fn new_segment<T>(entries: &[(u64, *mut T)]) -> Segment {
    let size = size_of::<AtomicPtr<T>>();
    // SAFETY: a segment is used only through a directory, and is retired after the last one that has
    // it is replaced. Its slots are within it, and aligned for their size.
    let segment = unsafe {
        let segment =
            Segment::allocate(entries.len(), LOADS.0, size, false, 0, Garbage::UNVERSIONED);
        for index in 0..segment.buckets() * WAYS {
            let slot = segment.slot(index / WAYS, index % WAYS, size);
            slot.cast::<AtomicPtr<T>>().write(AtomicPtr::new(vacant()));
        }
        segment
    };
    entries
        .iter()
        .for_each(|&(hash, entry)| _ = put(&segment, hash, entry));
    segment
}

/// What a slot holds if it has no entry that a reader may have. It is marked, so that one test finds both.
fn vacant<T>() -> *mut T {
    ptr::without_provenance_mut(MARK)
}

/// Adds a pointer to a segment that has room, and says whether its first bucket was full.
#[inline]
fn put<T>(segment: &Segment, hash: u64, entry: *mut T) -> bool {
    for (step, index) in segment.probe(hash).enumerate() {
        let bucket = segment.bucket(index);
        if let Some(way) = ways(bucket.tags().matching(0)).next() {
            // Release pairs with the Acquire in `Table::entry`: a reader sees the entry fully built,
            // even one that came by the tag of the slot's last entry. Model: `hit_races_new_entry`.
            slot(segment, index, way).store(entry, Release);
            bucket.set_tag(way, tag_of(hash));
            return step > 0;
        }
        bucket.set_overflowed(hash);
    }
    unreachable!("a segment grows before it is full")
}

/// Every slot of a segment that is in use.
fn slots<'a, T: 'a>(segment: &'a Segment) -> impl Iterator<Item = &'a AtomicPtr<T>> {
    (0..segment.buckets()).flat_map(move |index| {
        ways(segment.bucket(index).tags().in_use()).map(move |way| slot(segment, index, way))
    })
}

impl Directory {
    fn leak(segments: [Segment; SEGMENTS], is_split: bool) -> *mut Self {
        Box::into_raw(Box::new(Self { segments, is_split }))
    }

    /// Each segment once.
    fn distinct(&self) -> &[Segment] {
        &self.segments[..if self.is_split { SEGMENTS } else { 1 }]
    }

    /// Offers `check` each slot that may have this hash, and its bucket and way, until it gives something.
    #[inline(always)]
    fn search<'a, T: 'a, R>(
        &'a self,
        hash: u64,
        mut check: impl FnMut(&'a AtomicPtr<T>, (usize, usize)) -> Option<R>,
    ) -> Option<R> {
        let segment = &self.segments[segment_of(hash)];
        let home = segment.home(hash);
        // The slots are fetched while the tags are.
        prefetch_slots::<T>(segment, home);
        let mut index = home;
        loop {
            let tags = segment.bucket(index).tags();
            for way in ways(tags.matching(tag_of(hash))) {
                if let Some(found) = check(slot(segment, index, way), (index, way)) {
                    return Some(found);
                }
            }
            if !tags.has_overflowed(hash) {
                return None;
            }
            index = if index + 1 < segment.buckets() {
                index + 1
            } else {
                0
            };
            if index == home {
                return None;
            }
        }
    }
}

/// The table, as readers see it. It owns the entries that are linked.
pub(super) struct Table<T: Dispose> {
    /// Never null.
    directory: AtomicPtr<Directory>,
    /// While this is set, marked entries are absent.
    hides_marked: AtomicBool,
    reclaimer: crate::sync::Arc<Reclaimer>,
    /// Wraps entries as garbage, which needs bounds that `Drop` cannot have.
    doom: fn(Vec<Unlinked<T>>) -> Garbage,
    owns: PhantomData<Arc<T>>,
}

impl<T: Dispose> Table<T> {
    /// # Safety
    ///
    /// The caller is pinned, or is the writer, for as long as it keeps the result or anything found in it.
    #[inline(always)]
    unsafe fn directory(&self) -> &Directory {
        // SAFETY: (1) and (3). Acquire pairs with the swap in `publish`. Model: `hit_races_growth`.
        unsafe { &*self.directory.load(Acquire) }
    }

    #[inline(always)]
    fn entry<'a>(&self, slot: &'a AtomicPtr<T>) -> Option<&'a T> {
        // Acquire pairs with each store to a slot. Model: `hit_races_new_entry`.
        let mut entry = slot.load(Acquire);
        if entry.addr() & MARK != 0 {
            entry = self.unless_hidden(slot, entry)?.as_ptr();
        }
        // SAFETY: (1), the mark is off, and the slot borrows a directory (3).
        Some(unsafe { NonNull::new_unchecked(entry).as_ref() })
    }

    #[cold]
    fn unless_hidden(&self, slot: &AtomicPtr<T>, marked: *mut T) -> Option<NonNull<T>> {
        // The flag is also down once the removal is over, and the second look tells that apart.
        // Acquire pairs with both stores of the flag. Model: `hit_races_range_invalidation`.
        if self.hides_marked.load(Acquire) || slot.load(Acquire) != marked {
            return None;
        }
        NonNull::new(marked.map_addr(|address| address & !MARK))
    }

    /// The first entry that `is_it`, among those with this hash and a few others. `_pin` is from
    /// [`reclaim::pin`](crate::reclaim::pin).
    #[inline(always)]
    pub(super) fn find<'a>(
        &'a self,
        _pin: &'a Guard,
        hash: u64,
        mut is_it: impl FnMut(&'a T) -> bool,
    ) -> Option<&'a T> {
        // SAFETY: the result borrows the pin.
        let directory = unsafe { self.directory() };
        directory.search(hash, |slot, _| {
            self.entry(slot).filter(|entry| is_it(entry))
        })
    }

    /// Every entry that is in the table throughout, and perhaps others. A key may come twice.
    pub(super) fn iter<'a>(&'a self, _pin: &'a Guard) -> impl Iterator<Item = &'a T> {
        // SAFETY: the result borrows the pin.
        let segments = unsafe { self.directory() }.distinct().iter();
        segments.flat_map(slots).filter_map(|slot| self.entry(slot))
    }

    /// Has garbage freed after a grace period. The destructors of earlier garbage may run, so the caller
    /// holds no lock.
    pub(super) fn retire(&self, mut waste: Waste<T>) {
        if !waste.entries.is_empty() {
            let own = waste.entries.len() * (size_of::<T>() + size_of::<Unlinked<T>>());
            let bytes = own + waste.weight.min(MOST_BYTES) as usize;
            waste
                .memory
                .push((self.doom)(waste.entries).weighing(bytes));
        }
        self.reclaimer.retire(&mut waste.memory).finish();
    }
}

impl<T: Dispose> Drop for Table<T> {
    fn drop(&mut self) {
        let mut memory = Vec::new();
        // SAFETY: every reader and the writer borrow `self`, so none is left, and no mark outlasts a
        // write. The directory is a leaked box, and the last to have its segments.
        unsafe {
            let directory = Box::from_raw(self.directory.load(Relaxed));
            for segment in directory.distinct() {
                slots::<T>(segment).for_each(|slot| Box::from_raw(slot.load(Relaxed)).dispose());
                memory.push(segment.garbage());
            }
        }
        self.reclaimer.retire(&mut memory).finish();
    }
}

/// What the writer counts for one segment.
#[derive(Clone, Copy, Default)]
struct Load {
    len: u32,
    overflows: u32,
}

/// The one way to change a table. It drops no entry, and runs no code but its closures. Each
/// `hash_of` gives the hash that an entry was inserted with.
pub(super) struct TableWriter<T: Dispose> {
    table: Arc<Table<T>>,
    len: usize,
    /// Until the table is split, only the first is used.
    loads: [Load; SEGMENTS],
    segment_bytes: usize,
    /// It gets replaced segments and directories. The caller adds entries, and retires it in batches.
    pub(super) waste: Waste<T>,
}

impl<T: Dispose> Drop for TableWriter<T> {
    fn drop(&mut self) {
        (self.table).retire(std::mem::replace(
            &mut self.waste,
            Waste::new(Vec::new(), 0),
        ));
    }
}

impl<T: Dispose> TableWriter<T> {
    pub(super) fn new(reclaimer: crate::sync::Arc<Reclaimer>) -> Self
    where
        T: Send + Sync + 'static,
    {
        const { assert!(align_of::<T>() > MARK && size_of::<T>() > 0) };
        let segment = new_segment::<T>(&[]);
        Self {
            table: Arc::new(Table {
                directory: AtomicPtr::new(Directory::leak([segment; SEGMENTS], false)),
                hides_marked: AtomicBool::new(false),
                reclaimer,
                doom: |entries| Garbage::of_value(Doomed(entries), Garbage::UNVERSIONED),
                owns: PhantomData,
            }),
            len: 0,
            loads: [Load::default(); SEGMENTS],
            segment_bytes: segment.header().bytes,
            waste: Waste::new(Vec::new(), 0),
        }
    }

    pub(super) fn table(&self) -> &Arc<Table<T>> {
        &self.table
    }

    #[inline(always)]
    fn directory(&self) -> &Directory {
        // SAFETY: the result borrows the writer.
        unsafe { self.table.directory() }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn memory_bytes(&self) -> usize {
        size_of::<Directory>() + self.segment_bytes
    }

    /// As [`Table::find`].
    #[inline(always)]
    pub(super) fn find<'a>(
        &'a self,
        hash: u64,
        mut is_it: impl FnMut(&'a T) -> bool,
    ) -> Option<&'a T> {
        let check = |slot, _| self.table.entry(slot).filter(|entry| is_it(entry));
        self.directory().search(hash, check)
    }

    /// Says that the entry with this hash may soon be removed.
    #[inline]
    pub(super) fn prefetch(&self, hash: u64) {
        let segment = &self.directory().segments[segment_of(hash)];
        let home = segment.home(hash);
        prefetch(segment.bucket(home).address());
        prefetch_slots::<T>(segment, home);
    }

    /// The number of the segment for a hash, and its buckets.
    #[inline]
    fn share_of(&self, hash: u64) -> (usize, usize) {
        let directory = self.directory();
        let index = if directory.is_split {
            segment_of(hash)
        } else {
            0
        };
        (index, directory.segments[index].buckets())
    }

    /// Adds an entry, and returns its address.
    #[inline]
    pub(super) fn insert(
        &mut self,
        hash: u64,
        entry: Box<T>,
        hash_of: impl Fn(&T) -> u64,
    ) -> NonNull<T> {
        let (mut index, buckets) = self.share_of(hash);
        let Load { len, overflows } = self.loads[index];
        if len as usize * 100 >= buckets * WAYS * LOADS.1
            || overflows as usize > buckets * OVERFLOWS_PER_BUCKET
        {
            self.rebuild(index, &hash_of);
            index = self.share_of(hash).0;
        }
        let entry = NonNull::from(Box::leak(entry));
        let has_overflowed = put(&self.directory().segments[index], hash, entry.as_ptr());
        self.loads[index].overflows += u32::from(has_overflowed);
        self.loads[index].len += 1;
        self.len += 1;
        entry
    }

    /// Gives back the room of the segment for a hash, if removals have left it mostly empty.
    #[inline]
    pub(super) fn shrink(&mut self, hash: u64, hash_of: impl Fn(&T) -> u64) {
        let (index, buckets) = self.share_of(hash);
        if (self.loads[index].len as usize + WAYS) * 100 < buckets * WAYS * LOADS.2
            || self.len < SPLIT_LEN / 8 && self.directory().is_split
        {
            self.rebuild(index, &hash_of);
        }
    }

    /// Replaces one segment, or all if it is time to split or join them. A reader that is still in an
    /// old segment sees it as it was at this moment.
    #[cold]
    fn rebuild(&mut self, index: usize, hash_of: &dyn Fn(&T) -> u64) {
        let Directory {
            mut segments,
            is_split: was_split,
            ..
        } = *self.directory();
        let is_split = self.len >= if was_split { SPLIT_LEN / 8 } else { SPLIT_LEN };
        let stays_split = was_split && is_split;
        let old = if stays_split {
            vec![segments[index]]
        } else {
            self.directory().distinct().to_vec()
        };
        // The entries are fetched from memory before any is needed.
        let slots = old
            .iter()
            .flat_map(slots::<T>)
            .map(|slot| slot.load(Relaxed));
        let mut entries: Vec<_> = slots
            .inspect(|&entry| prefetch(entry))
            .map(|entry| (0, entry))
            .collect();
        for (hash, entry) in &mut entries {
            // SAFETY: it is linked, and we are the writer.
            *hash = hash_of(unsafe { &**entry });
        }
        let mut build = |index: usize, entries: &[(u64, *mut T)]| {
            let (segment, len) = (new_segment(entries), entries.len() as u32);
            self.loads[index] = Load { len, overflows: 0 };
            self.segment_bytes += segment.header().bytes;
            segment
        };
        if stays_split {
            segments[index] = build(index, &entries);
        } else if is_split {
            segments = std::array::from_fn(|index| {
                let own = entries
                    .iter()
                    .filter(|(hash, _)| segment_of(*hash) == index);
                build(index, &Vec::from_iter(own.copied()))
            });
        } else {
            segments = [build(0, &entries); SEGMENTS];
        }
        self.publish(Directory::leak(segments, is_split), &old);
    }

    /// Replaces the directory with one that does not have the segments that are `dropped`.
    fn publish(&mut self, directory: *mut Directory, dropped: &[Segment]) {
        // Release pairs with the Acquire in `Table::directory`. Model: `hit_races_growth`.
        let old = OldDirectory(self.table.directory.swap(directory, Release));
        self.waste
            .memory
            .push(Garbage::of_value(old, Garbage::UNVERSIONED).weighing(size_of::<Directory>()));
        for segment in dropped {
            self.segment_bytes -= segment.header().bytes;
            // SAFETY: no new reader can reach it, and it is dropped from the directory only once.
            self.waste.memory.push(unsafe { segment.garbage() });
        }
    }

    /// The slot of an entry that is linked under this hash, marked or not, and its bucket and way.
    #[inline]
    fn locate(&self, hash: u64, entry: NonNull<T>) -> (&AtomicPtr<T>, (usize, usize)) {
        let found = self.directory().search(hash, |slot: &AtomicPtr<T>, place| {
            (slot.load(Relaxed).addr() & !MARK == entry.addr().get()).then_some((slot, place))
        });
        found.expect("the entry is in the table, under the hash that it was inserted with")
    }

    /// Puts `new` in the place of `old`, so that a reader finds one or the other. Returns the address
    /// of `new`, and `old`.
    pub(super) fn replace(
        &mut self,
        hash: u64,
        old: NonNull<T>,
        new: Box<T>,
    ) -> (NonNull<T>, Unlinked<T>) {
        let (slot, new) = (self.locate(hash, old).0, NonNull::from(Box::leak(new)));
        // Release pairs with the Acquire in `Table::entry`. Model: `hit_races_new_entry`.
        slot.store(new.as_ptr(), Release);
        (new, Unlinked(old))
    }

    #[inline]
    pub(super) fn remove(&mut self, hash: u64, entry: NonNull<T>) -> Unlinked<T> {
        let ((slot, (bucket, way)), (index, _)) = (self.locate(hash, entry), self.share_of(hash));
        // Release, as is the store of the tag: whoever misses one entry of a group that was removed
        // together sees the rest marked. Model: `hit_races_range_invalidation`.
        slot.store(vacant(), Release);
        self.directory().segments[index]
            .bucket(bucket)
            .set_tag(way, 0);
        self.loads[index].len -= 1;
        self.len -= 1;
        Unlinked(entry)
    }

    /// Removes entries at one instant: it marks each, raises a flag that hides all that are marked,
    /// and only then unlinks them. Each is named once, with its hash.
    pub(super) fn remove_together(&mut self, entries: &[(u64, NonNull<T>)]) -> Vec<Unlinked<T>> {
        for &(hash, entry) in entries {
            // Release, since a reader may come by the entry through this store.
            let marked = entry.as_ptr().map_addr(|address| address | MARK);
            self.locate(hash, entry).0.store(marked, Release);
        }
        // Release: whoever sees the flag up sees every mark, and whoever sees it down again sees
        // every slot vacant. Model: `hit_races_range_invalidation`.
        self.table.hides_marked.store(true, Release);
        let unlinked = (entries
            .iter()
            .map(|&(hash, entry)| self.remove(hash, entry)))
        .collect();
        self.table.hides_marked.store(false, Release);
        unlinked
    }

    /// Removes every entry at one instant, in O(1).
    ///
    /// # Safety
    ///
    /// `entries` yields each entry that is linked now once, and nothing else.
    pub(super) unsafe fn clear<I: Iterator<Item = NonNull<T>>>(
        &mut self,
        entries: I,
    ) -> impl Iterator<Item = Unlinked<T>> + use<T, I> {
        let (old, segment) = (self.directory().distinct().to_vec(), new_segment::<T>(&[]));
        (self.len, self.loads) = (0, [Load::default(); SEGMENTS]);
        self.segment_bytes += segment.header().bytes;
        self.publish(Directory::leak([segment; SEGMENTS], false), &old);
        entries.map(Unlinked)
    }
}
