//! Loads and updates racing with writes and with one another.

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

    /// Adds ten to the key's value, or to zero, and returns the sum.
    fn add(&self) -> Option<u32> {
        self.cache
            .compute(0, |old| Some(old.map_or(10, |old| old + 10)))
    }

    /// Races a read with `ours`.
    fn race(&self, ours: impl FnOnce()) {
        self.race_with(|fronted| _ = fronted.read(), ours);
    }

    fn race_with(&self, theirs: fn(&Self), ours: impl FnOnce()) {
        let other = self.clone();
        // All maps share one epoch collector, so any map will do to join it.
        let spare = filled(builder(), &[]);
        race_on(&spare, move |_| theirs(&other), |_| ours());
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

#[test]
fn updates_race_each_other() {
    model(2, || {
        let fronted = Fronted::new();
        fronted.race_with(|fronted| _ = fronted.add(), || _ = fronted.add());
        assert_eq!(fronted.cache.get(&0), Some(20));
    });
}

#[test]
fn update_races_insert() {
    model(2, || {
        let fronted = Fronted::new();
        fronted.race_with(|fronted| _ = fronted.add(), || fronted.cache.insert(0, 2));
        assert!(matches!(fronted.cache.get(&0), Some(2 | 12)));
    });
}

#[test]
fn update_races_removal() {
    let removals: [fn(&Cache) -> Option<u32>; 2] = [
        |cache| cache.remove(&0),
        |cache| {
            let mut seen = None;
            cache.invalidate_if(|_, &value| seen.replace(value).is_none());
            seen
        },
    ];
    for remove in removals {
        model(2, move || {
            let (fronted, mut removed) = (Fronted::new(), None);
            fronted.cache.insert(0, 2);
            fronted.race_with(
                |fronted| _ = fronted.add(),
                || removed = remove(&fronted.cache),
            );
            let outcome = (removed, fronted.cache.get(&0));
            assert!(matches!(outcome, (Some(2), Some(10)) | (Some(12), None)));
        });
    }
}
