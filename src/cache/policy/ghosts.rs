//! Remembers which keys were evicted lately, by fingerprints of their hashes.

use super::queues::Queue;
use super::usage::Tick;
use crate::hash::slot_of;
use crate::hint::prefetch;

const VACANT: u16 = 0;

#[inline]
fn fingerprint(hash: u64) -> u16 {
    ((hash >> 11) as u16).max(VACANT + 1)
}

/// Starts a table afresh if it is far from the size that is wanted.
#[inline]
fn fit<T: Copy + Default>(table: &mut Box<[T]>, len: usize) {
    let len = len.max(1);
    if table.len() <= len * 4 / 5 || table.len() / 2 > len {
        *table = vec![T::default(); len].into();
    }
}

/// An evicted key.
#[derive(Clone, Copy, Default)]
pub(super) struct Ghost {
    fingerprint: u16,
    pub(super) used_at: Tick,
    flags: u8,
}

impl Ghost {
    const FROM_MAIN: u8 = 1;
    const MISSED: u8 = 2;

    pub(super) fn queue(&self) -> Queue {
        Queue::from_bit(self.flags & Self::FROM_MAIN != 0)
    }

    /// Whether a miss of it has been counted against its queue.
    pub(super) fn was_missed(&self) -> bool {
        self.flags & Self::MISSED != 0
    }

    pub(super) fn set_missed(&mut self) {
        self.flags |= Self::MISSED;
    }
}

const WAYS: usize = 8;

/// Newest first.
#[derive(Clone, Copy, Default)]
#[repr(align(32))]
struct GhostBucket([Ghost; WAYS]);

impl GhostBucket {
    /// It compares every way, which takes no branch.
    #[inline]
    fn position(&self, fingerprint: u16) -> usize {
        let bit = |way: usize| u32::from(self.0[way].fingerprint == fingerprint) << way;
        (0..WAYS).map(bit).sum::<u32>().trailing_zeros() as usize
    }
}

/// The ghosts of about a cacheful of evictions. About one unknown key in 8,000 matches a
/// fingerprint by chance.
#[derive(Default)]
pub(super) struct Ghosts(Box<[GhostBucket]>);

impl Ghosts {
    /// Remembers a key for about `span` further calls.
    #[inline]
    pub(super) fn remember(&mut self, hash: u64, queue: Queue, used_at: Tick, span: usize) {
        fit(&mut self.0, span.div_ceil(WAYS));
        let bucket = &mut self.0[slot_of(hash, self.0.len())];
        let (old, dropped) = (bucket.0, bucket.position(VACANT));
        for way in 1..WAYS {
            bucket.0[way] = old[way - usize::from(way <= dropped)];
        }
        bucket.0[0] = Ghost {
            fingerprint: fingerprint(hash),
            used_at,
            flags: queue as u8,
        };
    }

    #[inline]
    pub(super) fn get_mut(&mut self, hash: u64) -> Option<&mut Ghost> {
        let bucket = self.0.get_mut(slot_of(hash, self.0.len()))?;
        let way = bucket.position(fingerprint(hash));
        bucket.0.get_mut(way)
    }

    #[inline]
    pub(super) fn prefetch(&self, hash: u64) {
        prefetch(self.0.as_ptr().wrapping_add(slot_of(hash, self.0.len())));
    }

    pub(super) fn memory_bytes(&self) -> usize {
        size_of_val(&*self.0)
    }
}

/// The last few keys that one queue evicted. A newcomer overwrites whatever has its slot, so the
/// chance of being remembered fades, with no edge for a loop to fall just beyond.
#[derive(Default)]
pub(super) struct RecentVictims(Box<[u16]>);

impl RecentVictims {
    /// Remembers a key for about `span` further calls.
    #[inline]
    pub(super) fn remember(&mut self, hash: u64, span: usize) {
        fit(&mut self.0, span);
        self.0[slot_of(hash, self.0.len())] = fingerprint(hash);
    }

    /// Forgets a key, and says whether it was remembered.
    #[inline]
    pub(super) fn take(&mut self, hash: u64) -> bool {
        let slot = self.0.get_mut(slot_of(hash, self.0.len()));
        let found = slot.filter(|stored| **stored == fingerprint(hash));
        found.map(|stored| *stored = VACANT).is_some()
    }

    pub(super) fn memory_bytes(&self) -> usize {
        size_of_val(&*self.0)
    }
}
