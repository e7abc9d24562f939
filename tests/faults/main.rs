//! The map's promises under races, stalls and faulty user code. `docs/guarantees.md` lists them.
//!
//! These tests share a process, and so a worker and an epoch. Those that cannot are in
//! `tests/process`.

mod destructors;
mod extremes;
mod faulty_keys;
mod linearizability;
mod panics;
mod races;
mod stalls;
mod support;
