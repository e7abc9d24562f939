//! The worker's share of the processor.

use std::time::{Duration, Instant};

use crate::sync::{self, MODEL};

/// Holds the worker to a share of one core, over any stretch much longer than a burst.
pub(super) struct Budget {
    /// When the work done so far will have been earned. In the past, the worker is in credit.
    earned_at: Instant,
    resume_at: Instant,
}

impl Budget {
    /// The worker runs one part in this many.
    const SHARE: u32 = 12;
    /// How much idle time can be saved up. It allows a burst of a few milliseconds.
    const MOST_CREDIT: Duration = Duration::from_millis(60);
    /// Beyond this, the time was more likely spent waiting for user code or the processor.
    const MOST_DEBT: Duration = Duration::from_millis(500);
    /// Expiry and freeing must not wait long, whatever the debt.
    const LONGEST_REST: Duration = Duration::from_millis(100);
    /// What the kernel spends on a wake-up, which our clock does not see.
    const WAKE_COST: Duration = Duration::from_micros(10);

    pub(super) fn new() -> Self {
        let now = sync::now();
        Self {
            earned_at: now.checked_sub(Self::MOST_CREDIT).unwrap_or(now),
            resume_at: now,
        }
    }

    pub(super) fn spend(&mut self, start: Instant, end: Instant) {
        let since = self
            .earned_at
            .max(start.checked_sub(Self::MOST_CREDIT).unwrap_or(start));
        self.earned_at =
            (since + (end - start + Self::WAKE_COST) * Self::SHARE).min(end + Self::MOST_DEBT);
        self.resume_at = self.earned_at.min(end + Self::LONGEST_REST);
    }

    pub(super) fn rest(&self, now: Instant) -> Option<Duration> {
        (!MODEL && now < self.resume_at).then(|| self.resume_at - now)
    }
}
