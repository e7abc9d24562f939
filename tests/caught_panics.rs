//! A call that panics inside a batch changes nothing, though the batch catches that and commits.
//!
//! Each call is made again and again, with the panic one call of user code later each time.

use std::cell::Cell;
use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::ops::Bound::Excluded;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use hotroot::{
    AdaptiveMap, Batch, ByteKey, IpNet, Maintenance, Op, RangeBatch, RangeMap, RouteBatch,
    RouteTable, Summary,
};

thread_local! {
    /// How many more calls of user code succeed.
    static FUSE: Cell<Option<u32>> = const { Cell::new(None) };
}

fn may_panic() {
    if FUSE.replace(FUSE.get().and_then(|left| left.checked_sub(1))) == Some(0) {
        resume_unwind(Box::new(()));
    }
}

/// Whether `call` panicked.
fn with_fuse(fuse: u32, call: impl FnOnce()) -> bool {
    FUSE.set(Some(fuse));
    let has_panicked = catch_unwind(AssertUnwindSafe(call)).is_err();
    FUSE.set(None);
    has_panicked
}

/// A key, a value or a total, in which all user code may panic.
#[derive(Debug, Eq)]
struct Fragile([u8; 4]);

fn fragile(n: u32) -> Fragile {
    may_panic();
    Fragile(n.to_be_bytes())
}

impl Fragile {
    fn number(&self) -> u32 {
        may_panic();
        u32::from_be_bytes(self.0)
    }
}

impl Clone for Fragile {
    fn clone(&self) -> Self {
        may_panic();
        Self(self.0)
    }
}

