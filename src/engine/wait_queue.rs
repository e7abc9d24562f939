//! How threads wait for a [`Lock`](super::lock::Lock), so that none of them starves.
//!
//! std's mutex lets a running thread take it again and again ahead of those that sleep. That is quick,
//! but among busy writers one can wait for seconds. So sleepers queue up in order, and only the first
//! waits on the mutex. Others may overtake it for [a short while](WaitQueue::MOST_OVERTAKING), and then
//! join the queue too.
//!
//! Nothing here depends on what the lock guards, so it is compiled once.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, Mutex, PoisonError};
use std::time::{Duration, Instant};

use crossbeam_utils::Backoff;

use super::lock::IfBusy;
use crate::sync::MODEL;

/// A waiter keeps its place locked until it leaves the queue, and the next waiter sleeps on that.
type Place = Arc<Mutex<()>>;

#[derive(Default)]
pub(super) struct WaitQueue {
    last: Mutex<Option<Place>>,
    /// When the first waiter may no longer be overtaken, or zero if nobody waits. It changes only
    /// under `last`. Relaxed: it decides who tries the lock, and the lock does the ordering.
    deadline: AtomicU64,
}

fn nanoseconds_after(delay: Duration) -> u64 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    (START.elapsed() + delay).as_nanos() as u64
}

impl WaitQueue {
    /// It is much longer than a thread takes to wake, so that few writes have to wake one.
    const MOST_OVERTAKING: Duration = Duration::from_millis(1);

    /// Whether a thread that is not in the queue may take the lock.
    #[inline(always)]
    pub(super) fn may_overtake(&self) -> bool {
        self.deadline.load(Relaxed) == 0 || self.is_before_deadline()
    }

    #[cold]
    #[inline(never)]
    fn is_before_deadline(&self) -> bool {
        nanoseconds_after(Duration::ZERO) < self.deadline.load(Relaxed)
    }

    /// Calls `lock` until it succeeds, or until it is time to give up. `lock` makes one attempt on the
    /// mutex, and is told whether that may block.
    pub(super) fn acquire(&self, if_busy: IfBusy, lock: &mut dyn FnMut(IfBusy) -> bool) {
        /// They take a few microseconds in all, which is longer than most writes.
        const SPINS: usize = 8;
        /// Long enough to slip in between busy writers, but not to wait out a batch.
        const PATIENCE: Duration = Duration::from_micros(50);
        let mut try_lock = || self.may_overtake() && lock(IfBusy::GiveUp);
        if MODEL {
            lock(if_busy);
        } else if if_busy == IfBusy::GiveUp {
            let start = Instant::now();
            while !try_lock() && start.elapsed() <= PATIENCE {
                std::hint::spin_loop();
            }
        } else {
            let backoff = Backoff::new();
            if !(0..SPINS).any(|_| {
                backoff.spin();
                try_lock()
            }) {
                self.wait_in_order(lock);
            }
        }
    }

    fn wait_in_order(&self, lock: &mut dyn FnMut(IfBusy) -> bool) {
        let last = || self.last.lock().unwrap_or_else(PoisonError::into_inner);
        let set_deadline =
            || (self.deadline).store(nanoseconds_after(Self::MOST_OVERTAKING), Relaxed);
        let place = Place::default();
        let _waiting = place.lock();
        let ahead = {
            let mut last = last();
            if last.is_none() {
                set_deadline();
            }
            last.replace(place.clone())
        };
        ahead.inspect(|ahead| drop(ahead.lock()));

        lock(IfBusy::Wait);
        // We set the next waiter's deadline for it, as it may get no core while others overtake it.
        let mut last = last();
        if last.take_if(|last| Arc::ptr_eq(last, &place)).is_some() {
            self.deadline.store(0, Relaxed);
        } else {
            set_deadline();
        }
    }
}
