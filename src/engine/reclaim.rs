//! What a table has replaced, waiting until no reader can still have it.
//!
//! It is freed a bounded amount at a time, by those who may run destructors: writers, the worker,
//! and callers of `maintain`.

use std::cell::Cell;
use std::collections::VecDeque;
use std::time::{Duration, Instant};

use smallvec::SmallVec;

use super::grace::Period;
use super::lock::this_thread;
use super::participant;
use super::worker::Signal;
use crate::sync::{self, MODEL, Mutex, per_thread};
use crate::unwind::contain;

// How many `DropScope`s this thread is in, over all tables.
per_thread! { static NESTING: Cell<u32> = Cell::new(0); }

/// The entries that one call frees, unless its caller's own write replaced more.
const ENTRIES_PER_CALL: usize = 1024;

/// About how much one piece of garbage holds alone.
#[derive(Clone, Copy, Default)]
pub(super) struct Footprint {
    pub(super) entries: usize,
    pub(super) bytes: usize,
}

/// What a collection has left in the queue.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Leftover {
    Empty,
    /// Readers may still have it.
    Waiting,
    /// It could be freed now.
    Ready,
}

/// Who collects, which decides how much.
#[derive(Clone, Copy, PartialEq, Eq)]
enum CollectedBy {
    /// A writer that has just made this many edits.
    Writer(usize),
    Worker,
    Maintainer,
}

/// One table's garbage, oldest first.
pub(super) struct RetireQueue {
    state: Mutex<ReclaimState>,
    /// Wakes the job that calls [`free_some`](Self::free_some).
    signal: Signal,
}

#[derive(Default)]
struct ReclaimState {
    waiting: VecDeque<(Box<dyn Send>, Footprint)>,
    waiting_bytes: usize,
    /// How many pieces have ever left `waiting`.
    freed: u64,
    /// How many pieces, counted from the first ever retired, no reader can still have.
    safe: u64,
    /// What `safe` becomes once this grace period has ended.
    next_safe: Option<(u64, Period)>,
    /// Entries retired since a writer last asked for a grace period.
    uncollected: usize,
    /// Whether the worker will come without being called.
    is_watched: bool,
    /// What `freed` was when `collect_all` last ran out of patience.
    stuck_at: Option<u64>,
    /// Threads that may be running destructors of old values, once for each [`DropScope`].
    dropping_threads: SmallVec<[usize; 2]>,
}

impl ReclaimState {
    fn total_retired(&self) -> u64 {
        self.freed + self.waiting.len() as u64
    }

    /// A grace period costs about as much as a write, for each collector, so writes share one.
    fn is_period_due(&self) -> bool {
        const ENTRIES_PER_COLLECTOR: usize = if MODEL { 1 } else { 16 };
        self.uncollected >= ENTRIES_PER_COLLECTOR * Period::cost()
    }

    fn note_ended_period(&mut self) {
        if let Some((safe, _)) = self.next_safe.take_if(|(_, period)| period.has_ended()) {
            self.safe = safe;
        }
    }

    fn await_next_period(&mut self) {
        if self.next_safe.is_none() && self.safe < self.total_retired() {
            self.next_safe = Some((self.total_retired(), Period::next()));
        }
    }

    /// Whether this thread may drop old values now. A destructor that writes to its own table may
    /// not, or the destructors of the whole queue would nest on one stack. One that writes to
    /// another table may free that table's garbage, as there may be no worker to do so, but such
    /// calls nest only a few deep.
    fn may_drop(&self) -> bool {
        const DEEPEST: u32 = 4;
        !self.dropping_threads.contains(&this_thread())
            && NESTING
                .try_with(Cell::get)
                .is_ok_and(|depth| depth < DEEPEST)
    }
}

impl RetireQueue {
    pub(super) fn new(signal: Signal) -> Self {
        Self {
            state: Mutex::default(),
            signal,
        }
    }

    /// Keeps `garbage` until every reader that is pinned now has unpinned. Says whether enough has
    /// gathered for a writer to [collect](Self::collect_after_write).
    pub(super) fn retire(&self, garbage: Box<dyn Send>, footprint: Footprint) -> bool {
        let mut state = self.state.lock();
        state.waiting.push_back((garbage, footprint));
        state.waiting_bytes += footprint.bytes;
        state.uncollected += footprint.entries.max(1);
        let is_due = state.freed < state.safe || state.is_period_due();
        let was_watched = std::mem::replace(&mut state.is_watched, true);
        drop(state);
        if !was_watched {
            self.signal.call();
        }
        is_due
    }

    /// How many pieces wait, and about how many bytes they hold.
    pub(super) fn pending(&self) -> (usize, usize) {
        let state = self.state.lock();
        (state.waiting.len(), state.waiting_bytes)
    }

    /// Frees garbage while it is still in this thread's cache, and spares the worker a trip to this
    /// thread's allocator.
    pub(super) fn collect_after_write(&self, edits: usize) {
        self.collect(CollectedBy::Writer(edits));
    }

    /// Frees all that can be freed without waiting.
    pub(super) fn collect_ready(&self) -> Leftover {
        self.collect(CollectedBy::Maintainer)
    }

