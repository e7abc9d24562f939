//! Keeps a panic in a user's destructor from going any further.
//!
//! The panic hook has reported it by then. To pass it on would leak whatever was to be dropped next,
//! abort on a second one, or strike a caller who has nothing to do with that key or value.

use std::panic::{AssertUnwindSafe, catch_unwind};

#[inline]
pub(crate) fn contain(destructor: impl FnOnce()) {
    catch(destructor);
}

/// The result of `work`, or `None` if it panicked. It never unwinds.
#[inline]
pub(crate) fn catch<R>(work: impl FnOnce() -> R) -> Option<R> {
    catch_unwind(AssertUnwindSafe(work)).map_err(discard).ok()
}

/// A panic's payload is a user's value too, and its destructor may panic with another, without end.
#[cold]
fn discard(payload: Box<dyn std::any::Any + Send>) {
    std::mem::forget(catch_unwind(AssertUnwindSafe(|| drop(payload))));
}

/// Owns a value, and drops it under [`contain`]. A function that returns a user's value keeps its owned key in
/// one, because Rust leaks a result if an argument's destructor then panics.
pub(crate) struct Contained<T>(Option<T>);

impl<T> Contained<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(Some(value))
    }

    pub(crate) fn into_inner(mut self) -> T {
        self.0.take().expect("the value is taken last")
    }
}

impl<T> std::ops::Deref for Contained<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_ref().expect("the value is taken last")
    }
}

impl<T> Drop for Contained<T> {
    fn drop(&mut self) {
        contain(|| drop(self.0.take()));
    }
}
