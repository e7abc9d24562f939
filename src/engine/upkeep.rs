//! Upkeep: count the reads, renew the front, move keys between tiers, and free old versions.
//!
//! `maintain` does all that is due. The worker does the same steps, a bounded amount at a time, and
//! never waits for a lock. Answers never depend on any of it.

use std::cell::Cell;
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::learn::Learner;
use super::lock::{Lock, Locked};
use super::record::Drained;
use super::write::Changes;
use super::{BuildError, Core, Engine, Facade, Parts, Recording, Table, Tuning, Version};
use crate::sync::{self, Arc, per_thread};

/// Freeing takes a few epochs, and each call to `collect` brings on one at most.
const EPOCHS_TO_FREE: usize = 3;

/// How long the worker leaves a front alone after it took `spent` to build. A small front is kept to
/// a thirty-second of the time. A large one may take more, to follow change, but not the whole budget.
fn pause_after_rebuild(spent: Duration) -> Duration {
    const BRISK: Duration = Duration::from_millis(500);
    /// Past this, the time more likely went on user code or a lost processor.
    const LONGEST: Duration = Duration::from_secs(4);
    (spent * 32).min(BRISK).max(spent * 20).min(LONGEST)
}

/// What to do about a lock that is taken.
#[derive(Clone, Copy, PartialEq, Eq)]
enum IfBusy {
    Wait,
    GiveUp,
}

impl IfBusy {
    fn lock<T>(self, lock: &Lock<T>) -> Option<Locked<'_, T>> {
        if self == Self::Wait {
            Some(lock.lock())
        } else {
            lock.try_lock_briefly()
        }
    }
}

/// How many visits in a row have found nothing new, and the count of versions at the last.
#[derive(Default)]
pub(super) struct Quiet {
    visits: u32,
    versions: u64,
}

type Subject<F> = <<F as Facade>::Table as Parts>::Subject;

impl<F: Facade<Table: Table>> Core<F> {
    /// Runs one step under the upkeep lock, on the version that is current once that is held.
    fn step<R>(
        &self,
        lock: Locked<'_, Learner<F::Table>>,
        work: impl FnOnce(&mut Learner<F::Table>, &Version<F::Table>) -> R,
    ) -> R {
        /// After this many panics in a row, one of the candidates must be to blame.
        const MOST_PANICS: u32 = 3;
        let _busy = self.current.busy();
        // A copy, not a pin, so that slow user code holds up no other table. It may be the last
        // owner of some values, so even a panic must drop it after the lock.
        let held = self.snapshot();
        let mut learner = lock;
        if learner.unfinished_steps >= MOST_PANICS {
            learner.unfinished_steps = 0;
            learner.forget_candidates();
        }
        learner.unfinished_steps += 1;
        let result = work(&mut learner, held.version());
        learner.unfinished_steps -= 1;

        self.gauges.set(learner.gauges());
        let discarded = mem::take(&mut learner.discarded);
        drop(learner);
        drop(discarded);
        result
    }

    /// Takes in the writes and reads since last time. Says what it read, and if it saw the writes.
    fn catch_up(&self, if_busy: IfBusy) -> Option<(Drained, bool)> {
        Some(self.step(if_busy.lock(&self.learner)?, |learner, version| {
            let drained = learner.count_reads(&self.recorder, version);
            let log = if_busy
                .lock(&self.writer)
                .map(|mut writer| mem::take(&mut writer.log));
            let saw_writes = log.map(|log| learner.note_writes(log)).is_some();
            learner.review();
            (drained, saw_writes)
        }))
    }

    /// Builds and swaps in a new front if one is wanted. `None` if that is still to do.
    fn renew_front(&self, if_busy: IfBusy) -> Option<()> {
        self.step(if_busy.lock(&self.learner)?, |learner, version| {
            if !learner.wants_front(version) {
                return Some(());
            }
            let start = sync::now();
            if if_busy == IfBusy::GiveUp
                && learner.front.not_before.is_some_and(|time| start < time)
            {
                return None;
            }
            let front = learner.build_front(version);
            let end = sync::now();
            learner.front.not_before = Some(end + pause_after_rebuild(end - start));
            if let Some(front) = front {
                self.swap_front(front, if_busy)?;
            }
            learner.front.settle();
            Some(())
        })
    }