    fn collect(&self, collector: CollectedBy) -> Leftover {
        /// With this many pieces waiting, the worker is not keeping up, or is not there.
        const LONG_QUEUE: usize = 4096;
        const WORKERS_TURN: Duration = Duration::from_millis(1);
        let mut state = self.state.lock();
        if !matches!(collector, CollectedBy::Writer(_)) || state.is_period_due() {
            state.note_ended_period();
            state.await_next_period();
            // The worker leaves the new period for its next visit, when it may have served many tables.
            if collector != CollectedBy::Worker {
                state.note_ended_period();
                state.uncollected = 0;
            }
        }

        let scope = (state.freed < state.safe && state.may_drop())
            .then(|| DropScope::new(self, &mut state));
        let start = (collector == CollectedBy::Worker).then(sync::now);
        let allowance = match collector {
            // A single write frees about as many nodes as it made, so that the allocator's small
            // per-thread caches hand them straight back.
            CollectedBy::Writer(1) if state.waiting.len() < 24 => 1,
            CollectedBy::Writer(1) if state.waiting.len() < 64 => 2,
            CollectedBy::Writer(edits) => ENTRIES_PER_CALL + 2 * edits,
            CollectedBy::Worker | CollectedBy::Maintainer => usize::MAX,
        };
        let mut spent = 0;
        while scope.is_some() && state.freed < state.safe {
            let entries = state.waiting[0].1.entries.max(1);
            // A piece cannot be freed in part. One that is over the allowance is left to the
            // worker, unless there is none or it is far behind.
            let must_take =
                spent == 0 && (self.signal.is_disconnected() || state.waiting.len() > LONG_QUEUE);
            if entries > allowance.saturating_sub(spent) && !must_take
                || start.is_some_and(|start| spent > 0 && sync::now() - start > WORKERS_TURN)
            {
                break;
            }
            let Some((garbage, footprint)) = state.waiting.pop_front() else {
                break;
            };
            spent = spent.saturating_add(entries);
            state.freed += 1;
            state.waiting_bytes -= footprint.bytes;
            // Destructors may write to the same table.
            drop(state);
            contain(|| drop(garbage));
            state = self.state.lock();
        }

        if state.waiting.capacity() > 4 * state.waiting.len() + 64 {
            let room = 2 * state.waiting.len() + 32;
            state.waiting.shrink_to(room);
        }
        let leftover = if state.waiting.is_empty() {
            Leftover::Empty
        } else if scope.is_some() && state.freed < state.safe {
            Leftover::Ready
        } else {
            Leftover::Waiting
        };
        // Before `dropping_threads`, whose drop takes the lock.
        drop(state);
        leftover
    }

    /// The worker's job. It says how soon to come back, if at all.
    pub(super) fn free_some(&self, history: &mut VisitHistory) -> Option<Duration> {
        const PERIOD: Duration = Duration::from_millis(24);
        /// The job comes back this often with nothing to do before it sleeps, so that slow, steady
        /// writes need not each wake it.
        const QUIET_VISITS: u32 = 4;
        let leftover = self.collect(CollectedBy::Worker);
        let mut state = self.state.lock();
        let now = (state.total_retired(), state.freed);
        let is_quiet = std::mem::replace(&mut history.seen, now) == now;
        history.quiet_visits = if is_quiet {
            QUIET_VISITS.min(history.quiet_visits + 1)
        } else {
            0
        };
        match leftover {
            Leftover::Ready => Some(Duration::ZERO),
            _ if history.quiet_visits < QUIET_VISITS => Some(PERIOD),
            // A guard is being held.
            _ if !state.waiting.is_empty() => Some(4 * PERIOD),
            _ => {
                state.is_watched = false;
                None
            }
        }
    }

    /// Says that this thread is about to drop something old, until the result is dropped.
    pub(super) fn drop_scope(&self) -> DropScope<'_> {
        DropScope::new(self, &mut self.state.lock())
    }

    /// Frees all that was retired before now, unless some guard or destructor is in the way.
    ///
    /// A reader that lost the processor in mid-read is in the way too, and not for long. So this
    /// waits a little, but only once for the same obstacle.
    pub(super) fn collect_all(&self) {
        const PATIENCE: Duration = Duration::from_millis(50);
        let (goal, start) = (self.state.lock().total_retired(), Instant::now());
        for round in 1.. {
            self.collect_ready();
            let mut state = self.state.lock();
            if (state.freed >= goal && state.dropping_threads.is_empty()) || !state.may_drop() {
                return;
            }
            if round >= 2 {
                if MODEL || participant::is_pinned() || state.stuck_at == Some(state.freed) {
                    return;
                }
                if start.elapsed() > PATIENCE {
                    state.stuck_at = Some(state.freed);
                    return;
                }
                drop(state);
                std::thread::sleep(Duration::from_micros(20));
            }
        }
    }
}

impl Drop for RetireQueue {
    fn drop(&mut self) {
        let waiting = std::mem::take(&mut self.state.lock().waiting);
        waiting.into_iter().for_each(|dead| contain(|| drop(dead)));
    }
}

/// What the worker remembers of a [`RetireQueue`] between visits.
#[derive(Default)]
pub(super) struct VisitHistory {
    /// The pieces retired and freed, as of the last visit.
    seen: (u64, u64),
    quiet_visits: u32,
}

/// Marks its thread as one that may be running destructors of old values.
pub(super) struct DropScope<'a>(&'a RetireQueue);

impl<'a> DropScope<'a> {
    fn new(retired: &'a RetireQueue, state: &mut ReclaimState) -> Self {
        state.dropping_threads.push(this_thread());
        let _ = NESTING.try_with(|depth| depth.update(|depth| depth + 1));
        Self(retired)
    }
}

impl Drop for DropScope<'_> {
    fn drop(&mut self) {
        let _ = NESTING.try_with(|depth| depth.update(|depth| depth - 1));
        let (dropping_threads, ours) = (&mut self.0.state.lock().dropping_threads, this_thread());
        if let Some(index) = dropping_threads.iter().position(|thread| *thread == ours) {
            dropping_threads.swap_remove(index);
        }
    }
}
