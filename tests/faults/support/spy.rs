//! A key or value that is counted, and that runs a test's hook whenever the map calls into it.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::panic::resume_unwind;
use std::sync::atomic::{AtomicIsize, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};

use hotroot::AdaptiveMap;

pub type SpiedMap = AdaptiveMap<Spied, Spied>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    /// `Eq` counts as this too.
    Ord,
    Hash,
    Clone,
    Drop,
}

type Hook = Arc<dyn Fn(Call, &Spied) + Send + Sync>;

/// Makes [`Spied`] things, and knows how many are alive.
#[derive(Clone, Default)]
pub struct Spy(Arc<Shared>);

#[derive(Default)]
struct Shared {
    live: AtomicIsize,
    hook: Mutex<Option<Hook>>,
}

/// A thread that waits inside a call until this is dropped.
pub struct Stopped {
    pub call: Call,
    _resume: mpsc::Sender<()>,
}

impl Spy {
    pub fn make(&self, id: u64) -> Spied {
        self.0.live.fetch_add(1, SeqCst);
        Spied {
            id,
            is_clone: false,
            spy: self.clone(),
        }
    }

    /// A key and a value for each of `ids`.
    pub fn pairs(&self, ids: impl IntoIterator<Item = u64>) -> Vec<(Spied, Spied)> {
        let pair = |id| (self.make(id), self.make(id));
        ids.into_iter().map(pair).collect()
    }

    /// Those made or cloned, less those dropped. A second drop would make it too low.
    pub fn live(&self) -> isize {
        self.0.live.load(SeqCst)
    }

    pub fn set_hook(&self, hook: impl Fn(Call, &Spied) + Send + Sync + 'static) {
        self.replace_hook(Some(Arc::new(hook)));
    }

    pub fn clear_hook(&self) {
        self.replace_hook(None);
    }

    fn replace_hook(&self, hook: Option<Hook>) {
        // The old hook may own a map, so it is dropped after the lock.
        let _old = std::mem::replace(&mut *self.0.hook.lock().unwrap(), hook);
    }

    /// Panics once, without a report, in the call that `counts` after `skip` others. The result
    /// says whether that has happened.
    pub fn panic_once<F>(&self, skip: usize, counts: F) -> impl Fn() -> bool + use<F>
    where
        F: Fn(Call) -> bool + Send + Sync + 'static,
    {
        let calls = Arc::new(AtomicUsize::new(0));
        let seen = calls.clone();
        self.set_hook(move |call, _| {
            if counts(call) && calls.fetch_add(1, SeqCst) == skip {
                resume_unwind(Box::new(call));
            }
        });
        move || seen.load(SeqCst) > skip
    }

    /// Stops a thread in each call that is `wanted`, for as long as the result is kept.
    pub fn stop_in(
        &self,
        wanted: impl Fn(Call) -> bool + Send + Sync + 'static,
    ) -> mpsc::Receiver<Stopped> {
        let (report, stops) = mpsc::channel();
        self.set_hook(move |call, _| {
            if wanted(call) {
                let (_resume, resumed) = mpsc::channel();
                drop(report.send(Stopped { call, _resume }));
                let _ = resumed.recv();
            }
        });
        stops
    }
}

/// It sorts and hashes as its `id`. A lookup by that `u64` runs no hook.
pub struct Spied {
    pub id: u64,
    pub is_clone: bool,
    spy: Spy,
}

impl Spied {
    fn report(&self, call: Call) {
        let hook = self.spy.0.hook.lock().unwrap().clone();
        if let Some(hook) = hook {
            hook(call, self);
        }
    }
}

impl Borrow<u64> for Spied {
    fn borrow(&self) -> &u64 {
        &self.id
    }
}

impl Ord for Spied {
    fn cmp(&self, other: &Self) -> Ordering {
        self.report(Call::Ord);
        self.id.cmp(&other.id)
    }
}

impl PartialOrd for Spied {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Spied {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Spied {}

impl Hash for Spied {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.report(Call::Hash);
        self.id.hash(state);
    }
}

impl Clone for Spied {
    fn clone(&self) -> Self {
        self.report(Call::Clone);
        let mut clone = self.spy.make(self.id);
        clone.is_clone = true;
        clone
    }
}

impl Drop for Spied {
    fn drop(&mut self) {
        self.spy.0.live.fetch_sub(1, SeqCst);
        self.report(Call::Drop);
    }
}
