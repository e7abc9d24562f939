//! A concurrent ordered map that learns which keys are hot.
#![allow(dead_code, unused_imports)]

mod cache;
mod engine;
mod hash;
mod map;
pub mod oracle;
mod paper;
mod route;
mod sync;
mod treap;
mod unwind;

pub use cache::*;
pub use engine::{BuildError, Maintenance, Recording, Stats, Tuning};
pub use ipnet::{self, IpNet};
pub use map::{AdaptiveMap, Batch, MapBuilder, Snapshot, View, ViewGuard};
pub use oracle::counters::SketchKind;
pub use paper::*;
pub use route::{
    RouteBatch, RouteBuilder, RouteGuard, RouteIter, RouteSnapshot, RouteTable, RouteView,
};
pub use treap::{ByteKey, Iter, Keys, Sum, Summary, Values};
