//! Upkeep: count the reads, put the front in order, move keys between tiers, and free old versions.
//!
//! `maintain` does all that is due. The worker does the same steps, a bounded amount at a time, and
//! never waits for a lock. Answers never depend on any of it. It sees a table only as [`Served`], so it
//! is compiled once.

use std::cell::Cell;
use std::mem;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rand::Rng;

use super::learn::{LazyLearner, Learner, LearnerStats, RemovedSubjects};
use super::lock::{IfBusy, Lock, Locked};
use super::pace::Pace;
use super::record::{Drained, Recorder};
use super::served::{Amended, Amendment, Served, Subjects};
use super::settings::Settings;
use super::worker::{JobHandle, Signal};
use super::{BuildError, Maintenance, Recording, Stats, Tuning};
use crate::hash::Generator;
use crate::oracle::subject::CountedSubject;
use crate::reclaim::Reclaimer;
use crate::sync::{self, Arc, Mutex, per_thread};
use crate::unwind::contain;

/// A table's two jobs with its worker.
pub(super) struct TableJobs {
    pub(super) learning: JobHandle,
    pub(super) freeing: JobHandle,
}

/// The state of upkeep for one table. The atomics order nothing.
pub(crate) struct Upkeep {
    learner: Lock<LazyLearner>,
    pub(crate) recorder: Arc<Recorder>,
    pub(crate) reclaimer: Arc<Reclaimer>,
    /// What writers have taken out since the learner last looked.
    removals: Mutex<RemovedSubjects>,
    /// Until the learner knows of any subject, it need not be told of removals.
    has_learned: AtomicBool,
    /// Set if a worker was wanted but could not be started.
    writers_do_upkeep: bool,
    pub(super) versions: AtomicU64,
    /// In nanoseconds.
    pub(super) write_wait: AtomicU64,
    /// The learner's figures as of its last step, so that `stats` never waits for it.
    learned: Mutex<LearnerStats>,
    /// The signal of the job that frees old versions.
    freeing: Signal,
}

impl Upkeep {
    /// `jobs` are absent if no worker was wanted, or none could be started.
    pub(super) fn new(
        settings: &Settings,
        cardinality: usize,
        jobs: Option<&TableJobs>,
        generator: &mut Generator,
    ) -> Self {
        let (learning, freeing) = match jobs {
            Some(jobs) => (jobs.learning.signal(), jobs.freeing.signal()),
            None => (Signal::disconnected(), Signal::disconnected()),
        };
        let signal = freeing.clone();
        let reclaimer = Arc::new(Reclaimer::new(Box::new(move || signal.call())));
        let recorder = Arc::new(Recorder::new(
            settings,
            learning,
            reclaimer.clone(),
            generator,
        ));
        let learner = LazyLearner::new(settings, cardinality, &recorder, generator.next_u64());
        let started = learner.started();
        Self {
            learned: Mutex::new(started.map_or(LearnerStats::at_first(settings), Learner::stats)),
            has_learned: started.is_some_and(Learner::has_sketch).into(),
            learner: Lock::new(learner),
            recorder,
            reclaimer,
            removals: Default::default(),
            writers_do_upkeep: jobs.is_none() && settings.maintenance != Maintenance::Manual,
            versions: 1.into(),
            write_wait: 0.into(),
            freeing,
        }
    }

