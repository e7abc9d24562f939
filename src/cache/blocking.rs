//! Lets a thread wait for a future, so that blocking and async loads are the same code.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
#[cfg(not(hotroot_loom))]
pub(super) use std::thread::{ThreadId, current};

#[cfg(hotroot_loom)]
pub(super) use loom::thread::{ThreadId, current};

/// Ends a wait on the thread that made it. A wake that comes before the wait is kept.
struct Sleeper {
    #[cfg(not(hotroot_loom))]
    thread: std::thread::Thread,
    /// Loom's own parking forgets an early wake if the thread then waits for a mutex.
    #[cfg(hotroot_loom)]
    notify: loom::sync::Notify,
}

impl Sleeper {
    fn new() -> Arc<Self> {
        Arc::new(Self {
            #[cfg(not(hotroot_loom))]
            thread: current(),
            #[cfg(hotroot_loom)]
            notify: loom::sync::Notify::new(),
        })
    }

    fn wait(&self) {
        #[cfg(not(hotroot_loom))]
        std::thread::park();
        #[cfg(hotroot_loom)]
        self.notify.wait();
    }
}

impl Wake for Sleeper {
    fn wake(self: Arc<Self>) {
        #[cfg(not(hotroot_loom))]
        self.thread.unpark();
        #[cfg(hotroot_loom)]
        self.notify.notify();
    }
}

/// Runs a future on this thread, which sleeps while the future waits.
pub(super) fn block_on<F: Future>(future: F) -> F::Output {
    let mut future = pin!(future);
    let mut poll = |waker: &Waker| future.as_mut().poll(&mut Context::from_waker(waker));
    // Most loads wait for nobody, and need no waker.
    if let Poll::Ready(output) = poll(Waker::noop()) {
        return output;
    }
    let sleeper = Sleeper::new();
    let waker = Waker::from(Arc::clone(&sleeper));
    loop {
        match poll(&waker) {
            Poll::Ready(output) => return output,
            Poll::Pending => sleeper.wait(),
        }
    }
}