    /// Publishes a front that was built from a version loaded in this same step. The log has every
    /// change since that version, as only a holder of the upkeep lock empties it.
    fn swap_front(&self, front: <F::Table as Parts>::Front, if_busy: IfBusy) -> Option<()> {
        let mut writer = if_busy.lock(&self.writer)?;
        let Changes::Few(changes) = &writer.log else {
            return None;
        };
        let Version {
            table,
            revision,
            hasher,
            ..
        } = self.current.pin().version().unrecorded();
        // Model: `write_races_front_swap`.
        F::Table::forget(&front, &hasher, changes);
        self.publish(&mut writer, table, revision, Some(Arc::new(front)), hasher);
        Some(())
    }

    /// Makes one batch of priority updates, and says whether more wait. `None` if it could not.
    fn reshape(&self, if_busy: IfBusy) -> Option<bool> {
        self.step(if_busy.lock(&self.learner)?, |learner, version| {
            let moves = learner.next_moves(&version.table);
            if !moves.is_empty() {
                let mut writer = if_busy.lock(&self.writer)?;
                // The same entries in a new shape, so the front still agrees with them.
                let Version {
                    mut table,
                    revision,
                    front,
                    hasher,
                    ..
                } = self.current.pin().version().clone();
                let made = moves
                    .iter()
                    .filter(|change| table.lift(&change.subject, change.from, change.to))
                    .count();
                self.publish(&mut writer, table, revision, front, hasher);
                drop(writer);
                learner.moves_made(made);
            }
            Some(learner.has_lifts_pending())
        })
    }

    /// Ends a round of upkeep in which nothing panicked.
    fn finish_round(&self) {
        if let Some(mut learner) = self.learner.try_lock() {
            learner.unfinished_steps = 0;
        }
        #[cfg(feature = "metrics")]
        self.reporter
            .iter()
            .for_each(|reporter| reporter.report(&self.stats()));
    }

    /// Does a bounded amount of upkeep, and says how soon to come back, if at all.
    pub(super) fn visit(&self, quiet: &mut Quiet) -> Option<Duration> {
        const RESHAPING_TIME: Duration = Duration::from_micros(150);
        const SOON: Duration = Duration::from_millis(1);
        const USUALLY: Duration = Duration::from_millis(4);

        // First too, so that user code that keeps panicking below cannot hold up freeing.
        self.current.collect();
        let caught_up = self.catch_up(IfBusy::GiveUp);
        let sampling = caught_up
            .as_ref()
            .is_some_and(|(drained, _)| self.recorder.pace(drained));
        let front = self.renew_front(IfBusy::GiveUp);
        let start = sync::now();
        let mut shape = self.reshape(IfBusy::GiveUp);
        while shape == Some(true) && sync::now() - start < RESHAPING_TIME {
            shape = self.reshape(IfBusy::GiveUp);
        }
        let garbage =
            (0..EPOCHS_TO_FREE).all(|_| self.current.collect() | self.recorder.sketch.collect());
        self.finish_round();

        let (read, saw_writes) = caught_up.map_or((false, false), |(drained, writes)| {
            (drained.records > 0, writes)
        });
        let versions = self.versions.load(Relaxed);
        let busy = read || versions != quiet.versions;
        *quiet = Quiet {
            visits: if busy {
                0
            } else {
                quiet.visits.saturating_add(1)
            },
            versions,
        };
        if sampling || shape == Some(true) {
            Some(SOON)
        } else if quiet.visits < 3 || garbage || !saw_writes || front.and(shape).is_none() {
            // Staying up a little spares steady, slow traffic a wake-up on every call.
            Some(USUALLY * (1 << quiet.visits.min(5)))
        } else {
            None
        }
    }

