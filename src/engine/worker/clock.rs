//! The processor time that a thread has used.

use std::time::Duration;

/// What this thread has used since some fixed moment, the kernel's work for it included.
#[cfg(all(
    any(target_os = "linux", target_os = "macos"),
    not(any(miri, hotroot_loom))
))]
pub(super) fn thread_time() -> Duration {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// The wall clock stands in, so time spent waiting counts too.
#[cfg(not(all(
    any(target_os = "linux", target_os = "macos"),
    not(any(miri, hotroot_loom))
)))]
pub(super) fn thread_time() -> Duration {
    static START: std::sync::LazyLock<std::time::Instant> =
        std::sync::LazyLock::new(crate::sync::now);
    crate::sync::now().saturating_duration_since(*START)
}
