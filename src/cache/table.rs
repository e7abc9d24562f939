//! A hash table of boxed entries that one writer changes in place, while readers never wait.
//!
//! It is made of the front's [`Segment`]s. A slot holds only a pointer, so it can be used again as
//! soon as its tag is cleared, and it needs no version. All of the cache's `unsafe` is here.
//!
//! # Why its references are sound
//!
//! 1. Every pointer in a slot is to a leaked box, stored with Release and loaded with Acquire. The
//!    entry in it never changes again, except through its own atomics.
//! 2. Each entry has one [`Link`], which other modules can only borrow. The link is in the writer's
//!    queues while the entry is in the table, and then moves to the [`Waste`]. Replaced segments and
//!    directories go there too, and the reclaimer frees it all after a grace period.
//! 3. A reference borrows the writer, the waste, or a pin that was taken before the search began.

use std::marker::PhantomData;
use std::mem;
use std::ops::Deref;
use std::ptr::{self, NonNull};
use std::sync::Arc;

use super::entry::CacheEntry;
use super::listener::RemovalCause;
use super::queues::{Position, Queue, Queues};
use crate::front::segment::{Segment, WAYS, tag_of, ways};
use crate::hint::prefetch;
use crate::reclaim::{Garbage, Kind, Pin, Reclaimer, pin};
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{self, AtomicBool, AtomicPtr, MODEL, tiny_or};

/// The top bits of a hash pick one of this many shards, each of which is rebuilt alone.
const SHARDS: usize = if MODEL { 2 } else { tiny_or(4, 64) };
/// A table has one shard for all hashes until it has this many entries, and again below an eighth
/// of that.
const SPLIT_LEN: usize = SHARDS * SHARDS;
/// The load of a new shard, and those at which it grows and shrinks, in percent.
const LOADS: (usize, usize, usize) = (55, 80, 15);
/// Overflow bits are never cleared, so a shard is rebuilt once it has set this many for each bucket.
const OVERFLOWS_PER_BUCKET: usize = 2;
/// The most entries that the reclaimer frees in one step.
pub(super) const LARGEST_BATCH: usize = if MODEL { 1 } else { 64 };

/// Set in the pointer to an entry that is being [removed with others](Entries::remove_together).
const MARK: usize = 1;
/// What an empty slot holds. It is marked, so that a reader's one test finds both.
const VACANT: *mut () = ptr::without_provenance_mut(MARK);

type Slot = AtomicPtr<()>;

#[inline(always)]
fn unmarked(entry: *mut ()) -> *mut () {
    entry.map_addr(|address| address & !MARK)
}

/// A segment whose slots are all initialised.
#[derive(Clone, Copy)]
struct Shard(Segment);

impl Shard {
    /// A shard with these entries, each of which comes with its hash.
    ///
    /// # Safety
    ///
    /// No copy of the result is used after its segment has been freed.
    unsafe fn new(entries: &[(u64, *mut ())]) -> Self {
        let (len, size) = (entries.len(), size_of::<Slot>());
        // SAFETY: the caller's promise. The slots are within the segment, and aligned for their size.
        let shard = unsafe {
            let segment = Segment::allocate(len, LOADS.0, size, false, 0, Garbage::UNVERSIONED);
            for index in 0..segment.buckets() * WAYS {
                let slot = segment.slot(index / WAYS, index % WAYS, size);
                slot.cast::<Slot>().write(Slot::new(VACANT));
            }
            Self(segment)
        };
        for &(hash, entry) in entries {
            shard.put(hash, entry);
        }
        shard
    }

    #[inline(always)]
    fn slot(&self, bucket: usize, way: usize) -> &Slot {
        assert!(bucket < self.0.buckets() && way < WAYS);
        // SAFETY: it is within the segment, and `new` initialised it.
        unsafe { &*self.0.slot(bucket, way, size_of::<Slot>()).cast() }
    }

