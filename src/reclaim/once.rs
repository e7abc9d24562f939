//! A box that is set once, without a lock.
//!
//! `OnceLock` makes a thread wait for another that is setting it, which a read must never do.

#[cfg(hotroot_loom)]
use crate::sync::{AtomicBool, Ordering};

pub(crate) struct OnceBox<T> {
    boxed: once_cell::race::OnceBox<T>,
    /// Loom cannot see the atomic in `boxed`, so this one repeats its Release and Acquire.
    #[cfg(hotroot_loom)]
    is_set: AtomicBool,
}

impl<T> Default for OnceBox<T> {
    fn default() -> Self {
        Self {
            boxed: Default::default(),
            #[cfg(hotroot_loom)]
            is_set: AtomicBool::new(false),
        }
    }
}

impl<T> OnceBox<T> {
    #[inline(always)]
    pub(crate) fn get(&self) -> Option<&T> {
        #[cfg(hotroot_loom)]
        self.is_set.load(Ordering::Acquire).then_some(())?;
        self.boxed.get()
    }

    /// If threads race, each may call `make`, and all get the first result.
    #[inline]
    pub(crate) fn get_or_init(&self, make: impl FnOnce() -> T) -> &T {
        self.get().unwrap_or_else(|| {
            let value = Box::new(make());
            #[cfg(hotroot_loom)]
            self.is_set.swap(true, Ordering::AcqRel);
            self.boxed.get_or_init(|| value)
        })
    }
}
