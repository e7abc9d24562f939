//! Upkeep: count the reads, bring the front up to date, move keys between tiers, and free old versions.
//!
//! `maintain` does all that is due. The worker does the same steps, a bounded amount at a time, and
//! never waits for a lock. Answers never depend on any of it. It sees a table only as an
//! [`AnyTable`], so it is compiled once.

use std::cell::Cell;
use std::mem;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::learn::{Learner, RemovedSubjects};
use super::lock::{IfBusy, Lock, Locked};
use super::pace::Pace;
use super::reclaim::{Leftover, RetireQueue};
use super::record::{Drained, Recorder};
use super::settings::Settings;
use super::table::{AnyVersion, Move};
use super::worker::{JobHandle, Signal};
use super::{BuildError, Maintenance, Recording, Stats, Tuning};
use crate::front::{Capacity, GapRequest, GapState, RecompileRequest, Recompiled};
use crate::hash::Generator;
use crate::oracle::subject::CountedSubject;
use crate::sync::{self, Arc, Mutex, per_thread, tiny_or};
use crate::unwind::contain;

/// A bounded piece of work under the write lock.
#[derive(Clone, Copy)]
pub(super) enum Amendment<'a> {
    Move(&'a [Move]),
    Recompile(&'a RecompileRequest<'a>),
    CompileGaps(GapRequest<'a>),
    /// Adds this many entries to a front that is being built.
    CatchUp(usize),
    SetCapacity(Capacity),
}

/// What came of an [`Amendment`].
pub(super) enum Amended {
    /// A writer has the lock.
    Busy,
    /// Snapshots hold too much of what learning has replaced.
    Paused,
    /// This many of the moves changed a priority.
    Moved(usize),
    Recompiled(Recompiled),
    GapsCompiled(GapState),
    Done,
}

/// A table with its types erased, as upkeep sees it.
pub(super) trait AnyTable: Send + Sync {
    fn upkeep(&self) -> &Upkeep;
    fn retired(&self) -> &RetireQueue;
    fn is_writing_here(&self) -> bool;
    /// The current version, to keep.
    fn any_version(&self) -> Box<dyn AnyVersion>;
    /// Shows `look` the current version, and runs no destructor.
    fn inspect(&self, look: &mut dyn FnMut(&dyn AnyVersion));
    fn amend(&self, if_busy: IfBusy, amendment: Amendment<'_>) -> Amended;
}

/// A table's two jobs with its worker.
pub(super) struct TableJobs {
    pub(super) learning: JobHandle,
    pub(super) freeing: JobHandle,
}

/// The state of upkeep for one table. The atomics order nothing.
pub(super) struct Upkeep {
    pub(super) learner: Lock<Learner>,
    pub(super) recorder: Arc<Recorder>,
    /// What writers have taken out since the learner last looked.
    pub(super) removals: Mutex<RemovedSubjects>,
    /// Until the learner knows of any subject, it need not be told of removals.
    pub(super) has_learned: AtomicBool,
    /// Whether a front is still being built, or a panic has left no compiler.
    pub(super) is_front_behind: AtomicBool,
    /// Set if a worker was wanted but could not be started.
    pub(super) writers_do_upkeep: bool,
    pub(super) versions: AtomicU64,
    /// In nanoseconds.
    pub(super) write_wait: AtomicU64,
    /// The learner's figures as of its last step, so that `stats` never waits for it.
    pub(super) learned: Mutex<Stats>,
    /// The signal of the job that frees old versions.
    pub(super) freeing: Signal,
    /// The size of the table's `Core`, for `Stats::memory_bytes`.
    pub(super) own_bytes: usize,
}

impl Upkeep {
    /// `jobs` are absent if no worker was wanted, or none could be started.
    pub(super) fn new(
        settings: &Settings,
        cardinality: usize,
        jobs: Option<&TableJobs>,
        own_bytes: usize,
        generator: &mut Generator,
    ) -> Self {
        let (learning, freeing) = match jobs {
            Some(jobs) => (jobs.learning.signal(), jobs.freeing.signal()),
            None => (Signal::disconnected(), Signal::disconnected()),
        };
        let recorder = Arc::new(Recorder::new(settings, learning, generator));
        let learner = Learner::new(settings, cardinality, &recorder, generator);
        Self {
            learned: Mutex::new(learner.stats()),
            has_learned: learner.has_sketch().into(),
            learner: Lock::new(learner),
            recorder,
            removals: Default::default(),
            is_front_behind: false.into(),
            writers_do_upkeep: jobs.is_none() && settings.maintenance != Maintenance::Manual,
            versions: 1.into(),
            write_wait: 0.into(),
            freeing,
            own_bytes,
        }
    }

    /// Tells the learner the hashes of the subjects that a write has removed.
    pub(super) fn note_removals(&self, hashes: &mut dyn Iterator<Item = u64>) {
        let mut hashes = hashes.peekable();
        if self.has_learned.load(Relaxed) && hashes.peek().is_some() {
            self.removals.lock().extend(hashes);
            self.recorder.signal.notify();
        }
    }

    /// Tells the learner that a write may have removed any subject.
    pub(super) fn note_unlisted_removals(&self) {
        if self.has_learned.load(Relaxed) {
            *self.removals.lock() = RemovedSubjects::Any;
            self.recorder.signal.notify();
        }
    }
}

/// What is left after some steps of upkeep.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Remaining {
    Nothing,
    /// Work that waits for snapshots to be dropped.
    Paused,
    /// Work that waits for a lock.
    Blocked,
    More,
}

impl dyn AnyTable {
    /// Runs one step under the upkeep lock, on the version that is current once that is held.
    fn step<R>(
        &self,
        lock: Locked<'_, Learner>,
        work: impl FnOnce(&mut Learner, &dyn AnyVersion) -> R,
    ) -> R {
        /// After this many panics in a row, one of the candidates must be to blame.
        const MOST_PANICS: u32 = 3;
        let _scope = self.retired().drop_scope();
        // A clone, as a pin held across slow user code would keep every table from freeing. It may
        // be the last owner of some values, so the lock is moved below it, to be released first
        // even in a panic.
        let version = self.any_version();
        let mut learner = lock;
        if learner.unfinished_steps >= MOST_PANICS {
            learner.unfinished_steps = 0;
            learner.forget_subjects();
        }
        learner.unfinished_steps += 1;
        let result = work(&mut learner, &*version);
        learner.unfinished_steps -= 1;

        let upkeep = self.upkeep();
        upkeep.has_learned.store(learner.has_sketch(), Relaxed);
        *upkeep.learned.lock() = learner.stats();
        let discarded = mem::take(&mut learner.discarded);
        drop(learner);
        drop(discarded);
        result
    }

    /// Takes in the reads and removals since last time. A caller who waits gets every read so far.
    fn take_in(&self, if_busy: IfBusy) -> Option<Drained> {
        let Upkeep {
            learner,
            recorder,
            removals,
            ..
        } = self.upkeep();
        Some(self.step(learner.lock_or(if_busy)?, |learner, version| {
            if if_busy == IfBusy::Wait {
                recorder.end_gaps(version.cardinality());
            }
            let mut drained = learner.count_reads(recorder, version);
            drained.improvements = mem::take(&mut learner.improvements);
            let removals = mem::take(&mut *removals.lock());
            learner.note_removals(removals);
            learner.review(recorder, version);
            if if_busy == IfBusy::Wait {
                learner.demand.hasten();
            }
            drained
        }))
    }

    /// Takes one step towards a front that is being built, if one is.
    fn catch_up(&self, if_busy: IfBusy) -> Remaining {
        const ENTRIES: usize = tiny_or(40, 4096);
        if !self.upkeep().is_front_behind.load(Relaxed) {
            return Remaining::Nothing;
        }
        let _scope = self.retired().drop_scope();
        match self.amend(if_busy, Amendment::CatchUp(ENTRIES)) {
            Amended::Busy => Remaining::Blocked,
            _ => Remaining::More,
        }
    }

    fn recompile_one(&self, if_busy: IfBusy, learner: &mut Learner) -> Remaining {
        let estimate = |hash| learner.estimate(hash);
        let Some(request) = learner.demand.next(&estimate) else {
            return Remaining::Nothing;
        };
        match self.amend(if_busy, Amendment::Recompile(&request)) {
            Amended::Recompiled(result) => learner.segment_recompiled(result),
            Amended::Paused => return Remaining::Paused,
            _ => return Remaining::Blocked,
        }
        Remaining::More
    }

    fn compile_gaps(&self, if_busy: IfBusy, learner: &mut Learner) -> Remaining {
        let Some(request) = learner.gap_demand.next() else {
            return Remaining::Nothing;
        };
        match self.amend(if_busy, Amendment::CompileGaps(request)) {
            Amended::GapsCompiled(gaps) => learner.improvements += learner.gap_demand.settle(gaps),
            Amended::Paused => return Remaining::Paused,
            _ => return Remaining::Blocked,
        }
        Remaining::More
    }

    fn reshape(
        &self,
        if_busy: IfBusy,
        learner: &mut Learner,
        version: &dyn AnyVersion,
        deadline: Option<Instant>,
    ) -> Remaining {
        let moves = learner.next_moves(version, deadline);
        if !moves.is_empty() {
            match self.amend(if_busy, Amendment::Move(moves)) {
                Amended::Moved(made) => learner.moves_made(made),
                Amended::Paused => return Remaining::Paused,
                _ => return Remaining::Blocked,
            }
        }
        if learner.has_moves_pending() {
            Remaining::More
        } else {
            Remaining::Nothing
        }
    }

    /// Makes one step of each kind that is due.
    fn improve(&self, if_busy: IfBusy, deadline: Option<Instant>) -> Remaining {
        // Subjects are found through the front, so it comes first.
        match self.catch_up(if_busy) {
            Remaining::Nothing => {}
            remaining => return remaining,
        }
        let Some(lock) = self.upkeep().learner.lock_or(if_busy) else {
            return Remaining::Blocked;
        };
        self.step(lock, |learner, version| {
            let front =
                (self.recompile_one(if_busy, learner)).max(self.compile_gaps(if_busy, learner));
            front.max(self.reshape(if_busy, learner, version, deadline))
        })
    }

    /// Ends a round of upkeep in which nothing panicked.
    fn finish_round(&self) {
        if let Some(mut learner) = self.upkeep().learner.try_lock() {
            learner.unfinished_steps = 0;
        }
    }

    /// Does a bounded amount of learning, and says how soon to come back, if at all.
    pub(super) fn visit(&self, pace: &mut Pace) -> Option<Duration> {
        const TURN: Duration = Duration::from_millis(1);
        let recorder = &self.upkeep().recorder;
        let drained = (pace.is_counting_due())
            .then(|| self.take_in(IfBusy::GiveUp))
            .flatten();
        if let Some(drained) = &drained {
            pace.follow(drained, recorder.pace(drained));
        }
        let deadline = sync::now() + TURN;
        let mut remaining = self.improve(IfBusy::GiveUp, Some(deadline));
        while remaining == Remaining::More && sync::now() < deadline {
            remaining = self.improve(IfBusy::GiveUp, Some(deadline));
        }
        pace.end_visit(remaining == Remaining::More);
        let has_old_sketches = recorder.sketch.collect();
        self.finish_round();

        let is_waiting = match remaining {
            Remaining::More => return Some(TURN),
            Remaining::Blocked => true,
            // Versions that are about to be freed may be all that is in the way.
            Remaining::Paused => self.retired().pending().0 > 0,
            Remaining::Nothing => drained.is_none() || has_old_sketches,
        };
        (is_waiting || !pace.is_idle()).then_some(pace.delay())
    }

    /// What a writer does once it has released the lock: it frees garbage, and does the upkeep if
    /// no worker could be started. `collect` is its number of edits, if a collection is due.
    pub(super) fn after_write(&self, collect: Option<usize>) {
        per_thread! { static VISITING: Cell<bool> = Cell::new(false); }
        let upkeep = self.upkeep();
        if upkeep.writers_do_upkeep {
            self.retired().collect_ready();
        } else if let Some(edits) = collect {
            self.retired().collect_after_write(edits);
        }
        if upkeep.is_front_behind.load(Relaxed) {
            upkeep.recorder.signal.notify();
        }
        // User code that a visit runs may write, which must not start another visit inside it.
        if upkeep.writers_do_upkeep
            && VISITING
                .try_with(|flag| !flag.replace(true))
                .unwrap_or(false)
        {
            // A panic in upkeep has been reported, and is not this writer's.
            contain(|| _ = self.visit(&mut Pace::new()));
            VISITING.with(|flag| flag.set(false));
        }
    }

    #[track_caller]
    fn lock_learner(&self) -> Locked<'_, Learner> {
        let learner = &self.upkeep().learner;
        assert!(
            !self.is_writing_here() && !learner.is_held_here(),
            "hotroot: cannot call maintain, hot_keys, warm, tuning or retune on a map from inside its own batch or upkeep"
        );
        learner.lock()
    }

    #[track_caller]
    fn finish_front(&self) {
        drop(self.lock_learner());
        while self.catch_up(IfBusy::Wait) == Remaining::More {}
    }

    #[track_caller]
    pub(super) fn maintain(&self) {
        self.finish_front();
        self.take_in(IfBusy::Wait);
        let retired = self.retired();
        loop {
            match self.improve(IfBusy::Wait, None) {
                Remaining::More => _ = retired.collect_ready(),
                Remaining::Paused if retired.pending().0 > 0 => {
                    retired.collect_all();
                    if retired.collect_ready() != Leftover::Empty {
                        break;
                    }
                }
                _ => break,
            }
        }
        retired.collect_all();
        self.upkeep().recorder.sketch.collect();
        self.finish_round();
    }

    pub(super) fn count_reads(&self) {
        let Upkeep {
            learner, recorder, ..
        } = self.upkeep();
        if let Some(lock) = learner.try_lock() {
            self.step(lock, |learner, version| {
                // The caller acts on the estimates, so every record is of use.
                learner.improvements += learner.count_reads(recorder, version).records;
            });
        }
    }

    pub(super) fn frequency(&self, hash: u64) -> u64 {
        let recorder = &self.upkeep().recorder;
        (recorder.sketch).estimate(hash, recorder.mode == Recording::Exact)
    }

    #[track_caller]
    pub(super) fn hottest(&self) -> Vec<CountedSubject> {
        self.finish_front();
        self.step(self.lock_learner(), |learner, _| learner.hottest())
    }

    #[track_caller]
    pub(super) fn warm(&self, weights: Vec<CountedSubject>) {
        self.finish_front();
        self.step(self.lock_learner(), |learner, version| {
            learner.warm(weights, &self.upkeep().recorder, version);
        });
        self.maintain();
    }

    #[track_caller]
    pub(super) fn tuning(&self) -> Tuning {
        self.step(self.lock_learner(), |learner, version| {
            learner.tuning(version.cardinality())
        })
    }

    #[track_caller]
    pub(super) fn retune(&self, tuning: Tuning) -> Result<(), BuildError> {
        let recorder = &self.upkeep().recorder;
        self.step(self.lock_learner(), |learner, version| {
            if let Some(capacity) = learner.retune(tuning, version.cardinality(), recorder)? {
                self.amend(IfBusy::Wait, Amendment::SetCapacity(capacity));
            }
            Ok(())
        })?;
        self.finish_front();
        recorder.signal.notify();
        Ok(())
    }

    pub(super) fn stats(&self) -> Stats {
        let upkeep = self.upkeep();
        let mut stats = *upkeep.learned.lock();
        (stats.reads, stats.front_hits) = upkeep.recorder.totals();
        (stats.pending_versions, stats.pending_bytes) = self.retired().pending();
        stats.versions = upkeep.versions.load(Relaxed);
        stats.write_wait = Duration::from_nanos(upkeep.write_wait.load(Relaxed));
        stats.worker_time = upkeep.recorder.signal.time_used() + upkeep.freeing.time_used();
        stats.memory_bytes += upkeep.own_bytes + upkeep.recorder.memory_bytes();
        self.inspect(&mut |version| {
            (stats.len, stats.front_len) = (version.len(), version.front_len());
            stats.memory_bytes += version.table_bytes() + version.front_bytes();
        });
        stats
    }
}
