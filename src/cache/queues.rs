//! The queues in which a cache's entries wait for eviction.
//!
//! A queue is a ring of links to entries, so the policy reads it in order and can fetch an entry from
//! memory before its turn. An entry that leaves from the middle of a queue leaves a hole.

use std::collections::VecDeque;
use std::ops::Deref;

use super::entry::CacheEntry;
use crate::hint::prefetch;

/// The most entries. The rest of what a [`Position`] can number is for holes.
pub(super) const MAX_LEN: usize = 1_000_000_000;
const INDEX_BITS: u32 = 30;
const INDEX_MASK: u32 = (1 << INDEX_BITS) - 1;
/// How far from the front of a queue an entry is when it is fetched from memory.
const PREFETCH_DISTANCE: usize = 8;

const HAS_ENTRY: &str = "a position is used only while its entry is there";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Queue {
    /// Newcomers on trial.
    Window,
    /// Entries that have earned a place.
    Main,
    /// Entries that are never evicted: they weigh nothing, or room is being made to replace them.
    Exempt,
}

/// An entry's queue, and its index there. It holds until the entry is moved, or the queues are tidied.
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

struct Ring<L> {
    /// The first is never a hole.
    links: VecDeque<Option<L>>,
    /// The index of the first link. Indices wrap.
    first: u32,
    /// The number and the weight of the entries.
    len: usize,
    weight: u64,
}

impl<L> Ring<L> {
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
}

/// One ring for each [`Queue`]. The type of a link is a parameter, so this code cannot copy one.
pub(super) struct Queues<L>([Ring<L>; 3]);

impl<K, V, L: Deref<Target = CacheEntry<K, V>>> Queues<L> {
    pub(super) const EMPTY: Self = Self([Ring::EMPTY; 3]);

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.0.iter().map(|ring| ring.len).sum()
    }

    #[inline]
    pub(super) fn evictable_len(&self) -> usize {
        self.0[Queue::Window as usize].len + self.0[Queue::Main as usize].len
    }

    #[inline]
    pub(super) fn weight_of(&self, queue: Queue) -> u64 {
        self.0[queue as usize].weight
    }

    /// The weight of the entries that can be evicted. Between writes, that is all of it.
    #[inline]
    pub(super) fn weight(&self) -> u64 {
        self.weight_of(Queue::Window) + self.weight_of(Queue::Main)
    }

    pub(super) fn memory_bytes(&self) -> usize {
        let links: usize = self.0.iter().map(|ring| ring.links.capacity()).sum();
        links * size_of::<Option<L>>()
    }

    #[inline]
    pub(super) fn at(&self, position: Position) -> &L {
        let ring = &self.0[position.queue() as usize];
        ring.links[ring.offset(position)].as_ref().expect(HAS_ENTRY)
    }

    #[inline]
    pub(super) fn front(&self, queue: Queue) -> Option<&L> {
        self.0[queue as usize].links.front()?.as_ref()
    }

    /// An entry that will reach the front soon, unless its place is a hole.
    #[inline]
    pub(super) fn near_front(&self, queue: Queue) -> Option<&L> {
        let links = &self.0[queue as usize].links;
        links.get(PREFETCH_DISTANCE / 2)?.as_ref()
    }

    /// A queue's entries, from its front.
    #[inline]
    pub(super) fn iter(&self, queue: Queue) -> impl Iterator<Item = &L> {
        self.0[queue as usize].links.iter().flatten()
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &L> {
        self.0.iter().flat_map(|ring| &ring.links).flatten()
    }

    pub(super) fn into_links(self) -> impl Iterator<Item = L> {
        self.0.into_iter().flat_map(|ring| ring.links).flatten()
    }

    #[inline]
    pub(super) fn push(&mut self, queue: Queue, link: L) -> Position {
        let ring = &mut self.0[queue as usize];
        let index = ring.first.wrapping_add(ring.links.len() as u32) & INDEX_MASK;
        let position = Position((queue as u32) << INDEX_BITS | index);
        link.set_position(position);
        ring.len += 1;
        ring.weight += link.weight();
        ring.links.push_back(Some(link));
        position
    }

    #[inline(always)]
    pub(super) fn take(&mut self, position: Position) -> L {
        let ring = &mut self.0[position.queue() as usize];
        let offset = ring.offset(position);
        let link = ring.links[offset].take().expect(HAS_ENTRY);
        ring.len -= 1;
        ring.weight -= link.weight();
        while let Some(None) = ring.links.front() {
            ring.links.pop_front();
            ring.first = ring.first.wrapping_add(1);
        }
        if let Some(Some(soon)) = ring.links.get(PREFETCH_DISTANCE) {
            prefetch::<CacheEntry<K, V>>(&**soon);
        }
        link
    }

    /// Takes the link at `position` out, and puts `new` at the back of `queue`, or else in its place.
    pub(super) fn replace(&mut self, position: Position, new: L, queue: Option<Queue>) -> L {
        if let Some(queue) = queue {
            let old = self.take(position);
            self.push(queue, new);
            return old;
        }
        let ring = &mut self.0[position.queue() as usize];
        let (offset, weight) = (ring.offset(position), new.weight());
        new.set_position(position);
        let old = ring.links[offset].replace(new).expect(HAS_ENTRY);
        ring.weight = ring.weight - old.weight() + weight;
        old
    }

    /// Gives back the room that removals have left.
    #[inline]
    pub(super) fn tidy(&mut self) {
        let total = self.len();
        for queue in [Queue::Window, Queue::Main, Queue::Exempt] {
            let Ring { links, len, .. } = &self.0[queue as usize];
            // A queue's holes are bounded by its entries, and its spare room by the whole cache.
            if links.len() > (2 * len + 64).min(INDEX_MASK as usize - 1024)
                || links.capacity() > 8 * total + 256
            {
                self.compact(queue);
            }
        }
    }

    #[cold]
    fn compact(&mut self, queue: Queue) {
        let old = std::mem::replace(&mut self.0[queue as usize], Ring::EMPTY);
        self.0[queue as usize].links.reserve(old.len);
        for link in old.links.into_iter().flatten() {
            self.push(queue, link);
        }
    }
}
