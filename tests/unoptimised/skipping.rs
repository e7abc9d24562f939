//! Iterators skip, count and reach their ends rightly, and without a walk.
//!
//! Most of them run no user code as they go, so there is nothing to count. Each call is timed on a
//! table and on one 256 times as large instead, and the least of several times is taken.

use std::cell::Cell;
use std::fmt::Debug;
use std::hint::black_box;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

use hotroot::{AdaptiveMap, IpNet, LearnedTreap, RangeMap, RouteTable, ShuffledTreap};

const LENS: [u32; 2] = [100, 100 * 256];
/// A walk would be 256 times as slow, and a search about twice.
const MOST_SLOWDOWN: u32 = 25;

/// Takes every pair of skips, from either end, and compares with the same skips in a `Vec`.
fn skips_rightly<I: DoubleEndedIterator<Item: PartialEq + Clone + Debug>>(new: impl Fn() -> I) {
    let mut stepped = new();
    let all: Vec<_> = std::iter::from_fn(|| stepped.next()).collect();
    let len = all.len();
    let counts = [0, 1, 2, 33, len / 2, len - 2, len - 1, len, usize::MAX];
    let skips = counts.map(|n| [(n, false), (n, true)]).concat();
    for skips in skips
        .iter()
        .flat_map(|a| skips.iter().map(move |b| [*a, *b]))
    {
        let rest = || {
            let (mut ours, mut model) = (new(), all.iter().cloned());
            for (n, from_back) in skips {
                if from_back {
                    assert_eq!(ours.nth_back(n), model.nth_back(n), "{skips:?}");
                } else {
                    assert_eq!(ours.nth(n), model.nth(n), "{skips:?}");
                }
            }
            let (least, most) = ours.size_hint();
            assert!(least <= model.len() && most.is_none_or(|most| model.len() <= most));
            (ours, model)
        };
        let (ours, model) = rest();
        assert_eq!(ours.count(), model.len(), "{skips:?}");
        let (ours, mut model) = rest();
        assert_eq!(ours.last(), model.next_back(), "{skips:?}");
        let (ours, model) = rest();
        assert!(ours.eq(model), "{skips:?}");
    }
}

