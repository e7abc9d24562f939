//! Lets a thread wait for a future, so that blocking and async loads are the same code.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use crate::sync::Sleeper;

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
