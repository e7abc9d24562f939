//! A cache's entries, as its writer sees them: each is in the [table](super::table), and in one queue.
//!
//! A queue is a ring of hashes and pointers. So the policy reads it in order and can fetch entries
//! from memory before their turn, and an entry is evicted with no call of the user's `Hash` or `Eq`.
//! An entry that leaves from the middle of a queue leaves a hole.
//!
//! Every pointer in a queue is to an entry that is linked in the table, and each of those is in one
//! queue once. Only this module changes either.

use std::collections::VecDeque;
use std::ptr::NonNull;
use std::sync::Arc;

use super::entry::CacheEntry;
use super::table::{Table, TableWriter, Unlinked, Waste};
use crate::hint::prefetch;
use crate::reclaim::Reclaimer;

/// The most entries. The rest of what a [`Position`] can number is for holes.
pub(super) const MAX_LEN: usize = 1_000_000_000;
const INDEX_BITS: u32 = 30;
const INDEX_MASK: u32 = (1 << INDEX_BITS) - 1;
/// How far from the front of a queue an entry is when it is fetched from memory.
const PREFETCH_DISTANCE: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Queue {
    /// Newcomers on trial.
    Window,
    /// Entries that have earned a place.
    Main,
    /// Entries that are never evicted: they weigh nothing, or room is being made to replace them.
    Exempt,
}

/// An entry's queue, and its index there. It holds until the entry is moved, or the entries are tidied.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Position(pub(super) u32);

impl Position {
    #[inline]
    pub(super) fn queue(self) -> Queue {
        match self.0 >> INDEX_BITS {
            0 => Queue::Window,
            1 => Queue::Main,
            _ => Queue::Exempt,
        }
    }
}

/// An entry that is in the cache, and the hash that it was inserted with.
pub(super) struct Resident<'a, K, V> {
    pub(super) hash: u64,
    pub(super) position: Position,
    pub(super) entry: &'a CacheEntry<K, V>,
}

type Link<K, V> = (u64, NonNull<CacheEntry<K, V>>);

struct Ring<K, V> {
    /// The first is never a hole.
    links: VecDeque<Option<Link<K, V>>>,
    /// The index of the first link. Indices wrap.
    first: u32,
    /// The number and the weight of the entries.
    len: usize,
    weight: u64,
}

// SAFETY: its pointers stand for shared references to the entries.
unsafe impl<K: Sync, V: Sync> Send for Ring<K, V> {}

impl<K, V> Ring<K, V> {
    const EMPTY: Self = Self {
        links: VecDeque::new(),
        first: 0,
        len: 0,
        weight: 0,
    };

    #[inline]
    fn offset(&self, position: Position) -> usize {
        (position.0.wrapping_sub(self.first) & INDEX_MASK) as usize
    }

    #[inline]
    fn position(&self, queue: Queue, offset: usize) -> Position {
        Position((queue as u32) << INDEX_BITS | self.first.wrapping_add(offset as u32) & INDEX_MASK)
    }

    #[inline]
    fn resident(&self, queue: Queue, offset: usize) -> Option<Resident<'_, K, V>> {
        let (hash, entry) = (*self.links.get(offset)?)?;
        // SAFETY: it is linked, and unlinking it takes it out of this ring, which the result borrows.
        let (position, entry) = (self.position(queue, offset), unsafe { entry.as_ref() });
        Some(Resident {
            hash,
            position,
            entry,
        })
    }
}

/// The hash that a linked entry was inserted with.
#[inline]
fn hash_of<K, V>(rings: &[Ring<K, V>; 3], entry: &CacheEntry<K, V>) -> u64 {
    let (position, ring) = (entry.position(), &rings[entry.position().queue() as usize]);
    ring.links[ring.offset(position)].expect(HAS_ENTRY).0
}

const HAS_ENTRY: &str = "a position is used only while its entry is there";

pub(super) struct Entries<K, V> {
    table: TableWriter<CacheEntry<K, V>>,
    rings: [Ring<K, V>; 3],
}

