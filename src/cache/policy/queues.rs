//! The two queues that order a cache's entries for eviction, linked through one slab.

use crate::hash::SPARE_BITS;
use crate::hint::prefetch;

/// An entry's place in the slab. The entry remembers it, so that removal needs no search.
pub(in crate::cache) type SlabSlot = u32;

const NONE: SlabSlot = SlabSlot::MAX;

/// Finds one entry in the table, with no call of the user's `Hash` or `Eq`.
#[derive(Clone, Copy)]
pub(in crate::cache) struct EntryId {
    pub(in crate::cache) hash: u64,
    pub(in crate::cache) slot: SlabSlot,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::cache) enum Queue {
    /// Newcomers on trial.
    Window,
    /// Entries that have earned a place.
    Main,
}

impl Queue {
    #[inline]
    pub(super) fn from_bit(bit: bool) -> Self {
        if bit { Self::Main } else { Self::Window }
    }
}

#[derive(Clone, Copy)]
struct QueueNode {
    /// The queue is in the hash's spare bits.
    hash_and_queue: u64,
    ahead: SlabSlot,
    /// In a free slot, the next free one.
    behind: SlabSlot,
}

#[derive(Clone, Copy)]
struct Ends {
    front: SlabSlot,
    back: SlabSlot,
    /// The next entry to be fetched from memory before its turn. It is in this queue, or `NONE`.
    scout: SlabSlot,
    /// How far that is from the front, or more if entries between them were removed.
    lead: u32,
}

pub(in crate::cache) struct Queues {
    nodes: Vec<QueueNode>,
    first_free: SlabSlot,
    ends: [Ends; 2],
    len: usize,
}

impl Queues {
    pub(super) fn new() -> Self {
        Self {
            nodes: Vec::new(),
            first_free: NONE,
            ends: [Ends {
                front: NONE,
                back: NONE,
                scout: NONE,
                lead: 0,
            }; 2],
            len: 0,
        }
    }

    #[inline]
    pub(in crate::cache) fn len(&self) -> usize {
        self.len
    }

    /// Whether so much of the slab is free that building it anew is worth the time.
    #[inline]
    pub(in crate::cache) fn is_sparse(&self) -> bool {
        self.nodes.len() / 4 > self.len + 256
    }

    #[inline]
    pub(super) fn memory_bytes(&self) -> usize {
        self.nodes.capacity() * size_of::<QueueNode>()
    }

    #[inline]
    pub(in crate::cache) fn id(&self, slot: SlabSlot) -> EntryId {
        let hash = self.nodes[slot as usize].hash_and_queue & !SPARE_BITS;
        EntryId { hash, slot }
    }

    #[inline]
    pub(super) fn queue(&self, slot: SlabSlot) -> Queue {
        Queue::from_bit(self.nodes[slot as usize].hash_and_queue & SPARE_BITS != 0)
    }

    #[inline]
    fn id_if_any(&self, slot: SlabSlot) -> Option<EntryId> {
        (slot != NONE).then(|| self.id(slot))
    }

    #[inline]
    pub(super) fn front(&self, queue: Queue) -> Option<EntryId> {
        self.id_if_any(self.ends[queue as usize].front)
    }

    #[inline]
    fn behind(&self, id: EntryId) -> Option<EntryId> {
        self.id_if_any(self.nodes[id.slot as usize].behind)
    }

    /// The first entry that has not been scouted, if it is within `distance` of the front. It begins
    /// to fetch the next one's node.
    #[inline]
    pub(super) fn scout(&mut self, queue: Queue, distance: u32) -> Option<EntryId> {
        let Ends {
            front, scout, lead, ..
        } = self.ends[queue as usize];
        let (slot, lead) = if scout == NONE {
            (front, 0)
        } else {
            (scout, lead)
        };
        if slot == NONE || lead >= distance {
            return None;
        }
        let next = self.nodes[slot as usize].behind;
        prefetch(self.nodes.as_ptr().wrapping_add(next as usize));
        let ends = &mut self.ends[queue as usize];
        (ends.scout, ends.lead) = (next, lead + 1);
        Some(self.id(slot))
    }

    pub(super) fn iter(&self, queue: Queue) -> impl Iterator<Item = EntryId> {
        std::iter::successors(self.front(queue), |&id| self.behind(id))
    }

    /// The window and then the main queue, each from its front.
    pub(super) fn iter_both(&self) -> impl Iterator<Item = EntryId> {
        self.iter(Queue::Window).chain(self.iter(Queue::Main))
    }

    /// Adds an entry at the back. The caller keeps the length within what a slot can number.
    #[inline]
    pub(super) fn push(&mut self, hash: u64, queue: Queue) -> SlabSlot {
        let node = QueueNode {
            hash_and_queue: hash,
            ahead: NONE,
            behind: NONE,
        };
        let slot = match self.nodes.get_mut(self.first_free as usize) {
            Some(free) => {
                let next = std::mem::replace(free, node).behind;
                std::mem::replace(&mut self.first_free, next)
            }
            None => {
                push_frugally(&mut self.nodes, node);
                (self.nodes.len() - 1) as SlabSlot
            }
        };
        self.len += 1;
        self.link(slot, queue);
        slot
    }

    #[inline]
    pub(super) fn move_to_back(&mut self, slot: SlabSlot, queue: Queue) {
        self.unlink(slot);
        self.link(slot, queue);
    }

    #[inline]
    pub(super) fn remove(&mut self, slot: SlabSlot) {
        self.unlink(slot);
        self.len -= 1;
        self.nodes[slot as usize].behind = std::mem::replace(&mut self.first_free, slot);
    }

    #[inline]
    fn link(&mut self, slot: SlabSlot, queue: Queue) {
        let ahead = std::mem::replace(&mut self.ends[queue as usize].back, slot);
        match ahead {
            NONE => self.ends[queue as usize].front = slot,
            _ => self.nodes[ahead as usize].behind = slot,
        }
        let node = &mut self.nodes[slot as usize];
        node.hash_and_queue = node.hash_and_queue & !SPARE_BITS | queue as u64;
        (node.ahead, node.behind) = (ahead, NONE);
    }

    #[inline]
    fn unlink(&mut self, slot: SlabSlot) {
        let (QueueNode { ahead, behind, .. }, queue) =
            (self.nodes[slot as usize], self.queue(slot));
        let ends = &mut self.ends[queue as usize];
        if ends.scout == slot {
            ends.scout = behind;
            ends.lead = if ahead == NONE { 0 } else { ends.lead };
        }
        match ahead {
            NONE => (ends.front, ends.lead) = (behind, ends.lead.saturating_sub(1)),
            _ => self.nodes[ahead as usize].behind = behind,
        }
        match behind {
            NONE => self.ends[queue as usize].back = ahead,
            _ => self.nodes[behind as usize].ahead = ahead,
        }
    }
}

/// Pushes, growing the list by a sixteenth. A full cache stays at one size, so the room that
/// doubling leaves would never be used.
pub(in crate::cache) fn push_frugally<T>(list: &mut Vec<T>, item: T) {
    if list.len() == list.capacity() {
        list.reserve_exact(list.len() / 16 + 4);
    }
    list.push(item);
}
