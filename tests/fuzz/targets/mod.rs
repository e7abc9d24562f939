//! The fuzz targets. Each takes any bytes as a list of operations, and panics if it sees a fault.
//!
//! Each `run` is `#[inline]`, so that only the binary that calls it compiles its tables.

pub mod cache;
mod faults;
mod input;
pub mod map;
pub mod ranges;
pub mod routes;
mod types;
mod versioned;
