//! The current sketch, where any thread can ask it, or add to it under `Recording::Exact`.

use std::sync::Arc;

use crate::oracle::counters::Counters;
use crate::reclaim::{Reclaimer, Swapped};
use crate::sync::{self, AtomicU32, Mutex, Ordering, fence};

pub(in crate::engine) type Sketch = Counters<AtomicU32>;

pub(in crate::engine) struct SharedSketch {
    /// Absent until there is something to count.
    current: Swapped<Option<Arc<Sketch>>>,
    /// Whether readers add to the sketch. Otherwise only the learner does.
    is_exact: bool,
    /// Held while a new sketch is current but has yet to absorb the old one.
    settling: Mutex<()>,
}

impl SharedSketch {
    pub(super) fn new(is_exact: bool, reclaimer: sync::Arc<Reclaimer>) -> Self {
        Self {
            is_exact,
            current: Swapped::new(None, reclaimer),
            settling: Mutex::new(()),
        }
    }

    /// Adds one, in a way that a concurrent [`replace`](Self::replace) cannot lose.
    pub(super) fn increment(&self, hash: u64) {
        loop {
            let sketch = self.current.pin();
            sketch.iter().for_each(|sketch| sketch.add_shared(hash, 1));
            // Pairs with the fence in `replace`: either that sees our count, or we see the new
            // sketch and count there. At worst both, and Count-Min may err upwards.
            // Model: `exact_count_races_new_sketch`.
            fence(Ordering::SeqCst);
            if self.current.is_current(&sketch) {
                return;
            }
        }
    }

    /// Makes `sketch` current, and has `inherit` fill it from the old one. If readers add to the old one,
    /// they may do so until the last moment, so the swap comes first.
    pub(in crate::engine) fn replace(&self, sketch: &Arc<Sketch>, inherit: impl FnOnce()) {
        if self.is_exact {
            let _settling = self.settling.lock();
            self.current.replace(Some(sketch.clone()));
            // Pairs with the fence in `increment`.
            fence(Ordering::SeqCst);
            inherit();
        } else {
            inherit();
            self.current.replace(Some(sketch.clone()));
        }
    }

    /// An exact estimate waits for a [`replace`](Self::replace), so as never to be too low.
    pub(in crate::engine) fn estimate(&self, hash: u64) -> u64 {
        let _settled = self.is_exact.then(|| self.settling.lock());
        self.current
            .pin()
            .as_ref()
            .map_or(0, |sketch| sketch.estimate(hash))
    }
}