    #[inline(always)]
    fn prefetch_slots(&self, bucket: usize) {
        for way in [0, WAYS / 2 + 1] {
            prefetch(self.0.slot(bucket, way, size_of::<Slot>()));
        }
    }

    /// Every slot that is in use.
    fn slots(&self) -> impl Iterator<Item = &Slot> {
        (0..self.0.buckets()).flat_map(move |bucket| {
            ways(self.0.bucket(bucket).tags().in_use()).map(move |way| self.slot(bucket, way))
        })
    }

    /// Adds a pointer, and says whether the first bucket for its hash was full.
    #[inline]
    fn put(&self, hash: u64, entry: *mut ()) -> bool {
        for (step, index) in self.0.probe(hash).enumerate() {
            let bucket = self.0.bucket(index);
            if let Some(way) = ways(bucket.tags().matching(0)).next() {
                // Release pairs with the Acquire in `Table::load`: a reader sees the entry fully built,
                // even one that came by the tag of the slot's last entry. Model: `hit_races_new_entry`.
                self.slot(index, way).store(entry, Release);
                bucket.set_tag(way, tag_of(hash));
                return step > 0;
            }
            bucket.set_overflowed(hash);
        }
        unreachable!("a shard grows before it is full")
    }

    /// Offers `check` each slot that may have this hash, with its bucket and way, until it gives something.
    #[inline(always)]
    fn search<'a, R>(
        &'a self,
        hash: u64,
        mut check: impl FnMut(&'a Slot, usize, usize) -> Option<R>,
    ) -> Option<R> {
        // The slots are fetched while the tags are.
        self.prefetch_slots(self.0.home(hash));
        self.0.search(hash, |bucket, way| {
            // SAFETY: the bucket and the way exist, and `new` initialised every slot.
            let slot = unsafe { &*self.0.slot(bucket, way, size_of::<Slot>()).cast() };
            check(slot, bucket, way)
        })
    }
}

/// It never changes once it is published. The next one may share its shards.
#[derive(Clone)]
struct Directory {
    shards: [Shard; SHARDS],
    is_split: bool,
}

impl Directory {
    /// # Safety
    ///
    /// As for [`Shard::new`].
    unsafe fn empty() -> Self {
        Self {
            // SAFETY: the caller's promise.
            shards: [unsafe { Shard::new(&[]) }; SHARDS],
            is_split: false,
        }
    }

    /// Each shard once.
    fn distinct(&self) -> &[Shard] {
        &self.shards[..if self.is_split { SHARDS } else { 1 }]
    }
}

#[inline(always)]
fn shard_of(hash: u64) -> usize {
    (hash >> (u64::BITS - SHARDS.ilog2())) as usize
}

/// The table, as readers see it. It owns the entries that it has.
pub(super) struct Table<K, V> {
    /// A leaked box.
    directory: AtomicPtr<Directory>,
    /// While this is set, marked entries are absent.
    hides_marked: AtomicBool,
    reclaimer: sync::Arc<Reclaimer>,
    /// A table shares its entries between threads. It is also written to, so it is invariant.
    owns: PhantomData<Arc<(K, V)>>,
    takes: PhantomData<fn(K, V)>,
}

