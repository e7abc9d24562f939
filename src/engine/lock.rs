//! A mutex that knows its holder, so that a caller can panic where taking it twice would deadlock.
//! No thread that waits for it starves.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crossbeam_utils::Backoff;

use super::line::Line;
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
    line: Line,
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
            line: Line::default(),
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
        if MODEL {
            return self.held(self.mutex.lock());
        }
        self.try_lock().unwrap_or_else(|| self.wait())
    }

    #[cold]
    fn wait(&self) -> Locked<'_, T> {
        /// They take a few microseconds in all, which is longer than most writes.
        const SPINS: usize = 8;
        let backoff = Backoff::new();
        let spin = |_| {
            backoff.spin();
            self.try_lock()
        };
        ((0..SPINS).find_map(spin))
            .unwrap_or_else(|| self.held(self.line.wait(|| self.mutex.lock())))
    }

    /// It also fails if the lock is free, but kept for a thread that has waited long.
    #[inline]
    pub(crate) fn try_lock(&self) -> Option<Locked<'_, T>> {
        if !self.line.may_overtake() {
            return None;
        }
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
