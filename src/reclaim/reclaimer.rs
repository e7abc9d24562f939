//! Who frees a table's garbage, when, and how much at a time.
//!
//! A writer frees in proportion to the bytes that it retires, so garbage cannot outgrow the writes.
//! Whoever releases a snapshot frees what waited for it. The worker frees the rest.

use std::cell::Cell;
use std::mem;
use std::ptr;
use std::sync::atomic::AtomicUsize;
use std::time::{Duration, Instant};

use super::backlog::Backlog;
use super::garbage::{Author, Garbage, Unseen};
use super::grace::Period;
use super::ledger::Ledger;
use super::participant;
use super::pool::Pool;
use super::published::{Closing, Holds};
use crate::sync::{self, HeldLock, MODEL, Mutex, Ordering, per_thread, tiny_or};

/// The bytes that are judged under one hold of the lock.
const CHUNK: usize = 256 << 10;

// The reclaimers whose destructors this thread is running, outermost first. Null ends the list.
per_thread! { static DROPPING: Cell<[*const Reclaimer; 4]> = Cell::new([ptr::null(); 4]); }

/// What a collection has left behind.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Leftover {
    /// Nothing, or only what held versions have.
    Nothing,
    /// Pinned readers may still see it.
    Waiting,
    /// It could be freed now.
    Ready,
}

pub(crate) struct Reclaimer {
    pub(super) holds: Holds,
    state: Mutex<State>,
    /// How many threads have garbage that they are about to free. Only `collect_all` looks at it.
    busy: AtomicUsize,
    /// Calls the worker, if there is one, which then calls [`free_some`](Self::free_some).
    wake: Box<dyn Fn() + Send + Sync>,
}

#[derive(Default)]
struct State {
    backlog: Backlog,
    /// What has been retired since the last attempt at a grace period, as [`Self::DUE`] counts it.
    unaged: usize,
    /// How many view slots the last period had to read.
    view_slots: usize,
    /// Whether the worker will come without being called, and whether anything is new since it came.
    is_watched: bool,
    has_news: bool,
    /// The worker's visits in a row that a pinned reader has held up.
    stalled_visits: u32,
    /// Whether `collect_all` has run out of patience with the period in progress.
    is_stuck: bool,
    /// Whether a table publishes its versions through this reclaimer.
    is_claimed: bool,
}

impl State {
    /// A grace period costs about as much as a write, for each epoch collector, so writes share one.
    /// It is due after this many bytes.
    const DUE: usize = if MODEL {
        1
    } else {
        tiny_or(16 << 10, 96 << 10)
    };
    /// The least that a write counts for. What values own on the heap is not counted, so only this bounds
    /// how many of them wait.
    const LEAST_WRITE: usize = if MODEL { 1 } else { Self::DUE / 32 };

    #[inline]
    fn is_period_due(&self) -> bool {
        self.unaged >= Self::DUE
            && self.unaged >= Self::DUE * Period::cost().max(self.view_slots / 32)
    }

    /// Makes safe as many writes as pinned readers allow.
    #[inline(never)]
    fn age(&mut self, holds: &Holds) {
        self.unaged = 0;
        if let Some(view_slots) = self.backlog.age(holds) {
            (self.view_slots, self.is_stuck) = (view_slots, false);
        }
    }

    fn leftover(&self) -> Leftover {
        if self.backlog.is_ready() {
            Leftover::Ready
        } else if self.backlog.is_waiting() {
            Leftover::Waiting
        } else {
            Leftover::Nothing
        }
    }
}

/// What is left of a write's share of the freeing, if anything is. It is done when this is dropped, which
/// must be outside every lock.
#[must_use]
pub(crate) struct Swept<'a>(
    #[expect(dead_code, reason = "dropping it does the work")] Option<Box<Chores<'a>>>,
);

struct Chores<'a> {
    reclaimer: &'a Reclaimer,
    calls_worker: bool,
    /// What nobody can see, but has a destructor.
    doomed: Vec<Unseen>,
    /// How many more bytes to free.
    allowance: usize,
}

impl Drop for Chores<'_> {
    #[inline(never)]
    fn drop(&mut self) {
        if self.calls_worker {
            (self.reclaimer.wake)();
        }
        if !self.doomed.is_empty() {
            self.reclaimer.destroy(&mut self.doomed);
        }
        if self.allowance > 0 {
            self.reclaimer.collect(self.allowance, false);
        }
    }
}

impl Reclaimer {
    pub(crate) fn new(wake: Box<dyn Fn() + Send + Sync>) -> Self {
        participant::prepare();
        Self {
            holds: Holds::default(),
            state: Mutex::default(),
            busy: AtomicUsize::new(0),
            wake,
        }
    }

    /// Versions are told apart by their numbers, so those of two tables must not meet.
    pub(super) fn claim(&self) {
        assert!(!mem::replace(&mut self.state.lock().is_claimed, true));
    }

