//! Each reading thread's own counts of its reads.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::reclaim::per_thread::PerThread;
use crate::sync::MODEL;

/// A number that one thread changes and any may read. It orders nothing.
#[derive(Default)]
pub(super) struct OwnedCounter(AtomicU64);

impl OwnedCounter {
    #[inline]
    pub(super) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    #[inline]
    pub(super) fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }
}

/// One thread's reads that the front answered, or those that it did not.
#[derive(Default)]
pub(super) struct Stream {
    pub(super) reads: OwnedCounter,
    /// The values of `reads` at the last sample and the next. A drain may reset these too, and if the
    /// two race, a few reads are lost to the sketch or counted twice.
    pub(super) last_sample: OwnedCounter,
    pub(super) next_sample: OwnedCounter,
    /// The mean sampling interval from which `next_sample` was drawn.
    pub(super) interval: OwnedCounter,
}

/// Aligned so that no two threads write to one cache line.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Stripe {
    pub(super) streams: [Stream; 2],
    pub(super) random: OwnedCounter,
}

impl Stripe {
    /// Counts a read in one stream, and says whether it is to be sampled.
    #[inline(always)]
    pub(super) fn count(&self, stream: usize) -> bool {
        let stream = &self.streams[stream];
        let reads = stream.reads.get() + 1;
        stream.reads.set(reads);
        reads >= stream.next_sample.get()
    }

    /// A step of wyrand: its state is one word, where `rand`'s generators would need four.
    #[inline]
    pub(super) fn random(&self) -> u64 {
        let state = self.random.get().wrapping_add(0xa076_1d64_78bd_642f);
        self.random.set(state);
        let product = u128::from(state) * u128::from(state ^ 0xe703_7ed1_a0b4_28db);
        (product >> 64) as u64 ^ product as u64
    }
}

pub(super) type Stripes = PerThread<Stripe, { if MODEL { 4 } else { 32 } }>;