impl<K, V> Table<K, V> {
    /// Nothing is freed, in any table, until the result is dropped.
    #[inline(always)]
    pub(super) fn pin(&self) -> Pinned<'_, K, V> {
        Pinned {
            table: self,
            _pin: pin(),
        }
    }

    /// # Safety
    ///
    /// The caller is pinned, or borrows the writer, for as long as it keeps the result.
    #[inline(always)]
    unsafe fn directory(&self) -> &Directory {
        // SAFETY: (2) and (3). Acquire pairs with the swap in `publish`. Model: `hit_races_growth`.
        unsafe { &*self.directory.load(Acquire) }
    }

    /// The entry in a slot, unless it is hidden.
    #[inline(always)]
    fn load(&self, slot: &Slot) -> Option<*const CacheEntry<K, V>> {
        // Acquire pairs with each store to a slot. Model: `hit_races_new_entry`.
        let mut entry = slot.load(Acquire);
        if entry.addr() & MARK != 0 {
            entry = self.unless_hidden(slot, entry)?;
        }
        Some(entry.cast())
    }

    #[cold]
    fn unless_hidden(&self, slot: &Slot, marked: *mut ()) -> Option<*mut ()> {
        // The flag is also down once the removal is over, and the second load tells that apart.
        // Acquire pairs with both stores of the flag. Model: `hit_races_range_invalidation`.
        let is_hidden = self.hides_marked.load(Acquire) || slot.load(Acquire) != marked;
        (!is_hidden && marked != VACANT).then(|| unmarked(marked))
    }

    /// # Safety
    ///
    /// As for [`directory`](Self::directory).
    #[inline(always)]
    unsafe fn find(
        &self,
        hash: u64,
        mut is_it: impl FnMut(&CacheEntry<K, V>) -> bool,
    ) -> Option<&CacheEntry<K, V>> {
        // SAFETY: the caller's promise, and (1).
        unsafe {
            let shard = &self.directory().shards[shard_of(hash)];
            shard.search(hash, |slot, _, _| {
                let entry = &*self.load(slot)?;
                is_it(entry).then_some(entry)
            })
        }
    }
}

impl<K, V> Drop for Table<K, V> {
    fn drop(&mut self) {
        let mut memory = Vec::new();
        // SAFETY: readers and the writer keep `self` alive, so none is left. The directory is a leaked
        // box, and the last to have its shards and their entries.
        unsafe {
            for shard in Box::from_raw(self.directory.load(Relaxed)).distinct() {
                for slot in shard.slots() {
                    let entry = unmarked(slot.load(Relaxed)).cast::<CacheEntry<K, V>>();
                    Box::from_raw(entry).dispose();
                }
                memory.push(shard.0.garbage());
            }
        }
        self.reclaimer.retire(&mut memory);
    }
}

/// A reader's access to a table.
pub(super) struct Pinned<'a, K, V> {
    table: &'a Table<K, V>,
    _pin: Pin,
}

impl<K, V> Pinned<'_, K, V> {
    /// The first entry that `is_it`, among those with this hash and a few others.
    #[inline(always)]
    pub(super) fn find(
        &self,
        hash: u64,
        is_it: impl FnMut(&CacheEntry<K, V>) -> bool,
    ) -> Option<&CacheEntry<K, V>> {
        // SAFETY: the result borrows the pin.
        unsafe { self.table.find(hash, is_it) }
    }

    /// Every entry that is in the table throughout, and perhaps others. A key may come twice.
    pub(super) fn iter(&self) -> impl Iterator<Item = &CacheEntry<K, V>> {
        // SAFETY: the result borrows the pin, and (1).
        unsafe {
            let shards = self.table.directory().distinct().iter();
            (shards.flat_map(Shard::slots)).filter_map(|slot| Some(&*self.table.load(slot)?))
        }
    }
}

/// The writer's pointer to an entry. It has the hash that the entry was inserted with, so the entry is
/// evicted with no call of the user's `Hash` or `Eq`.
pub(super) struct Link<K, V> {
    pub(super) hash: u64,
    entry: NonNull<CacheEntry<K, V>>,
}

// SAFETY: another thread may drop the entry, which needs `Send`. Readers share it, which needs `Sync`.
unsafe impl<K: Send + Sync, V: Send + Sync> Send for Link<K, V> {}

impl<K, V> Link<K, V> {
    #[inline]
    fn new(hash: u64, entry: Box<CacheEntry<K, V>>) -> Self {
        const { assert!(align_of::<CacheEntry<K, V>>() > MARK) };
        let entry = Box::leak(entry).into();
        Self { hash, entry }
    }

    #[inline]
    fn address(&self) -> *mut () {
        self.entry.as_ptr().cast()
    }
}

