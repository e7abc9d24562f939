//! The share of the processor that a worker spends on learning.

use std::time::{Duration, Instant};

use crate::sync::{self, MODEL};

/// Holds learning to a share of one core, over any stretch much longer than a burst.
pub(super) struct Budget {
    /// The instant by which the work so far fits the share. While that is in the future, learning
    /// waits.
    earned_at: Instant,
}

impl Budget {
    /// Learning takes one part in this many.
    const SHARE: u32 = 12;
    /// How much idle time can be saved up. It allows a burst of a few milliseconds.
    const MOST_CREDIT: Duration = Duration::from_millis(60);
    /// One table's slow user code must not stop the others from learning for longer.
    const MOST_DEBT: Duration = Duration::from_millis(500);

    pub(super) fn new() -> Self {
        let now = sync::now();
        Self {
            earned_at: now.checked_sub(Self::MOST_CREDIT).unwrap_or(now),
        }
    }

    /// Charges a job that ran from `start` to `end`, and used `time` of the processor.
    pub(super) fn spend(&mut self, start: Instant, end: Instant, time: Duration) {
        let since = (self.earned_at).max(start.checked_sub(Self::MOST_CREDIT).unwrap_or(start));
        self.earned_at = (since + time * Self::SHARE).min(end + Self::MOST_DEBT);
    }

    /// When learning may go on, if not `now`.
    pub(super) fn resumes_at(&self, now: Instant) -> Option<Instant> {
        (!MODEL && now < self.earned_at).then_some(self.earned_at)
    }
}
