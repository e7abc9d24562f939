//! The time until which the local copy may be used.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

/// Tells the time in nanoseconds since it was made, a form that fits in an atomic.
#[derive(Clone, Copy)]
pub(super) struct NanoClock(Instant);

impl NanoClock {
    #[inline]
    fn now(self) -> u64 {
        self.0.elapsed().as_nanos() as u64
    }

    pub(super) fn until(self, time: u64) -> Duration {
        Duration::from_nanos(time.saturating_sub(self.now()))
    }
}

/// Local copies may be served until `end`, a time by `clock`. Each heartbeat that is answered
/// extends it.
pub(super) struct Lease {
    clock: NanoClock,
    length: Duration,
    end: AtomicU64,
}

impl Lease {
    /// A lease that is not yet held.
    pub(super) fn new(length: Duration) -> Self {
        Self {
            clock: NanoClock(Instant::now()),
            length,
            end: AtomicU64::new(0),
        }
    }

    pub(super) fn length(&self) -> Duration {
        self.length
    }

    pub(super) fn clock(&self) -> NanoClock {
        self.clock
    }

    #[inline]
    pub(super) fn now(&self) -> u64 {
        self.clock.now()
    }

    #[inline]
    pub(super) fn is_held(&self, now: u64) -> bool {
        // Acquire pairs with the Release in `renew`: with the lease come the invalidations before it.
        now < self.end.load(Ordering::Acquire)
    }

    /// Extends the lease from `asked`. The caller has applied every change made before then.
    pub(super) fn renew(&self, asked: u64) {
        // Release pairs with the Acquire in `is_held`.
        self.end.store(after(asked, self.length), Ordering::Release);
    }

    pub(super) fn revoke(&self) {
        // Relaxed, as it publishes nothing: a reader that still sees the old end is within the old
        // lease.
        self.end.store(0, Ordering::Relaxed);
    }
}

pub(super) fn after(time: u64, duration: Duration) -> u64 {
    time.saturating_add(duration.as_nanos().try_into().unwrap_or(u64::MAX))
}