impl<K, V> Deref for Link<K, V> {
    type Target = CacheEntry<K, V>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        // SAFETY: the entry is freed only after the writer or the waste that has its link is dropped (2).
        unsafe { self.entry.as_ref() }
    }
}

/// What has left a table. Dropping it hands it all to the reclaimer, which may then run the destructors
/// of earlier garbage, so it is dropped outside the lock.
pub(super) struct Waste<K, V> {
    removed: Vec<(Link<K, V>, RemovalCause)>,
    /// The weight of the entries in `removed`.
    weight: u64,
    cleared: Vec<Queues<Link<K, V>>>,
    memory: Vec<Garbage>,
    reclaimer: sync::Arc<Reclaimer>,
}

impl<K, V> Waste<K, V> {
    fn new(reclaimer: &sync::Arc<Reclaimer>, capacity: usize) -> Self {
        Self {
            removed: Vec::with_capacity(capacity),
            weight: 0,
            cleared: Vec::new(),
            memory: Vec::new(),
            reclaimer: reclaimer.clone(),
        }
    }

    /// Whether it has this many entries or this much weight, or any of the table's own memory.
    #[inline]
    pub(super) fn reaches(&self, len: usize, weight: u64) -> bool {
        self.removed.len() >= len || self.weight >= weight || !self.memory.is_empty()
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.removed.is_empty() && self.memory.is_empty()
    }

    /// The entries that left one by one, in that order.
    pub(super) fn removed(&self) -> impl Iterator<Item = (&Link<K, V>, RemovalCause)> {
        self.removed.iter().map(|(link, cause)| (link, *cause))
    }

    /// The entries that left through [`Entries::clear`].
    pub(super) fn cleared(&self) -> impl Iterator<Item = &Link<K, V>> {
        self.cleared.iter().flat_map(Queues::all)
    }

    #[inline]
    fn push(&mut self, link: Link<K, V>, cause: RemovalCause) {
        self.weight = self.weight.saturating_add(link.weight());
        self.removed.push((link, cause));
    }
}

impl<K, V> Drop for Waste<K, V> {
    fn drop(&mut self) {
        /// A weight is often in bytes, so the reclaimer counts it as that, up to this many.
        const MOST_BYTES: u64 = 1 << 24;
        if !self.memory.is_empty() {
            self.reclaimer.retire(&mut self.memory);
        }
        let mut left = self.removed.len() + self.cleared.iter().map(Queues::len).sum::<usize>();
        // Each link is taken by value, so none can come twice.
        let cleared = self.cleared.drain(..).flat_map(Queues::into_links);
        let mut links = self.removed.drain(..).map(|(link, _)| link).chain(cleared);
        while left > 0 {
            let (len, mut weight) = (left.min(LARGEST_BATCH), 0_u64);
            let mut batch = Vec::with_capacity(len);
            for link in links.by_ref().take(len) {
                weight = weight.saturating_add(link.weight());
                batch.push(link.entry);
            }
            left -= len;
            let own = len * (size_of::<CacheEntry<K, V>>() + size_of::<usize>());
            let (batch, bytes) = (Batch(batch), own + weight.min(MOST_BYTES) as usize);
            // SAFETY: no new reader can reach these entries, and their links are not used again.
            // `Entries::new` has required that any thread may drop them at any time.
            let garbage = unsafe { boxed_garbage(Box::into_raw(Box::new(batch)), bytes) };
            self.reclaimer.retire(&mut vec![garbage]);
        }
    }
}

/// Frees its entries when it is dropped, which only the reclaimer does.
struct Batch<K, V>(Vec<NonNull<CacheEntry<K, V>>>);

impl<K, V> Drop for Batch<K, V> {
    fn drop(&mut self) {
        for entry in &self.0 {
            // SAFETY: it is a leaked box (1), which no reader has after a grace period (3).
            unsafe { Box::from_raw(entry.as_ptr()) }.dispose();
        }
    }
}

