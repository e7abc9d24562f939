//! The way in for every write: an [`CacheEdit`] under the lock, and then all that must be done outside it.

use std::hash::Hash;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::batching::Batching;
use super::contents::Contents;
use super::edit::{CacheEdit, NewEntry, WriteState};
use super::entry::{BoxedValue, CacheEntry};
use super::expiry::{NEVER, Nanos};
use super::fences::Fences;
use super::listener::RemovalCause;
use super::policy::Feedback;
use super::removals::Removals;
use super::store::Store;
use super::table::TableReader;
use crate::engine::lock::{IfBusy, Locked};
use crate::sync::tiny_or;
use crate::unwind::contain;

/// The most entries that expiry or a resize removes before it lets other writers in.
const REMOVALS_PER_WRITE: usize = tiny_or(8, 128);

/// How much garbage it takes for a write to hand it to the engine.
#[derive(Clone, Copy)]
enum SealWhen {
    BatchIsFull,
    AnyGarbage,
}

/// A reader that is to replace the engine's, and one that keeps the garbage between them.
struct Sealed<K, V> {
    contents: Contents<K, V>,
    garbage: TableReader<CacheEntry<K, V>, Fences<K>>,
    entries: usize,
    /// Whether the engine should see if its sketch has become too large.
    has_shrunk: bool,
}

/// What a write leaves to be done once the lock is released.
struct AfterWrite<K, V> {
    sealed: Option<Sealed<K, V>>,
    counts_reads: bool,
    wakes_job: bool,
}

