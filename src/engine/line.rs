//! The line of threads that wait for a lock, which keeps any of them from starving.
//!
//! std's mutex lets a running thread take it again and again ahead of those that sleep. That is quick,
//! but among busy writers one can wait for seconds. So sleepers line up in order, and only the first
//! waits on the mutex. Others may overtake it for one [turn](Line::TURN), and then join the line too.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, Mutex, PoisonError};
use std::time::{Duration, Instant};

/// A waiter keeps its place locked until it leaves the line, and the next one sleeps on that.
type Place = Arc<Mutex<()>>;

#[derive(Default)]
pub(super) struct Line {
    last: Mutex<Option<Place>>,
    /// When the first in line may no longer be overtaken, or zero if nobody waits. It changes only
    /// under `last`. Relaxed: it decides who tries the lock, and the lock does the ordering.
    turn_ends: AtomicU64,
}

fn nanoseconds_after(delay: Duration) -> u64 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    (START.elapsed() + delay).as_nanos() as u64
}

impl Line {
    /// Long beside the waking of a thread, so that few writes pay for one.
    const TURN: Duration = Duration::from_millis(1);

    /// Whether a thread that is not in line may take the lock.
    #[inline(always)]
    pub(super) fn may_overtake(&self) -> bool {
        self.turn_ends.load(Relaxed) == 0 || self.is_within_turn()
    }

    #[cold]
    #[inline(never)]
    fn is_within_turn(&self) -> bool {
        nanoseconds_after(Duration::ZERO) < self.turn_ends.load(Relaxed)
    }

    /// Waits to be first in line, and then calls `lock`.
    pub(super) fn wait<R>(&self, lock: impl FnOnce() -> R) -> R {
        let last = || self.last.lock().unwrap_or_else(PoisonError::into_inner);
        let begin_turn = || (self.turn_ends).store(nanoseconds_after(Self::TURN), Relaxed);
        let place = Place::default();
        let _waiting = place.lock();
        let ahead = {
            let mut last = last();
            if last.is_none() {
                begin_turn();
            }
            last.replace(place.clone())
        };
        ahead.inspect(|ahead| drop(ahead.lock()));

        let locked = lock();
        // The next thread's turn begins now, as it may not get a core until others stop overtaking it.
        let mut last = last();
        if last.take_if(|last| Arc::ptr_eq(last, &place)).is_some() {
            self.turn_ends.store(0, Relaxed);
        } else {
            begin_turn();
        }
        locked
    }
}
