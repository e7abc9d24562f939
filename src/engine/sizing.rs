//! The sizes that settings come to for a table of some size. Every default is here.

use super::settings::Settings;
use super::{Maintenance, Tuning};
use crate::oracle::counters::MAX_COUNTERS;
use crate::sync::{MODEL, tiny_or};

/// The shape of the sketch, and how many candidates are tracked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Sizes {
    pub(super) tuning: Tuning,
    pub(super) candidates: usize,
}

/// The power of two nearest to a table's cardinality. Sizes change only in these steps, so that
/// resizing is rare.
pub(super) fn scale_of(cardinality: usize) -> usize {
    const SMALLEST: usize = if MODEL { 4 } else { 16 };
    1 << cardinality
        .saturating_add(cardinality / 2)
        .clamp(SMALLEST, 1 << 28)
        .ilog2()
}

impl Sizes {
    pub(super) fn new(settings: &Settings, scale: usize) -> Self {
        // A small table can afford a counter for every key. A large one keeps them for a share.
        let default_width = scale.clamp((4 * scale).min(128), 1 << 16).max(scale / 8);
        Self {
            tuning: Tuning {
                sketch: settings.sketch,
                width: (settings.width).unwrap_or(default_width.min(MAX_COUNTERS / settings.depth)),
                depth: settings.depth,
                half_life: (settings.half_life).unwrap_or((scale as u64 * 16).max(1 << 20)),
                front_capacity: settings.front_capacity,
            },
            candidates: (scale / 8).clamp(1024, 1 << 15).min(2 * scale),
        }
    }
}

/// How many sizes of ring a table may come to use as it grows.
pub(super) const RING_CLASSES: usize = 4;

/// Which size of ring a table of this cardinality uses.
#[inline]
pub(super) fn ring_class(cardinality: usize) -> usize {
    usize::from(cardinality > 256)
        + usize::from(cardinality > 4096)
        + usize::from(cardinality > 32_768)
}

/// The records in a ring of this class. Rings that wait for `maintain` are drained seldom.
pub(super) fn ring_size(class: usize, maintenance: Maintenance) -> usize {
    match maintenance {
        _ if MODEL => 2,
        Maintenance::Manual => {
            [2048, 2048, 4096, 16_384].map(|size| tiny_or(size / 16, size))[class]
        }
        Maintenance::Shared | Maintenance::Dedicated => [64, 512, 2048, 8192][class],
    }
}

/// The records in the ring that a table has until its reads come too fast for that. Fewer teach nothing,
/// so the worker is called only when it is nearly full.
pub(super) const FIRST_RING: usize = 8;
