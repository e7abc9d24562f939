//! What an operator can see.

use std::time::Duration;

/// Counts and sizes, for monitoring. The fields are read one by one, not at a single instant.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Stats {
    /// Entries in the table.
    pub len: usize,
    /// Lookups and ordered searches so far, never sampled. A range counts once for each bound.
    pub reads: u64,
    /// The reads that the front answered, whether or not it found anything.
    pub front_hits: u64,
    /// How many times a key has moved up or down the treap.
    pub priority_updates: u64,
    /// Versions published, by writers and by upkeep.
    pub versions: u64,
    /// Entries in the front now.
    pub front_len: usize,
    /// An estimate of the bytes that the current version, front, sketch and rings take. It leaves
    /// out what keys and values own on the heap, and old versions that are still held.
    pub memory_bytes: usize,
    /// The share of reads that reached the sketch when it last counted any: 1 unless they were
    /// sampled, and 0 if recording is off.
    pub sample_rate: f64,
    /// The share of recent reads that the front answered.
    pub recent_hit_ratio: f64,
    /// How much of the estimate for a modestly hot key is noise, from 0 to 1. Such a key is colder
    /// than those that get nine tenths of the tracked reads.
    pub sketch_noise: f64,
    /// The share of recent reads that went to keys which learning has made cheaper: those that are read
    /// at least four times as often as the mean, or those that it chose for a limited front.
    pub learned_share: f64,
    /// The time that writers have waited for one another and for upkeep, in all.
    pub write_wait: Duration,
    /// Replaced versions that wait to be freed, with those that views and snapshots hold.
    pub pending_versions: usize,
    /// An estimate of the bytes that those versions hold, apart from what keys and values own.
    pub pending_bytes: usize,
    /// The processor time that the worker has spent learning and freeing for this table. On systems
    /// other than Linux and macOS it is the time that passed meanwhile.
    pub worker_time: Duration,
}

impl Stats {
    /// The share of all reads so far that the front answered; 0 before any.
    pub fn front_hit_ratio(&self) -> f64 {
        self.front_hits as f64 / self.reads.max(1) as f64
    }

    /// Whether the sketch's noise outweighs the count of a modestly hot key. A wider sketch will
    /// then rank keys better, unless traffic is so even that there is nothing to rank.
    pub fn sketch_is_too_small(&self) -> bool {
        self.sketch_noise > 0.5
    }

    /// Whether learning is saving work now, which is when [`learned_share`](Self::learned_share) is over
    /// a fifth. With less, [`Recording::Off`](crate::Recording::Off) would spare the sketch's memory and
    /// the worker's time, and reads would be about as quick.
    pub fn learning_pays(&self) -> bool {
        self.learned_share > 0.2
    }
}
