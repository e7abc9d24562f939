//! A panic in the user's code leaves the cache whole.

use std::cell::Cell;
use std::cmp::Ordering;
use std::future::{pending, ready};
use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::task::Poll;

use hotroot::{Cache, Maintenance, RemovalCause};

use crate::support::{Events, manual, secs, with_deadline};
use crate::task::Task;

#[test]
fn later_events_arrive_after_a_listener_panics() {
    let events = Events::default();
    let record = events.listener();
    let listener = move |key, value, cause| {
        assert_ne!(key, 1, "the listener fails");
        record(key, value, cause);
    };
    let cache = manual().eviction_listener(listener).build().unwrap();
    (0..3).for_each(|key| cache.insert(key, key));
    cache.invalidate_all();
    assert_eq!(
        events.take(),
        [0, 2].map(|key| (key, key, RemovalCause::Explicit))
    );
    assert_eq!(cache.stats().listener_panics, 1);
}

#[test]
fn a_panic_in_the_weigher_or_the_expiry_changes_nothing() {
    with_deadline(|| {
        for builder in [
            manual().weigher(|_, &value| 10 / value),
            manual().expire_after(|_, &value| Some(secs(1_000 / value))),
        ] {
            let cache = builder.build().unwrap();
            cache.insert(1, 1);
            assert!(catch_unwind(AssertUnwindSafe(|| cache.insert(1, 0))).is_err());
            assert!(catch_unwind(AssertUnwindSafe(|| cache.get_with(&2, || 0))).is_err());
            assert_eq!((cache.get(&1), cache.get_with(&2, || 2)), (Some(1), 2));
        }
    });
}

thread_local! {
    /// How many more calls on a `Fragile` succeed before one panics.
    static FUSE: Cell<Option<u32>> = const { Cell::new(None) };
}

fn burn() {
    let left = FUSE.get();
    FUSE.set(left.and_then(|left| left.checked_sub(1)));
    if left == Some(0) {
        // Unlike `panic!`, this prints nothing.
        resume_unwind(Box::new("the fuse blew"));
    }
}

/// A key or value whose `Ord`, `Eq`, `Hash` and `Clone` can panic.
struct Fragile(u64);

impl Ord for Fragile {
    fn cmp(&self, other: &Self) -> Ordering {
        burn();
        self.0.cmp(&other.0)
    }
}

