//! A table's queue of records. Any thread pushes, and whoever holds the learner's lock drains.
//!
//! A push never waits. A full ring becomes a reservoir: new records overwrite old ones at random, so
//! that it stays a fair sample of all the reads since it was drained, and each record stands for more
//! reads. A drain that races such an overwrite may read a torn record. That is harmless, as records
//! hold no pointers and are checked against their hash.

use super::event::Record;
use crate::sync::{AtomicU64, Ordering};

/// Records, each with the number of reads that it stands for.
pub(super) type WeightedRecords = [(Record, u32)];

/// How far the pushers, or the drain, have come. Both counts only grow. They are Relaxed, but for
/// `drained.records`: the first word of a slot orders its record.
#[derive(Default)]
struct RingEnd {
    records: AtomicU64,
    /// Reads that have no record of their own.
    surplus: AtomicU64,
}

/// One cache line, since a push needs all of it, and a drain seldom writes to it.
#[repr(align(64))]
pub(super) struct Ring {
    /// A power of two of them. The first word is zero until the record is written.
    slots: Box<[[AtomicU64; 3]]>,
    pushed: RingEnd,
    drained: RingEnd,
}

impl Ring {
    pub(super) fn new(capacity: usize) -> Self {
        let slots = (0..capacity).map(|_| Default::default()).collect();
        Self {
            slots,
            pushed: RingEnd::default(),
            drained: RingEnd::default(),
        }
    }

    pub(super) fn capacity(&self) -> u64 {
        self.slots.len() as u64
    }

    /// About how many records wait.
    pub(super) fn len(&self) -> u64 {
        let [pushed, drained] =
            [&self.pushed, &self.drained].map(|end| end.records.load(Ordering::Relaxed));
        pushed.saturating_sub(drained)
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
        let (slot, words) = (self.slot(position), record.to_words());
        slot[1].store(words[1], Ordering::Relaxed);
        slot[2].store(words[2], Ordering::Relaxed);
        // Release pairs with the Acquire in `take`, which then sees the record whole.
        slot[0].store(words[0], Ordering::Release);
    }

    /// Empties a slot, unless the thread that claimed it has yet to write it.
    #[inline]
    fn take(&self, position: u64) -> Option<Record> {
        let slot = self.slot(position);
        // Acquire pairs with the Release in `write`.
        let first = slot[0].load(Ordering::Acquire);
        (first != 0).then(|| {
            let rest = [1, 2].map(|word| slot[word].load(Ordering::Relaxed));
            slot[0].store(0, Ordering::Relaxed);
            Record::from_words([first, rest[0], rest[1]])
        })
    }

    /// Adds reads that no record stands for yet.
    pub(super) fn add_surplus(&self, reads: u64) {
        self.pushed.surplus.fetch_add(reads, Ordering::Relaxed);
    }

    /// Adds a record that stands for `weight` reads, from a thread that samples one in `interval`.
    /// Returns how many records it found waiting or, if the ring was full, how many reads.
    #[inline]
    pub(super) fn push(
        &self,
        record: Record,
        weight: u64,
        interval: u64,
        random: impl FnOnce() -> u64,
    ) -> u64 {
        // Acquire pairs with the Release in `drain`: a slot has been read before we reuse it.
        let head = self.drained.records.load(Ordering::Acquire);
        let claim = |tail: u64| (tail - head < self.capacity()).then_some(tail + 1);
        match (self.pushed.records).fetch_update(Ordering::Relaxed, Ordering::Relaxed, claim) {
            Ok(tail) => {
                if weight > 1 {
                    self.add_surplus(weight - 1);
                }
                self.write(tail, record);
                // The worker read the slots ahead last, so they are not in this core's cache, and
                // the fence in the next pin would wait for the store to them.
                crate::hint::prefetch_to_write(self.slot(tail + 8));
                tail - head
            }
            Err(_) => {
                let surplus = self.pushed.surplus.fetch_add(weight, Ordering::Relaxed) + weight;
                let reads = self.capacity()
                    + surplus.saturating_sub(self.drained.surplus.load(Ordering::Relaxed));
                let draw = ((u128::from(random()) * u128::from(reads)) >> 64) as u64;
                if draw < self.capacity() * interval {
                    self.write(draw, record);
                }
                reads
            }
        }
    }

    /// Hands over the records that wait, a chunk at a time, each with the reads that it stands for.
    /// Returns how many records and reads there were.
    pub(super) fn drain(&self, take: &mut dyn FnMut(&WeightedRecords)) -> (u64, u64) {
        const CHUNK: usize = if crate::sync::MODEL { 2 } else { 128 };
        let first = self.drained.records.load(Ordering::Relaxed);
        let tail = self.pushed.records.load(Ordering::Relaxed);
        let records = tail - first;
        if records == 0 {
            return (0, 0);
        }
        let surplus = self.pushed.surplus.load(Ordering::Relaxed);
        let reads = records + surplus - self.drained.surplus.load(Ordering::Relaxed);

        // The reads are shared out as whole weights that add up to `reads`, with the remainder spread evenly.
        let (each, rest, mut owed) = (reads / records, reads % records, 0);
        let (mut chunk, mut head, mut handed) = ([(Record::default(), 0); CHUNK], first, 0);
        loop {
            let (mut len, mut weights) = (0, 0);
            while len < CHUNK
                && head < tail
                && let Some(record) = self.take(head)
            {
                let extra = owed + rest >= records;
                owed = owed + rest - if extra { records } else { 0 };
                let weight = each + u64::from(extra);
                chunk[len] = (record, u32::try_from(weight).unwrap_or(u32::MAX));
                (len, head, weights) = (len + 1, head + 1, weights + weight);
            }
            if len == 0 {
                return (head - first, handed);
            }
            handed += weights;
            (self.drained.surplus).fetch_add(weights - len as u64, Ordering::Relaxed);
            // Release pairs with the Acquire in `push`.
            self.drained.records.store(head, Ordering::Release);
            take(&chunk[..len]);
        }
    }
}
