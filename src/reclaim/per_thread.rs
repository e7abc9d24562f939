//! What a table keeps for each thread, found by the thread's number.
//!
//! An item outlives its thread, and the next thread to get that number carries on with it.

use super::once::OnceBox;
use super::participant::MAX_THREADS;
use crate::sync::MODEL;

const PAGE: usize = if MODEL { 4 } else { 32 };

/// The items of [`PAGE`] threads.
type Page<T> = [OnceBox<T>; PAGE];

/// The first `NEAR` threads' items are one step away. The others' are in pages.
pub(crate) struct PerThread<T, const NEAR: usize> {
    near: [OnceBox<T>; NEAR],
    far: OnceBox<[OnceBox<Page<Page<T>>>; MAX_THREADS / PAGE / PAGE]>,
}

fn unset<T, const N: usize>() -> [OnceBox<T>; N] {
    std::array::from_fn(|_| OnceBox::default())
}

impl<T, const NEAR: usize> Default for PerThread<T, NEAR> {
    fn default() -> Self {
        Self {
            near: unset(),
            far: OnceBox::default(),
        }
    }
}

impl<T, const NEAR: usize> PerThread<T, NEAR> {
    #[inline(always)]
    pub(crate) fn get(&self, number: usize) -> Option<&T> {
        match self.near.get(number) {
            Some(item) => item.get(),
            None => self.get_far(number),
        }
    }

    #[cold]
    #[inline(never)]
    fn get_far(&self, number: usize) -> Option<&T> {
        let pages = self.far.get()?.get(number / PAGE / PAGE)?.get()?;
        pages[number / PAGE % PAGE].get()?[number % PAGE].get()
    }

    /// `number` is below [`MAX_THREADS`].
    pub(crate) fn get_or_init(&self, number: usize, make: impl FnOnce() -> T) -> &T {
        let far = || {
            let pages = self.far.get_or_init(unset)[number / PAGE / PAGE].get_or_init(unset);
            &pages[number / PAGE % PAGE].get_or_init(unset)[number % PAGE]
        };
        self.near.get(number).unwrap_or_else(far).get_or_init(make)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        let books = self
            .far
            .get()
            .into_iter()
            .flatten()
            .filter_map(OnceBox::get);
        let far = books.flatten().filter_map(OnceBox::get).flatten();
        self.near.iter().chain(far).filter_map(OnceBox::get)
    }
}
