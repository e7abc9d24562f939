//! One thread's queue of records. That thread pushes, and whoever holds the upkeep lock drains.
//!
//! A push never waits and never fails. A full ring becomes a reservoir: new records overwrite old
//! ones at random, so that it stays a fair sample of all the reads since it was drained, and each
//! record stands for more reads. A drain that races such an overwrite may read a torn record. That
//! is harmless, as records hold no pointers and are checked against their hash.

use crossbeam_utils::CachePadded;

use super::Record;
use crate::sync::{AtomicU64, Ordering};

/// How far one side has come. Both only grow, and each is written by its own side alone.
#[derive(Default)]
struct Position {
    records: AtomicU64,
    /// Reads that have no record of their own.
    surplus: AtomicU64,
}

pub(super) struct Ring {
    /// A power of two of them.
    slots: Box<[[AtomicU64; 3]]>,
    pushed: CachePadded<Position>,
    drained: CachePadded<Position>,
}

impl Ring {
    pub(super) fn new(capacity: usize) -> Self {
        let slots = (0..capacity).map(|_| Default::default()).collect();
        Self {
            slots,
            pushed: CachePadded::default(),
            drained: CachePadded::default(),
        }
    }

    pub(super) fn capacity(&self) -> u64 {
        self.slots.len() as u64
    }

    pub(super) fn memory_bytes(&self) -> usize {
        size_of::<Self>() + size_of_val(&*self.slots)
    }

    #[inline]
    fn slot(&self, position: u64) -> &[AtomicU64; 3] {
        &self.slots[position as usize & (self.slots.len() - 1)]
    }

    #[inline]
    fn write(&self, position: u64, record: Record) {
        for (word, value) in self.slot(position).iter().zip(record.to_words()) {
            word.store(value, Ordering::Relaxed);
        }
    }

    /// Adds a record that stands for `weight` reads, and returns how many records it found waiting.
    #[inline]
    pub(super) fn push(&self, record: Record, weight: u64, random: impl FnOnce() -> u64) -> u64 {
        let (tail, surplus) = (
            self.pushed.records.load(Ordering::Relaxed),
            self.pushed.surplus.load(Ordering::Relaxed),
        );
        // Acquire pairs with the Release in `drain`: a slot has been read before we reuse it.
        let waiting = tail - self.drained.records.load(Ordering::Acquire);
        if waiting < self.capacity() {
            self.write(tail, record);
            // The worker read these lines last, and the next pin would wait for them.
            crate::treap::simd::prefetch_to_write(self.slot(tail + 32));
            self.pushed
                .surplus
                .store(surplus + weight - 1, Ordering::Relaxed);
            // Release pairs with the Acquire in `drain`, which then sees the record whole.
            // Model: `ring_fills_and_wraps`.
            self.pushed.records.store(tail + 1, Ordering::Release);
        } else {
            self.pushed
                .surplus
                .store(surplus + weight, Ordering::Relaxed);
            let reads = waiting + surplus + weight - self.drained.surplus.load(Ordering::Relaxed);
            let draw = ((u128::from(random()) * u128::from(reads)) >> 64) as u64;
            if draw < self.capacity() * weight {
                self.write(draw, record);
            }
        }
        waiting
    }

    /// Hands over the records that wait, a chunk at a time, each with the reads that it stands for.
    /// Returns how many records and reads there were.
    pub(super) fn drain(&self, mut take: impl FnMut(&[(Record, u32)])) -> (u64, u64) {
        const CHUNK: usize = if crate::sync::MODEL { 2 } else { 128 };
        let mut head = self.drained.records.load(Ordering::Relaxed);
        // Acquire pairs with the Release in `push`.
        let tail = self.pushed.records.load(Ordering::Acquire);
        let records = tail - head;
        let surplus = self.pushed.surplus.load(Ordering::Relaxed);
        if records == 0 {
            return (0, 0);
        }
        let reads = records + surplus - self.drained.surplus.load(Ordering::Relaxed);
        self.drained.surplus.store(surplus, Ordering::Relaxed);

        // Whole weights that add up to `reads`.
        let (each, rest, mut owed) = (reads / records, reads % records, 0);
        let mut chunk = [(Record::default(), 0); CHUNK];
        while head < tail {
            let chunk = &mut chunk[..CHUNK.min((tail - head) as usize)];
            for place in chunk.iter_mut() {
                let extra = owed + rest >= records;
                owed = owed + rest - if extra { records } else { 0 };
                let words = self
                    .slot(head)
                    .each_ref()
                    .map(|word| word.load(Ordering::Relaxed));
                *place = (
                    Record::from_words(words),
                    u32::try_from(each + u64::from(extra)).unwrap_or(u32::MAX),
                );
                head += 1;
            }
            // Release pairs with the Acquire in `push`.
            self.drained.records.store(head, Ordering::Release);
            take(chunk);
        }
        (records, reads)
    }
}
