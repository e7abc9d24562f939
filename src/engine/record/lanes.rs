//! What a table keeps for each reading thread, found by the thread's number.
//!
//! A lane outlives its thread: its records are still drained, and the next thread to get that
//! number carries on in it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::ring::Ring;
use crate::engine::once::OnceBox;
use crate::engine::participant::MAX_THREADS;
use crate::sync::MODEL;

/// The sizes that rings come in. A stream moves up as its table grows.
pub(super) const RING_SIZES: [usize; 4] = if MODEL {
    [2; 4]
} else {
    [128, 2048, 8192, 16_384]
};

const NEAR: usize = if MODEL { 4 } else { 32 };
const GROUP: usize = MAX_THREADS.isqrt();

/// A number that one thread changes and any may read. It orders nothing.
#[derive(Default)]
pub(super) struct Tally(AtomicU64);

impl Tally {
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
    pub(super) reads: Tally,
    /// The values of `reads` at the last sample and the next.
    pub(super) last_sample: Tally,
    pub(super) next_sample: Tally,
    pub(super) rings: [OnceBox<Ring>; RING_SIZES.len()],
}

/// Aligned so that no two threads write to one cache line.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Lane {
    pub(super) streams: [Stream; 2],
    pub(super) random: Tally,
}

impl Lane {
    /// A step of wyrand: its state is one word, where `rand`'s generators would need four.
    #[inline]
    pub(super) fn random(&self) -> u64 {
        let state = self.random.get().wrapping_add(0xa076_1d64_78bd_642f);
        self.random.set(state);
        let product = u128::from(state) * u128::from(state ^ 0xe703_7ed1_a0b4_28db);
        (product >> 64) as u64 ^ product as u64
    }
}

type Group<T> = [OnceBox<T>; GROUP];

fn new_group<T>() -> Group<T> {
    std::array::from_fn(|_| OnceBox::default())
}

#[derive(Default)]
pub(super) struct Lanes {
    near: [OnceBox<Lane>; NEAR],
    far: OnceBox<Group<Group<Lane>>>,
}

impl Lanes {
    #[inline]
    pub(super) fn get(&self, number: usize) -> Option<&Lane> {
        match self.near.get(number) {
            Some(lane) => lane.get(),
            None => self.get_far(number),
        }
    }

    #[cold]
    fn get_far(&self, number: usize) -> Option<&Lane> {
        self.far.get()?.get(number / GROUP)?.get()?[number % GROUP].get()
    }

    /// `number` is below [`MAX_THREADS`].
    pub(super) fn get_or_init(&self, number: usize, make: impl FnOnce() -> Lane) -> &Lane {
        let far = || {
            &self.far.get_or_init(new_group)[number / GROUP].get_or_init(new_group)[number % GROUP]
        };
        self.near.get(number).unwrap_or_else(far).get_or_init(make)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Lane> {
        let far = self
            .far
            .get()
            .into_iter()
            .flatten()
            .filter_map(OnceBox::get)
            .flatten();
        self.near.iter().chain(far).filter_map(OnceBox::get)
    }

    pub(super) fn rings(&self, stream: usize) -> impl Iterator<Item = &Ring> {
        self.iter()
            .flat_map(move |lane| &lane.streams[stream].rings)
            .filter_map(OnceBox::get)
    }
}
