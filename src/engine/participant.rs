//! What each thread keeps for all tables: its place in an epoch collector, and a small number.
//!
//! Numbers are reused as threads end, so what tables keep for each number stays bounded. The
//! collectors are the crate's own, so other crates' guards and garbage never meet ours.
//!
//! On every 128th pin, crossbeam has a reader look over all the threads of its collector, parked or
//! not. So each collector has only a few.

use std::cell::Cell;
use std::sync::Arc;

use crossbeam_epoch::{Collector, Guard, LocalHandle};

use super::once::OnceBox;
use crate::sync::{AtomicU32, AtomicU64, MODEL, Ordering, global, per_thread, thread_local};

/// Threads beyond this many at once read as usual, but their reads are not recorded.
pub(super) const MAX_THREADS: usize = if MODEL { 64 } else { 16_384 };

/// The number of a thread that has none.
const NO_NUMBER: usize = usize::MAX;

const THREADS_PER_COLLECTOR: usize = if MODEL { MAX_THREADS } else { 16 };

struct Collectors {
    all: Box<[OnceBox<Collector>]>,
    /// How many have ever had a thread. It never falls, as a guard may outlive its thread's number.
    /// Relaxed: the fences in a pin and in `grace::advance` order it.
    in_use: AtomicU32,
}

global! {
    static COLLECTORS: Collectors = Collectors {
        all: (0..MAX_THREADS / THREADS_PER_COLLECTOR).map(|_| OnceBox::default()).collect(),
        in_use: AtomicU32::new(1),
    };
}
global! { static NUMBERS_IN_USE: Arc<[AtomicU64]> = (0..MAX_THREADS / 64).map(|_| AtomicU64::new(0)).collect(); }

// A copy of the participant's number that costs one load to read.
per_thread! { static NUMBER: Cell<usize> = Cell::new(NO_NUMBER); }
thread_local! { static PARTICIPANT: Participant = Participant::join(); }

struct Participant {
    epochs: LocalHandle,
    number: usize,
    /// Our own share, as loom ends its globals before its threads.
    numbers_in_use: Arc<[AtomicU64]>,
}

impl Participant {
    #[cold]
    fn join() -> Self {
        let number = claim_number().unwrap_or(NO_NUMBER);
        NUMBER.with(|cached| cached.set(number));
        if collector_of(number) > 0 {
            (COLLECTORS.in_use).fetch_max(collector_of(number) as u32 + 1, Ordering::Relaxed);
        }
        Self {
            epochs: register(collector_of(number)),
            number,
            numbers_in_use: NUMBERS_IN_USE.clone(),
        }
    }
}

/// Threads that have no number share the first collector.
fn collector_of(number: usize) -> usize {
    if number == NO_NUMBER {
        0
    } else {
        number / THREADS_PER_COLLECTOR
    }
}

fn register(collector: usize) -> LocalHandle {
    COLLECTORS.all[collector]
        .get_or_init(Collector::new)
        .register()
}

/// How many collectors may have a pinned thread.
pub(super) fn collectors() -> usize {
    if MODEL {
        1
    } else {
        COLLECTORS.in_use.load(Ordering::Relaxed) as usize
    }
}

/// Lends `work` a handle on a collector: this thread's own, or else one made for the occasion.
pub(super) fn with_handle<R>(collector: usize, work: impl Fn(&LocalHandle) -> R) -> R {
    let own =
        |ours: &Participant| (collector_of(ours.number) == collector).then(|| work(&ours.epochs));
    (PARTICIPANT.try_with(own).ok().flatten()).unwrap_or_else(|| work(&register(collector)))
}

/// Builds the globals, so that no thread's first read can wait for another's to build them.
pub(super) fn prepare() {
    COLLECTORS.all[0].get_or_init(Collector::new);
    let _ = &*NUMBERS_IN_USE;
}

fn claim_number() -> Option<usize> {
    for (index, word) in NUMBERS_IN_USE.iter().enumerate() {
        let mut taken = word.load(Ordering::Relaxed);
        while taken != u64::MAX {
            let bit = taken.trailing_ones();
            // Acquire pairs with the Release in `drop`: we carry on from all that the last thread
            // with this number wrote. Model: `ring_outlives_its_thread`.
            taken = word.fetch_or(1 << bit, Ordering::Acquire);
            if taken & (1 << bit) == 0 {
                return Some(index * 64 + bit as usize);
            }
        }
    }
    None
}

impl Drop for Participant {
    fn drop(&mut self) {
        // Later destructors on this thread may still read, but no longer under this number.
        let _ = NUMBER.try_with(|cached| cached.set(NO_NUMBER));
        if let Some(word) = self.numbers_in_use.get(self.number / 64) {
            // Release pairs with the Acquire in `claim_number`.
            word.fetch_and(!(1 << (self.number % 64)), Ordering::Release);
        }
    }
}

#[inline(always)]
pub(super) fn pin() -> Guard {
    #[cold]
    fn pin_while_exiting() -> Guard {
        register(0).pin()
    }
    PARTICIPANT
        .try_with(|participant| participant.epochs.pin())
        .unwrap_or_else(|_| pin_while_exiting())
}

/// Whether this thread holds a guard.
pub(super) fn is_pinned() -> bool {
    PARTICIPANT
        .try_with(|participant| participant.epochs.is_pinned())
        .unwrap_or(false)
}

/// This thread's number if it has joined and has one; otherwise above [`MAX_THREADS`].
#[inline(always)]
pub(super) fn known_number() -> usize {
    NUMBER.try_with(Cell::get).unwrap_or(NO_NUMBER)
}

/// This thread's number, which no other running thread has.
pub(super) fn number() -> Option<usize> {
    PARTICIPANT
        .try_with(|participant| participant.number)
        .ok()
        .filter(|number| *number != NO_NUMBER)
}
