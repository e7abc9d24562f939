//! Which jobs have been called: a bit for each, which any thread can raise without a lock.
//!
//! A page's summary has a bit for each of its words. So the worker finds the called jobs by reading one
//! word for each 4,096, and never visits the others.

use std::sync::Arc;

use crate::sync::{AtomicU64, MODEL, Ordering};

const WORDS: usize = if MODEL { 1 } else { 64 };
const JOBS_PER_PAGE: usize = 64 * WORDS;

struct Page {
    summary: AtomicU64,
    words: [AtomicU64; WORDS],
}

#[derive(Default)]
pub(super) struct Calls {
    pages: Vec<Arc<Page>>,
}

/// One job's bit. If it outlives the job, it wakes whichever job has taken that number, which does no harm.
pub(super) struct CallBit {
    page: Arc<Page>,
    index: u32,
}

impl CallBit {
    pub(super) fn raise(&self) {
        let (word, bit) = (self.index / 64, self.index % 64);
        // Each Release pairs with a swap in `Calls::take`, which reads the summary first. Model:
        // `two_jobs_are_called_at_once`.
        self.page.words[word as usize].fetch_or(1 << bit, Ordering::Release);
        self.page.summary.fetch_or(1 << word, Ordering::Release);
    }
}

impl Calls {
    pub(super) fn bit_of(&mut self, job: usize) -> CallBit {
        let pages = self.pages.len().max(job / JOBS_PER_PAGE + 1);
        self.pages.resize_with(pages, || {
            Arc::new(Page {
                summary: AtomicU64::new(0),
                words: std::array::from_fn(|_| AtomicU64::new(0)),
            })
        });
        CallBit {
            page: self.pages[job / JOBS_PER_PAGE].clone(),
            index: (job % JOBS_PER_PAGE) as u32,
        }
    }

    /// Lowers every bit that is raised, and returns the numbers of their jobs.
    pub(super) fn take(&self) -> Vec<usize> {
        let mut called = Vec::new();
        for (number, page) in self.pages.iter().enumerate() {
            for word in take_bits(&page.summary) {
                let first = number * JOBS_PER_PAGE + word * 64;
                called.extend(take_bits(&page.words[word]).map(|bit| first + bit));
            }
        }
        called
    }
}

fn take_bits(word: &AtomicU64) -> impl Iterator<Item = usize> {
    // Acquire pairs with the Release in `CallBit::raise`.
    let mut bits = word.swap(0, Ordering::Acquire);
    std::iter::from_fn(move || {
        let lowest = std::num::NonZero::new(bits)?.trailing_zeros();
        bits &= bits - 1;
        Some(lowest as usize)
    })
}