/// # Safety
///
/// `leaked` is a box that no new reader can reach, and that any thread may drop at any later time.
unsafe fn boxed_garbage<T>(leaked: *mut T, bytes: usize) -> Garbage {
    unsafe fn free<T>(leaked: NonNull<u8>) {
        // SAFETY: `boxed_garbage` was promised a box of this type.
        drop(unsafe { Box::from_raw(leaked.cast::<T>().as_ptr()) });
    }
    let owner = const { &Kind::Owner(free::<T>) };
    // SAFETY: the caller's promise.
    unsafe {
        let address = NonNull::new_unchecked(leaked).cast();
        Garbage::new(address, Garbage::UNVERSIONED, bytes, owner)
    }
}

/// What the writer counts for one shard.
#[derive(Clone, Copy, Default)]
struct Load {
    len: u32,
    overflows: u32,
}

/// The one writer of a table. It keeps each entry in the table and in one of the [`Queues`], which
/// callers can read through it. It drops no entry, and runs none of the user's code.
pub(super) struct Entries<K, V> {
    queues: Queues<Link<K, V>>,
    waste: Waste<K, V>,
    table: Arc<Table<K, V>>,
    /// Until the table is split, only the first is used.
    loads: [Load; SHARDS],
    shard_bytes: usize,
}

impl<K, V> Deref for Entries<K, V> {
    type Target = Queues<Link<K, V>>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.queues
    }
}

impl<K, V> Entries<K, V> {
    pub(super) fn new(reclaimer: sync::Arc<Reclaimer>) -> Self
    where
        K: Send + Sync + 'static,
        V: Send + Sync + 'static,
    {
        // SAFETY: its shard is used only through the table, which retires it when it is replaced (2).
        let directory = Box::new(unsafe { Directory::empty() });
        Self {
            queues: Queues::EMPTY,
            waste: Waste::new(&reclaimer, 0),
            loads: [Load::default(); SHARDS],
            shard_bytes: directory.shards[0].0.header().bytes,
            table: Arc::new(Table {
                directory: AtomicPtr::new(Box::into_raw(directory)),
                hides_marked: AtomicBool::new(false),
                reclaimer,
                owns: PhantomData,
                takes: PhantomData,
            }),
        }
    }

    pub(super) fn table(&self) -> Arc<Table<K, V>> {
        Arc::clone(&self.table)
    }

    /// The bytes of the table and the queues, without the entries themselves.
    pub(super) fn memory_bytes(&self) -> usize {
        size_of::<Directory>() + self.shard_bytes + self.queues.memory_bytes()
    }

    #[inline]
    pub(super) fn waste(&self) -> &Waste<K, V> {
        &self.waste
    }

    pub(super) fn take_waste(&mut self) -> Waste<K, V> {
        let capacity = self.waste.removed.len().min(LARGEST_BATCH);
        mem::replace(&mut self.waste, Waste::new(&self.table.reclaimer, capacity))
    }

    /// As [`Pinned::find`].
    #[inline(always)]
    pub(super) fn find(
        &self,
        hash: u64,
        is_it: impl FnMut(&CacheEntry<K, V>) -> bool,
    ) -> Option<&CacheEntry<K, V>> {
        // SAFETY: the result borrows the writer.
        unsafe { self.table.find(hash, is_it) }
    }

    /// Fetches what it will take to remove an entry with this hash.
    #[inline]
    pub(super) fn prefetch(&self, hash: u64) {
        let shard = self.shard(hash).1;
        let home = shard.0.home(hash);
        prefetch(shard.0.bucket(home).address());
        shard.prefetch_slots(home);
    }

    /// Moves an entry to the back of a queue, and returns its new position.
    #[inline]
    pub(super) fn requeue(&mut self, position: Position, queue: Queue) -> Position {
        let link = self.queues.take(position);
        self.queues.push(queue, link)
    }

    #[inline]
    pub(super) fn tidy(&mut self) {
        self.queues.tidy();
    }

