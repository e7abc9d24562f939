//! Hot keys rise, cold ones sink, and the counts are what they claim to be.

use std::thread;

use hotroot::{AdaptiveMap, Maintenance, Recording, SketchKind};

use crate::support::{hit_ratio, zipf};
use crate::{manual, numbers, read};

const LEN: u64 = 200_000;

fn scattered(rank: usize) -> u64 {
    rank as u64 * 48_271 % LEN
}

fn mean_depth(map: &AdaptiveMap<u64, u64>, keys: impl ExactSizeIterator<Item = u64>) -> f64 {
    let (view, len) = (map.view(), keys.len());
    keys.map(|key| view.depth(&key).unwrap()).sum::<usize>() as f64 / len as f64
}

/// How many levels the 100 hottest keys sit above cold ones.
fn advantage(map: &AdaptiveMap<u64, u64>, key_of: fn(usize) -> u64) -> f64 {
    mean_depth(map, (100_000..120_000).map(key_of)) - mean_depth(map, (0..100).map(key_of))
}

#[test]
fn hot_keys_rise_however_they_lie() {
    let in_order: fn(usize) -> u64 = |rank| rank as u64;
    for (key_of, kind) in [
        (scattered as _, SketchKind::CountMin),
        (in_order, SketchKind::CountMin),
        (in_order, SketchKind::CountSketch),
    ] {
        let map = numbers(manual().sketch(kind), LEN);
        read(&map, zipf(LEN as usize, 1.1, 1).take(600_000).map(key_of));
        assert!(
            advantage(&map, key_of) >= 1.5,
            "{kind:?}: {}",
            advantage(&map, key_of)
        );
        assert!((0..LEN).all(|key| map.view().depth(&key) <= Some(12)));
        assert_eq!(
            map.hot_keys(3).iter().map(|hot| hot.0).collect::<Vec<_>>(),
            [0, 1, 2].map(key_of)
        );
        assert!(
            map.stats().learning_pays() && !map.stats().sketch_is_too_small(),
            "{:?}",
            map.stats()
        );
    }
}

#[test]
fn one_late_upkeep_learns_from_a_fair_sample() {
    let map = numbers(manual(), LEN);
    zipf(LEN as usize, 1.1, 1)
        .take(500_000)
        .for_each(|rank| assert!(map.contains_key(&scattered(rank))));
    (0..100_000).for_each(|_| assert!(map.contains_key(&1)));
    map.maintain();
    assert!(map.stats().sample_rate < 0.05);
    assert!(
        map.frequency(&1).abs_diff(100_000) < 10_000,
        "{}",
        map.frequency(&1)
    );
    assert!(advantage(&map, scattered) >= 1.5);
}

#[test]
fn when_the_hot_set_moves_the_old_one_sinks() {
    let moved = |rank| scattered(rank + 150_000);
    let map = numbers(manual().half_life(100_000), LEN);
    read(
        &map,
        zipf(LEN as usize, 1.1, 1).take(300_000).map(scattered),
    );
    assert!(advantage(&map, scattered) >= 1.5 && advantage(&map, moved) < 0.5);
    read(&map, zipf(LEN as usize, 1.1, 2).take(1_400_000).map(moved));
    assert!(advantage(&map, moved) >= 1.5 && advantage(&map, scattered) < 0.5);
}

#[test]
fn keys_pushed_out_of_a_full_table_sink_too() {
    let map = numbers(manual().half_life(50_000), LEN);
    read(&map, (0..100).cycle().take(20_000).map(scattered));
    assert!(advantage(&map, scattered) > 1.5);
    read(
        &map,
        (100..LEN as usize).cycle().take(1_000_000).map(scattered),
    );
    assert!(advantage(&map, scattered) < 0.5);
}

#[test]
fn steady_traffic_settles() {
    let map = numbers(manual(), 20_000);
    let traffic = |seed| {
        zipf(20_000, 1.1, seed)
            .take(500_000)
            .map(|rank| rank as u64)
    };
    read(&map, traffic(1));
    let early = map.stats();
    assert!(read(&map, traffic(2)) > 0.97);
    assert!(map.stats().priority_updates - early.priority_updates < early.priority_updates / 4);
}

#[test]
fn a_small_front_takes_the_hottest() {
    let map = numbers(manual().front_capacity(100), 20_000);
    let traffic = |seed| {
        zipf(20_000, 1.25, seed)
            .take(100_000)
            .map(|rank| rank as u64)
    };
    read(&map, traffic(1));
    // The 96 hottest keys have 78% of this traffic.
    assert!(read(&map, traffic(2)) > 0.74);
    assert!((90..=100).contains(&map.stats().front_len));
}

#[test]
fn string_keys_are_found_again_after_their_neighbours_shift() {
    let map = manual().build().unwrap();
    map.extend((0..50).map(|n| (format!("m{n}"), ())));
    (0..20).for_each(|_| assert!(map.contains_key("m25")));
    map.extend((0..20).map(|n| (format!("a{n}"), ())));
    map.maintain();
    assert_eq!(map.hot_keys(5), [("m25".to_owned(), 20)]);
}