impl PartialOrd for Fragile {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Fragile {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Fragile {}

impl Hash for Fragile {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        burn();
        self.0.hash(hasher);
    }
}

impl Clone for Fragile {
    fn clone(&self) -> Self {
        burn();
        Self(self.0)
    }
}

#[test]
fn a_panic_at_any_call_on_a_key_or_value_leaves_the_accounts_right() {
    let operations: [fn(&Cache<Fragile, Fragile>); 10] = [
        |cache| cache.insert(Fragile(20), Fragile(20)),
        |cache| cache.insert(Fragile(3), Fragile(3)),
        |cache| _ = cache.get_with(&Fragile(20), || Fragile(20)),
        |cache| cache.invalidate(&Fragile(3)),
        |cache| cache.invalidate_range(Fragile(2)..Fragile(6)),
        |cache| {
            cache.invalidate_range(Fragile(50)..);
            (20..24).for_each(|key| cache.insert(Fragile(key), Fragile(key)));
        },
        |cache| _ = cache.compute(Fragile(3), |_| Some(Fragile(3))),
        |cache| _ = cache.remove_if(&Fragile(3), |_| true),
        |cache| cache.invalidate_all(),
        |cache| cache.set_capacity(8),
    ];
    with_deadline(move || {
        for operation in operations {
            for calls in 0.. {
                let builder = Cache::builder().maintenance(Maintenance::Manual).seed(7);
                let builder = builder
                    .max_capacity(16)
                    .weigher(|_, _| 2)
                    .time_to_live(secs(600));
                let cache = builder.eviction_listener(|_, _, _| ()).build().unwrap();
                (0..8).for_each(|key| _ = cache.get_with(&Fragile(key), || Fragile(key)));
                (0..4).for_each(|key| _ = cache.get(&Fragile(key)));

                FUSE.set(Some(calls));
                let _ = catch_unwind(AssertUnwindSafe(|| operation(&cache)));
                let survived = FUSE.take().is_some();

                assert_eq!(cache.weighted_size(), 2 * cache.len() as u64);
                cache.set_capacity(16);
                for key in (0..30).rev() {
                    assert_eq!(cache.get_with(&Fragile(key), || Fragile(key)).0, key);
                    assert_eq!(cache.weighted_size(), 2 * cache.len() as u64);
                }
                assert_eq!(cache.len(), 8);
                assert_eq!(
                    cache.compute(Fragile(3), |_| None).map(|value| value.0),
                    None
                );
                cache.invalidate_range(Fragile(0)..);
                assert!(cache.is_empty());
                if survived {
                    break;
                }
            }
        }
    });
}

#[test]
fn a_panic_in_a_destructor_reaches_no_caller() {
    #[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
    struct Bomb(u64);
    impl Drop for Bomb {
        fn drop(&mut self) {
            resume_unwind(Box::new("the destructor fails"));
        }
    }
    let builder = Cache::builder().maintenance(Maintenance::Manual);
    let cache = builder.max_capacity(4).build().unwrap();
    for key in 0..20 {
        cache.insert(Bomb(key), Bomb(key));
        if key == 10 {
            cache.invalidate_all();
        }
    }
    cache.maintain();
    assert_eq!((cache.len(), cache.stats().evictions), (4, 12));
}

#[test]
fn a_load_whose_key_fails_to_hash_afterwards_leaves_no_key_behind() {
    thread_local! { static HASH_PANICS: Cell<bool> = const { Cell::new(false) }; }
    #[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
    struct Key(Arc<()>);
    impl Hash for Key {
        fn hash<H: Hasher>(&self, _: &mut H) {
            assert!(!HASH_PANICS.get());
        }
    }
    let builder = Cache::<Key, u32>::builder().maintenance(Maintenance::Manual);
    let (cache, key) = (builder.build().unwrap(), Key(Arc::default()));
    let fail = || {
        HASH_PANICS.set(true);
        resume_unwind(Box::new(()))
    };
    assert!(catch_unwind(AssertUnwindSafe(|| cache.get_with(&key, fail))).is_err());
    assert_eq!(Arc::strong_count(&key.0), 1);
}

#[test]
fn a_panic_in_the_destructor_of_a_cancelled_loads_key_locks_nobody_out() {
    #[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
    struct Key;
    impl Drop for Key {
        fn drop(&mut self) {
            burn();
        }
    }
    with_deadline(|| {
        let builder = Cache::<Key, u32>::builder().maintenance(Maintenance::Manual);
        let cache = builder.build().unwrap();
        let leader = Task::start(cache.get_or_insert_with_async(Key, pending()));
        let mut waiter = Task::start(cache.get_or_insert_with_async(Key, ready(7)));
        FUSE.set(Some(0));
        _ = catch_unwind(AssertUnwindSafe(|| drop(leader)));
        assert_eq!(FUSE.get(), None, "no key was dropped");
        assert_eq!(waiter.resume(), Poll::Ready(7));
    });
}

#[test]
fn a_panic_in_the_destructor_of_the_callers_key_loses_no_value() {
    /// Only the copy that the test passes in is armed.
    struct Key(bool);

    impl Drop for Key {
        fn drop(&mut self) {
            if self.0 {
                resume_unwind(Box::new("the key's destructor fails"));
            }
        }
    }

    impl Clone for Key {
        fn clone(&self) -> Self {
            Self(false)
        }
    }

    impl Ord for Key {
        fn cmp(&self, _: &Self) -> Ordering {
            Ordering::Equal
        }
    }

    impl PartialOrd for Key {
        fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
            Some(self.cmp(other))
        }
    }

    impl PartialEq for Key {
        fn eq(&self, _: &Self) -> bool {
            true
        }
    }

    impl Eq for Key {}

    impl Hash for Key {
        fn hash<H: Hasher>(&self, _: &mut H) {}
    }

    let value = Arc::new(());
    let cache = Cache::builder()
        .maintenance(Maintenance::Manual)
        .build()
        .unwrap();
    let map = hotroot::AdaptiveMap::from([(Key(false), value.clone())]);
    cache.insert(Key(false), value.clone());
    let results = [
        cache.compute(Key(true), |old| old.cloned()),
        cache.update(Key(true), |_| hotroot::Op::Keep),
        Some(cache.get_or_insert_with(Key(true), || unreachable!())),
        Some(map.get_or_insert_with(Key(true), || unreachable!())),
    ];
    assert!(results.iter().all(Option::is_some));
    drop((results, cache, map));
    assert_eq!(Arc::strong_count(&value), 1);
}