impl PartialEq for Fragile {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Ord for Fragile {
    fn cmp(&self, other: &Self) -> Ordering {
        may_panic();
        self.0.cmp(&other.0)
    }
}

impl PartialOrd for Fragile {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Hash for Fragile {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.number().hash(state);
    }
}

impl ByteKey for Fragile {
    fn key_bytes(&self) -> &[u8] {
        may_panic();
        &self.0
    }
}

impl Summary<Fragile, Fragile> for Fragile {
    fn empty() -> Self {
        fragile(0)
    }
    fn of(_: &Fragile, value: &Fragile) -> Self {
        value.clone()
    }
    fn combine(&self, later: &Self) -> Self {
        fragile(u32::from_be_bytes(self.0) + u32::from_be_bytes(later.0))
    }
}

/// Runs `attempt` with ever longer fuses, until it says that nothing panicked.
fn at_every_panic(attempt: impl Fn(u32) -> bool) {
    let panics = (0..).take_while(|&fuse| attempt(fuse)).count();
    assert!(panics > 0, "the call ran no user code");
}

/// Declares a test of each call, which runs alone in its batch and then after another write.
macro_rules! tests {
    ($check:ident, |$batch:ident| { $($name:ident: $call:expr,)+ }) => {$(
        #[test]
        fn $name() {
            for follows_a_write in [true, false] {
                at_every_panic(|fuse| $check(fuse, follows_a_write, |$batch| _ = $call));
            }
        }
    )+};
}

/// Declares `$name`, which makes a call in a batch on `$table`. If the call panics, `$show` must say
/// what it says of a table on which the call was never made, in the batch and after it.
macro_rules! check {
    ($name:ident, $batch:ty, $table:expr, $write:expr, $show:expr) => {
        fn $name(fuse: u32, follows_a_write: bool, call: fn(&mut $batch)) -> bool {
            let (table, untouched) = ($table, $table);
            let (write, show): (fn(&mut $batch), fn(&_) -> String) = ($write, $show);
            if follows_a_write {
                untouched.batch(write);
            }
            let (expected, mut has_panicked) = (show(&*untouched.view()), false);
            table.batch(|batch| {
                if follows_a_write {
                    write(batch);
                }
                has_panicked = with_fuse(fuse, || call(batch));
                assert!(
                    !has_panicked || show(&**batch) == expected,
                    "half a write at {fuse}"
                );
            });
            if has_panicked {
                assert!(show(&*table.view()) == expected, "half a commit at {fuse}");
                assert_eq!(
                    table.revision(),
                    untouched.revision(),
                    "a revision at {fuse}"
                );
            }
            has_panicked
        }
    };
}

fn map() -> AdaptiveMap<Fragile, Fragile, Fragile> {
    let builder = AdaptiveMap::builder().maintenance(Maintenance::Manual);
    let map = builder.seed(1).summary().build().unwrap();
    map.replace_all((0..40).map(|n| (fragile(10 * n), fragile(n))));
    map
}

check!(
    in_a_map,
    Batch<'_, Fragile, Fragile, Fragile>,
    map(),
    |batch| _ = batch.put(fragile(110), fragile(77)),
    |view: &hotroot::View<Fragile, Fragile, Fragile>| {
        let found: Vec<_> = (0..80).map(|n| view.get(&fragile(5 * n))).collect();
        let total = view.range_summary(fragile(0)..);
        format!("{view:?} {} {found:?} {total:?}", view.len())
    }
);

tests!(in_a_map, |batch| {
    map_insert_of_a_new_key: batch.insert(fragile(105), fragile(1)),
    map_insert_over_a_value: batch.insert(fragile(100), fragile(1)),
    map_put_of_a_new_key: batch.put(fragile(105), fragile(1)),
    map_put_over_a_value: batch.put(fragile(100), fragile(1)),
    map_remove: batch.remove(&fragile(100)),
    map_delete: batch.delete(&fragile(100)),
    map_pop_first: batch.pop_first(),
    map_pop_last: batch.pop_last(),
    map_remove_range: batch.remove_range(fragile(50)..fragile(300)),
    map_remove_prefix: batch.remove_prefix(&[0_u8, 0, 1][..]),
    map_retain: batch.retain(|_, value| value.number() % 3 > 0),
    map_update_of_a_new_key: batch.update(fragile(105), |_| Op::Put(fragile(1))),
    map_update_that_puts: batch.update(fragile(100), |old| Op::Put(fragile(old.unwrap().number() + 1))),
    map_update_that_removes: batch.update(fragile(100), |_| Op::Remove),
    map_update_that_keeps: batch.update(fragile(100), |_| Op::Keep),
    map_compute: batch.compute(fragile(100), |old| old.map(|old| fragile(old.number() + 1))),
    map_remove_if: batch.remove_if(&fragile(100), |value| value.number() > 0),
    map_update_all: batch.update_all(|_, value| match value.number() % 3 {
        0 => Op::Put(fragile(99)),
        1 => Op::Remove,
        _ => Op::Keep,
    }),
    map_update_all_that_only_puts: batch.update_all(|_, value| Op::Put(fragile(value.number() + 1))),
    map_extend: batch.extend([100, 105, 300].into_iter().map(|n| (fragile(n), fragile(n)))),
});

fn ranges() -> RangeMap<Fragile, Fragile> {
    let builder = RangeMap::builder().maintenance(Maintenance::Manual).seed(1);
    let builder = builder.successor(|key: &Fragile| key.number().checked_add(1).map(fragile));
    let map = builder.build().unwrap();
    map.extend((0..10).map(|n| (fragile(10 * n)..fragile(10 * n + 10), fragile(n))));
    map.insert(..fragile(5), fragile(0));
    map.insert(fragile(30)..=fragile(30), fragile(0));
    map
}

check!(
    in_a_range_map,
    RangeBatch<'_, Fragile, Fragile>,
    ranges(),
    |batch| batch.insert(fragile(42)..fragile(44), fragile(77)),
    |view: &hotroot::RangeView<Fragile, Fragile>| {
        let found: Vec<_> = (0..50).map(|n| view.get(&fragile(2 * n))).collect();
        format!("{view:?} {} {found:?}", view.len())
    }
);

tests!(in_a_range_map, |batch| {
    ranges_insert_that_splits: batch.insert(fragile(55)..=fragile(55), fragile(1)),
    ranges_insert_over_many: batch.insert((Excluded(fragile(2)), Excluded(fragile(75))), fragile(1)),
    ranges_remove: batch.remove(fragile(25)..fragile(65)),
    ranges_insert_merging: batch.insert_merging(fragile(5)..fragile(30), fragile(0)),
    ranges_retain: batch.retain(|_, value| value.number() % 2 > 0),
    ranges_extend: batch.extend([15, 65].into_iter().map(|n| (fragile(n)..fragile(n + 9), fragile(n)))),
});

fn net(n: u32) -> IpNet {
    let text = if n.is_multiple_of(2) {
        format!("{n}.0.0.0/8")
    } else {
        format!("{n}::/16")
    };
    text.parse().unwrap()
}

fn routes() -> RouteTable<Fragile> {
    let builder = RouteTable::builder().maintenance(Maintenance::Manual);
    let table = builder.seed(1).build().unwrap();
    table.replace_all((0..20).map(|n| (net(n), fragile(n))));
    table
}

check!(
    in_a_route_table,
    RouteBatch<'_, Fragile>,
    routes(),
    |batch| _ = batch.insert(net(12), fragile(77)),
    |view: &hotroot::RouteView<Fragile>| {
        let found: Vec<_> = (0..24).map(|n| view.lookup(net(n).addr())).collect();
        format!("{view:?} {} {found:?}", view.len())
    }
);

tests!(in_a_route_table, |batch| {
    routes_insert: batch.insert(net(10), fragile(1)),
    routes_remove: batch.remove(net(11)),
    routes_retain: batch.retain(|_, value| value.number() % 3 > 0),
    routes_extend: batch.extend((18..23).map(|n| (net(n), fragile(1)))),
});
