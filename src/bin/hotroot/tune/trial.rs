//! A setting, and what it scored.

use serde::Serialize;

use crate::settings::{Settings, Sketch};

pub const COUNTER_BYTES: usize = 4;

#[derive(Clone, Copy, Default, PartialEq, Serialize)]
pub struct Setting {
    pub sketch: Sketch,
    pub width: usize,
    pub depth: usize,
    pub half_life: u64,
    /// `None` is a front with no limit, or a cache.
    #[serde(skip)]
    pub front: Option<usize>,
}

impl Setting {
    pub fn sketch_bytes(&self) -> usize {
        self.width * self.depth * COUNTER_BYTES
    }

    pub fn seeded(self, seed: u64) -> Settings {
        Settings {
            sketch: Some(self.sketch),
            sketch_width: Some(self.width),
            sketch_depth: Some(self.depth),
            half_life: Some(self.half_life),
            front_capacity: self.front,
            recording: None,
            seed: Some(seed),
        }
    }
}

/// One pass through the trace. The figures are those of its second half.
#[derive(Clone, Copy, Default)]
pub struct Trial {
    pub setting: Setting,
    /// The share of reads that hit a map's front, or a cache.
    pub hits: f64,
    /// The share of the second half's hottest keys that `hot_keys` named after the first half.
    pub recall: f64,
    /// The total error in those keys' estimates, as a share of their true counts.
    pub estimate_error: f64,
    /// The nodes that a search of the treap visits.
    pub mean_depth: f64,
    pub ns_per_lookup: f64,
    pub memory_bytes: usize,
}