impl<K, V> Entries<K, V> {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.table.len()
    }

    #[inline]
    pub(super) fn evictable_len(&self) -> usize {
        self.rings[Queue::Window as usize].len + self.rings[Queue::Main as usize].len
    }

    #[inline]
    pub(super) fn weight_of(&self, queue: Queue) -> u64 {
        self.rings[queue as usize].weight
    }

    /// The weight of the entries that can be evicted. Between writes, that is all of it.
    #[inline]
    pub(super) fn weight(&self) -> u64 {
        self.weight_of(Queue::Window) + self.weight_of(Queue::Main)
    }

    /// Without the entries themselves.
    pub(super) fn memory_bytes(&self) -> usize {
        let links: usize = self.rings.iter().map(|ring| ring.links.capacity()).sum();
        self.table.memory_bytes() + links * size_of::<Option<Link<K, V>>>()
    }

    pub(super) fn new(reclaimer: crate::sync::Arc<Reclaimer>) -> Self
    where
        K: Send + Sync + 'static,
        V: Send + Sync + 'static,
    {
        Self {
            table: TableWriter::new(reclaimer),
            rings: [Ring::EMPTY; 3],
        }
    }

    pub(super) fn table(&self) -> &Arc<Table<CacheEntry<K, V>>> {
        self.table.table()
    }

    #[inline]
    pub(super) fn waste(&mut self) -> &mut Waste<CacheEntry<K, V>> {
        &mut self.table.waste
    }

    /// The first entry that `is_it`, among those with this hash and a few others.
    #[inline]
    pub(super) fn find<'a>(
        &'a self,
        hash: u64,
        is_it: impl FnMut(&'a CacheEntry<K, V>) -> bool,
    ) -> Option<&'a CacheEntry<K, V>> {
        self.table.find(hash, is_it)
    }

    #[inline]
    pub(super) fn at(&self, position: Position) -> Resident<'_, K, V> {
        let ring = &self.rings[position.queue() as usize];
        (ring.resident(position.queue(), ring.offset(position))).expect(HAS_ENTRY)
    }

    #[inline]
    pub(super) fn front(&self, queue: Queue) -> Option<Resident<'_, K, V>> {
        self.rings[queue as usize].resident(queue, 0)
    }

    /// A queue's entries, from its front.
    #[inline]
    pub(super) fn iter(&self, queue: Queue) -> impl Iterator<Item = Resident<'_, K, V>> {
        let ring = &self.rings[queue as usize];
        (0..ring.links.len()).filter_map(move |offset| ring.resident(queue, offset))
    }

    pub(super) fn all(&self) -> impl Iterator<Item = Resident<'_, K, V>> {
        let queues = [Queue::Window, Queue::Main, Queue::Exempt];
        queues.into_iter().flat_map(|queue| self.iter(queue))
    }

    /// Fetches what it will take to remove an entry that is near the front, and returns its hash.
    #[inline]
    pub(super) fn prefetch_victim(&self, queue: Queue) -> Option<u64> {
        let (hash, _) = (*self.rings[queue as usize]
            .links
            .get(PREFETCH_DISTANCE / 2)?)?;
        self.table.prefetch(hash);
        Some(hash)
    }

    /// # Safety
    ///
    /// The entry is linked, and is in no queue.
    #[inline]
    unsafe fn push(&mut self, queue: Queue, link: Link<K, V>) -> Position {
        // SAFETY: the caller's promise.
        let (entry, ring) = (unsafe { link.1.as_ref() }, &mut self.rings[queue as usize]);
        let position = ring.position(queue, ring.links.len());
        entry.set_position(position);
        (ring.len, ring.weight) = (ring.len + 1, ring.weight + entry.weight());
        ring.links.push_back(Some(link));
        position
    }

    /// Takes an entry out of its queue. The caller then unlinks it or queues it again.
    #[inline]
    fn take(&mut self, position: Position) -> Link<K, V> {
        let ring = &mut self.rings[position.queue() as usize];
        let offset = ring.offset(position);
        let link = ring.links[offset].take().expect(HAS_ENTRY);
        // SAFETY: it was in a queue, so it is linked.
        (ring.len, ring.weight) = (
            ring.len - 1,
            ring.weight - unsafe { link.1.as_ref() }.weight(),
        );
        while let Some(None) = ring.links.front() {
            ring.links.pop_front();
            ring.first = ring.first.wrapping_add(1);
        }
        if let Some(Some((_, soon))) = ring.links.get(PREFETCH_DISTANCE) {
            prefetch(soon.as_ptr());
        }
        link
    }

    /// Moves an entry to the back of a queue, and returns its new position.
    #[inline]
    pub(super) fn requeue(&mut self, position: Position, queue: Queue) -> Position {
        let link = self.take(position);
        // SAFETY: it has just left its queue, and is still linked.
        unsafe { self.push(queue, link) }
    }

    /// Adds an entry whose key is not in the cache. There are fewer than [`MAX_LEN`].
    #[inline]
    pub(super) fn insert(&mut self, hash: u64, entry: Box<CacheEntry<K, V>>, queue: Queue) {
        let entry = self
            .table
            .insert(hash, entry, |other| hash_of(&self.rings, other));
        // SAFETY: it has just been linked.
        unsafe { self.push(queue, (hash, entry)) };
    }

    /// Puts `entry` in the place of another of its key, and at the back of `queue`. If that is `None`,
    /// it takes the old entry's position, and weighs no more than that did.
    pub(super) fn replace(
        &mut self,
        position: Position,
        entry: Box<CacheEntry<K, V>>,
        queue: Option<Queue>,
    ) -> Unlinked<CacheEntry<K, V>> {
        if let Some(queue) = queue {
            let (hash, old) = self.take(position);
            let (new, old) = self.table.replace(hash, old, entry);
            // SAFETY: it has just been linked.
            unsafe { self.push(queue, (hash, new)) };
            return old;
        }
        let (weight, ring) = (entry.weight(), &mut self.rings[position.queue() as usize]);
        let offset = ring.offset(position);
        let link = ring.links[offset].as_mut().expect(HAS_ENTRY);
        entry.set_position(position);
        let (new, old) = self.table.replace(link.0, link.1, entry);
        link.1 = new;
        ring.weight -= old.weight() - weight;
        old
    }

    #[inline]
    pub(super) fn remove(&mut self, position: Position) -> Unlinked<CacheEntry<K, V>> {
        let (hash, entry) = self.take(position);
        let unlinked = self.table.remove(hash, entry);
        self.table.shrink(hash, |other| hash_of(&self.rings, other));
        unlinked
    }

    /// Removes entries, each of which is named once, so that no reader sees only some of them gone.
    pub(super) fn remove_together(
        &mut self,
        positions: &[Position],
    ) -> Vec<Unlinked<CacheEntry<K, V>>> {
        let links = Vec::from_iter(positions.iter().map(|&position| self.take(position)));
        let unlinked = self.table.remove_together(&links);
        for (hash, _) in links {
            self.table.shrink(hash, |other| hash_of(&self.rings, other));
        }
        unlinked
    }

    /// Removes every entry at one instant, in O(1).
    pub(super) fn clear(&mut self) -> impl Iterator<Item = Unlinked<CacheEntry<K, V>>> + use<K, V> {
        let rings = std::mem::replace(&mut self.rings, [Ring::EMPTY; 3]);
        let links = rings.into_iter().flat_map(|ring| ring.links).flatten();
        // SAFETY: each linked entry was in one queue once.
        unsafe { self.table.clear(links.map(|(_, entry)| entry)) }
    }

    /// Gives back the room that removals have left in the queues.
    #[inline]
    pub(super) fn tidy(&mut self) {
        for queue in [Queue::Window, Queue::Main, Queue::Exempt] {
            let Ring { links, len, .. } = &self.rings[queue as usize];
            // A queue's holes are bounded by its entries, and its spare room by the whole cache.
            if links.len() > (2 * len + 64).min(INDEX_MASK as usize - 1024)
                || links.capacity() > 8 * self.len() + 256
            {
                self.compact(queue);
            }
        }
    }

    #[cold]
    fn compact(&mut self, queue: Queue) {
        let old = std::mem::replace(&mut self.rings[queue as usize], Ring::EMPTY);
        self.rings[queue as usize].links.reserve(old.len);
        for link in old.links.into_iter().flatten() {
            // SAFETY: it was in the old ring alone, and is still linked.
            unsafe { self.push(queue, link) };
        }
    }
}