    pub(super) fn after_write(&self, edits: usize) {
        per_thread! { static VISITING: Cell<bool> = Cell::new(false); }
        self.recorder.signal.notify();
        // A batch leaves much to free. Freed here and now, its memory is still in this thread's
        // cache, and the worker does not contend for this thread's allocator.
        let rounds = if edits > 16 { EPOCHS_TO_FREE } else { 1 };
        let _ = (0..rounds).all(|_| self.current.collect());
        // User code that a visit runs may write, which must not start another visit inside it.
        if self.writers_do_upkeep
            && VISITING
                .try_with(|flag| !flag.replace(true))
                .unwrap_or(false)
        {
            // A panic in upkeep has been reported, and is not this writer's.
            let _ = catch_unwind(AssertUnwindSafe(|| self.visit(&mut Quiet::default())));
            VISITING.with(|flag| flag.set(false));
        }
    }

    #[track_caller]
    fn lock_learner(&self) -> Locked<'_, Learner<F::Table>> {
        assert!(
            !self.writer.is_held_here() && !self.learner.is_held_here(),
            "hotroot: cannot call maintain, hot_keys, warm, tuning or retune on a map from inside its own batch or upkeep"
        );
        self.learner.lock()
    }
}

impl<F: Facade<Table: Table>> Engine<F> {
    /// Does all the upkeep that is due.
    #[track_caller]
    pub(crate) fn maintain(&self) {
        let core = &*self.core;
        drop(core.lock_learner());
        core.catch_up(IfBusy::Wait);
        core.renew_front(IfBusy::Wait);
        while core.reshape(IfBusy::Wait) == Some(true) {
            core.current.collect();
        }
        core.current.collect_all();
        let _ = (0..EPOCHS_TO_FREE).all(|_| core.recorder.sketch.collect());
        core.finish_round();
        // For whatever a guard or a burst of writes kept us from.
        if core.current.collect() {
            core.recorder.signal.notify();
        }
    }

    /// Counts the reads so far, unless another thread is at upkeep. Destructors may run.
    pub(crate) fn count_reads(&self) {
        let core = &*self.core;
        if let Some(lock) = core.learner.try_lock() {
            core.step(lock, |learner, version| {
                learner.count_reads(&core.recorder, version)
            });
        }
    }

    /// The sketch's estimate for the subject with this hash.
    pub(crate) fn frequency(&self, hash: u64) -> u64 {
        let recorder = &self.core.recorder;
        recorder
            .sketch
            .estimate(hash, recorder.mode == Recording::Exact)
    }

    /// Shows `read` the hottest subjects with their estimates, hottest first, and the version.
    #[track_caller]
    pub(crate) fn hottest<R>(
        &self,
        read: impl FnOnce(Vec<(&Subject<F>, u64)>, &Version<F::Table>) -> R,
    ) -> R {
        self.core
            .step(self.core.lock_learner(), |learner, version| {
                read(learner.hottest(), version)
            })
    }

    /// Adds weights for subjects, each given with its hash, and acts on them.
    #[track_caller]
    pub(crate) fn warm(&self, weights: Vec<(Subject<F>, u64, u64)>) {
        let core = &*self.core;
        core.step(core.lock_learner(), |learner, version| {
            learner.warm(weights, &core.recorder, &version.table)
        });
        self.maintain();
    }

    #[track_caller]
    pub(crate) fn tuning(&self) -> Tuning {
        self.core
            .step(self.core.lock_learner(), |learner, version| {
                learner.tuning(version.table.spread())
            })
    }

    #[track_caller]
    pub(crate) fn retune(&self, tuning: Tuning) -> Result<(), BuildError> {
        let core = &*self.core;
        core.step(core.lock_learner(), |learner, version| {
            learner.retune(tuning, version.table.spread(), &core.recorder)
        })?;
        core.recorder.signal.notify();
        Ok(())
    }
}
