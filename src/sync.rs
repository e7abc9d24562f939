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
use std::sync::atomic::AtomicUsize;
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

/// Which thread holds one of a table's locks: the address of that thread's `LOCKS_HELD`, or zero.
/// Relaxed throughout: a thread only asks whether it sees its own last write.
#[derive(Default)]
pub(crate) struct Holder(AtomicUsize);

impl Holder {
    #[inline]
    fn this_thread() -> usize {
        let address = LOCKS_HELD.try_with(|held| std::ptr::from_ref(held).addr());
        address.unwrap_or(usize::MAX)
    }

    pub(crate) fn is_this_thread(&self) -> bool {
        self.0.load(Ordering::Relaxed) == Self::this_thread()
    }

    /// Marks this thread as the holder, until the result is dropped.
    #[inline]
    pub(crate) fn mark(&self) -> HeldLock<'_> {
        let _ = LOCKS_HELD.try_with(|held| held.update(|held| held + 1));
        self.0.store(Self::this_thread(), Ordering::Relaxed);
        HeldLock(self)
    }
}

/// A thread that has one of these holds a table's lock, and so must not wait for a worker.
pub(crate) struct HeldLock<'a>(&'a Holder);

impl HeldLock<'_> {
    pub(crate) fn exists() -> bool {
        LOCKS_HELD.try_with(Cell::get).is_ok_and(|held| held > 0)
    }
}

impl Drop for HeldLock<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.0.store(0, Ordering::Relaxed);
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

/// A waker that ends a wait on the thread that made it. A wake that comes before the wait is kept, and a
/// wait may also end for no reason.
pub(crate) struct Sleeper(thread::Thread);

impl Sleeper {
    pub(crate) fn new() -> std::sync::Arc<Self> {
        std::sync::Arc::new(Self(thread::current()))
    }

    pub(crate) fn wait(&self) {
        park(None);
    }
}

impl std::task::Wake for Sleeper {
    fn wake(self: std::sync::Arc<Self>) {
        self.0.unpark();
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

    #[derive(Clone, Default)]
    pub(crate) struct Thread(Arc<Notify>);

    impl Thread {
        pub(crate) fn unpark(&self) {
            self.0.notify();
        }
    }

    pub(super) fn current() -> Thread {
        CURRENT.with(|current| current.get_or_init(Thread::default).clone())
    }

    pub(super) fn park() {
        current().0.wait();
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
            let thread = Thread::default();
            let theirs = thread.clone();
            let handle = self.0.spawn(move || {
                CURRENT.with(|current| drop(current.set(theirs)));
                run()
            })?;
            Ok(JoinHandle(handle, thread))
        }
    }
}
