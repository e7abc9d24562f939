//! A box that is set once, without a lock.
//!
//! `OnceLock` makes a thread wait for another that is setting it, which a read must never do.

use std::marker::PhantomData;
use std::ptr;

use crate::sync::{AtomicPtr, Ordering};

pub(crate) struct OnceBox<T> {
    boxed: AtomicPtr<T>,
    /// As with an `Arc`, one thread may make the value and others share or drop it.
    owns: PhantomData<std::sync::Arc<T>>,
}

impl<T> Default for OnceBox<T> {
    fn default() -> Self {
        Self {
            boxed: AtomicPtr::new(ptr::null_mut()),
            owns: PhantomData,
        }
    }
}

impl<T> OnceBox<T> {
    #[inline(always)]
    pub(crate) fn get(&self) -> Option<&T> {
        // Acquire pairs with the Release in `set`: the value is seen fully built.
        // SAFETY: the pointer is null, or a box that only our `drop` frees.
        unsafe { self.boxed.load(Ordering::Acquire).as_ref() }
    }

    /// If threads race, each may call `make`, and all get the first result.
    #[inline]
    pub(crate) fn get_or_init(&self, make: impl FnOnce() -> T) -> &T {
        self.get().unwrap_or_else(|| self.set(make))
    }

    #[cold]
    fn set(&self, make: impl FnOnce() -> T) -> &T {
        let ours = Box::into_raw(Box::new(make()));
        // Release pairs with the Acquire in `get`, and with the one here if we lose the race.
        // Models: `first_read_races_drain`, `two_threads_set_one_box`.
        let outcome =
            self.boxed
                .compare_exchange(ptr::null_mut(), ours, Ordering::AcqRel, Ordering::Acquire);
        // SAFETY: both pointers came from `Box::into_raw`. The one that is stored is freed only by
        // our `drop`, which ends the borrow. If ours was not stored, nobody else has seen it.
        unsafe {
            match outcome {
                Ok(_) => &*ours,
                Err(theirs) => {
                    drop(Box::from_raw(ours));
                    &*theirs
                }
            }
        }
    }
}

impl<T> Drop for OnceBox<T> {
    fn drop(&mut self) {
        // Relaxed: `&mut self` already orders this after every other use.
        let boxed = self.boxed.load(Ordering::Relaxed);
        if !boxed.is_null() {
            // SAFETY: `set` leaked this box, and no borrow of it outlives `self`.
            drop(unsafe { Box::from_raw(boxed) });
        }
    }
}
