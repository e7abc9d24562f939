//! A hash table of boxed entries that one writer changes in place, while readers never wait.
//!
//! # Why its references are sound
//!
//! 1. Every pointer in the table is a leaked box, stored with Release and loaded with Acquire. What
//!    it points to is never changed again, except through its own atomics.
//! 2. There is one [`TableWriter`]. Whatever it unlinks, once, goes to the garbage of the latest
//!    [`Generation`].
//! 3. A reference borrows from the writer, or from a [`TableReader`] or a [`Kept`], each of which holds
//!    a generation that began before the reference was found. So it keeps its target alive.
//!
//! To have garbage freed, [`TableWriter::seal`] it, and replace the old reader with the new one. The cache
//! has the engine do that, so that an epoch pin is all that a hit costs.
//!
//! Beside the entries the table publishes one value of type `O`, for their ordered index.

#[deny(unsafe_code)]
mod generation;
#[deny(unsafe_code)]
mod segment;

use std::marker::PhantomData;
use std::ops::Deref;
use std::ptr::{NonNull, null_mut};

use self::generation::Generation;
use self::segment::{SEGMENTS, TableSegment, WayPosition, segment_of};
use crate::hint::prefetch;
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{Arc, AtomicBool, AtomicPtr};

/// Set in the pointer to an entry that is being [removed with others](TableWriter::remove_together).
const MARK: usize = 1;

/// How a thing that the table owns is dropped. It should not unwind.
pub(super) trait Dispose: Sized {
    fn dispose(self: Box<Self>) {}
}

impl<T> Dispose for TableSegment<T> {}
impl<T: Dispose, O: Dispose> Dispose for Root<T, O> {}

/// Owns a leaked box that others may be reading, which a `Box` would deny.
struct Owned<T: Dispose>(NonNull<T>);

// SAFETY: to send it is to let another thread drop the `T`, which needs `T: Send`. Readers may
// share the `T` until then, which needs `T: Sync`.
unsafe impl<T: Dispose + Send + Sync> Send for Owned<T> {}
// SAFETY: as above.
unsafe impl<T: Dispose + Send + Sync> Sync for Owned<T> {}

impl<T: Dispose> Drop for Owned<T> {
    fn drop(&mut self) {
        // SAFETY: it is a leaked box that was unlinked once (2), and this is dropped with a generation
        // or with the whole table, so no reference is left (3).
        unsafe { Box::from_raw(self.0.as_ptr()) }.dispose();
    }
}

fn leak<T>(value: T) -> *mut T {
    Box::into_raw(Box::new(value))
}

/// Takes over what a pointer that has just been unlinked points to.
fn own<T: Dispose>(unlinked: *mut T) -> Option<Owned<T>> {
    NonNull::new(unlinked).map(Owned)
}

/// All the contents. Clearing the table replaces this.
pub(super) struct Root<T: Dispose, O: Dispose> {
    /// Null until the segment has had an entry.
    segments: [AtomicPtr<TableSegment<T>>; SEGMENTS],
    /// Never null.
    order: AtomicPtr<O>,
    /// While this is set, marked entries are absent.
    hides_marked: AtomicBool,
    owns: PhantomData<(Owned<T>, Owned<O>)>,
}

impl<T: Dispose, O: Dispose> Root<T, O> {
    fn new(order: O) -> Self {
        Self {
            segments: std::array::from_fn(|_| AtomicPtr::new(null_mut())),
            order: AtomicPtr::new(leak(order)),
            hides_marked: AtomicBool::new(false),
            owns: PhantomData,
        }
    }

    #[inline(always)]
    fn segment(&self, index: usize) -> Option<&TableSegment<T>> {
        // SAFETY: (1), and whatever lends this root lends a generation (3). Acquire pairs with the
        // swap in `rebuild`. Model: `hit_races_growth`.
        unsafe { self.segments[index].load(Acquire).as_ref() }
    }

    #[inline(always)]
    fn entry(&self, way: &AtomicPtr<T>) -> Option<&T> {
        // Acquire pairs with each store to a way. Model: `hit_races_new_entry`.
        let mut entry = way.load(Acquire);
        if entry.addr() & MARK != 0 {
            entry = self.unless_hidden(way, entry);
        }
        // SAFETY: as in `segment`, and the mark is off.
        unsafe { entry.as_ref() }
    }

