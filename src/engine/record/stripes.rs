//! What a table keeps for each reading thread, found by the thread's number.
//!
//! A stripe outlives its thread, and the next thread to get that number carries on in it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::engine::once::OnceBox;
use crate::engine::participant::MAX_THREADS;
use crate::sync::MODEL;

const NEAR: usize = if MODEL { 4 } else { 32 };
const PAGE: usize = MAX_THREADS.isqrt();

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

type Page<T> = [OnceBox<T>; PAGE];

fn new_page<T>() -> Page<T> {
    std::array::from_fn(|_| OnceBox::default())
}

#[derive(Default)]
pub(super) struct Stripes {
    near: [OnceBox<Stripe>; NEAR],
    far: OnceBox<Page<Page<Stripe>>>,
}

impl Stripes {
    #[inline]
    pub(super) fn get(&self, number: usize) -> Option<&Stripe> {
        match self.near.get(number) {
            Some(stripe) => stripe.get(),
            None => {
                crate::hint::unlikely();
                self.get_far(number)
            }
        }
    }

    #[inline(never)]
    fn get_far(&self, number: usize) -> Option<&Stripe> {
        self.far.get()?.get(number / PAGE)?.get()?[number % PAGE].get()
    }

    /// `number` is below [`MAX_THREADS`].
    pub(super) fn get_or_init(&self, number: usize, make: impl FnOnce() -> Stripe) -> &Stripe {
        let far =
            || &self.far.get_or_init(new_page)[number / PAGE].get_or_init(new_page)[number % PAGE];
        self.near.get(number).unwrap_or_else(far).get_or_init(make)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Stripe> {
        let far = self
            .far
            .get()
            .into_iter()
            .flatten()
            .filter_map(OnceBox::get)
            .flatten();
        self.near.iter().chain(far).filter_map(OnceBox::get)
    }
}
