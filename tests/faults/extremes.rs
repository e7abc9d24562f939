//! The ends of every range: sizes, settings, weights and bounds. Tests run with overflow checks on.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::ops::RangeBounds;
use std::thread;

use hotroot::{AdaptiveMap, Maintenance, MapBuilder, Recording, SketchKind};

use crate::support::*;

#[test]
fn heat_that_rises_with_the_key_makes_no_deep_tree() {
    const LEN: u64 = if cfg!(hotroot_tiny) {
        10_000
    } else {
        1_000_000
    };
    const HOT: u64 = LEN / 50;
    /// A tiny node has four children, where a usual one has sixteen.
    const DEEPEST: usize = if cfg!(hotroot_tiny) { 13 } else { 8 };
    let on_small_stack = || {
        let map = map_of(Maintenance::Manual, []);
        map.replace_all((0..LEN - HOT / 2).map(|key| (key, key)));
        (LEN - HOT / 2..LEN).for_each(|key| _ = map.insert(key, key));
        map.warm((1..=HOT).map(|rank| (LEN - rank, 1_000_000 / rank)));
        assert!(map.stats().priority_updates > HOT / 20);

        let snapshot = map.snapshot();
        let sample = (0..LEN).step_by(97).chain(LEN - HOT..LEN);
        let deepest = sample.map(|key| snapshot.depth(&key).unwrap()).max();
        assert!(deepest <= Some(DEEPEST), "{deepest:?}");
        assert!(snapshot.keys().copied().eq(0..LEN));
        map.clear();
        map.maintain();
    };
    within_deadline(move || {
        let small = thread::Builder::new().stack_size(128 << 10);
        small.spawn(on_small_stack).unwrap().join().unwrap();
    });
}

#[test]
fn a_hostile_oracle_costs_few_levels() {
    const LEN: u64 = 20_000;
    let oracles: [fn(u64) -> u64; 4] = [
        |key| 1 << (key % 64),
        |key| 1 << (key * 64 / LEN),
        |key| if key < LEN / 20 { u64::MAX } else { 0 },
        |key| LEN * LEN / (key + 1),
    ];
    let mean_depth = |map: &AdaptiveMap<u64, u64>| {
        let view = map.snapshot();
        let depths = (0..LEN).map(|key| view.depth(&key).unwrap());
        depths.sum::<usize>() as f64 / LEN as f64
    };
    within_deadline(move || {
        for weight in oracles {
            let map = map_of(Maintenance::Manual, (0..LEN).map(|key| (key, key)));
            let unlearned = mean_depth(&map);
            map.warm((0..LEN).map(|key| (key, weight(key))));
            assert!(map.stats().priority_updates > 0);
            let misled = mean_depth(&map);
            assert!(misled <= unlearned + 2.0, "{unlearned} became {misled}");
            assert!((0..LEN).all(|key| map.get(&key) == Some(key)));
        }
    });
}

/// In one seed of thirty, the new key's tag matches that of a key in the full front.
#[test]
fn a_small_front_admits_a_hot_key_whatever_its_hash() {
    for seed in 0..300 {
        let builder = AdaptiveMap::builder().maintenance(Maintenance::Manual);
        let map = builder.front_capacity(8).seed(seed).build().unwrap();
        map.extend((0..64u64).map(|key| (key, key)));
        map.warm((0..8).map(|key| (key, 10)));
        assert!(!is_in_front(&map, &63));
        map.maintain();
        assert!(is_in_front(&map, &63), "seed {seed}");
    }
}

#[test]
fn new_hot_keys_get_in_after_the_old_ones_were_given_the_largest_weights() {
    within_deadline(|| {
        let builder = AdaptiveMap::builder().maintenance(Maintenance::Manual);
        let map = builder.front_capacity(8).half_life(1000).build().unwrap();
        map.extend((0..=1000u64).map(|key| (key, key)));
        map.warm((0..1000).map(|key| (key, u64::MAX)));
        assert!(!is_in_front(&map, &1000));
        assert_learns(&map, &1000, || map.maintain());
    });
}