    #[cold]
    fn unless_hidden(&self, way: &AtomicPtr<T>, marked: *mut T) -> *mut T {
        // The flag is also down once the removal is over, and the second look tells that apart.
        // Acquire pairs with both stores of the flag. Model: `hit_races_range_invalidation`.
        if self.hides_marked.load(Acquire) || way.load(Acquire) != marked {
            return null_mut();
        }
        marked.map_addr(|address| address & !MARK)
    }

    #[inline(always)]
    fn locate(
        &self,
        hash: u64,
        mut is_it: impl FnMut(&T) -> bool,
    ) -> Option<(&TableSegment<T>, WayPosition)> {
        let segment = self.segment(segment_of(hash))?;
        segment.search(hash, |way, position| {
            is_it(self.entry(way)?).then_some((segment, position))
        })
    }

    /// The first entry that `is_it`, among those with this hash and a few others.
    #[inline(always)]
    pub(super) fn find<'a>(
        &'a self,
        hash: u64,
        mut is_it: impl FnMut(&'a T) -> bool,
    ) -> Option<&'a T> {
        let segment = self.segment(segment_of(hash))?;
        segment.search(hash, |way, _| self.entry(way).filter(|entry| is_it(entry)))
    }

    #[inline]
    pub(super) fn prefetch_bucket(&self, hash: u64) {
        self.segment(segment_of(hash))
            .inspect(|segment| segment.prefetch(hash));
    }

    /// It reads the bucket, so that should have been asked for earlier.
    #[inline]
    pub(super) fn prefetch_entry(&self, hash: u64) {
        if let Some(segment) = self.segment(segment_of(hash)) {
            segment
                .search(hash, |way, _| Some(way))
                .inspect(|way| prefetch(way.load(Relaxed)));
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &T> {
        let segments = (0..SEGMENTS).filter_map(|index| self.segment(index));
        segments
            .flat_map(TableSegment::ways)
            .filter_map(|way| self.entry(way))
    }

    #[inline]
    pub(super) fn order(&self) -> &O {
        // SAFETY: as in `segment`, and it is never null. Acquire pairs with the swap in `set_order`.
        unsafe { &*self.order.load(Acquire) }
    }
}

impl<T: Dispose, O: Dispose> Drop for Root<T, O> {
    fn drop(&mut self) {
        // Relaxed: `&mut self` orders this after every other use. No mark outlasts a write.
        for index in 0..SEGMENTS {
            let ways = self.segment(index).into_iter().flat_map(TableSegment::ways);
            ways.for_each(|way| drop(own(way.load(Relaxed))));
            drop(own(self.segments[index].load(Relaxed)));
        }
        drop(own(self.order.load(Relaxed)));
    }
}

/// Points to the current root. Never null.
struct SharedRoot<T: Dispose, O: Dispose>(AtomicPtr<Root<T, O>>, PhantomData<Owned<Root<T, O>>>);

impl<T: Dispose, O: Dispose> Drop for SharedRoot<T, O> {
    fn drop(&mut self) {
        drop(own(self.0.load(Relaxed)));
    }
}

#[expect(dead_code, reason = "only dropped")]
enum Garbage<T: Dispose, O: Dispose> {
    Entry(Owned<T>),
    Segment(Owned<TableSegment<T>>),
    Order(Owned<O>),
    Root(Owned<Root<T, O>>),
}

type Latest<T, O> = Arc<Generation<Vec<Garbage<T, O>>>>;

/// Reads the table as it is at each moment. Nothing that is removed is freed while it lives.
pub(super) struct TableReader<T: Dispose, O: Dispose> {
    table: std::sync::Arc<SharedRoot<T, O>>,
    generation: Latest<T, O>,
}

impl<T: Dispose, O: Dispose> Clone for TableReader<T, O> {
    fn clone(&self) -> Self {
        Self {
            table: self.table.clone(),
            generation: self.generation.clone(),
        }
    }
}

impl<T: Dispose, O: Dispose> TableReader<T, O> {
    #[inline(always)]
    pub(super) fn root(&self) -> &Root<T, O> {
        // SAFETY: (1) and (3), and it is never null. Acquire pairs with the swap in `clear`.
        unsafe { &*self.table.0.load(Acquire) }
    }
}

/// Something that has been removed, and stays readable. It delays the freeing of later garbage.
pub(super) struct Kept<X, T: Dispose, O: Dispose> {
    target: NonNull<X>,
    _generation: Latest<T, O>,
}

impl<X, T: Dispose, O: Dispose> Deref for Kept<X, T, O> {
    type Target = X;

    fn deref(&self) -> &X {
        // SAFETY: the target is garbage of the generation that this holds (3).
        unsafe { self.target.as_ref() }
    }
}

impl<T: Dispose, O: Dispose> Kept<Root<T, O>, T, O> {
    pub(super) fn entries(&self) -> impl Iterator<Item = Kept<T, T, O>> {
        self.iter().map(|entry| Kept {
            target: entry.into(),
            _generation: self._generation.clone(),
        })
    }
}

/// Something that the writer has just removed.
pub(super) struct Removed<'a, X, T: Dispose, O: Dispose>(&'a X, &'a Latest<T, O>);

impl<X, T: Dispose, O: Dispose> Removed<'_, X, T, O> {
    pub(super) fn get(&self) -> &X {
        self.0
    }

    pub(super) fn keep(&self) -> Kept<X, T, O> {
        Kept {
            target: self.0.into(),
            _generation: self.1.clone(),
        }
    }
}