    #[inline]
    pub(super) fn insert(&mut self, hash: u64, entry: Box<CacheEntry<K, V>>, queue: Queue) {
        let (index, shard) = self.shard(hash);
        let (Load { len, overflows }, buckets) = (self.loads[index], shard.0.buckets());
        if len as usize * 100 >= buckets * WAYS * LOADS.1
            || overflows as usize > buckets * OVERFLOWS_PER_BUCKET
        {
            self.rebuild(index);
        }
        let (link, (index, shard)) = (Link::new(hash, entry), self.shard(hash));
        self.loads[index].overflows += u32::from(shard.put(hash, link.address()));
        self.loads[index].len += 1;
        self.queues.push(queue, link);
    }

    /// Puts `entry` in the slot of the one at `position`, so that a reader finds one or the other. It goes
    /// to the back of `queue`, or else takes the old entry's position.
    pub(super) fn replace(
        &mut self,
        position: Position,
        entry: Box<CacheEntry<K, V>>,
        queue: Option<Queue>,
        cause: RemovalCause,
    ) {
        let old = self.at(position);
        let (new, (slot, ..)) = (Link::new(old.hash, entry), self.locate(old));
        let replaced = old.address();
        // Release pairs with the Acquire in `Table::load`. Model: `hit_races_new_entry`.
        slot.store(new.address(), Release);
        let old = self.queues.replace(position, new, queue);
        assert!(old.address() == replaced);
        self.waste.push(old, cause);
    }

    /// Adds an entry that was never in the table to the waste.
    pub(super) fn decline(&mut self, entry: Box<CacheEntry<K, V>>, cause: RemovalCause) {
        self.waste.push(Link::new(0, entry), cause);
    }

    #[inline]
    pub(super) fn remove(&mut self, position: Position, cause: RemovalCause) {
        let link = self.queues.take(position);
        let hash = link.hash;
        self.unlink(link, cause);
        self.shrink(hash);
    }

    /// Removes entries at one instant: it marks each, raises a flag that hides all that are marked,
    /// and only then unlinks them.
    pub(super) fn remove_together(&mut self, removals: &[(Position, RemovalCause)]) {
        let mut hashes = Vec::with_capacity(removals.len());
        for &(position, _) in removals {
            let link = self.at(position);
            let marked = link.address().map_addr(|address| address | MARK);
            // Release, since a reader may come by the entry through this store.
            self.locate(link).0.store(marked, Release);
            hashes.push(link.hash);
        }
        // Release: whoever sees the flag up sees every mark, and whoever sees it down again sees
        // every slot vacant. Model: `hit_races_range_invalidation`.
        self.table.hides_marked.store(true, Release);
        for &(position, cause) in removals {
            let link = self.queues.take(position);
            self.unlink(link, cause);
        }
        self.table.hides_marked.store(false, Release);
        hashes.into_iter().for_each(|hash| self.shrink(hash));
    }

    /// Removes every entry at one instant, in O(1).
    pub(super) fn clear(&mut self) {
        self.loads = [Load::default(); SHARDS];
        // SAFETY: the directory is new, and has none of the old shards.
        unsafe { self.publish(Directory::empty(), 0..SHARDS) };
        let queues = mem::replace(&mut self.queues, Queues::EMPTY);
        self.waste.cleared.push(queues);
    }

    #[inline(always)]
    fn directory(&self) -> &Directory {
        // SAFETY: the result borrows the writer.
        unsafe { self.table.directory() }
    }

    /// The shard for a hash, after the index of its [`Load`].
    #[inline]
    fn shard(&self, hash: u64) -> (usize, &Shard) {
        let Directory { shards, is_split } = self.directory();
        let index = if *is_split { shard_of(hash) } else { 0 };
        (index, &shards[index])
    }

    /// The slot of an entry that is in the table, and its bucket and way.
    #[inline]
    fn locate(&self, link: &Link<K, V>) -> (&Slot, usize, usize) {
        let shard = &self.directory().shards[shard_of(link.hash)];
        let found = shard.search(link.hash, |slot, bucket, way| {
            (unmarked(slot.load(Relaxed)) == link.address()).then_some((slot, bucket, way))
        });
        found.expect("an entry is in the table under the hash that it was inserted with")
    }

