//! Notices the two things that stop a background thread without its knowing: a suspension of the
//! machine, and a fork.

#![allow(unsafe_code)]

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

/// A monotonic clock that goes on while the machine is suspended, which `Instant` does not.
#[cfg(unix)]
#[inline]
pub(super) fn uptime() -> Duration {
    #[cfg(any(target_os = "linux", target_os = "android"))]
    const CLOCK: libc::clockid_t = libc::CLOCK_BOOTTIME;
    #[cfg(not(any(target_os = "linux", target_os = "android")))]
    const CLOCK: libc::clockid_t = libc::CLOCK_MONOTONIC;

    // SAFETY: a `timespec` holds only integers, so zeros are valid. The call writes to it alone.
    let time = unsafe {
        let mut time: libc::timespec = std::mem::zeroed();
        libc::clock_gettime(CLOCK, &mut time);
        time
    };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

#[cfg(not(unix))]
pub(super) fn uptime() -> Duration {
    use std::{sync::LazyLock, time::Instant};
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed()
}

/// How many forks lie between this process and the one that first called [`Process::current`].
/// Every access is Relaxed, since it changes only in a new child, which has one thread.
static FORKS: AtomicUsize = AtomicUsize::new(0);

/// Identifies a process among its forks. Comparing process IDs would cost each read a system call.
#[derive(Clone, Copy)]
pub(super) struct Process(usize);

impl Process {
    pub(super) fn current() -> Self {
        #[cfg(unix)]
        {
            extern "C" fn count_fork() {
                FORKS.fetch_add(1, Ordering::Relaxed);
            }
            static REGISTER: std::sync::Once = std::sync::Once::new();
            // SAFETY: the handler only adds to an atomic, which is allowed in a forked child.
            REGISTER.call_once(|| unsafe {
                libc::pthread_atfork(None, None, Some(count_fork));
            });
        }
        Self(FORKS.load(Ordering::Relaxed))
    }

    /// Whether the caller runs in a fork of this process. A fork lacks the background threads,
    /// shares their sockets, and may find their locks held for good, so it must touch none of them.
    #[inline]
    pub(super) fn is_ancestor(self) -> bool {
        self.0 != FORKS.load(Ordering::Relaxed)
    }
}