impl<K, V> Store<K, V>
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// Makes an entry, with its weight and its lifetime. This runs the user's closures, so it comes
    /// before the write.
    #[inline]
    pub(super) fn entry(&self, key: K, value: V) -> NewEntry<K, V> {
        let weight = (self.weigher.as_ref()).map_or(1, |weigher| weigher(&key, &value));
        let lifetime = self.expiry.lifetime(&key, &value);
        Some(CacheEntry::new(key, value, weight, lifetime))
    }

    /// As [`entry`](Self::entry), for a caller that does not hold the lock.
    #[inline]
    pub(super) fn prepare(&self, key: K, value: V) -> NewEntry<K, V> {
        let entry = self.entry(key, value)?;
        // An entry that would push out many others must win a contest of estimates, so the sketch
        // is brought up to date first.
        if self.weigher.is_some() {
            let (len, total) = (
                self.gauges.len.load(Relaxed),
                self.gauges.weight.load(Relaxed),
            );
            let excess = total
                .saturating_add(entry.weight())
                .saturating_sub(self.capacity.load(Relaxed));
            if excess > (total / 100).max(2 * (total / (len as u64 + 1))) {
                self.engine.count_reads();
            }
        }
        Some(entry)
    }

    #[inline]
    #[track_caller]
    fn lock(&self, if_busy: IfBusy) -> Option<Locked<'_, (WriteState<K, V>, Batching)>> {
        assert!(
            !self.writer.is_held_here(),
            "hotroot: cannot write to a cache from inside its own compute or invalidate_if"
        );
        self.writer.lock_or(if_busy)
    }

    /// Makes one atomic write. Once it is visible, calls `release` and then the listener, which
    /// might otherwise wait for whatever `release` lets go.
    #[inline]
    #[track_caller]
    pub(super) fn write<R>(
        &self,
        change: impl FnOnce(&mut CacheEdit<'_, K, V>) -> R,
        release: impl FnOnce(),
    ) -> R {
        let result = self.write_or(
            IfBusy::Wait,
            SealWhen::BatchIsFull,
            |edit, _| change(edit),
            release,
        );
        result.expect("a writer that waits gets the lock")
    }

    #[inline]
    #[track_caller]
    fn write_or<R>(
        &self,
        if_busy: IfBusy,
        seal_when: SealWhen,
        change: impl FnOnce(&mut CacheEdit<'_, K, V>, &mut Batching) -> R,
        release: impl FnOnce(),
    ) -> Option<R> {
        let mut removals = Removals::new(self.listener.is_some());
        let mut writer = self.lock(if_busy)?;
        let ((state, batching), now) = (&mut *writer, self.expiry.now());
        let mut edit = CacheEdit {
            state,
            removals: &mut removals,
            engine: &self.engine,
            feedback: Feedback {
                tick: &self.tick,
                last_miss: &self.counters.last_miss,
            },
            expiry: &self.expiry,
            capacity: self.capacity.load(Relaxed),
            now,
        };
        let result = change(&mut edit, batching);
        let work = self.finish(edit, batching, seal_when);
        drop(writer);
        release();
        self.after_write(work);
        self.report(removals, now);
        Some(result)
    }

    /// Ends an edit under the lock, and works out what is due outside it.
    fn finish(
        &self,
        mut edit: CacheEdit<'_, K, V>,
        batching: &mut Batching,
        seal_when: SealWhen,
    ) -> AfterWrite<K, V> {
        edit.tidy();
        let CacheEdit {
            state, removals, ..
        } = edit;
        self.counters.evictions.add_under_lock(removals.evictions);
        batching.note_removed(removals.count, removals.weight);
        let garbage = state.table.unsealed();
        let seals = match seal_when {
            SealWhen::BatchIsFull => {
                batching.is_batch_full(garbage, state.len(), state.policy.weight())
            }
            SealWhen::AnyGarbage => garbage > 0,
        };
        // A write that leaves the size as it was leaves garbage too, so the other gauges can wait
        // until that is sealed.
        let size = (
            self.gauges.len.load(Relaxed),
            self.gauges.weight.load(Relaxed),
        );
        if seals || size != (state.len(), state.policy.weight()) {
            batching.note_len(state.len());
            self.update_gauges(state);
        }
        AfterWrite {
            sealed: seals.then(|| self.seal(state, batching)),
            counts_reads: batching.note_evictions(removals.evictions, state.len()),
            wakes_job: batching.need_job_by(if garbage > 0 { 0 } else { state.timers.next() }),
        }
    }

    #[inline]
    pub(super) fn update_gauges(&self, state: &WriteState<K, V>) {
        let (
            WriteState {
                table,
                index,
                policy,
                timers,
            },
            gauges,
        ) = (state, &*self.gauges);
        let is_boxed = self.weigher.is_some() || self.expiry.is_timed();
        let entry_bytes =
            size_of::<CacheEntry<K, V>>() + usize::from(is_boxed) * size_of::<BoxedValue<V>>();
        let table_bytes = state.len() * entry_bytes + table.memory_bytes() + index.memory_bytes();
        gauges.len.store(state.len(), Relaxed);
        gauges.weight.store(policy.weight(), Relaxed);
        gauges.table_bytes.store(table_bytes, Relaxed);
        (gauges.policy_bytes).store(policy.memory_bytes() + timers.memory_bytes(), Relaxed);
        (gauges.window_share_bits).store(policy.window_share().to_bits(), Relaxed);
    }

    #[cold]
    fn seal(&self, state: &mut WriteState<K, V>, batching: &mut Batching) -> Sealed<K, V> {
        let garbage = state.table.seal();
        let (seals, entries) = batching.end_batch();
        Sealed {
            contents: Contents {
                reader: state.table.reader(),
                seals,
                gauges: Arc::clone(&self.gauges),
            },
            garbage,
            entries,
            has_shrunk: batching.take_shrinkage(state.len()),
        }
    }

    /// Gives the engine the new reader, and the garbage to free after a grace period. Destructors
    /// of earlier garbage may run.
    #[cold]
    fn hand_over(
        &self,
        Sealed {
            contents,
            garbage,
            entries,
            has_shrunk,
        }: Sealed<K, V>,
    ) {
        // A later writer may have published its reader since this one let go of the lock.
        let seals = contents.seals;
        self.engine
            .replace_if(contents, |current| current.seals < seals);
        if has_shrunk {
            self.engine.note_shrinkage();
        }
        self.engine.retire(Box::new(garbage), entries);
    }

    #[inline]
    fn after_write(&self, work: AfterWrite<K, V>) {
        if work.wakes_job {
            self.upkeep_signal.call();
        }
        if let Some(sealed) = work.sealed {
            self.hand_over(sealed);
        }
        if work.counts_reads {
            self.engine.count_reads();
        }
    }

    /// Counts expirations, and calls the listener. The lock has been released.
    #[inline]
    fn report(&self, mut removals: Removals<K, V>, now: Nanos) {
        if removals.cleared.is_some() {
            self.list_cleared(&mut removals, now);
        }
        if removals.expirations > 0 {
            self.counters.expirations.add(removals.expirations);
        }
        if let Some(listener) = &self.listener {
            if removals.is_unordered {
                contain(|| removals.entries.sort_by(|(a, _), (b, _)| a.key.cmp(&b.key)));
            }
            listener.notify(removals.entries);
        }
    }

    #[cold]
    fn list_cleared(&self, removals: &mut Removals<K, V>, now: Nanos) {
        let cleared = removals.cleared.take();
        let cleared = cleared.filter(|_| self.listener.is_some() || self.expiry.is_timed());
        for entry in cleared.iter().flat_map(|cleared| cleared.entries()) {
            let has_expired = self.expiry.has_expired(entry.lifetime(), now);
            let cause = if has_expired {
                RemovalCause::Expired
            } else {
                RemovalCause::Explicit
            };
            removals.expirations += u64::from(has_expired);
            (removals.entries).extend(self.listener.is_some().then_some((entry, cause)));
        }
    }

    /// Removes a run of keys, and supersedes their loads. `fences` ranks the fences that are in it.
    #[track_caller]
    pub(super) fn invalidate_run(
        &self,
        matches: impl Fn(&K) -> bool,
        fences: impl FnOnce(&Fences<K>) -> Range<usize>,
    ) {
        let superseded = self.flights.supersede_if(&matches);
        let remove = |edit: &mut CacheEdit<'_, K, V>| {
            let entries = edit.state.table.root();
            let run = edit
                .state
                .index
                .run(fences(entries.order()), matches, entries);
            edit.remove_together(&run);
        };
        self.write(remove, || drop(superseded));
    }

    pub(super) fn set_capacity(&self, capacity: u64) {
        self.capacity.store(capacity, Relaxed);
        while self.write(|edit| edit.trim(REMOVALS_PER_WRITE), || ()) {}
    }

    /// Removes a bounded number of expired entries, and has what is removed freed. Says how soon to
    /// do so again, if at all.
    pub(super) fn upkeep(&self, if_busy: IfBusy) -> Option<Duration> {
        /// Lets timers and garbage gather, so that a stream of them does not wake the worker for each.
        const SHORTEST_SLEEP: Duration = Duration::from_millis(10);
        let work = |edit: &mut CacheEdit<'_, K, V>, batching: &mut Batching| {
            edit.expire(REMOVALS_PER_WRITE);
            // After some writes, more are likely. The job comes back on a timer, so that they need
            // not each wake it.
            let next = edit.state.timers.next();
            let stays_up = edit.state.table.unsealed() > 0;
            batching.expect_job_by(if stays_up { 0 } else { next });
            match next {
                next if next <= edit.now => Some(Duration::ZERO),
                _ if stays_up => Some(SHORTEST_SLEEP),
                NEVER => None,
                next => Some(Duration::from_nanos(next - edit.now).max(SHORTEST_SLEEP)),
            }
        };
        let delay = self.write_or(if_busy, SealWhen::AnyGarbage, work, || ());
        delay.unwrap_or(Some(SHORTEST_SLEEP))
    }

    pub(super) fn maintain(&self) {
        while self.upkeep(IfBusy::Wait) == Some(Duration::ZERO) {}
        // `upkeep` has told writers when the job will next come, but the worker did not hear that
        // delay. So the job is called, to set its own timer.
        self.upkeep_signal.call();
        self.engine.maintain();
    }
}
