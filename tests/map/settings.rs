//! The builder's limits and defaults.

use hotroot::{AdaptiveMap, Maintenance};

use crate::support::zipf;
use crate::{manual, numbers, read};

#[test]
fn a_setting_out_of_range_is_named_with_its_range() {
    for (builder, setting) in [
        (manual::<u64, u64>().sketch_width(0), "sketch_width"),
        (manual().sketch_width(usize::MAX), "sketch_width"),
        (
            manual().sketch_width(1 << 25).sketch_depth(8),
            "sketch_width",
        ),
        (manual().sketch_depth(0), "sketch_depth"),
        (manual().sketch_depth(usize::MAX), "sketch_depth"),
        (manual().half_life(0), "half_life"),
    ] {
        let error = builder.build().unwrap_err();
        assert_eq!(error.setting(), setting);
        assert!(
            error.to_string().starts_with(setting) && error.to_string().contains("from 1 to"),
            "{error}"
        );
    }
}

#[test]
fn a_refused_retune_changes_nothing() {
    let map = numbers(manual(), 10);
    let (before, mut tuning) = (map.tuning(), map.tuning());
    (tuning.half_life, tuning.width) = (5, 0);
    assert_eq!(map.retune(tuning).unwrap_err().setting(), "sketch_width");
    assert_eq!(map.tuning(), before);
}

#[test]
fn extreme_settings_work() {
    for builder in [
        manual()
            .sketch_width(1)
            .sketch_depth(1)
            .half_life(1)
            .front_capacity(1),
        manual()
            .sketch_depth(32)
            .half_life(u64::MAX)
            .front_capacity(usize::MAX),
        manual().maintenance(Maintenance::Dedicated),
    ] {
        let map = numbers(builder, 100);
        read(&map, (0..20_000).map(|n| n % 100));
        assert!(
            map.stats().front_len > 0 && map.stats().memory_bytes < 1 << 20,
            "{:?}",
            map.stats()
        );
    }
}

#[test]
fn defaults_follow_the_size_and_settings_do_not() {
    let (default, fixed) = (
        numbers(manual(), 10),
        numbers(manual().sketch_width(999).half_life(5), 10),
    );
    let small = default.tuning();
    for map in [&default, &fixed] {
        map.extend((0..150_000).map(|key| (key, key)));
    }
    assert!(
        default.tuning().width > 100 * small.width && default.tuning().half_life > small.half_life
    );
    assert_eq!((fixed.tuning().width, fixed.tuning().half_life), (999, 5));
}

#[test]
fn a_seed_makes_a_run_repeat() {
    let run = |seed| {
        let map: AdaptiveMap<_, _> = numbers(manual().seed(seed), 5000);
        read(
            &map,
            zipf(5000, 1.0, 1).take(10_000).map(|rank| rank as u64),
        );
        (
            (0..5000)
                .map(|key| map.view().depth(&key))
                .collect::<Vec<_>>(),
            map.hot_keys(500),
        )
    };
    assert!(run(1) == run(1) && run(1) != run(2));
}
