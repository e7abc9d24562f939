//! A value that is replaced by one atomic swap, and freed once no reader can still have it.
//!
//! Any thread that pins may run the collector's deferred functions, and readers must run no
//! destructors. So what we defer only raises a number, "safe up to here". Replaced values wait in a
//! queue of our own until someone who may run destructors takes them out.

use std::cell::Cell;
use std::collections::VecDeque;
use std::marker::PhantomData;
use std::ops::Deref;
use std::ptr::NonNull;
use std::time::{Duration, Instant};

use crossbeam_epoch::Guard;
use crossbeam_utils::CachePadded;
use smallvec::SmallVec;

use super::lock::this_thread;
use super::participant;
use crate::sync::{AtomicPtr, AtomicU64, MODEL, Mutex, Ordering, per_thread};

// How many `Busy` this thread holds, over all tables.
per_thread! { static NESTING: Cell<u32> = Cell::new(0); }

pub(super) struct Published<T> {
    /// A leaked box; never null. It has its own line, as every read loads it.
    current: CachePadded<AtomicPtr<T>>,
    graveyard: Mutex<Graveyard<T>>,
    /// How many replaced values, counting from the first ever, no reader can still have.
    safe: std::sync::Arc<AtomicU64>,
    owns: PhantomData<std::sync::Arc<T>>,
}

struct Graveyard<T> {
    waiting: VecDeque<Dead<T>>,
    /// How many values have left `waiting`.
    freed: u64,
    /// What the last deferred function will raise `safe` to.
    marked: u64,
    /// What `freed` was when `collect_all` last ran out of patience.
    stuck_at: Option<u64>,
    /// Threads that may be running destructors of old values, once for each [`Busy`].
    busy: SmallVec<[usize; 2]>,
}

impl<T> Graveyard<T> {
    fn replaced(&self) -> u64 {
        self.freed + self.waiting.len() as u64
    }

    /// Whether this thread may drop old values. A destructor that uses its own table must not run
    /// the next one, and so on through the whole queue. One that uses another table may run that
    /// table's, which nobody else might, but only so deep.
    fn may_drop(&self) -> bool {
        const DEEPEST: u32 = 4;
        !self.busy.contains(&this_thread())
            && NESTING
                .try_with(Cell::get)
                .is_ok_and(|depth| depth < DEEPEST)
    }
}

/// A replaced value. Readers may still have it, so it is not a `Box`, which would claim sole access.
struct Dead<T>(NonNull<T>);

// SAFETY: it owns a `T` that other threads may be reading.
unsafe impl<T: Send + Sync> Send for Dead<T> {}

impl<T> Drop for Dead<T> {
    fn drop(&mut self) {
        // SAFETY: it is a leaked box that `current` no longer points to. It is dropped either once
        // `safe` covers it, or with its `Published`, which every `Pinned` borrows.
        drop(unsafe { Box::from_raw(self.0.as_ptr()) });
    }
}

/// A value that was current a moment ago, and lives as long as this does. It is not `Send`.
pub(crate) struct Pinned<'a, T> {
    value: NonNull<T>,
    _guard: Guard,
    source: PhantomData<&'a T>,
}

impl<T> Deref for Pinned<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: it was loaded under `_guard`. It can only have been replaced since, and then
        // `safe` cannot pass it until the guard is gone. The `Published` outlives `'a`.
        unsafe { self.value.as_ref() }
    }
}

impl<T> Published<T> {
    pub(super) fn new(value: T) -> Self {
        participant::prepare();
        Self {
            current: CachePadded::new(AtomicPtr::new(Box::into_raw(Box::new(value)))),
            graveyard: Mutex::new(Graveyard {
                waiting: VecDeque::new(),
                freed: 0,
                marked: 0,
                stuck_at: None,
                busy: SmallVec::new(),
            }),
            safe: std::sync::Arc::new(AtomicU64::new(0)),
            owns: PhantomData,
        }
    }

