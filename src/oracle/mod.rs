//! Estimates of how often each key is read.

pub(crate) mod counters;
pub(crate) mod tier;
