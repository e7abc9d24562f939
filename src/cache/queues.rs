//! The two queues that order a cache's keys for eviction, linked through one slab.

use crate::unwind::contain;

/// A key's place in the slab. Its entry remembers it, so that removal needs no search.
pub(super) type Slot = u32;

const NONE: Slot = Slot::MAX;
/// The most keys that the queues can hold.
pub(super) const MAX_LEN: usize = NONE as usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Queue {
    /// Newcomers on trial.
    Window,
    /// Keys that have earned a place.
    Main,
}

pub(super) struct Node<K> {
    pub(super) key: K,
    pub(super) queue: Queue,
    /// The caller's time when the key last went to the back of a queue.
    pub(super) queued_at: u32,
    ahead: Slot,
    behind: Slot,
}

enum Cell<K> {
    Used(Node<K>),
    Free { next: Slot },
}

#[derive(Clone, Copy)]
struct Ends {
    front: Slot,
    back: Slot,
}

pub(super) struct Queues<K> {
    cells: Vec<Cell<K>>,
    first_free: Slot,
    ends: [Ends; 2],
    len: usize,
}

impl<K> Queues<K> {
    pub(super) fn new() -> Self {
        Self {
            cells: Vec::new(),
            first_free: NONE,
            ends: [Ends {
                front: NONE,
                back: NONE,
            }; 2],
            len: 0,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// Whether so much of the slab is free that building it anew is worth the time.
    pub(super) fn is_sparse(&self) -> bool {
        self.cells.len() / 4 > self.len + 256
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.cells.capacity() * size_of::<Cell<K>>()
    }

    pub(super) fn front(&self, queue: Queue) -> Option<Slot> {
        Some(self.ends[queue as usize].front).filter(|&slot| slot != NONE)
    }

    pub(super) fn node(&self, slot: Slot) -> &Node<K> {
        match &self.cells[slot as usize] {
            Cell::Used(node) => node,
            Cell::Free { .. } => unreachable!("slot {slot} is free"),
        }
    }

    fn node_mut(&mut self, slot: Slot) -> &mut Node<K> {
        match &mut self.cells[slot as usize] {
            Cell::Used(node) => node,
            Cell::Free { .. } => unreachable!("slot {slot} is free"),
        }
    }

    /// Adds a key at the back. The caller keeps the length within [`MAX_LEN`].
    pub(super) fn push(&mut self, key: K, queue: Queue, now: u32) -> Slot {
        let node = Cell::Used(Node {
            key,
            queue,
            queued_at: now,
            ahead: NONE,
            behind: NONE,
        });
        let slot = match self.cells.get(self.first_free as usize) {
            Some(&Cell::Free { next }) => {
                self.cells[self.first_free as usize] = node;
                std::mem::replace(&mut self.first_free, next)
            }
            _ => {
                if self.cells.len() == self.cells.capacity() {
                    // A full cache keeps its size for good, so doubling would waste half for good.
                    self.cells.reserve_exact(self.cells.len() / 16 + 4);
                }
                self.cells.push(node);
                (self.cells.len() - 1) as Slot
            }
        };
        self.len += 1;
        self.link(slot, queue, now);
        slot
    }

    pub(super) fn move_to_back(&mut self, slot: Slot, queue: Queue, now: u32) {
        self.unlink(slot);
        self.link(slot, queue, now);
    }

    pub(super) fn remove(&mut self, slot: Slot) -> Node<K> {
        self.unlink(slot);
        self.len -= 1;
        let next = std::mem::replace(&mut self.first_free, slot);
        match std::mem::replace(&mut self.cells[slot as usize], Cell::Free { next }) {
            Cell::Used(node) => node,
            Cell::Free { .. } => unreachable!("slot {slot} is free"),
        }
    }

    fn link(&mut self, slot: Slot, queue: Queue, now: u32) {
        let ahead = std::mem::replace(&mut self.ends[queue as usize].back, slot);
        match ahead {
            NONE => self.ends[queue as usize].front = slot,
            _ => self.node_mut(ahead).behind = slot,
        }
        let node = self.node_mut(slot);
        (node.queue, node.queued_at, node.ahead, node.behind) = (queue, now, ahead, NONE);
    }

    fn unlink(&mut self, slot: Slot) {
        let &Node {
            queue,
            ahead,
            behind,
            ..
        } = self.node(slot);
        match ahead {
            NONE => self.ends[queue as usize].front = behind,
            _ => self.node_mut(ahead).behind = behind,
        }
        match behind {
            NONE => self.ends[queue as usize].back = ahead,
            _ => self.node_mut(behind).ahead = ahead,
        }
    }
}

impl<K> Drop for Queues<K> {
    fn drop(&mut self) {
        for cell in self.cells.drain(..) {
            contain(|| drop(cell));
        }
    }
}
