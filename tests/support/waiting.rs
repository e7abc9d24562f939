//! Waiting for values to be freed.

use std::time::{Duration, Instant};

/// Calls `maintain` until the count of values that are `alive` is `expected`. One call is not always
/// enough, since a read by another test in this process holds up freeing for as long as it lasts.
#[track_caller]
pub fn assert_falls_to(expected: usize, alive: impl Fn() -> usize, maintain: impl Fn()) {
    let deadline = Instant::now() + Duration::from_secs(30);
    maintain();
    while alive() > expected && Instant::now() < deadline {
        std::thread::yield_now();
        maintain();
    }
    assert_eq!(alive(), expected);
}
