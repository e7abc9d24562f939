//! Loads racing with writes and with one another.

use std::sync::Arc;

use hotroot::Maintenance;
use loom::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::harness::{builder, filled, model, race_on};

type Cache = hotroot::Cache<u32, u32>;

/// A cache with no worker, and the store behind it, whose one key starts at 1.
#[derive(Clone)]
struct Fronted {
    cache: Cache,
    source: Arc<AtomicU32>,
}

impl Fronted {
    fn new() -> Self {
        let builder = Cache::builder().maintenance(Maintenance::Manual);
        Self {
            cache: builder.sketch_width(1).sketch_depth(1).build().unwrap(),
            source: Arc::new(AtomicU32::new(1)),
        }
    }

    /// Relaxed, so that only the cache's own ordering can make a load see a change.
    fn read(&self) -> u32 {
        self.cache.get_with(&0, || self.source.load(Relaxed))
    }

    /// Races a read with `ours`.
    fn race(&self, ours: impl FnOnce()) {
        let reader = self.clone();
        // All maps share one epoch collector, so any map will do to join it.
        let spare = filled(builder(), &[]);
        race_on(&spare, move |_| _ = reader.read(), |_| ours());
    }
}

#[test]
fn load_races_invalidation() {
    for invalidate in [|cache: &Cache| cache.invalidate(&0), Cache::invalidate_all] {
        model(2, move || {
            let fronted = Fronted::new();
            fronted.race(|| {
                fronted.source.store(2, Relaxed);
                invalidate(&fronted.cache);
                assert_eq!(fronted.read(), 2);
            });
            assert_eq!(fronted.read(), 2);
        });
    }
}

#[test]
fn load_races_insert() {
    model(2, || {
        let fronted = Fronted::new();
        fronted.race(|| fronted.cache.insert(0, 2));
        assert_eq!(fronted.cache.get(&0), Some(2));
    });
}

#[test]
fn loads_race_each_other() {
    model(2, || {
        let fronted = Fronted::new();
        fronted.race(|| assert_eq!(fronted.read(), 1));
        assert_eq!(fronted.cache.stats().loads, 1);
    });
}
