//! How often the worker comes to learn from one table.

use std::time::Duration;

use super::record::Drained;

pub(super) struct Pace {
    delay: Duration,
    idle_visits: u32,
    /// How often sampling has been halved, for visits in a row that found next to nothing to improve.
    backoff: u32,
    /// Visits in a row that have left work undone.
    unfinished_visits: u32,
}

impl Pace {
    const SHORTEST: Duration = Duration::from_millis(4);
    const LONGEST: Duration = Duration::from_millis(250);

    pub(super) fn new() -> Self {
        Self {
            delay: Self::SHORTEST,
            idle_visits: 0,
            backoff: 0,
            unfinished_visits: 0,
        }
    }

    pub(super) fn delay(&self) -> Duration {
        self.delay
    }

    /// Whether the worker may stop coming until it is called. It first makes two visits that find
    /// nothing, which spares slow, steady traffic a wake-up for every read.
    pub(super) fn is_idle(&self) -> bool {
        self.idle_visits >= 2
    }

    /// Whether this visit should count reads. While earlier work is unfinished, most visits skip the
    /// counting, which would only add more work.
    pub(super) fn is_counting_due(&self) -> bool {
        self.unfinished_visits.is_multiple_of(8)
    }

    pub(super) fn end_visit(&mut self, has_work_left: bool) {
        self.unfinished_visits = if has_work_left {
            self.unfinished_visits.wrapping_add(1)
        } else {
            0
        };
    }

    /// Sets the delay from what a visit found.
    ///
    /// A visit has a fixed cost, so slow traffic is left to gather. Fast traffic is sampled thinly
    /// enough that readers spend a few hundredths of their time on it at most, and more thinly still
    /// once it teaches nothing new.
    pub(super) fn follow(&mut self, drained: &Drained, is_sampled: bool) {
        const PER_SAMPLE: Duration = Duration::from_micros(2);
        const RECORDS_PER_IMPROVEMENT: u64 = 64;
        const MOST_BACKOFF: u32 = 3;
        if drained.improvements * RECORDS_PER_IMPROVEMENT > drained.records {
            self.backoff = 0;
        } else if is_sampled {
            self.backoff = MOST_BACKOFF.min(self.backoff + 1);
        }
        let delay = match (is_sampled, drained.is_busy) {
            (true, _) => PER_SAMPLE * ((drained.records as u32) << self.backoff),
            (false, true) => self.delay / 2,
            (false, false) => self.delay * 2,
        };
        self.delay = delay.clamp(Self::SHORTEST, Self::LONGEST);
        self.idle_visits = if drained.records > 0 {
            0
        } else {
            self.idle_visits.saturating_add(1)
        };
    }
}