/// A call on an iterator, given the length of its table.
type Call<I> = (&'static str, fn(I, usize));

fn is_quick<'a, T, I>(tables: &'a [T; 2], new: impl Fn(&'a T) -> I, calls: &[Call<I>]) {
    let is_slow = |(_, call): &&Call<I>| {
        let [small, large] = [0, 1].map(|size| {
            let time = || {
                let start = Instant::now();
                call(black_box(new(&tables[size])), LENS[size] as usize);
                start.elapsed()
            };
            (0..5).fold(Duration::MAX, |least, _| least.min(time()))
        });
        large > small * MOST_SLOWDOWN
    };
    let slow: Vec<_> = calls.iter().filter(is_slow).map(|call| call.0).collect();
    assert!(
        slow.is_empty(),
        "{} walks in {slow:?}",
        std::any::type_name::<I>()
    );
}

fn skips<'a, T, I>(tables: &'a [T; 2], new: impl Fn(&'a T) -> I)
where
    I: DoubleEndedIterator<Item: PartialEq + Clone + Debug>,
{
    skips_rightly(|| new(&tables[0]));
    let calls: [Call<I>; 7] = [
        ("nth", |mut iter, len| _ = black_box(iter.nth(len * 3 / 4))),
        ("nth_back", |mut iter, len| {
            _ = black_box(iter.nth_back(len * 3 / 4))
        }),
        ("skip", |iter, len| {
            _ = black_box(iter.skip(len * 3 / 4).take(2).last())
        }),
        ("step_by", |iter, len| {
            _ = black_box(iter.step_by(len / 4).last())
        }),
        ("rev, nth", |iter, len| {
            _ = black_box(iter.rev().nth(len * 3 / 4))
        }),
        ("last", |iter, _| _ = black_box(iter.last())),
        ("count", |iter, _| _ = black_box(iter.count())),
    ];
    is_quick(tables, new, &calls);
}

/// As `skips`, for an iterator whose items are in their own order.
fn skips_in_order<'a, T, I>(tables: &'a [T; 2], new: impl Fn(&'a T) -> I)
where
    I: DoubleEndedIterator<Item: Ord + Clone + Debug>,
{
    skips(tables, &new);
    let all: Vec<_> = new(&tables[0]).collect();
    assert_eq!(new(&tables[0]).min().as_ref(), all.iter().min());
    assert_eq!(new(&tables[0]).max().as_ref(), all.iter().max());
    let calls: [Call<I>; 2] = [
        ("min", |iter, _| _ = black_box(iter.min())),
        ("max", |iter, _| _ = black_box(iter.max())),
    ];
    is_quick(tables, new, &calls);
}

/// The values are in no order, and the keys all begin with a zero byte.
fn pairs(len: u32) -> impl Iterator<Item = (Vec<u8>, u32)> {
    (0..len).map(|n| (n.to_be_bytes().to_vec(), (n + 7) * 31 % 101))
}

macro_rules! ordered_tests {
    ($module:ident, $table:expr) => {
        mod $module {
            use super::*;

            #[test]
            fn entries_and_keys() {
                let tables = LENS.map($table);
                skips_in_order(&tables, |table| table.iter());
                skips_in_order(&tables, |table| table.keys());
            }

            #[test]
            fn values() {
                let tables = LENS.map($table);
                let values = || tables[0].values();
                assert_eq!((values().min(), values().max()), (Some(&0), Some(&100)));
                skips(&tables, |table| table.values());
            }

            #[test]
            fn ranges_and_prefixes() {
                let tables = LENS.map($table);
                skips_in_order(&tables, |table| table.range(vec![0, 0, 0, 9]..));
                skips_in_order(&tables, |table| table.range(..vec![1]));
                skips_in_order(&tables, |table| table.range(vec![0, 0, 0, 9]..vec![1]));
                skips_in_order(&tables, |table| table.prefix(&[0_u8][..]));
            }
        }
    };
}
ordered_tests!(map, |len| AdaptiveMap::from_iter(pairs(len)).snapshot());
ordered_tests!(learned_treap, |len| {
    let mut treap = LearnedTreap::with_seed(1);
    treap.extend(pairs(len).map(|(key, value)| (key, value, value.into())));
    treap
});
ordered_tests!(shuffled_treap, |len| {
    let mut treap = ShuffledTreap::with_seed(1);
    treap.extend(pairs(len).map(|(key, value)| (key, value, value.into())));
    treap
});

#[test]
fn an_owned_range() {
    let maps = LENS.map(|len| AdaptiveMap::from_iter((0..len).map(|n| (n, n))));
    skips_in_order(&maps, |map| map.snapshot().into_range(9..));
}

#[test]
fn an_owned_range_clones_only_what_it_returns() {
    thread_local! { static CLONES: Cell<usize> = const { Cell::new(0) }; }
    struct Counted;
    impl Clone for Counted {
        fn clone(&self) -> Self {
            CLONES.set(CLONES.get() + 1);
            Self
        }
    }
    let map: AdaptiveMap<u32, Counted> = (0..1000).map(|n| (n, Counted)).collect();
    let all = || map.snapshot().into_range(0..);
    let found = [all().nth(700), all().nth_back(700), all().last()];
    assert_eq!(found.map(|entry| entry.unwrap().0), [700, 299, 999]);
    assert_eq!((all().count(), CLONES.get()), (1000, 3));
}

#[test]
fn a_range_map() {
    let snapshots = LENS.map(|len| {
        let map: RangeMap<u32, u32> = (0..len).map(|n| (2 * n..2 * n + 2, n)).collect();
        map.insert(..3, 0);
        map.snapshot()
    });
    skips(&snapshots, |snapshot| snapshot.iter());
    skips(&snapshots, |snapshot| snapshot.overlapping(9..));
}

#[test]
fn ranges_that_start_at_one_key_are_each_counted() {
    let snapshots = LENS.map(|len| {
        let map = RangeMap::from_iter([(.., 0)]);
        map.extend((0..len / 2).map(|n| (4 * n..=4 * n + n % 2, n)));
        map.snapshot()
    });
    skips(&snapshots, |snapshot| snapshot.iter());
    skips(&snapshots, |snapshot| snapshot.overlapping(8..));
    skips_rightly(|| snapshots[1].overlapping(808..=1320));
}

#[test]
fn a_route_table() {
    let route = |n: u32| {
        let address = match n % 3 {
            0 => IpAddr::V4(Ipv4Addr::from_bits(n << 8)),
            _ => IpAddr::V6(Ipv6Addr::from_bits(u128::from(n) << 96)),
        };
        (IpNet::new(address, 32).unwrap(), n % 7)
    };
    let snapshots = LENS.map(|len| RouteTable::from_iter((0..len).map(route)).snapshot());
    skips_in_order(&snapshots, |snapshot| snapshot.iter());
    skips_in_order(&snapshots, |snapshot| {
        snapshot.covered_by("::/0".parse().unwrap())
    });
}
