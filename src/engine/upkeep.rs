//! Upkeep: count the reads, put the front in order, move keys between tiers, and free old versions.
//!
//! `maintain` does all that is due. The worker does the same steps, a bounded amount at a time, and
//! never waits for a lock. Answers never depend on any of it. It sees a table only as [`Served`], so it
//! is compiled once.

use std::cell::Cell;
use std::mem;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use once_cell::unsync::Lazy;
use rand::Rng;

use super::learn::{Learner, LearnerStats, RemovedSubjects};
use super::lock::{IfBusy, Lock, Locked};
use super::pace::Pace;
use super::record::{Drained, Recorder};
use super::served::{Amended, Amendment, Served, Subjects};
use super::settings::Settings;
use super::worker::Signal;
use super::{BuildError, Maintenance, Recording, Stats, Tuning};
use crate::hash::Generator;
use crate::oracle::subject::CountedSubject;
use crate::reclaim::Reclaimer;
use crate::sync::{self, Arc, Mutex, per_thread};
use crate::unwind::contain;

/// A learner that is made when it first has work, as a process may have thousands of tables that are
/// seldom read.
type LazyLearner = Lazy<Box<Learner>, Box<dyn FnOnce() -> Box<Learner> + Send>>;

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
    /// The signals wake the table's two jobs with the worker.
    pub(super) fn new(
        settings: &Settings,
        cardinality: usize,
        [learning, freeing]: [Signal; 2],
        generator: &mut Generator,
    ) -> Self {
        let signal = freeing.clone();
        let reclaimer = Arc::new(Reclaimer::new(Box::new(move || signal.call())));
        let recorder = Arc::new(Recorder::new(
            settings,
            learning,
            reclaimer.clone(),
            generator,
        ));
        let (ours, reads, seed) = (settings.clone(), recorder.clone(), generator.next_u64());
        let make = move || Box::new(Learner::new(ours, cardinality, reads, seed));
        let learner = LazyLearner::new(Box::new(make));
        // Readers that count exactly add to the learner's sketch, so they need it from the first read.
        let is_exact = settings.recording == Recording::Exact;
        Self {
            learned: Mutex::new(if is_exact {
                learner.stats()
            } else {
                LearnerStats::at_first(settings)
            }),
            has_learned: is_exact.into(),
            learner: Lock::new(learner),
            recorder,
            reclaimer,
            removals: Default::default(),
            writers_do_upkeep: !freeing.is_connected()
                && settings.maintenance != Maintenance::Manual,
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
    /// Nothing, or only work that waits for snapshots to be dropped. Reads will call the worker again.
    Nothing,
    /// Work that waits for a lock.
    Blocked,
    More,
}

/// Tells the learner what came of an amendment that it asked for, and says what is left of that work.
fn settle(amended: Amended, learner: &mut Learner) -> Remaining {
    match amended {
        Amended::Recompiled(result) => {
            learner.segment_rebuilt(result);
            Remaining::More
        }
        Amended::Moved(made) => {
            learner.moves_made(made);
            if learner.has_moves_pending() {
                Remaining::More
            } else {
                Remaining::Nothing
            }
        }
        Amended::Paused => Remaining::Nothing,
        Amended::Busy | Amended::Done => Remaining::Blocked,
    }
}

impl dyn Served {
    /// Runs one step under the learner's lock, on the version that is current once that is held.
    fn step<R>(
        &self,
        lock: Locked<'_, LazyLearner>,
        work: impl FnOnce(&mut Learner, &dyn Subjects) -> R,
    ) -> R {
        /// After this many panics in a row, one of the candidates must be to blame.
        const MOST_PANICS: u32 = 3;
        let upkeep = self.upkeep();
        upkeep.reclaimer.while_busy(|| {
            // Dropping the version may drop values. The lock is declared after it, so that even a panic
            // releases the lock first.
            let version = self.subjects();
            let mut lock = lock;
            let learner = &mut ***lock;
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

    /// Counts the reads and removals since last time. A caller who waits gets every read so far.
    fn take_in(&self, if_busy: IfBusy) -> Option<Drained> {
        let upkeep = self.upkeep();
        let lock = upkeep.learner.lock_or(if_busy)?;
        Some(self.step(lock, |learner, version| {
            if if_busy == IfBusy::Wait {
                upkeep.recorder.end_gaps(version.cardinality());
            }
            let mut drained = learner.count_reads(version);
            drained.improvements = mem::take(&mut learner.improvements);
            let removals = mem::take(&mut *upkeep.removals.lock());
            learner.note_removals(removals, version);
            learner.review(version);
            if if_busy == IfBusy::Wait {
                learner.rebuilds.hasten();
            }
            drained
        }))
    }

    /// Builds one segment of the front again, and moves a few keys in the tree, if either is due.
    fn improve(&self, if_busy: IfBusy, deadline: Option<Instant>) -> Remaining {
        let Some(lock) = self.upkeep().learner.lock_or(if_busy) else {
            return Remaining::Blocked;
        };
        self.step(lock, |learner, version| {
            let estimate = |hash| learner.estimate(hash);
            let rebuilt = (learner.rebuilds.next(&estimate))
                .map(|request| self.amend(if_busy, Amendment::Recompile(&request)));
            let front = rebuilt.map(|amended| settle(amended, learner));
            let moves = learner.next_moves(version, deadline);
            let moved = (!moves.is_empty()).then(|| self.amend(if_busy, Amendment::Move(moves)));
            let tree = settle(moved.unwrap_or(Amended::Moved(0)), learner);
            front.map_or(tree, |front| front.max(tree))
        })
    }

    /// Ends a round of upkeep in which nothing panicked.
    fn finish_round(&self) {
        if let Some(mut learner) = self.upkeep().learner.try_lock() {
            learner.unfinished_steps = 0;
        }
    }

    /// The worker's job of learning. It does a bounded amount, and says how soon to come back, if at all.
    pub(super) fn learn_some(&self, pace: &mut Pace) -> Option<Duration> {
        const TURN: Duration = Duration::from_millis(1);
        let recorder = &self.upkeep().recorder;
        let drained = (pace.is_counting_due())
            .then(|| self.take_in(IfBusy::GiveUp))
            .flatten();
        if let Some(drained) = &drained {
            pace.follow(drained, recorder.adjust_sampling(drained));
        }
        let deadline = sync::now() + TURN;
        let mut remaining = self.improve(IfBusy::GiveUp, Some(deadline));
        while remaining == Remaining::More && sync::now() < deadline {
            remaining = self.improve(IfBusy::GiveUp, Some(deadline));
        }
        pace.end_visit(remaining == Remaining::More);
        self.finish_round();

        if remaining == Remaining::More {
            return Some(TURN);
        }
        let has_work = remaining == Remaining::Blocked || drained.is_none();
        let expects_reads = !pace.is_idle() && !recorder.is_quiet();
        (has_work || expects_reads).then_some(pace.delay())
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
            contain(|| _ = self.learn_some(&mut Pace::new()));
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
        if let Some(lock) = self.upkeep().learner.try_lock() {
            self.step(lock, |learner, version| {
                // The caller acts on the estimates, so every record is of use.
                learner.improvements += learner.count_reads(version).records;
            });
        }
    }

    /// The sketch's estimate for the subject with this hash.
    pub(crate) fn frequency(&self, hash: u64) -> u64 {
        self.upkeep().recorder.sketch.estimate(hash)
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
            learner.warm(weights, version)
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
        self.step(self.lock_learner(), |learner, version| {
            if let Some(capacity) = learner.retune(tuning, version.cardinality())? {
                self.amend(IfBusy::Wait, Amendment::SetCapacity(capacity));
            }
            Ok(())
        })?;
        self.upkeep().recorder.signal.notify();
        Ok(())
    }

    pub(crate) fn stats(&self) -> Stats {
        let upkeep = self.upkeep();
        let learned = *upkeep.learned.lock();
        let (reads, front_hits) = upkeep.recorder.totals();
        let (pending_versions, pending_bytes) = upkeep.reclaimer.pending();
        let fixed_bytes = size_of_val(self) + size_of::<Reclaimer>();
        let mut stats = Stats {
            reads,
            front_hits,
            priority_updates: learned.priority_updates,
            versions: upkeep.versions.load(Relaxed),
            memory_bytes: fixed_bytes + learned.memory_bytes + upkeep.recorder.memory_bytes(),
            sample_rate: learned.sample_rate,
            recent_hit_ratio: learned.recent_hit_ratio,
            sketch_noise: learned.sketch_noise,
            learned_share: learned.learned_share,
            write_wait: Duration::from_nanos(upkeep.write_wait.load(Relaxed)),
            pending_versions,
            pending_bytes,
            worker_time: upkeep.recorder.signal.time_used() + upkeep.freeing.time_used(),
            ..Stats::default()
        };
        self.measure(&mut stats);
        stats
    }
}
