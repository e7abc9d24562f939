//! The time until which the local copy may be used.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crate::fleet::system::uptime;

/// The time in nanoseconds, a form that fits in an atomic.
#[inline]
pub(super) fn now() -> u64 {
    uptime().as_nanos() as u64
}

/// Local copies may be served until `end`, a time by [`now`]. Each heartbeat that is answered
/// extends it.
pub(super) struct Lease {
    pub(super) length: Duration,
    end: AtomicU64,
}

impl Lease {
    /// A lease that is not yet held.
    pub(super) fn new(length: Duration) -> Self {
        Self {
            length,
            end: AtomicU64::new(0),
        }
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
