//! What each thread keeps for all tables: its place in an epoch collector, and a small number.
//!
//! Numbers are reused as threads end, so what tables keep for each number stays bounded. The
//! collectors are the crate's own, so other crates' guards and garbage never meet ours.
//!
//! On every 128th pin, crossbeam has a reader look over all the threads of its collector, parked or
//! not. So each collector has only a few. A grace period passes over any collector whose threads have
//! not pinned since the last, so parked threads cost writers nothing either.

use std::cell::Cell;
use std::sync::Arc;

use crossbeam_epoch::{Collector, Guard, LocalHandle};
use crossbeam_utils::CachePadded;

use super::once::OnceBox;
use crate::sync::{AtomicU32, AtomicU64, MODEL, Ordering, fence, global, per_thread, thread_local};

/// Threads beyond this many at once read as usual, but their reads are not recorded.
pub(crate) const MAX_THREADS: usize = if MODEL { 64 } else { 16_384 };

/// The number of a thread that has none.
const NO_NUMBER: usize = usize::MAX;

const THREADS_PER_COLLECTOR: usize = if MODEL { 2 } else { 16 };

/// The threads that share one epoch collector.
struct ThreadGroup {
    collector: Collector,
    /// Made odd by a thread that pins, and raised to even by a grace period that will wait for it.
    activity: Arc<CachePadded<AtomicU64>>,
}

struct Collectors {
    all: Box<[OnceBox<ThreadGroup>]>,
    /// How many have ever had a thread. It never falls, as a guard may outlive its thread's number.
    /// Relaxed: the fences in a pin and in `grace::advance` order it.
    in_use: AtomicU32,
}

global! {
    static COLLECTORS: Collectors = Collectors {
        all: (0..if MODEL { 5 } else { MAX_THREADS / THREADS_PER_COLLECTOR }).map(|_| OnceBox::default()).collect(),
        in_use: AtomicU32::new(1),
    };
}
global! { static NUMBERS_IN_USE: Arc<[AtomicU64]> = (0..MAX_THREADS / 64).map(|_| AtomicU64::new(0)).collect(); }

// A copy of the participant's number that costs one load to read.
per_thread! { static NUMBER: Cell<usize> = Cell::new(NO_NUMBER); }
thread_local! { static PARTICIPANT: Participant = Participant::join(); }

pub(super) struct Participant {
    epochs: LocalHandle,
    activity: Arc<CachePadded<AtomicU64>>,
    /// What `activity` was when this thread last made sure that it was odd.
    announced: Cell<u64>,
    number: usize,
    /// Our own share, as loom ends its globals before its threads.
    numbers_in_use: Arc<[AtomicU64]>,
}

impl Participant {
    #[inline(always)]
    pub(super) fn pin(&self) -> Guard {
        let guard = self.epochs.pin();
        // While `activity` is as this thread left it, it is odd, so the next grace period will wait
        // for this collector. Relaxed: the pin's own fence pairs with that in `grace::advance`.
        if self.activity.load(Ordering::Relaxed) != self.announced.get() {
            self.announce();
        }
        guard
    }

    #[cold]
    fn announce(&self) {
        self.announced
            .set(self.activity.fetch_or(1, Ordering::Relaxed) | 1);
        // Pairs with the fence in `grace::advance`: either that sees it odd, or we see as gone all
        // that its period is to free. Model: `guard_in_another_collector_delays_freeing`.
        fence(Ordering::SeqCst);
    }

    #[cold]
    fn join() -> Self {
        let number = claim_number().unwrap_or(NO_NUMBER);
        NUMBER.with(|cached| cached.set(number));
        if collector_of(number) > 0 {
            (COLLECTORS.in_use).fetch_max(collector_of(number) as u32 + 1, Ordering::Relaxed);
        }
        Self {
            epochs: register(collector_of(number)),
            activity: group(collector_of(number)).activity.clone(),
            announced: Cell::new(u64::MAX),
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

fn group(collector: usize) -> &'static ThreadGroup {
    COLLECTORS.all[collector].get_or_init(|| ThreadGroup {
        collector: Collector::new(),
        activity: Arc::default(),
    })
}

fn register(collector: usize) -> LocalHandle {
    group(collector).collector.register()
}

/// The collectors that may have a pinned thread, given that those of the last call have since been
/// waited for. The caller has passed a SeqCst fence.
pub(super) fn active_collectors() -> impl Iterator<Item = usize> {
    let has_pinned = |collector: &usize| {
        let activity = &group(*collector).activity;
        activity.load(Ordering::Relaxed) % 2 == 1
            && activity.fetch_add(1, Ordering::Relaxed) % 2 == 1
    };
    // The first collector is always waited for, and its `activity` left alone. So the threads of a
    // small process announce themselves only once.
    let others = 1..COLLECTORS.in_use.load(Ordering::Relaxed) as usize;
    std::iter::once(0).chain(others.filter(has_pinned))
}

/// Lends `work` a handle on a collector: this thread's own, or else one made for the occasion.
pub(super) fn with_handle<R>(collector: usize, work: impl Fn(&LocalHandle) -> R) -> R {
    let own =
        |ours: &Participant| (collector_of(ours.number) == collector).then(|| work(&ours.epochs));
    with_own(own)
        .flatten()
        .unwrap_or_else(|| work(&register(collector)))
}

/// Builds the globals, so that no thread's first read can wait for another's to build them.
pub(super) fn prepare() {
    group(0);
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
        // What ended threads leave in a collector waits for a flush, and the collector's last thread
        // may be this one.
        flush_with(|| self.epochs.pin());
        // Later destructors on this thread may still read, but no longer under this number.
        let _ = NUMBER.try_with(|cached| cached.set(NO_NUMBER));
        if let Some(word) = self.numbers_in_use.get(self.number / 64) {
            // Release pairs with the Acquire in `claim_number`.
            word.fetch_and(!(1 << (self.number % 64)), Ordering::Release);
        }
    }
}

/// Lends `work` this thread's participant, unless the thread is ending and has dropped it.
#[inline(always)]
pub(super) fn with_own<R>(work: impl FnOnce(&Participant) -> R) -> Option<R> {
    PARTICIPANT.try_with(work).ok()
}

/// As [`pin`](super::pin), for a caller that does not need it inlined.
#[inline(never)]
pub(super) fn pin_by_call() -> Guard {
    with_own(Participant::pin).unwrap_or_else(|| register(0).pin())
}

/// Has crossbeam free any grace period's marker that is still queued, and its own spent buffers. A
/// thread that only reads would keep them.
pub(super) fn flush() {
    flush_with(pin_by_call);
}

fn flush_with(pin: impl Fn() -> Guard) {
    // It takes two epochs after the first flush.
    if !MODEL {
        (0..3).for_each(|_| pin().flush());
    }
}

/// Whether this thread is pinned.
pub(super) fn is_pinned() -> bool {
    with_own(|participant| participant.epochs.is_pinned()) == Some(true)
}

/// This thread's number if it has joined and has one; otherwise above [`MAX_THREADS`].
#[inline(always)]
pub(crate) fn known_number() -> usize {
    NUMBER.try_with(Cell::get).unwrap_or(NO_NUMBER)
}

/// This thread's number, which no other running thread has.
pub(crate) fn number() -> Option<usize> {
    with_own(|participant| participant.number).filter(|number| *number != NO_NUMBER)
}
