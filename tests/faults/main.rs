//! The structures' promises under races, stalls and faulty user code. `docs/guarantees.md` lists them.
//!
//! These tests share a process, and so a worker and an epoch. Those that cannot are in
//! `tests/process`.

#[macro_use]
mod support;

mod destructors;
mod extremes;
mod faulty_keys;
mod linearizability;
mod panics;
mod races;
mod stalls;

fn run_test(_path: &str, test: fn()) {
    support::within_deadline(test);
}
