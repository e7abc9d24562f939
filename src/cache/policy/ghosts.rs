//! Remembers which keys were evicted lately, by fingerprints of their hashes.

use std::num::NonZero;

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

/// What is remembered of an evicted key: the time of its last use, and above that some flags.
#[derive(Clone, Copy)]
pub(super) struct Ghost(u16);

impl Ghost {
    const FROM_MAIN: u16 = 1 << Tick::BITS;
    const MISSED: u16 = 2 << Tick::BITS;

    #[inline]
    fn new(queue: Queue, used_at: Tick) -> Self {
        Self((queue as u16 * Self::FROM_MAIN) | u16::from(used_at))
    }

    #[inline]
    pub(super) fn used_at(self) -> Tick {
        self.0 as Tick
    }

    #[inline]
    pub(super) fn queue(self) -> Queue {
        Queue::from_bit(self.0 & Self::FROM_MAIN != 0)
    }

    /// Whether a miss of it has been counted against its queue.
    #[inline]
    pub(super) fn was_missed(self) -> bool {
        self.0 & Self::MISSED != 0
    }
}

const WAY_BITS: u32 = u16::BITS;
const WAYS: usize = (u128::BITS / WAY_BITS) as usize;
/// The lowest bit of each way.
const WAY_ONES: u128 = u128::MAX / u16::MAX as u128;

/// Each word has sixteen bits for each way, newest lowest, so all are searched or moved at once.
#[derive(Clone, Copy, Default)]
#[repr(align(32))]
struct GhostBucket {
    fingerprints: u128,
    ghosts: u128,
}

impl GhostBucket {
    /// The top bit of each way that has `fingerprint`. The lowest is exact, and others may be false.
    #[inline]
    fn ways_with(&self, fingerprint: u16) -> u128 {
        let differences = self.fingerprints ^ (u128::from(fingerprint) * WAY_ONES);
        differences.wrapping_sub(WAY_ONES) & !differences & (WAY_ONES << (WAY_BITS - 1))
    }

    /// Moves the newer ghosts back, into the first vacant way or else over the oldest.
    #[inline]
    fn push(&mut self, fingerprint: u16, ghost: Ghost) {
        let vacant = self.ways_with(VACANT);
        let moved = vacant ^ vacant.wrapping_sub(1);
        let push =
            |ways: u128, new: u16| (ways << WAY_BITS | u128::from(new)) & moved | ways & !moved;
        self.fingerprints = push(self.fingerprints, fingerprint);
        self.ghosts = push(self.ghosts, ghost.0);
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
        self.0[slot_of(hash, self.0.len())].push(fingerprint(hash), Ghost::new(queue, used_at));
    }

    /// A key's ghost, with its bucket and the lowest bit of its way.
    #[inline]
    fn find(&mut self, hash: u64) -> Option<(Ghost, &mut GhostBucket, u32)> {
        let bucket = self.0.get_mut(slot_of(hash, self.0.len()))?;
        let ways = NonZero::new(bucket.ways_with(fingerprint(hash)))?;
        let shift = ways.trailing_zeros() / WAY_BITS * WAY_BITS;
        Some((Ghost((bucket.ghosts >> shift) as u16), bucket, shift))
    }

    /// Forgets a key, and returns its ghost.
    #[inline]
    pub(super) fn take(&mut self, hash: u64) -> Option<Ghost> {
        let (ghost, bucket, shift) = self.find(hash)?;
        bucket.fingerprints &= !(u128::from(u16::MAX) << shift);
        Some(ghost)
    }

    /// Marks a key's ghost as missed, and returns it as it was.
    #[inline]
    pub(super) fn set_missed(&mut self, hash: u64) -> Option<Ghost> {
        let (ghost, bucket, shift) = self.find(hash)?;
        bucket.ghosts |= u128::from(Ghost::MISSED) << shift;
        Some(ghost)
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

    #[inline]
    pub(super) fn prefetch(&self, hash: u64) {
        prefetch(self.0.as_ptr().wrapping_add(slot_of(hash, self.0.len())));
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
