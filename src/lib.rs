//! A concurrent ordered map that learns which keys are hot.
#![allow(dead_code, unused_imports)]

mod cache;
mod engine;
mod hash;
mod map;
pub mod oracle;
mod paper;
mod sync;
mod treap;

pub use cache::*;
pub use engine::{BuildError, Maintenance, Recording, Stats, Tuning};
pub use map::{AdaptiveMap, Batch, MapBuilder, Snapshot, View, ViewGuard};
pub use oracle::counters::SketchKind;
pub use paper::*;
pub use treap::{ByteKey, Iter, Keys, Sum, Summary, Values};