    /// Tells the learner which subjects a write has removed.
    #[inline(never)]
    pub(crate) fn note_removals(&self, removed: RemovedSubjects) {
        if self.has_learned.load(Relaxed) {
            self.removals.lock().append(removed);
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

impl dyn Served {
    /// Runs one step under the upkeep lock, on the version that is current once that is held.
    fn step<R>(
        &self,
        lock: Locked<'_, LazyLearner>,
        work: impl FnOnce(&mut Learner, &dyn Subjects) -> R,
    ) -> R {
        /// After this many panics in a row, one of the candidates must be to blame.
        const MOST_PANICS: u32 = 3;
        let upkeep = self.upkeep();
        upkeep.reclaimer.while_busy(|| {
            // It may be the last holder of some values, so the lock is moved below it, to be released
            // first even in a panic.
            let version = self.subjects();
            let mut lock = lock;
            let learner = lock.get();
            if learner.unfinished_steps >= MOST_PANICS {
                learner.unfinished_steps = 0;
                learner.forget_subjects();
            }
            learner.unfinished_steps += 1;
            let result = work(learner, &*version);
            learner.unfinished_steps -= 1;

            upkeep.has_learned.store(learner.has_sketch(), Relaxed);
            *upkeep.learned.lock() = learner.stats();
            let discarded = mem::take(&mut learner.discarded);
            drop(lock);
            drop(discarded);
            result
        })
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
            learner.note_removals(removals, version);
            learner.review(recorder, version);
            if if_busy == IfBusy::Wait {
                learner.demand.hasten();
            }
            drained
        }))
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

    fn reshape(
        &self,
        if_busy: IfBusy,
        learner: &mut Learner,
        version: &dyn Subjects,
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
        let Some(lock) = self.upkeep().learner.lock_or(if_busy) else {
            return Remaining::Blocked;
        };
        self.step(lock, |learner, version| {
            let front = self.recompile_one(if_busy, learner);
            front.max(self.reshape(if_busy, learner, version, deadline))
        })
    }

    /// Ends a round of upkeep in which nothing panicked.
    fn finish_round(&self) {
        if let Some(mut learner) = self.upkeep().learner.try_lock() {
            learner.get().unfinished_steps = 0;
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
        self.finish_round();

        let is_waiting = match remaining {
            Remaining::More => return Some(TURN),
            Remaining::Blocked => true,
            // Reads call the worker again, and it then sees whether the snapshots have gone.
            Remaining::Paused => false,
            Remaining::Nothing => drained.is_none(),
        };
        (is_waiting || !(pace.is_idle() || recorder.is_quiet())).then_some(pace.delay())
    }

    /// What a writer does once it has released the lock: the upkeep, if no worker could be started.
    #[inline]
    pub(crate) fn after_write(&self) {
        if self.upkeep().writers_do_upkeep {
            self.stand_in_for_worker();
        }
    }

    #[cold]
    fn stand_in_for_worker(&self) {
        per_thread! { static VISITING: Cell<bool> = Cell::new(false); }
        self.upkeep().reclaimer.collect_ready();
        // User code that a visit runs may write, which must not start another visit inside it.
        if VISITING
            .try_with(|flag| !flag.replace(true))
            .unwrap_or(false)
        {
            // A panic in upkeep has been reported, and is not this writer's.
            contain(|| _ = self.visit(&mut Pace::new()));
            VISITING.with(|flag| flag.set(false));
        }
    }

    /// The worker's job of freeing. It says how soon to come back, if at all.
    pub(super) fn free_some(&self) -> Option<Duration> {
        let delay = self.upkeep().reclaimer.free_some();
        if delay.is_none() {
            self.trim();
        }
        delay
    }

    #[track_caller]
    fn lock_learner(&self) -> Locked<'_, LazyLearner> {
        let learner = &self.upkeep().learner;
        assert!(
            !self.is_writing_here() && !learner.is_held_here(),
            "hotroot: cannot call maintain, hot_keys, warm, tuning or retune on a map from inside its own batch or upkeep"
        );
        learner.lock()
    }

    #[track_caller]
    pub(super) fn maintain(&self) {
        drop(self.lock_learner());
        let reclaimer = &self.upkeep().reclaimer;
        self.take_in(IfBusy::Wait);
        while self.improve(IfBusy::Wait, None) == Remaining::More {
            reclaimer.collect_ready();
        }
        reclaimer.collect_all();
        self.trim();
        self.finish_round();
    }

    /// Counts the reads so far, unless another thread is at upkeep. Destructors may run.
    pub(crate) fn count_reads(&self) {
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

    /// The sketch's estimate for the subject with this hash.
    pub(crate) fn frequency(&self, hash: u64) -> u64 {
        let recorder = &self.upkeep().recorder;
        (recorder.sketch).estimate(hash, recorder.mode == Recording::Exact)
    }

    /// The subjects that the learner tracks, hottest first.
    #[track_caller]
    pub(crate) fn hottest(&self) -> Vec<CountedSubject> {
        self.step(self.lock_learner(), |learner, _| learner.hottest())
    }

    /// Adds counts that come from outside, and does the upkeep that they call for.
    #[track_caller]
    pub(crate) fn warm(&self, weights: Vec<CountedSubject>) {
        self.step(self.lock_learner(), |learner, version| {
            learner.warm(weights, &self.upkeep().recorder, version);
        });
        self.maintain();
    }

    #[track_caller]
    pub(crate) fn tuning(&self) -> Tuning {
        self.step(self.lock_learner(), |learner, version| {
            learner.tuning(version.cardinality())
        })
    }

    #[track_caller]
    pub(crate) fn retune(&self, tuning: Tuning) -> Result<(), BuildError> {
        let recorder = &self.upkeep().recorder;
        self.step(self.lock_learner(), |learner, version| {
            if let Some(capacity) = learner.retune(tuning, version.cardinality(), recorder)? {
                self.amend(IfBusy::Wait, Amendment::SetCapacity(capacity));
            }
            Ok(())
        })?;
        recorder.signal.notify();
        Ok(())
    }

    pub(crate) fn stats(&self) -> Stats {
        let upkeep = self.upkeep();
        let mut stats = Stats::from(*upkeep.learned.lock());
        (stats.reads, stats.front_hits) = upkeep.recorder.totals();
        (stats.pending_versions, stats.pending_bytes) = upkeep.reclaimer.pending();
        stats.versions = upkeep.versions.load(Relaxed);
        stats.write_wait = Duration::from_nanos(upkeep.write_wait.load(Relaxed));
        stats.worker_time = upkeep.recorder.signal.time_used() + upkeep.freeing.time_used();
        stats.memory_bytes +=
            size_of_val(self) + size_of::<Reclaimer>() + upkeep.recorder.memory_bytes();
        self.measure(&mut stats);
        stats
    }
}
