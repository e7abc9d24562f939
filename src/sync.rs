//! The one place that picks std or loom.
//!
//! Whatever takes part in a protocol between threads comes from here, so the loom models run the
//! code that ships. Counters that order nothing use std directly: loom would only multiply its
//! schedules over them.

#[cfg(hotroot_loom)]
use loom as chosen;
#[cfg(not(hotroot_loom))]
use std as chosen;

pub(crate) use chosen::sync::atomic::{
    AtomicBool, AtomicPtr, AtomicU32, AtomicU64, Ordering, fence,
};
pub(crate) use chosen::sync::{Arc, MutexGuard};
pub(crate) use chosen::thread::{ThreadId, current as current_thread};
pub(crate) use chosen::thread_local;
#[cfg(not(hotroot_loom))]
pub(crate) use std::thread;

use std::cell::Cell;
use std::sync::{PoisonError, TryLockError};
use std::time::{Duration, Instant};

/// Whether this is a loom build, in which buffers shrink and nothing depends on the clock.
pub(crate) const MODEL: bool = cfg!(hotroot_loom);

/// A size that is `tiny` under a fuzzer, Miri or `--cfg hotroot_tiny`, so that short runs reach what lies beyond it.
pub(crate) const fn tiny_or(tiny: usize, usual: usize) -> usize {
    if cfg!(any(fuzzing, miri, hotroot_tiny)) {
        tiny
    } else {
        usual
    }
}

/// A mutex without poisoning: every user keeps its data whole across a panic.
#[derive(Debug, Default)]
pub(crate) struct Mutex<T>(chosen::sync::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(chosen::sync::Mutex::new(value))
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        match self.0.try_lock() {
            Ok(guard) => Some(guard),
            Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
            Err(TryLockError::WouldBlock) => None,
        }
    }
}

/// Declares a lazily built global. Under loom it is built anew for each schedule.
macro_rules! global {
    (static $name:ident: $type:ty = $init:expr;) => {
        #[cfg(not(hotroot_loom))]
        static $name: std::sync::LazyLock<$type> = std::sync::LazyLock::new(|| $init);
        #[cfg(hotroot_loom)]
        loom::lazy_static! { static ref $name: $type = $init; }
    };
}
pub(crate) use global;

/// Declares a thread-local with a constant first value, which loom's macro has no syntax for.
macro_rules! per_thread {
    (static $name:ident: $type:ty = $init:expr;) => {
        #[cfg(not(hotroot_loom))]
        std::thread_local! { static $name: $type = const { $init }; }
        #[cfg(hotroot_loom)]
        loom::thread_local! { static $name: $type = $init; }
    };
}
pub(crate) use per_thread;

per_thread! { static LOCKS_HELD: Cell<u32> = Cell::new(0); }

/// Marks this thread as holding a table's lock, until it is dropped. Such a thread must not wait
/// for a worker.
pub(crate) struct HeldLock(());

impl HeldLock {
    #[inline]
    pub(crate) fn new() -> Self {
        let _ = LOCKS_HELD.try_with(|held| held.update(|held| held + 1));
        Self(())
    }

    pub(crate) fn exists() -> bool {
        LOCKS_HELD.try_with(Cell::get).is_ok_and(|held| held > 0)
    }
}

impl Drop for HeldLock {
    #[inline]
    fn drop(&mut self) {
        let _ = LOCKS_HELD.try_with(|held| held.update(|held| held - 1));
    }
}

/// A seed from the system's entropy, or a fixed one under loom, whose schedules must replay.
pub(crate) fn random_seed() -> u64 {
    use std::hash::{BuildHasher, RandomState};
    if MODEL {
        0
    } else {
        RandomState::new().hash_one(0)
    }
}

/// The time. Under loom it stands still, as schedules must replay.
pub(crate) fn now() -> Instant {
    static START: std::sync::LazyLock<Instant> = std::sync::LazyLock::new(Instant::now);
    if MODEL { *START } else { Instant::now() }
}

/// Parks this thread. Loom has no clock, so there a timeout never fires: a model that finishes
/// has been woken by another thread.
pub(crate) fn park(timeout: Option<Duration>) {
    match timeout {
        Some(timeout) if !MODEL => std::thread::park_timeout(timeout),
        _ => thread::park(),
    }
}

/// Ends a wait on the thread that made it. A wake that comes before the wait is kept.
pub(crate) struct Sleeper {
    #[cfg(not(hotroot_loom))]
    thread: std::thread::Thread,
    /// Loom's own parking forgets an early wake if the thread then waits for a mutex.
    #[cfg(hotroot_loom)]
    notify: loom::sync::Notify,
}

impl Sleeper {
    pub(crate) fn new() -> std::sync::Arc<Self> {
        std::sync::Arc::new(Self {
            #[cfg(not(hotroot_loom))]
            thread: std::thread::current(),
            #[cfg(hotroot_loom)]
            notify: loom::sync::Notify::new(),
        })
    }

    pub(crate) fn wait(&self) {
        #[cfg(not(hotroot_loom))]
        std::thread::park();
        #[cfg(hotroot_loom)]
        self.notify.wait();
    }

    /// Loom has no clock, so there the timeout never fires.
    pub(crate) fn wait_timeout(&self, timeout: Duration) {
        if MODEL {
            self.wait();
        } else {
            std::thread::park_timeout(timeout);
        }
    }
}

impl std::task::Wake for Sleeper {
    fn wake(self: std::sync::Arc<Self>) {
        #[cfg(not(hotroot_loom))]
        self.thread.unpark();
        #[cfg(hotroot_loom)]
        self.notify.notify();
    }
}

/// Loom's threads, with parking that behaves as std's does. Loom's own forgets an early `unpark` if
/// the thread then waits for a mutex, and lets a late one end that wait.
#[cfg(hotroot_loom)]
pub(crate) mod thread {
    use std::cell::OnceCell;
    use std::sync::Arc;

    use loom::sync::Notify;

    loom::thread_local! { static CURRENT: OnceCell<Thread> = OnceCell::new(); }

    #[derive(Clone)]
    pub(crate) struct Thread(Arc<Notify>);

    impl Thread {
        pub(crate) fn unpark(&self) {
            self.0.notify();
        }
    }

    pub(super) fn park() {
        CURRENT.with(|current| current.get().expect("only workers park").0.wait());
    }

    pub(crate) struct JoinHandle<T>(loom::thread::JoinHandle<T>, Thread);

    impl<T> JoinHandle<T> {
        pub(crate) fn thread(&self) -> &Thread {
            &self.1
        }

        pub(crate) fn join(self) -> std::thread::Result<T> {
            self.0.join()
        }
    }

    pub(crate) struct Builder(loom::thread::Builder);

    impl Builder {
        pub(crate) fn new() -> Self {
            Self(loom::thread::Builder::new())
        }

        pub(crate) fn name(self, name: String) -> Self {
            Self(self.0.name(name))
        }

        pub(crate) fn stack_size(self, _: usize) -> Self {
            self
        }

        pub(crate) fn spawn<T: Send + 'static>(
            self,
            run: impl FnOnce() -> T + Send + 'static,
        ) -> std::io::Result<JoinHandle<T>> {
            let thread = Thread(Arc::new(Notify::new()));
            let theirs = thread.clone();
            let handle = self.0.spawn(move || {
                CURRENT.with(|current| drop(current.set(theirs)));
                run()
            })?;
            Ok(JoinHandle(handle, thread))
        }
    }
}
