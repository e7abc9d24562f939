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
    /// The time that writers have waited for one another and for upkeep, in all.
    pub write_wait: Duration,
    /// Replaced versions that wait to be freed. If this keeps growing, some guard is being held.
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

    /// Whether the front answered over a fifth of recent reads, of present and absent keys alike.
    /// With less it costs about what it saves, and `Recording::Off` would spare its memory and the
    /// worker's time.
    pub fn learning_pays(&self) -> bool {
        self.recent_hit_ratio > 0.2
    }
}
