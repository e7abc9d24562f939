//! Hits racing with a writer that changes the cache's table in place.
//!
//! Here a bucket has two ways, the table grows at its third entry, and every removal is handed over to
//! be freed at once.

use hotroot::Maintenance;

use crate::harness::{Value, builder, filled, model, race_on};

/// All keys collide, so that each searches the ways of the others.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Key(u32);

impl std::hash::Hash for Key {
    fn hash<H: std::hash::Hasher>(&self, _: &mut H) {}
}

#[derive(Clone)]
struct Cache(hotroot::Cache<Key, Value>);

impl Cache {
    /// Each of `keys` has itself as its value.
    fn of(keys: &[u32]) -> Self {
        let builder = hotroot::Cache::builder().maintenance(Maintenance::Manual);
        let cache = Self(builder.sketch_width(1).sketch_depth(1).build().unwrap());
        keys.iter().for_each(|&key| cache.insert(key, key));
        cache
    }

    fn insert(&self, key: u32, value: u32) {
        self.0.insert(Key(key), Value::new(value));
    }

    fn get(&self, key: u32) -> Option<u32> {
        self.0.get(&Key(key)).map(|value| value.get())
    }
}

fn race(keys: &'static [u32], read: fn(&Cache), write: fn(&Cache)) {
    model(2, move || {
        let cache = Cache::of(keys);
        let reader = cache.clone();
        // All tables share their epoch collectors, so any map will do to join one.
        let spare = filled(builder(), &[]);
        race_on(&spare, move |_| read(&reader), |_| write(&cache));
    });
}

#[test]
fn hit_races_new_entry() {
    let read = |cache: &Cache| assert!(matches!(cache.get(2), None | Some(2)));
    race(&[1], read, |cache| cache.insert(2, 2));
    // The reader may then come to the new entry by the tag of the old one.
    race(&[1], read, |cache| {
        cache.0.invalidate(&Key(1));
        cache.insert(2, 2);
    });
}

#[test]
fn hit_races_overwrite() {
    race(
        &[1],
        |cache| assert!(matches!(cache.get(1), Some(1 | 10))),
        |cache| cache.insert(1, 10),
    );
}

#[test]
fn hit_races_removal_and_reuse() {
    let read = |cache: &Cache| {
        assert_eq!(cache.get(3), Some(3));
        assert!(matches!(cache.get(1), None | Some(1 | 10)));
    };
    race(&[1, 2, 3], read, |cache| {
        cache.0.invalidate(&Key(1));
        cache.insert(1, 10);
    });
}

#[test]
fn hit_races_growth() {
    race(
        &[1, 2],
        |cache| assert_eq!(cache.get(2), Some(2)),
        |cache| cache.insert(3, 3),
    );
}

#[test]
fn hit_races_range_invalidation() {
    let reads: [fn(&Cache); 2] = [
        |cache| assert!(cache.get(1).is_some() || cache.get(2).is_none()),
        |cache| assert!(cache.get(2).is_some() || cache.get(1).is_none()),
    ];
    for read in reads {
        race(&[1, 2], read, |cache| cache.0.invalidate_range(Key(1)..));
    }
}
