//! Values that panic or use the map, wherever a range can be kept.

use std::cell::Cell;
use std::ops::Bound::{Excluded, Unbounded};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use hotroot::{Maintenance, RangeBatch, RangeMap};

use crate::manual;
use crate::waiting::assert_falls_to;

type Hook = Arc<dyn Fn() + Send + Sync>;

struct Value {
    on_clone: Hook,
    on_drop: Hook,
}

impl Clone for Value {
    fn clone(&self) -> Self {
        (self.on_clone)();
        Self {
            on_clone: self.on_clone.clone(),
            on_drop: self.on_drop.clone(),
        }
    }
}

impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.on_drop, &other.on_drop)
    }
}

impl Drop for Value {
    fn drop(&mut self) {
        (self.on_drop)();
    }
}

fn when_dropped(on_drop: impl Fn() + Send + Sync + 'static) -> Value {
    Value {
        on_clone: Arc::new(|| ()),
        on_drop: Arc::new(on_drop),
    }
}

/// A range with no start, and two that start at one key.
fn fill(batch: &mut RangeBatch<'_, u32, Value>, value: &Value) {
    batch.insert(..5, value.clone());
    batch.insert(5..=5, value.clone());
    batch.insert((Excluded(5), Unbounded), value.clone());
}

#[test]
fn each_value_is_dropped_once_though_every_destructor_panics() {
    static ALIVE: AtomicUsize = AtomicUsize::new(0);
    let value = std::mem::ManuallyDrop::new(Value {
        on_clone: Arc::new(|| _ = ALIVE.fetch_add(1, Relaxed)),
        on_drop: Arc::new(|| {
            ALIVE.fetch_sub(1, Relaxed);
            panic!("in a destructor");
        }),
    });
    let map = manual();
    map.batch(|batch| fill(batch, &value));
    map.batch(|batch| fill(batch, &value));
    assert_falls_to(3, || ALIVE.load(Relaxed), || map.maintain());
    assert_eq!(map.len(), 3);
    drop(map);
    assert_eq!(ALIVE.load(Relaxed), 0);
}

#[test]
fn a_destructor_may_write_to_the_map() {
    let map: RangeMap<u32, Value> = manual();
    let (handle, writes) = (map.clone(), Arc::new(AtomicUsize::new(0)));
    let counter = writes.clone();
    let value = when_dropped(move || {
        handle.remove(0..1);
        counter.fetch_add(1, Relaxed);
    });
    map.batch(|batch| {
        fill(batch, &value);
        batch.clear();
    });
    map.maintain();
    // The three, and the copy made when the second range joined the first at its key.
    assert_eq!(writes.load(Relaxed), 4);

    // A value for an empty range is never stored.
    map.insert(5..5, value.clone());
    map.insert_merging(5..5, value.clone());
    assert_eq!(writes.load(Relaxed), 6);
}

#[test]
fn a_split_whose_clone_panics_changes_nothing() {
    for failing in 0..2 {
        let (map, clones) = (manual::<u32, Value>(), AtomicUsize::new(0));
        let value = Value {
            on_clone: Arc::new(move || assert_ne!(clones.fetch_add(1, Relaxed), failing)),
            on_drop: Arc::new(|| ()),
        };
        map.insert(0..30, value);
        map.batch(|batch| {
            catch_unwind(AssertUnwindSafe(|| batch.remove(10..20))).unwrap_err();
        });
        assert!((0..30).all(|key| map.view().get(&key).is_some()));
        assert_eq!((map.len(), map.revision()), (1, 1));
    }
}

