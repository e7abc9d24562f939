//! Waiting for what another thread, or only time, brings about.

#![allow(dead_code, reason = "several binaries each use a part of this")]

use std::thread;
use std::time::{Duration, Instant};

/// Fails if `holds` has not come true within a minute, which is long enough for a loaded machine.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !holds() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        thread::sleep(Duration::from_millis(1));
    }
}

/// Calls `maintain` until the count of values that are `alive` is `expected`. One call is not always
/// enough, since a read by another test in this process holds up freeing for as long as it lasts.
#[track_caller]
pub fn assert_falls_to(expected: usize, alive: impl Fn() -> usize, maintain: impl Fn()) {
    eventually("the values are freed", || {
        maintain();
        alive() <= expected
    });
    assert_eq!(alive(), expected);
}