#[test]
fn settings_at_their_limits_work() {
    type Builder = MapBuilder<u64, u64>;
    let limits: [fn(Builder) -> Builder; 9] = [
        |builder| builder.sketch_width(1).sketch_depth(1),
        |builder| builder.sketch_width(3).sketch_depth(32),
        |builder| builder.half_life(1),
        |builder| builder.half_life(u64::MAX),
        |builder| builder.front_capacity(0),
        |builder| builder.front_capacity(1),
        |builder| builder.front_capacity(25),
        |builder| builder.front_capacity(usize::MAX),
        |builder| builder.seed(u64::MAX),
    ];
    let keys = || (0..50).chain(u64::MAX - 49..=u64::MAX);
    let exercise = move |builder: Builder| {
        let map = builder.maintenance(Maintenance::Manual).build().unwrap();
        map.warm([(0, u64::MAX)]);
        for _ in 0..6 {
            map.extend(keys().map(|key| (key, !key)));
            // Together these take the counters to their limit.
            map.warm([(0, u64::MAX), (1, 0), (u64::MAX, 1)]);
            assert!(keys().all(|key| map.get(&key) == Some(!key)));
            map.maintain();
            assert!(map.hot_keys(usize::MAX).len() <= 100);
            assert!(map.hot_keys(0).is_empty());
            map.retune(map.tuning()).unwrap();
        }
        let stats = map.stats();
        assert!(stats.memory_bytes < 1 << 20, "{stats:?}");
        let shares = [
            stats.sample_rate,
            stats.recent_hit_ratio,
            stats.sketch_noise,
        ];
        assert!(
            shares.iter().all(|share| (0.0..=1.0).contains(share)),
            "{stats:?}"
        );
    };
    within_deadline(move || {
        for sketch in [SketchKind::CountMin, SketchKind::CountSketch] {
            for recording in [Recording::Adaptive, Recording::Exact, Recording::Off] {
                let builder = AdaptiveMap::builder().sketch(sketch).recording(recording);
                limits
                    .iter()
                    .for_each(|limit| exercise(limit(builder.clone())));
            }
        }
    });
}

#[test]
fn a_full_counter_does_not_wrap() {
    for sketch in [SketchKind::CountMin, SketchKind::CountSketch] {
        for recording in [Recording::Adaptive, Recording::Exact] {
            let builder = AdaptiveMap::builder().sketch(sketch).recording(recording);
            let map = builder.half_life(u64::MAX).build().unwrap();
            map.insert(0u64, 0u64);
            let mut last = 0;
            for _ in 0..8 {
                map.warm([(0, u64::MAX)]);
                (0..1000).for_each(|_| assert!(map.contains_key(&0)));
                map.maintain();
                assert!(map.frequency(&0) >= last, "{sketch:?}, {recording:?}");
                last = map.frequency(&0);
            }
            assert!(last > 2_000_000_000, "{last}");
        }
    }
}

#[test]
fn a_sketch_too_large_to_allocate_is_an_error() {
    let builder = AdaptiveMap::<u64, u64>::builder;
    let error = builder().sketch_width(usize::MAX).build().unwrap_err();
    assert_eq!(error.setting(), "sketch_width");
    let error = builder().sketch_depth(usize::MAX).build().unwrap_err();
    assert_eq!(error.setting(), "sketch_depth");
}

#[test]
fn bounds_below_between_and_above_all_keys_agree_with_std() {
    let points = [0, 9, 10, 11, 12, 299, 300, 598, 599, u64::MAX];
    let bounds = points
        .iter()
        .flat_map(|point| [Included(*point), Excluded(*point)]);
    let bounds: Vec<_> = bounds.chain([Unbounded]).collect();
    let some = || (5..300).map(|half| 2 * half);
    for keys in [vec![], vec![0, u64::MAX], some().collect()] {
        let model: BTreeMap<u64, u64> = keys.iter().map(|key| (*key, *key)).collect();
        let map = AdaptiveMap::from(model.clone());
        map.warm([(300, 1000), (10, 100)]);
        let view = map.snapshot();
        assert_eq!(view.select(usize::MAX), None);
        for range in bounds
            .iter()
            .flat_map(|start| bounds.iter().map(|end| (*start, *end)))
        {
            // A filter, as std's own `range` panics on a backwards range.
            let expected = model.iter().filter(|(key, _)| range.contains(*key));
            assert!(view.range(range).eq(expected.clone()), "{range:?}");
            assert!(
                view.range(range).rev().eq(expected.clone().rev()),
                "{range:?}"
            );
            assert_eq!(view.range_count(range), expected.count(), "{range:?}");
        }
    }
}