/// The one way to change the table. It drops no entry, and runs no code but its closures.
pub(super) struct TableWriter<T: Dispose, O: Dispose> {
    reader: TableReader<T, O>,
    garbage: Vec<Garbage<T, O>>,
    lens: [u32; SEGMENTS],
    /// A bit for each segment that may be worth shrinking.
    thinned: u64,
    segment_bytes: usize,
}

impl<T: Dispose, O: Dispose> TableWriter<T, O> {
    pub(super) fn new(order: O) -> Self {
        const { assert!(align_of::<T>() > MARK && size_of::<T>() > 0) };
        Self {
            reader: TableReader {
                table: SharedRoot(AtomicPtr::new(leak(Root::new(order))), PhantomData).into(),
                generation: Generation::new(),
            },
            garbage: Vec::new(),
            lens: [0; SEGMENTS],
            thinned: 0,
            segment_bytes: 0,
        }
    }

    #[inline(always)]
    pub(super) fn root(&self) -> &Root<T, O> {
        self.reader.root()
    }

    pub(super) fn reader(&self) -> TableReader<T, O> {
        self.reader.clone()
    }

    pub(super) fn memory_bytes(&self) -> usize {
        size_of::<Root<T, O>>() + self.segment_bytes
    }

    /// How many things have been thrown away since the last [`seal`](Self::seal).
    pub(super) fn unsealed(&self) -> usize {
        self.garbage.len()
    }

    /// Lets the garbage so far be freed, once all earlier readers are gone. The result is one of
    /// those, for the caller to drop where destructors may run.
    pub(super) fn seal(&mut self) -> TableReader<T, O> {
        let room = Vec::with_capacity(self.garbage.len().min(256));
        let garbage = std::mem::replace(&mut self.garbage, room);
        TableReader {
            table: self.reader.table.clone(),
            generation: Generation::advance(&mut self.reader.generation, garbage),
        }
    }

