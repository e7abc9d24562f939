//! What both kinds of local copy need from the system: a clock that counts a suspension of the
//! machine, and a background thread that a forked child leaves alone.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{io, mem};

/// Longer timeouts are cut to this, so that adding one to an `Instant` cannot overflow.
pub(super) const LONGEST_TIMEOUT: Duration = Duration::from_secs(24 * 60 * 60);

/// The time in nanoseconds, by a monotonic clock. Unlike `Instant`, it goes on while the machine is
/// suspended, and it fits in an atomic.
#[cfg(unix)]
#[inline]
pub(super) fn now() -> u64 {
    use rustix::time::{ClockId, clock_gettime};
    #[cfg(any(target_os = "linux", target_os = "android"))]
    let time = clock_gettime(ClockId::Boottime);
    #[cfg(not(any(target_os = "linux", target_os = "android")))]
    let time = clock_gettime(ClockId::Monotonic);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32).as_nanos() as u64
}

#[cfg(not(unix))]
pub(super) fn now() -> u64 {
    use std::{sync::LazyLock, time::Instant};
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_nanos() as u64
}

/// The time by [`now`] that is `duration` after `time`.
#[cfg(feature = "redis")]
pub(super) fn after(time: u64, duration: Duration) -> u64 {
    time.saturating_add(duration.as_nanos().try_into().unwrap_or(u64::MAX))
}

/// Ignores poisoning. A panic ends the connection on which it happened, and the next connection
/// rebuilds the local copy.
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A thread, and the state that it shares with its owner. Dropping this stops and joins the thread.
pub(super) struct Background<T> {
    shared: Arc<T>,
    thread: Option<JoinHandle<()>>,
    stop: fn(&T),
    /// Counts forks in a handler, since comparing process IDs would cost each read a system call.
    forks: forkguard::Guard,
}

impl<T> Background<T> {
    /// Starts `run`, which must return soon after `stop` is called and its thread is unparked.
    pub(super) fn spawn(
        name: &str,
        shared: T,
        run: impl FnOnce(&T) + Send + 'static,
        stop: fn(&T),
    ) -> io::Result<Self>
    where
        T: Send + Sync + 'static,
    {
        let forks = forkguard::Guard::try_new().map_err(io::Error::other)?;
        let shared = Arc::new(shared);
        let (builder, own) = (thread::Builder::new().name(name.into()), shared.clone());
        Ok(Self {
            thread: Some(builder.spawn(move || run(&own))?),
            shared,
            stop,
            forks,
        })
    }

    /// The shared state, or `None` in a forked child. A child lacks the thread, shares its sockets
    /// with the parent, and may find its locks held for good, so it must touch none of them.
    #[inline]
    pub(super) fn get(&self) -> Option<&T> {
        // A guard reports each fork only once, so a copy of it is asked.
        (!self.forks.clone().detected_fork()).then_some(&self.shared)
    }
}

impl<T> Drop for Background<T> {
    fn drop(&mut self) {
        match (self.thread.take(), self.get()) {
            (Some(thread), Some(shared)) => {
                (self.stop)(shared);
                thread.thread().unpark();
                // The panic hook has reported any panic already.
                let _ = thread.join();
            }
            // A forked child leaks the state, which the thread may have been changing at the fork.
            (thread, _) => mem::forget((thread, Arc::clone(&self.shared))),
        }
    }
}