#[test]
fn a_write_that_panics_between_its_steps_changes_nothing() {
    let mut panics = 0;
    for failing in 0..10 {
        let (map, countdown) = (
            manual::<u32, Value>(),
            Arc::new(AtomicUsize::new(usize::MAX)),
        );
        let left = countdown.clone();
        let value = Value {
            on_clone: Arc::new(move || assert_ne!(left.fetch_sub(1, Relaxed), 0)),
            on_drop: Arc::new(|| ()),
        };
        map.insert(0..30, value.clone());
        let bounds = || {
            format!(
                "{:?}",
                Vec::from_iter(map.view().iter().map(|(range, _)| range))
            )
        };
        let before = bounds();
        countdown.store(failing, Relaxed);
        // The tail is filed under the same key as the new range, which is cloned in the last step.
        let outcome =
            map.batch(|batch| catch_unwind(AssertUnwindSafe(|| batch.insert(10..=10, value))));
        if outcome.is_err() {
            panics += 1;
            assert_eq!((bounds(), map.len()), (before, 1));
        } else {
            assert_eq!(map.len(), 3);
        }
    }
    assert!(panics > 2, "{panics}");
}

#[test]
fn a_load_leaks_no_value_wherever_a_keys_destructor_panics() {
    thread_local! { static DROPS_LEFT: Cell<u32> = const { Cell::new(0) }; }

    #[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
    struct Key(u32);

    impl Drop for Key {
        fn drop(&mut self) {
            if DROPS_LEFT.replace(DROPS_LEFT.get().saturating_sub(1)) == 1 {
                resume_unwind(Box::new("the key's destructor fails"));
            }
        }
    }

    let value = Arc::new(());
    for fatal_drop in 1..40 {
        let map = RangeMap::builder()
            .maintenance(Maintenance::Manual)
            .build()
            .unwrap();
        // Each range covers those before it.
        let ranges =
            [4..5, 3..6, 2..7].map(|range| (Key(range.start)..Key(range.end), value.clone()));
        DROPS_LEFT.set(fatal_drop);
        let _ = catch_unwind(AssertUnwindSafe(|| drop(map.replace_all(ranges))));
        DROPS_LEFT.set(0);
        drop(map);
        assert_eq!(Arc::strong_count(&value), 1, "drop {fatal_drop}");
    }
}

#[test]
fn no_write_drops_a_key_under_the_lock() {
    thread_local! { static ON_DROP: Cell<Option<Hook>> = const { Cell::new(None) }; }

    #[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
    struct Key(u32);

    impl Drop for Key {
        fn drop(&mut self) {
            if let Some(hook) = ON_DROP.take() {
                hook();
                ON_DROP.set(Some(hook));
            }
        }
    }

    // Each has the number of ranges that it leaves of `5..10`, `10..15` and `15..20`.
    type Write = fn(&RangeMap<Key, u8>);
    let writes: [(Write, usize); 9] = [
        (|map| map.clear(), 0),
        (|map| map.remove(Key(5)..Key(10)), 2),
        (|map| map.remove(Key(7)..Key(17)), 2),
        (|map| map.insert(Key(0)..Key(30), 9), 1),
        (|map| map.insert(Key(7)..Key(8), 9), 5),
        (|map| map.insert(..Key(12), 9), 3),
        (|map| map.insert_merging(Key(10)..Key(15), 1), 1),
        (|map| map.extend([(Key(0)..Key(12), 9)]), 3),
        (|map| map.retain(|_, value| *value == 2), 1),
    ];
    for (index, (write, left)) in writes.into_iter().enumerate() {
        let map = manual();
        map.extend([(5, 1), (10, 2), (15, 1)].map(|(at, value)| (Key(at)..Key(at + 5), value)));
        let (handle, refused) = (map.clone(), Arc::new(AtomicUsize::new(0)));
        let counter = refused.clone();
        ON_DROP.set(Some(Arc::new(move || {
            let result = catch_unwind(AssertUnwindSafe(|| handle.batch(|_| ())));
            counter.fetch_add(result.is_err().into(), Relaxed);
        })));
        write(&map);
        map.maintain();
        ON_DROP.take();
        assert_eq!((refused.load(Relaxed), map.len()), (0, left), "{index}");
    }
}
