//! A mutex that knows its holder, so that a caller can panic where taking it twice would deadlock.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::sync::{HeldLock, MODEL, Mutex, MutexGuard, per_thread};

const NOBODY: usize = 0;

/// An address that no other running thread has.
pub(super) fn this_thread() -> usize {
    per_thread! { static MARK: u8 = 0; }
    MARK.try_with(|mark| std::ptr::from_ref(mark).addr())
        .unwrap_or(usize::MAX)
}

/// What to do about a lock that is taken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum IfBusy {
    Wait,
    GiveUp,
}

pub(crate) struct Lock<T> {
    mutex: Mutex<T>,
    /// Relaxed throughout: a thread only asks whether it sees its own last write.
    holder: AtomicUsize,
}

pub(crate) struct Locked<'a, T> {
    guard: MutexGuard<'a, T>,
    holder: &'a AtomicUsize,
    _held: HeldLock,
}

impl<T> Lock<T> {
    pub(crate) fn new(value: T) -> Self {
        Self {
            mutex: Mutex::new(value),
            holder: AtomicUsize::new(NOBODY),
        }
    }

    pub(crate) fn is_held_here(&self) -> bool {
        self.holder.load(Relaxed) == this_thread()
    }

    fn held<'a>(&'a self, guard: MutexGuard<'a, T>) -> Locked<'a, T> {
        self.holder.store(this_thread(), Relaxed);
        Locked {
            guard,
            holder: &self.holder,
            _held: HeldLock::new(),
        }
    }

    /// The caller has checked [`is_held_here`](Self::is_held_here).
    pub(crate) fn lock(&self) -> Locked<'_, T> {
        self.held(self.mutex.lock())
    }

    pub(crate) fn try_lock(&self) -> Option<Locked<'_, T>> {
        self.mutex.try_lock().map(|guard| self.held(guard))
    }

    pub(crate) fn lock_or(&self, if_busy: IfBusy) -> Option<Locked<'_, T>> {
        match if_busy {
            IfBusy::Wait => Some(self.lock()),
            IfBusy::GiveUp => self.try_lock_briefly(),
        }
    }

    fn try_lock_briefly(&self) -> Option<Locked<'_, T>> {
        let mut locked = None;
        retry_briefly(&mut || {
            locked = self.try_lock();
            locked.is_some()
        });
        locked
    }
}

/// Keeps trying for long enough to slip in between busy writers, but not to wait out a batch.
fn retry_briefly(succeeds: &mut dyn FnMut() -> bool) {
    const PATIENCE: Duration = Duration::from_micros(50);
    let start = Instant::now();
    while !succeeds() && !MODEL && start.elapsed() <= PATIENCE {
        std::hint::spin_loop();
    }
}

impl<T> Drop for Locked<'_, T> {
    fn drop(&mut self) {
        self.holder.store(NOBODY, Relaxed);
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
