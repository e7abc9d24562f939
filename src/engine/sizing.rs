//! The sizes that settings come to for a table of some size. Every default is here.

use super::Tuning;
use super::front::WAYS;
use super::settings::Settings;
use crate::oracle::counters::MAX_COUNTERS;
use crate::sync::MODEL;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Sizes {
    pub(super) tuning: Tuning,
    /// Zero if there is no front.
    pub(super) front_buckets: usize,
    /// How many slots of each front bucket may be used.
    pub(super) front_ways: usize,
    /// A multiple of `front_buckets`, so that each front bucket draws on a run of these.
    pub(super) candidate_buckets: usize,
}

/// The power of two nearest to a table's spread. Sizes move in these steps, and so seldom.
pub(super) fn scale_of(spread: usize) -> usize {
    const SMALLEST: usize = if MODEL { 4 } else { 16 };
    1 << spread
        .saturating_add(spread / 2)
        .clamp(SMALLEST, 1 << 28)
        .ilog2()
}

impl Sizes {
    pub(super) fn new(settings: &Settings, scale: usize) -> Self {
        // A small table can afford room for every key. A large one keeps it for a share of them.
        // Hit ratios depend on the front far more than on the width, so that is where the bytes go.
        let (most_front, roomy_width, least_width) = if settings.lean {
            ((scale / 4).max(1 << 14), 1 << 12, scale / 8)
        } else {
            ((scale / 16 * 3).max(3 << 16), 1 << 16, scale / 8)
        };
        let default_front = (2 * scale).min(most_front);
        let default_width = (2 * scale).clamp(128, roomy_width).max(least_width);
        let default_half_life = (scale as u64 * if settings.lean { 32 } else { 16 }).max(1 << 20);

        let front = settings
            .front_capacity
            .unwrap_or(default_front)
            .min(2 * scale);
        let front_buckets = if front == 0 { 0 } else { (front / WAYS).max(1) };
        let candidate_buckets = front.max(default_front) / WAYS;
        Self {
            tuning: Tuning {
                sketch: settings.sketch,
                width: settings
                    .width
                    .unwrap_or(default_width.min(MAX_COUNTERS / settings.depth)),
                depth: settings.depth,
                half_life: settings.half_life.unwrap_or(default_half_life),
            },
            front_buckets,
            front_ways: front.min(WAYS),
            candidate_buckets: candidate_buckets.next_multiple_of(front_buckets.max(1)),
        }
    }
}
