//! What an operator can see.

use std::sync::atomic::Ordering::Relaxed;

use super::{Core, Engine, Facade, Table};

/// Counts and sizes, for monitoring. The fields are read one by one, not at a single instant.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Stats {
    /// Entries in the table.
    pub len: usize,
    /// Lookups and ordered searches so far, never sampled. A range counts once for each bound.
    pub reads: u64,
    /// The reads that the hashed front answered.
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
    /// The share of recent lookups of present keys that the front answered.
    pub recent_hit_ratio: f64,
    /// How much of the estimate for a modestly hot key is noise, from 0 to 1. Such a key is colder
    /// than those that get nine tenths of the tracked reads.
    pub sketch_noise: f64,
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

    /// Whether the front answered over a fifth of recent lookups. With less, learning costs about
    /// what it saves in point lookups, and `Recording::Off` would spare its memory and the worker's time.
    pub fn learning_pays(&self) -> bool {
        self.recent_hit_ratio > 0.2
    }
}

/// The learner's figures as of its last step, so that `stats` never waits for it.
pub(super) struct Gauges(crate::sync::Mutex<Stats>);

impl Gauges {
    pub(super) fn new(figures: Stats) -> Self {
        Self(crate::sync::Mutex::new(figures))
    }

    pub(super) fn set(&self, figures: Stats) {
        *self.0.lock() = figures;
    }
}

impl<F: Facade<Table: Table>> Core<F> {
    pub(super) fn stats(&self) -> Stats {
        let learned = *self.gauges.0.lock();
        let (reads, front_hits) = self.recorder.totals();
        let pinned = self.current.pin();
        let (table, front) = (pinned.version().table(), pinned.version().front());
        let fixed = size_of::<Self>() + self.recorder.memory_bytes();
        Stats {
            len: table.len(),
            reads,
            front_hits,
            versions: self.versions.load(Relaxed),
            front_len: front.map_or(0, |front| F::Table::tags(front).live()),
            memory_bytes: fixed
                + learned.memory_bytes
                + table.memory_bytes()
                + front.map_or(0, F::Table::front_bytes),
            ..learned
        }
    }
}

impl<F: Facade<Table: Table>> Engine<F> {
    pub(crate) fn stats(&self) -> Stats {
        self.core.stats()
    }
}
