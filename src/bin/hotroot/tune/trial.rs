//! A setting, and what it scored.

use serde::Serialize;

use crate::settings::{Settings, Sketch};

pub const COUNTER_BYTES: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Setting {
    pub sketch: Sketch,
    pub width: usize,
    pub depth: usize,
    pub half_life: u64,
    /// `None` leaves the front's size to the library.
    #[serde(skip)]
    pub front: Option<usize>,
}

impl Setting {
    pub fn sketch_bytes(&self) -> usize {
        self.width * self.depth * COUNTER_BYTES
    }

    pub fn over(self, common: Settings) -> Settings {
        Settings {
            sketch: Some(self.sketch),
            sketch_width: Some(self.width),
            sketch_depth: Some(self.depth),
            half_life: Some(self.half_life),
            front_capacity: self.front,
            ..common
        }
    }
}

/// But for `timed`, these figures are counted, and repeat under one seed.
#[derive(Clone, Serialize)]
pub struct Trial {
    #[serde(flatten)]
    pub setting: Setting,
    pub front_capacity: usize,
    pub sketch_bytes: usize,
    /// The share of the second half's hottest keys that `hot_keys` named beforehand.
    pub recall: f64,
    #[serde(flatten)]
    pub score: Score,
    #[serde(flatten)]
    pub timed: Option<Timed>,
    /// The whole table's memory when it was counted. It ranks settings alike in every run.
    #[serde(skip)]
    pub counted_bytes: usize,
    /// For each window of the trace: the accesses up to its end, and its share of hits.
    #[serde(skip)]
    pub history: Vec<(usize, f64)>,
}

#[derive(Clone, Copy, Serialize)]
#[serde(untagged)]
pub enum Score {
    Map {
        /// For the second half's hottest keys: the summed distance of their estimates from their
        /// exact counts, over the sum of those counts.
        estimate_error: f64,
        front_hit_ratio: f64,
        /// The mean depth in the treap of the key that a read finds.
        mean_depth: f64,
    },
    Cache {
        hit_ratio: f64,
    },
}

impl Trial {
    /// The share of reads that hit a map's front, or a cache.
    pub fn hits(&self) -> f64 {
        match self.score {
            Score::Map {
                front_hit_ratio: hits,
                ..
            }
            | Score::Cache { hit_ratio: hits } => hits,
        }
    }
}

/// Figures from the real path, with the worker running.
#[derive(Clone, Copy, Serialize)]
pub struct Timed {
    pub ns_per_lookup: f64,
    pub memory_bytes: usize,
    /// As [`Trial::hits`].
    #[serde(rename = "timed_hit_ratio")]
    pub hits: f64,
}