    #[inline(always)]
    pub(super) fn pin(&self) -> Pinned<'_, T> {
        let guard = participant::pin();
        // Acquire pairs with the swap in `replace`. Model: `read_races_publish`.
        let value = self.current.load(Ordering::Acquire);
        Pinned {
            // SAFETY: `current` is never null.
            value: unsafe { NonNull::new_unchecked(value) },
            _guard: guard,
            source: PhantomData,
        }
    }

    /// Whether `pinned` has not been replaced. It orders nothing by itself.
    pub(super) fn is_current(&self, pinned: &Pinned<'_, T>) -> bool {
        self.current.load(Ordering::Relaxed) == pinned.value.as_ptr()
    }

    /// Orders this thread against every [`replace`](Self::replace): either its next pin sees that
    /// value, or the replacing thread sees all that this one has done so far.
    pub(super) fn meet_writers(&self) {
        // Keeps the address from being reused between the load and the exchange.
        let _guard = participant::pin();
        // Stores the pointer that is there. Release and Acquire each pair with the swap in
        // `replace`. Model: `write_races_watcher`.
        let _ = (self.current).fetch_update(Ordering::AcqRel, Ordering::Acquire, Some);
    }

    pub(super) fn replace(&self, value: T) {
        // Release pairs with the Acquire in `pin`: a reader sees the value fully built, and every
        // tag cleared before now. Acquire, because we pass on the old value, which another built,
        // and to see the watchers that came by `meet_writers`.
        // Model: `write_races_front_hit`.
        let old = self
            .current
            .swap(Box::into_raw(Box::new(value)), Ordering::AcqRel);
        self.graveyard
            .lock()
            .waiting
            .extend(NonNull::new(old).map(Dead));
    }

    /// Nudges the epoch on, and drops the replaced values that are safe by now. Says whether any
    /// still wait.
    pub(super) fn collect(&self) -> bool {
        let mut graveyard = self.graveyard.lock();
        if graveyard.waiting.is_empty() {
            return false;
        }
        let guard = participant::pin();
        // One deferred function at a time is enough, and bounds what a held guard piles up.
        let replaced = graveyard.replaced();
        if self.safe.load(Ordering::Relaxed) == graveyard.marked && graveyard.marked < replaced {
            graveyard.marked = replaced;
            let safe = self.safe.clone();
            // Release pairs with the Acquire below. The collector runs this only after all who are
            // pinned by now have unpinned. Model: `guard_delays_freeing`.
            guard.defer(move || safe.store(replaced, Ordering::Release));
        }
        guard.flush();
        drop(guard);

        // Acquire pairs with the deferred store above: the last reads end before the drop.
        let safe = self.safe.load(Ordering::Acquire);
        let busy = (graveyard.freed < safe && graveyard.may_drop())
            .then(|| Busy::new(&self.graveyard, &mut graveyard));
        while busy.is_some() && graveyard.freed < safe {
            graveyard.freed += 1;
            let dead = graveyard.waiting.pop_front();
            // Destructors may write to the same table.
            drop(graveyard);
            drop(dead);
            graveyard = self.graveyard.lock();
        }
        let any_wait = !graveyard.waiting.is_empty();
        if !any_wait {
            graveyard.waiting.shrink_to(16);
        }
        // Before `busy`, whose drop takes the lock.
        drop(graveyard);
        any_wait
    }

    /// Says that this thread is about to drop something old, until the result is dropped.
    pub(super) fn busy(&self) -> Busy<'_, T> {
        Busy::new(&self.graveyard, &mut self.graveyard.lock())
    }

    /// Frees all that was replaced before now, unless some guard or destructor is in the way.
    ///
    /// A reader that lost the processor in mid-read is in the way too, and not for long. So this
    /// waits a little, but only once for the same obstacle.
    pub(super) fn collect_all(&self) {
        const PATIENCE: Duration = Duration::from_millis(50);
        /// One to finish an earlier deferred function, then ours takes two epochs.
        const ROUNDS_UNHINDERED: u32 = 5;
        let (goal, start) = (self.graveyard.lock().replaced(), Instant::now());
        for round in 1.. {
            self.collect();
            let mut graveyard = self.graveyard.lock();
            if (graveyard.freed >= goal && graveyard.busy.is_empty()) || !graveyard.may_drop() {
                return;
            }
            if round >= ROUNDS_UNHINDERED {
                if MODEL || participant::is_pinned() || graveyard.stuck_at == Some(graveyard.freed)
                {
                    return;
                }
                if start.elapsed() > PATIENCE {
                    graveyard.stuck_at = Some(graveyard.freed);
                    return;
                }
                drop(graveyard);
                std::thread::sleep(Duration::from_micros(20));
            }
        }
    }
}

/// Marks its thread as one that may be running destructors of old values.
pub(super) struct Busy<'a, T>(&'a Mutex<Graveyard<T>>);

impl<'a, T> Busy<'a, T> {
    fn new(graveyard: &'a Mutex<Graveyard<T>>, locked: &mut Graveyard<T>) -> Self {
        locked.busy.push(this_thread());
        let _ = NESTING.try_with(|depth| depth.update(|depth| depth + 1));
        Self(graveyard)
    }
}

impl<T> Drop for Busy<'_, T> {
    fn drop(&mut self) {
        let _ = NESTING.try_with(|depth| depth.update(|depth| depth - 1));
        let (busy, ours) = (&mut self.0.lock().busy, this_thread());
        if let Some(index) = busy.iter().position(|thread| *thread == ours) {
            busy.swap_remove(index);
        }
    }
}

impl<T> Drop for Published<T> {
    fn drop(&mut self) {
        // Relaxed: `&mut self` already orders this after every other use.
        drop(NonNull::new(self.current.load(Ordering::Relaxed)).map(Dead));
        // Has the collector free a function that is still deferred, and its own spent buffers, which
        // a thread that only reads would keep. It takes two epochs after the first flush.
        if !MODEL {
            (0..3).for_each(|_| participant::pin().flush());
        }
    }
}
