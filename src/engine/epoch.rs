//! A value that is replaced by one atomic swap, and freed once no reader can still have it.

use std::marker::PhantomData;
use std::ops::Deref;
use std::ptr::NonNull;

use crossbeam_epoch::Guard;
use crossbeam_utils::CachePadded;

use super::participant;
use super::reclaim::{Footprint, RetireQueue};
use super::worker::Signal;
use crate::sync::{AtomicPtr, Ordering};

/// The current value, and those that it has replaced and that readers may still hold.
pub(super) struct Published<T> {
    /// A leaked box; never null. It has its own line, as every read loads it.
    current: CachePadded<AtomicPtr<T>>,
    retired: RetireQueue,
    owns: PhantomData<std::sync::Arc<T>>,
}

/// A replaced value. Readers may still have it, so it is not a `Box`, which would claim sole access.
struct Replaced<T>(NonNull<T>);

// SAFETY: to send it is to let another thread drop the `T`, which needs `T: Send`. Readers may
// share the `T` until then, which needs `T: Sync`.
unsafe impl<T: Send + Sync> Send for Replaced<T> {}

impl<T> Drop for Replaced<T> {
    fn drop(&mut self) {
        // SAFETY: the pointer came from `Box::into_raw`, and only the one swap that took it out of
        // `current` made a `Replaced` of it. No reader is left: this is dropped either after a
        // grace period, or with its `Published`, which every `Pinned` borrows.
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
        // SAFETY: the value must still be allocated. It was current after `_guard` was pinned, so
        // any grace period that would free it began later, and waits for that guard. The
        // `Published` outlives `'a`.
        unsafe { self.value.as_ref() }
    }
}

impl<T> Published<T> {
    /// `signal` wakes the job that frees replaced values.
    pub(super) fn new(value: T, signal: Signal) -> Self {
        participant::prepare();
        Self {
            current: CachePadded::new(AtomicPtr::new(Box::into_raw(Box::new(value)))),
            retired: RetireQueue::new(signal),
            owns: PhantomData,
        }
    }

    pub(super) fn retired(&self) -> &RetireQueue {
        &self.retired
    }

    #[inline(always)]
    pub(super) fn pin(&self) -> Pinned<'_, T> {
        self.load(participant::pin())
    }

    /// As [`pin`](Self::pin), for everything but reads. The pin is not inlined, so it takes less
    /// code.
    pub(super) fn pin_by_call(&self) -> Pinned<'_, T> {
        self.load(participant::pin_by_call())
    }

    /// `guard` is from [`participant`], so grace periods wait for it.
    #[inline(always)]
    fn load(&self, guard: Guard) -> Pinned<'_, T> {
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
        let _guard = participant::pin_by_call();
        // Stores the pointer that is there. Release and Acquire each pair with the swap in
        // `replace`. Model: `write_races_watcher`.
        let _ = (self.current).fetch_update(Ordering::AcqRel, Ordering::Acquire, Some);
    }

    /// Publishes `value`, and retires the old one. `footprint` is what only the old one holds.
    /// Returns whether enough has been retired for the writer to collect.
    pub(super) fn replace(&self, value: T, footprint: Footprint) -> bool
    where
        T: Send + Sync + 'static,
    {
        // Release pairs with the Acquire in `load`: a reader sees the value fully built, and every
        // tag cleared before now. Acquire, because we pass on the old value, which another built,
        // and to see the watchers that came by `meet_writers`.
        // Model: `read_races_write_and_recompile`.
        let old = self
            .current
            .swap(Box::into_raw(Box::new(value)), Ordering::AcqRel);
        NonNull::new(old).is_some_and(|old| self.retired.retire(Box::new(Replaced(old)), footprint))
    }
}

impl<T> Drop for Published<T> {
    fn drop(&mut self) {
        // Relaxed: `&mut self` already orders this after every other use.
        drop(NonNull::new(self.current.load(Ordering::Relaxed)).map(Replaced));
        participant::flush();
    }
}
