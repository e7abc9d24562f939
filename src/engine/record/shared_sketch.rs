//! The current sketch, where any thread can ask it, or add to it under `Recording::Exact`.

use std::sync::Arc;

use crate::oracle::counters::Counters;
use crate::reclaim::{Reclaimer, Swapped};
use crate::sync::{self, AtomicU32, Mutex, Ordering, fence};

pub(in crate::engine) type Sketch = Counters<AtomicU32>;

/// Under `Recording::Exact` the counters take part in a protocol, so loom must see them.
#[cfg(hotroot_loom)]
impl crate::oracle::counters::Counter for AtomicU32 {
    const MAX: u64 = u32::MAX as u64;
    fn new(value: u64) -> Self {
        Self::new(value as u32)
    }
    fn get(&self) -> u64 {
        self.load(Ordering::Relaxed).into()
    }
    fn set(&self, value: u64) {
        self.store(value as u32, Ordering::Relaxed);
    }
    fn shift_by(&self, delta: i64) {
        self.fetch_add(delta as u32, Ordering::Relaxed);
    }
}

pub(in crate::engine) struct SharedSketch {
    /// Absent until there is something to count.
    current: Swapped<Option<Arc<Sketch>>>,
    /// Held while a new sketch is current but has yet to absorb the old one.
    settling: Mutex<()>,
}

impl SharedSketch {
    pub(super) fn new(reclaimer: sync::Arc<Reclaimer>) -> Self {
        Self {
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

    /// Makes `sketch` current. `inherit` fills it from the old one: before that if only the learner
    /// adds to sketches, and after if it is `shared` with readers, who may add until the last moment.
    pub(in crate::engine) fn replace(
        &self,
        sketch: &Arc<Sketch>,
        shared: bool,
        inherit: impl FnOnce(),
    ) {
        if shared {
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

    /// With `shared` set, this waits for a [`replace`](Self::replace), so as never to be too low.
    pub(in crate::engine) fn estimate(&self, hash: u64, shared: bool) -> u64 {
        let _settled = shared.then(|| self.settling.lock());
        self.current
            .pin()
            .as_ref()
            .map_or(0, |sketch| sketch.estimate(hash))
    }
}
