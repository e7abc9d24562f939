//! `compute`, `remove` and `invalidate_if` under races and misuse.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread;

use hotroot::Cache;

use crate::support::{manual, with_deadline};

#[test]
fn no_increment_is_lost_or_taken_twice() {
    with_deadline(|| {
        let cache = Cache::<u64, u64>::new(10);
        let count = || {
            let taken = (1..=5_000).filter_map(|step| {
                cache.compute(1, |old| Some(old.map_or(1, |old| old + 1)));
                (step % 100 == 0).then(|| cache.remove(&1))?
            });
            taken.sum::<u64>()
        };
        let taken = thread::scope(|scope| {
            [(); 4]
                .map(|()| scope.spawn(count))
                .map(|thread| thread.join().unwrap())
        });
        assert_eq!(taken.iter().sum::<u64>(), 20_000);
    });
}

#[test]
fn a_closure_may_read_the_cache_and_a_write_from_it_panics() {
    with_deadline(|| {
        let cache = manual().build().unwrap();
        (0..4).for_each(|key| cache.insert(key, key));
        assert_eq!(cache.compute(0, |_| cache.get(&3)), Some(3));
        let meddle = || cache.insert(9, 9);
        let misuses: [&dyn Fn(); 2] = [
            &|| _ = cache.compute(0, |old| old.inspect(|_| meddle()).copied()),
            &|| _ = cache.invalidate_if(|&key, _| (key == 2).then(meddle).is_none()),
        ];
        for misuse in misuses {
            assert!(catch_unwind(AssertUnwindSafe(misuse)).is_err());
            assert!(cache.iter().eq([(0, 3), (1, 1), (2, 2), (3, 3)]));
        }
    });
}
