//! The share of the processor that a worker spends on learning.

use std::time::{Duration, Instant};

use crate::sync::MODEL;

/// Holds learning to a share of one core, over any stretch much longer than a burst.
pub(super) struct Budget {
    /// The instant by which the work so far fits the share.
    earned_at: Instant,
    /// When the next learning job may start. It is never before the last one ended, so the other jobs
    /// that fell due meanwhile go first.
    pub(super) resumes_at: Instant,
}

impl Budget {
    /// Learning takes one part in this many.
    const SHARE: u32 = 12;
    /// How much idle time can be saved up. It allows a burst of a few milliseconds.
    const MOST_CREDIT: Duration = Duration::from_millis(60);
    /// One table's slow user code must not stop the others from learning for longer.
    const MOST_DEBT: Duration = Duration::from_millis(500);

    pub(super) fn new(now: Instant) -> Self {
        Self {
            earned_at: now.checked_sub(Self::MOST_CREDIT).unwrap_or(now),
            resumes_at: now,
        }
    }

    /// Charges a job that ran from `start` to `end`, and used `time` of the processor.
    pub(super) fn spend(&mut self, start: Instant, end: Instant, time: Duration) {
        let since = (self.earned_at).max(start.checked_sub(Self::MOST_CREDIT).unwrap_or(start));
        self.earned_at = (since + time * Self::SHARE).min(end + Self::MOST_DEBT);
        self.resumes_at = if MODEL { end } else { self.earned_at.max(end) };
    }
}

/// The processor time that this thread has used, the kernel's work for it included. Where that cannot be
/// read, the wall clock stands in, so time spent waiting counts too.
#[allow(unreachable_code)]
pub(super) fn thread_time() -> Duration {
    #[cfg(any(target_os = "linux", target_os = "macos"))]
    #[cfg(not(any(miri, hotroot_loom)))]
    {
        let time = rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime);
        return Duration::new(time.tv_sec as u64, time.tv_nsec as u32);
    }
    static START: std::sync::LazyLock<Instant> = std::sync::LazyLock::new(crate::sync::now);
    crate::sync::now().saturating_duration_since(*START)
}