#[test]
fn exact_counts_are_never_too_low_even_as_the_sketch_grows() {
    let builder = manual()
        .recording(Recording::Exact)
        .maintenance(Maintenance::Shared);
    let map = numbers(builder.half_life(u64::MAX), 100);
    thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| (0..100_000).for_each(|n| assert!(map.contains_key(&(n % 100)))));
        }
        for power in 7..17 {
            map.extend((1 << power..2 << power).map(|key| (key, key)));
            map.maintain();
        }
    });
    assert!((0..100).all(|key| map.frequency(&key) >= 3000));
    assert_eq!(map.stats().reads, 300_000);
}

#[test]
fn exact_counts_need_no_upkeep_and_asking_is_not_a_read() {
    let map = numbers(manual().recording(Recording::Exact), 10);
    (0..5).for_each(|_| assert_eq!((map.get(&3), map.snapshot().get(&77)), (Some(3), None)));
    assert!(map.view().depth(&3).is_some());
    assert_eq!([3, 3, 77, 4].map(|key| map.frequency(&key)), [5, 5, 5, 0]);
}

#[test]
fn counts_halve_each_half_life() {
    let map = numbers(manual().half_life(1000), 1000);
    read(&map, [1; 999]);
    assert_eq!(map.frequency(&1), 999);
    read(&map, [2]);
    assert_eq!(map.frequency(&1), 499);
}

#[test]
fn with_recording_off_nothing_is_learned() {
    let map = numbers(manual().recording(Recording::Off), 1000);
    assert_eq!(read(&map, [5; 500]), 1.0);
    assert_eq!(
        (
            map.frequency(&5),
            map.hot_keys(1),
            map.stats().priority_updates
        ),
        (0, vec![], 0)
    );
}

#[test]
fn a_long_scan_counts_as_its_bounds() {
    let map = numbers(manual(), 10_000);
    read(&map, [5; 100]);
    assert_eq!(
        map.view().range(100..9000).map(|(key, _)| key).max(),
        Some(&8999)
    );
    map.maintain();
    assert_eq!(map.stats().reads, 102);
    assert_eq!(
        [5, 99, 100, 5000, 8999, 9000].map(|key| map.frequency(&key)),
        [100, 0, 1, 0, 0, 1]
    );
}

fn trained() -> (AdaptiveMap<u64, u64>, f64) {
    let map = numbers(manual(), LEN);
    read(
        &map,
        zipf(LEN as usize, 1.1, 1).take(300_000).map(scattered),
    );
    let ratio = first_reads(&map);
    assert!(ratio > 0.8);
    (map, ratio)
}

fn first_reads(map: &AdaptiveMap<u64, u64>) -> f64 {
    let keys = zipf(LEN as usize, 1.1, 9).take(5000).map(scattered);
    hit_ratio(
        || map.stats(),
        || keys.for_each(|key| assert!(map.contains_key(&key))),
    )
}

#[test]
fn a_warmed_map_is_hot_from_its_first_reads() {
    let (teacher, ratio) = trained();
    let pupil = numbers(manual().seed(8), LEN);
    pupil.warm(teacher.hot_keys(usize::MAX));
    assert!(first_reads(&pupil) >= 0.9 * ratio);
    assert!(advantage(&pupil, scattered) >= 1.5);
}

#[test]
fn huge_weights_keep_their_order() {
    let map = numbers(manual(), 100);
    map.warm([
        (1, u64::MAX / 4),
        (2, u64::MAX),
        (3, u64::MAX / 2),
        (1000, u64::MAX),
    ]);
    assert_eq!(
        map.hot_keys(9)
            .into_iter()
            .map(|hot| hot.0)
            .collect::<Vec<_>>(),
        [2, 3, 1]
    );
}

#[test]
fn reloading_and_retuning_keep_what_was_learned() {
    let (map, ratio) = trained();
    map.replace_all((0..LEN).map(|key| (key, key + 1)));
    map.maintain();
    assert!(first_reads(&map) >= 0.99 * ratio && advantage(&map, scattered) >= 1.5);

    let (mut tuning, hottest) = (map.tuning(), map.hot_keys(1)[0]);
    (tuning.sketch, tuning.width, tuning.depth) = (SketchKind::CountSketch, 50_000, 5);
    map.retune(tuning).unwrap();
    map.maintain();
    assert_eq!(map.tuning(), tuning);
    assert!(map.frequency(&hottest.0).abs_diff(hottest.1) < hottest.1 / 20);
    assert!(first_reads(&map) >= 0.99 * ratio && advantage(&map, scattered) >= 1.5);
}

#[test]
fn stats_tell_of_a_sketch_that_is_too_small_and_of_traffic_too_flat() {
    let narrow = numbers(manual().sketch_width(64), LEN);
    read(
        &narrow,
        zipf(LEN as usize, 1.0, 1).take(200_000).map(scattered),
    );
    assert!(narrow.stats().sketch_is_too_small());

    let flat = numbers(manual().front_capacity(1000), LEN);
    read(
        &flat,
        zipf(LEN as usize, 0.0, 1).take(200_000).map(scattered),
    );
    assert!(!flat.stats().learning_pays());
}