    #[inline]
    fn unlink(&mut self, link: Link<K, V>, cause: RemovalCause) {
        let ((slot, bucket, way), (index, shard)) = (self.locate(&link), self.shard(link.hash));
        // Release, as is the store of the tag: whoever misses one entry of a group that was removed
        // together sees the rest marked. Model: `hit_races_range_invalidation`.
        slot.store(VACANT, Release);
        shard.0.bucket(bucket).clear_tag(way);
        self.loads[index].len -= 1;
        self.waste.push(link, cause);
    }

    /// Gives back the room of the shard for a hash, if removals have left it mostly empty.
    #[inline]
    fn shrink(&mut self, hash: u64) {
        let (index, shard) = self.shard(hash);
        if (self.loads[index].len as usize + WAYS) * 100 < shard.0.buckets() * WAYS * LOADS.2
            || self.directory().is_split && self.len() < SPLIT_LEN / 8
        {
            self.rebuild(index);
        }
    }

    /// Replaces one shard, or all if it is time to split or join them. A reader that is still in an
    /// old shard sees it as it was at this moment.
    #[cold]
    fn rebuild(&mut self, index: usize) {
        let mut directory = self.directory().clone();
        let was_split = directory.is_split;
        let is_split = self.len() >= if was_split { SPLIT_LEN / 8 } else { SPLIT_LEN };
        let rebuilt = match was_split && is_split {
            true => index..index + 1,
            false => 0..SHARDS,
        };
        // The entries are fetched from memory before any is needed.
        let old = directory.distinct().iter().take(rebuilt.end);
        let slots = old.skip(rebuilt.start).flat_map(Shard::slots);
        let entries = slots.map(|slot| unmarked(slot.load(Relaxed)));
        let entries = Vec::from_iter(entries.inspect(|&entry| prefetch(entry)));
        let mut shares = vec![Vec::new(); if is_split { rebuilt.len() } else { 1 }];
        for entry in entries {
            // SAFETY: it is in the table, and this is the writer.
            let position = unsafe { &*entry.cast::<CacheEntry<K, V>>() }.position();
            let (hash, mask) = (self.at(position).hash, shares.len() - 1);
            shares[shard_of(hash) & mask].push((hash, entry));
        }
        directory.is_split = is_split;
        for (index, share) in rebuilt.clone().zip(&shares) {
            // SAFETY: as in `new`.
            directory.shards[index] = unsafe { Shard::new(share) };
            let len = share.len() as u32;
            self.loads[index] = Load { len, overflows: 0 };
        }
        if !is_split {
            directory.shards = [directory.shards[0]; SHARDS];
        }
        // SAFETY: the shards in that range have just been made, and the others were copied.
        unsafe { self.publish(directory, rebuilt) };
    }

    /// Replaces the directory, and adds the old one to the waste with the shards that it loses.
    ///
    /// # Safety
    ///
    /// The shards of `directory` in `changed` are new, and its others are those of the current one.
    unsafe fn publish(&mut self, directory: Directory, changed: std::ops::Range<usize>) {
        let (start, len) = (changed.start, changed.len());
        for shard in directory.distinct().iter().skip(start).take(len) {
            self.shard_bytes += shard.0.header().bytes;
        }
        let directory = Box::into_raw(Box::new(directory));
        // Release pairs with the Acquire in `Table::directory`. Model: `hit_races_growth`.
        let old = self.table.directory.swap(directory, Release);
        // SAFETY: the swap has put the old directory, a leaked box, out of the reach of new readers, and
        // with it the shards that were replaced.
        unsafe {
            for shard in (*old).distinct().iter().skip(start).take(len) {
                self.shard_bytes -= shard.0.header().bytes;
                self.waste.memory.push(shard.0.garbage());
            }
            (self.waste.memory).push(boxed_garbage(old, size_of::<Directory>()));
        }
    }
}