    #[inline]
    fn retire<X: Dispose>(
        &mut self,
        unlinked: *mut X,
        wrap: impl FnOnce(Owned<X>) -> Garbage<T, O>,
    ) -> Option<Removed<'_, X, T, O>> {
        self.garbage.push(wrap(own(unlinked)?));
        // SAFETY: it is in `garbage`, which stays while the result borrows this writer.
        Some(Removed(unsafe { &*unlinked }, &self.reader.generation))
    }

    /// Adds an entry. `hash_of` gives the hash that each of the others was added with.
    #[inline]
    pub(super) fn insert(&mut self, hash: u64, entry: Box<T>, hash_of: impl Fn(&T) -> u64) {
        let index = segment_of(hash);
        let len = self.lens[index] as usize + 1;
        if (self.root().segment(index)).is_none_or(|segment| segment.is_too_small_for(len)) {
            self.rebuild(index, len, hash_of);
        }
        if let Some(segment) = self.root().segment(index) {
            segment.put(hash, Box::into_raw(entry));
        }
        self.lens[index] += 1;
    }

    /// A reader that is still in the old segment sees it as it was at this moment.
    #[cold]
    fn rebuild(&mut self, index: usize, len: usize, hash_of: impl Fn(&T) -> u64) {
        let (root, new) = (self.reader.root(), TableSegment::with_room_for(len));
        for way in root.segment(index).into_iter().flat_map(TableSegment::ways) {
            root.entry(way)
                .inspect(|entry| new.put(hash_of(entry), way.load(Relaxed)));
        }
        self.segment_bytes += new.memory_bytes();
        let old = root.segments[index].swap(leak(new), Release);
        let freed = self
            .retire(old, Garbage::Segment)
            .map(|old| old.get().memory_bytes());
        self.segment_bytes -= freed.unwrap_or(0);
    }

    /// Gives back the room of segments that removals have left mostly empty.
    #[inline]
    pub(super) fn shrink(&mut self, hash_of: impl Fn(&T) -> u64) {
        while self.thinned != 0 {
            let index = self.thinned.trailing_zeros() as usize;
            self.thinned &= self.thinned - 1;
            let len = self.lens[index] as usize;
            if (self.root().segment(index)).is_some_and(|segment| segment.is_too_large_for(len)) {
                self.rebuild(index, len, &hash_of);
            }
        }
    }

    /// Puts `entry` in place of the one that `is_it`, so that a reader finds one or the other. If
    /// there is none, `entry` is what is removed.
    pub(super) fn replace(
        &mut self,
        hash: u64,
        is_it: impl FnMut(&T) -> bool,
        entry: Box<T>,
    ) -> Option<Removed<'_, T, T, O>> {
        let (found, new) = (self.root().locate(hash, is_it), Box::into_raw(entry));
        // Release pairs with the Acquire in `Root::entry`. Model: `hit_races_new_entry`.
        let old = found.map_or(new, |(segment, at)| segment.way(at).swap(new, Release));
        self.retire(old, Garbage::Entry)
    }

    /// Treats an entry that was never added as removed.
    pub(super) fn decline(&mut self, entry: Box<T>) -> Option<Removed<'_, T, T, O>> {
        self.retire(Box::into_raw(entry), Garbage::Entry)
    }

    #[inline]
    pub(super) fn remove(
        &mut self,
        hash: u64,
        is_it: impl FnMut(&T) -> bool,
    ) -> Option<Removed<'_, T, T, O>> {
        let (segment, position) = self.root().locate(hash, is_it)?;
        let entry = segment.way(position).load(Relaxed);
        segment.clear(hash, position);
        self.count_removal(hash);
        self.retire(entry, Garbage::Entry)
    }

    #[inline]
    fn count_removal(&mut self, hash: u64) {
        self.lens[segment_of(hash)] -= 1;
        self.thinned |= 1 << segment_of(hash);
    }

    /// Removes entries at one instant: it marks each, raises a flag that hides all that are marked,
    /// and only then unlinks them. Afterwards it shows each to `removed`.
    pub(super) fn remove_together<F: FnMut(&T) -> bool>(
        &mut self,
        entries: impl Iterator<Item = (u64, F)>,
        mut removed: impl FnMut(Removed<'_, T, T, O>),
    ) {
        let root = self.reader.root();
        // The closures run first, so that no panic can leave a mark behind.
        let mut found: Vec<_> = entries
            .filter_map(|(hash, is_it)| Some((hash, root.locate(hash, is_it)?, null_mut())))
            .collect();
        found.retain_mut(|(_, (segment, position), entry)| {
            *entry = segment.way(*position).load(Relaxed);
            // Release, since a reader may come by the entry through this store.
            let marked = entry.map_addr(|address| address | MARK);
            segment.way(*position).store(marked, Release);
            // It is marked already if it was named twice.
            *entry != marked
        });
        // Release: whoever sees the flag up sees every mark, and whoever sees it down again sees
        // every way cleared. Model: `hit_races_range_invalidation`.
        root.hides_marked.store(true, Release);
        for (hash, (segment, position), _) in &found {
            segment.clear(*hash, *position);
        }
        root.hides_marked.store(false, Release);

        let unlinked: Vec<_> = found
            .into_iter()
            .map(|(hash, _, entry)| (hash, entry))
            .collect();
        for (hash, entry) in unlinked {
            self.count_removal(hash);
            self.retire(entry, Garbage::Entry).map(&mut removed);
        }
    }

    /// Removes everything at one instant, in O(1).
    pub(super) fn clear(&mut self, order: O) -> Option<Removed<'_, Root<T, O>, T, O>> {
        (self.lens, self.segment_bytes) = ([0; SEGMENTS], 0);
        let old = self.reader.table.0.swap(leak(Root::new(order)), Release);
        self.retire(old, Garbage::Root)
    }

    pub(super) fn set_order(&mut self, order: O) {
        let old = self.root().order.swap(leak(order), Release);
        self.retire(old, Garbage::Order);
    }
}

impl<T: Dispose, O: Dispose> Drop for TableWriter<T, O> {
    /// Readers may outlive it, and still be looking at its garbage.
    fn drop(&mut self) {
        self.seal();
    }
}