    /// Takes the garbage of a write that has just been published in place of `version`.
    #[inline(never)]
    pub(super) fn retire_write(&self, version: Garbage, ledger: &mut Ledger) -> Swept<'_> {
        let (state, author) = (&mut *self.state.lock(), version.replaced_by());
        ledger.end_write();
        let bytes = state.backlog.push(Some(version), &mut ledger.replaced);
        ledger.shrink();
        // Upkeep has a lock of its own besides the write lock, so it frees in a step of its own.
        self.follow_write(
            state,
            bytes,
            (author != Some(Author::Upkeep)).then_some(&mut ledger.pool),
        )
    }

    /// Frees `garbage`, which no version has, once the readers that are pinned now have finished.
    /// It may run the destructors of earlier garbage, so call it outside every lock.
    pub(crate) fn retire(&self, garbage: &mut Vec<Garbage>) {
        let mut state = self.state.lock();
        let bytes = state.backlog.push(None, garbage);
        let swept = self.follow_write(&mut state, bytes, Some(&mut Pool::default()));
        drop((state, swept));
    }

    /// As [`retire`](Self::retire), for a caller who may not run destructors.
    pub(super) fn retire_later(&self, garbage: Garbage) {
        self.state.lock().backlog.push(None, &mut vec![garbage]);
        (self.wake)();
    }

    /// Does a write's share of the freeing, if it has a `pool` for the blocks.
    #[inline(always)]
    fn follow_write(&self, state: &mut State, bytes: usize, pool: Option<&mut Pool>) -> Swept<'_> {
        state.unaged = state.unaged.saturating_add(bytes.max(State::LEAST_WRITE));
        state.has_news = true;
        let is_due = state.is_period_due() || state.backlog.is_ready() || self.holds.has_released();
        let pool = pool.filter(|_| is_due);
        if state.is_watched && pool.is_none() {
            return Swept(None);
        }
        self.find_chores(state, pool)
    }

    #[inline(never)]
    fn find_chores(&self, state: &mut State, pool: Option<&mut Pool>) -> Swept<'_> {
        let (mut doomed, calls_worker) = (Vec::new(), !mem::replace(&mut state.is_watched, true));
        let allowance = pool.map_or(0, |pool| self.sweep_for_writer(state, pool, &mut doomed));
        Swept(
            (calls_worker || !doomed.is_empty() || allowance > 0).then(|| {
                Box::new(Chores {
                    reclaimer: self,
                    calls_worker,
                    doomed,
                    allowance,
                })
            }),
        )
    }

    /// Gives `pool` the blocks that can be freed, and lists as `doomed` what has a destructor. Returns how
    /// many more bytes the writer should free.
    fn sweep_for_writer(
        &self,
        state: &mut State,
        pool: &mut Pool,
        doomed: &mut Vec<Unseen>,
    ) -> usize {
        // Twice what has been retired, so that a backlog shrinks.
        let mut allowance = state.unaged.saturating_mul(2);
        pool.fit(state.unaged);
        if state.is_period_due() {
            state.age(&self.holds);
        }
        state.backlog.note_releases(&self.holds);
        let recycled = state.backlog.recycle(allowance.min(Pool::MOST_BYTES), pool);
        allowance = allowance.saturating_sub(recycled);
        if !self.may_drop(state) {
            return 0;
        }
        let free = |garbage: Unseen| match garbage.block_size() {
            Some(_) => pool.put(garbage),
            None => doomed.push(garbage),
        };
        state.backlog.sweep(allowance.min(CHUNK), false, free);
        if !doomed.is_empty() {
            self.busy.fetch_add(1, Ordering::Relaxed);
        }
        state.backlog.shrink(2048);
        match state.backlog.is_ready() {
            true => allowance.saturating_sub(CHUNK),
            false => 0,
        }
    }

    /// Whether this thread may run destructors now. A destructor that uses its own table may not, or
    /// the destructors of the whole backlog would nest on one stack: the outer call goes on with them.
    /// One that uses another table may, but only a few deep, unless nobody else would ever do it.
    #[inline]
    fn may_drop(&self, state: &State) -> bool {
        let dropping = DROPPING.try_with(Cell::get).unwrap_or([ptr::null(); 4]);
        dropping[0].is_null()
            || !dropping.contains(&ptr::from_ref(self))
                && (dropping[3].is_null() || state.backlog.is_closed())
    }

    /// Frees `doomed`, for which `busy` has been raised.
    fn destroy(&self, doomed: &mut Vec<Unseen>) {
        let outer = DROPPING.try_with(|dropping| {
            let mut list = dropping.get();
            list[list.iter().position(|other| other.is_null()).unwrap_or(3)] = self;
            dropping.replace(list)
        });
        doomed.clear();
        let _ = outer.and_then(|outer| DROPPING.try_with(|dropping| dropping.set(outer)));
        // Release pairs with the Acquire in `collect_all`, whose caller then sees them dropped.
        self.busy.fetch_sub(1, Ordering::Release);
    }

    /// Frees about `allowance` bytes of what is ready.
    fn collect(&self, mut allowance: usize, only_released: bool) -> Leftover {
        let mut doomed = Vec::new();
        loop {
            let mut state = self.state.lock();
            state.backlog.note_releases(&self.holds);
            let chunk = allowance.min(CHUNK);
            if !self.may_drop(&state) {
                return state.leftover().min_waiting();
            }
            // A destructor may have closed the table, and then nobody else will free the rest.
            let only_loose = only_released && !state.backlog.is_closed();
            let swept = state
                .backlog
                .sweep(chunk, only_loose, |garbage| doomed.push(garbage));
            if swept == 0 {
                state.backlog.shrink(2048);
                return state.leftover();
            }
            allowance = allowance.saturating_sub(swept);
            self.busy.fetch_add(1, Ordering::Relaxed);
            drop(state);
            self.destroy(&mut doomed);
        }
    }

    /// Frees all that can be freed without waiting.
    pub(crate) fn collect_ready(&self) -> Leftover {
        self.state.lock().age(&self.holds);
        self.collect(usize::MAX, false)
    }

    /// Frees all that was retired before now, apart from what held versions have.
    ///
    /// A reader that lost the processor in mid-read is in the way, and not for long. So this waits a
    /// little, but only once for the same obstacle.
    pub(crate) fn collect_all(&self) {
        const PATIENCE: Duration = Duration::from_millis(50);
        let (start, goal) = (Instant::now(), Period::next());
        loop {
            let has_ended = goal.has_ended();
            let leftover = self.collect_ready();
            let mut state = self.state.lock();
            // Acquire pairs with the Release in `destroy`.
            let is_done = (has_ended || leftover == Leftover::Nothing)
                && self.busy.load(Ordering::Acquire) == 0;
            if is_done
                || MODEL
                || state.is_stuck
                || participant::is_pinned()
                || !self.may_drop(&state)
            {
                return state.backlog.shrink(0);
            }
            state.is_stuck = start.elapsed() > PATIENCE;
            drop(state);
            std::thread::sleep(Duration::from_micros(20));
        }
    }

    /// The worker's job. It says how soon to come back, if at all.
    pub(crate) fn free_some(&self) -> Option<Duration> {
        const TURN: Duration = Duration::from_millis(1);
        /// While writes go on, the worker comes this often, so that they need not each wake it.
        const PAUSE: Duration = Duration::from_millis(8);
        let start = sync::now();
        self.state.lock().age(&self.holds);
        while self.collect(CHUNK / 4, false) == Leftover::Ready {
            if sync::now() - start > TURN {
                return Some(Duration::ZERO);
            }
        }
        let state = &mut *self.state.lock();
        let is_stalled = state.backlog.is_held_up() && !state.has_news;
        state.stalled_visits = if is_stalled {
            (state.stalled_visits + 1).min(12)
        } else {
            0
        };
        state.is_watched = mem::take(&mut state.has_news) || state.leftover() != Leftover::Nothing;
        if !state.is_watched {
            state.backlog.shrink(0);
        }
        state
            .is_watched
            .then_some(PAUSE * state.stalled_visits.max(1))
    }

    /// Has the worker free what a released version has let go.
    pub(super) fn defer_release(&self) {
        (self.wake)();
    }

    /// Frees what a released version has let go. Under a table's lock that is left to the worker, or
    /// the next write, since a destructor may need the lock.
    pub(super) fn collect_released(&self) {
        let must_defer = HeldLock::exists() && !self.state.lock().backlog.is_closed();
        if must_defer || self.collect(usize::MAX, true) != Leftover::Nothing {
            self.defer_release();
        }
    }

    /// Takes the last version of a table that no reader has pinned, and frees all that is not held.
    pub(super) fn close(&self, table: Closing) {
        self.state.lock().backlog.close(table);
        self.collect(usize::MAX, false);
    }

    /// Makes [`collect_all`](Self::collect_all) wait while `work` runs, as it holds a version briefly.
    pub(crate) fn while_busy<R>(&self, work: impl FnOnce() -> R) -> R {
        struct Busy<'a>(&'a AtomicUsize);
        impl Drop for Busy<'_> {
            fn drop(&mut self) {
                // Release pairs with the Acquire in `collect_all`.
                self.0.fetch_sub(1, Ordering::Release);
            }
        }
        self.busy.fetch_add(1, Ordering::Relaxed);
        let _busy = Busy(&self.busy);
        work()
    }

    /// How many replaced versions wait to be freed, and about how many bytes they hold.
    pub(crate) fn pending(&self) -> (usize, usize) {
        let backlog = &self.state.lock().backlog;
        (backlog.versions(), backlog.bytes)
    }

    /// About how many bytes held versions keep that upkeep has replaced.
    pub(crate) fn held_by_upkeep(&self) -> usize {
        let state = &mut *self.state.lock();
        state.backlog.note_releases(&self.holds);
        state.backlog.parked_by_upkeep
    }

    /// Starts that count again from zero.
    pub(crate) fn forget_held_by_upkeep(&self) {
        self.state.lock().backlog.forget_upkeep();
    }
}

impl Leftover {
    /// For a caller who may not free anything, what is ready must wait too.
    fn min_waiting(self) -> Self {
        if self == Self::Ready {
            Self::Waiting
        } else {
            self
        }
    }
}

impl Drop for Reclaimer {
    fn drop(&mut self) {
        let state = mem::take(&mut *self.state.lock());
        drop(state);
        participant::flush();
    }
}
