//! Keeps a task from starving its thread by looping on futures that are always ready.
//!
//! Each thread has a budget, which a future spends when it ends without having waited. The one that
//! uses it up wakes its own task and is pending once, which lets any runtime run other tasks.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;

use crate::sync::per_thread;

const BUDGET: u8 = 64;

per_thread! { static SPENT: Cell<u8> = Cell::new(0); }

/// What a future spends of the budget.
#[derive(Clone, Copy)]
pub(crate) enum Cost {
    /// A read of a cache, which is quicker than a yield.
    Read = 1,
    /// News of a write, which the task is likely to do real work on.
    News = 8,
}

/// Spends `cost`, and yields if that uses up the budget.
pub(crate) async fn spend(cost: Cost) {
    let mut is_due = SPENT.with(|spent| {
        let total = spent.get() + cost as u8;
        spent.set(total % BUDGET);
        total >= BUDGET
    });
    poll_fn(move |context| {
        if std::mem::take(&mut is_due) {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(())
    })
    .await;
}

/// Runs `future`, and spends `cost` if it never had to wait.
pub(crate) async fn cooperatively<F: Future>(cost: Cost, future: F) -> F::Output {
    let (mut future, mut has_waited) = (pin!(future), false);
    let output = poll_fn(|context| {
        let poll = future.as_mut().poll(context);
        has_waited |= poll.is_pending();
        poll
    })
    .await;
    if !has_waited {
        spend(cost).await;
    }
    output
}
