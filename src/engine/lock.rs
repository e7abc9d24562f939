//! A fair mutex that knows which thread holds it, so that a caller can panic where taking it twice would
//! deadlock.

use std::ops::{Deref, DerefMut};

use super::wait_queue::WaitQueue;
use crate::sync::{HeldLock, Holder, Mutex, MutexGuard};

/// What to do about a lock that is taken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum IfBusy {
    Wait,
    GiveUp,
}

pub(crate) struct Lock<T> {
    mutex: Mutex<T>,
    waiters: WaitQueue,
    holder: Holder,
}

pub(crate) struct Locked<'a, T> {
    /// Dropped first, so that it cannot erase the next holder's mark.
    _held: HeldLock<'a>,
    guard: MutexGuard<'a, T>,
}

impl<T> Lock<T> {
    pub(crate) fn new(value: T) -> Self {
        Self {
            mutex: Mutex::new(value),
            waiters: WaitQueue::default(),
            holder: Holder::default(),
        }
    }

    pub(crate) fn is_held_here(&self) -> bool {
        self.holder.is_this_thread()
    }

    fn held<'a>(&'a self, guard: MutexGuard<'a, T>) -> Locked<'a, T> {
        let _held = self.holder.mark();
        Locked { _held, guard }
    }

    /// It also fails if the lock is free, but kept for a thread that has waited long.
    #[inline]
    pub(crate) fn try_lock(&self) -> Option<Locked<'_, T>> {
        if !self.waiters.may_overtake() {
            return None;
        }
        self.mutex.try_lock().map(|guard| self.held(guard))
    }

    /// It deadlocks if the lock [`is_held_here`](Self::is_held_here).
    pub(crate) fn lock(&self) -> Locked<'_, T> {
        (self.lock_or(IfBusy::Wait)).expect("a wait ends with the lock")
    }

    /// With [`IfBusy::GiveUp`], it keeps trying for some microseconds.
    #[inline(never)]
    pub(crate) fn lock_or(&self, if_busy: IfBusy) -> Option<Locked<'_, T>> {
        let mut guard = None;
        self.waiters.acquire(if_busy, &mut |if_busy| {
            guard = match if_busy {
                IfBusy::Wait => Some(self.mutex.lock()),
                IfBusy::GiveUp => self.mutex.try_lock(),
            };
            guard.is_some()
        });
        guard.map(|guard| self.held(guard))
    }
}

impl<T> Deref for Locked<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.guard
    }
}

impl<T> DerefMut for Locked<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.guard
    }
}
