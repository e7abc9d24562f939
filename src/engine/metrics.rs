//! Reports [`Stats`] through the `metrics` facade, after each step of upkeep.

use metrics::{Counter, Gauge, counter, gauge};

use super::Stats;

/// A name, and how to read its value.
type Metric<T> = (&'static str, fn(&Stats) -> T);

const COUNTERS: [Metric<u64>; 4] = [
    ("hotroot_reads_total", |stats| stats.reads),
    ("hotroot_front_hits_total", |stats| stats.front_hits),
    ("hotroot_priority_updates_total", |stats| {
        stats.priority_updates
    }),
    ("hotroot_versions_total", |stats| stats.versions),
];

const GAUGES: [Metric<f64>; 6] = [
    ("hotroot_entries", |stats| stats.len as f64),
    ("hotroot_front_entries", |stats| stats.front_len as f64),
    ("hotroot_memory_bytes", |stats| stats.memory_bytes as f64),
    ("hotroot_sample_rate", |stats| stats.sample_rate),
    ("hotroot_recent_hit_ratio", |stats| stats.recent_hit_ratio),
    ("hotroot_sketch_noise", |stats| stats.sketch_noise),
];

pub(super) struct Reporter {
    counters: [Counter; COUNTERS.len()],
    gauges: [Gauge; GAUGES.len()],
}

impl Reporter {
    pub(super) fn new(name: &str) -> Self {
        Self {
            counters: COUNTERS.map(|(metric, _)| counter!(metric, "name" => name.to_owned())),
            gauges: GAUGES.map(|(metric, _)| gauge!(metric, "name" => name.to_owned())),
        }
    }

    pub(super) fn report(&self, stats: &Stats) {
        self.counters
            .iter()
            .zip(COUNTERS)
            .for_each(|(counter, (_, read))| counter.absolute(read(stats)));
        self.gauges
            .iter()
            .zip(GAUGES)
            .for_each(|(gauge, (_, read))| gauge.set(read(stats)));
    }
}
