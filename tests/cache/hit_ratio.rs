//! What the eviction policy keeps.

use hotroot::{Cache, SketchKind};

use crate::support::{access, manual};
use crate::workloads::zipf;

fn sized(capacity: u64) -> Cache<u64, u64> {
    manual().max_capacity(capacity).build().unwrap()
}

fn hit_ratio(cache: &Cache<u64, u64>, keys: impl IntoIterator<Item = u64>) -> f64 {
    let hits: Vec<_> = keys.into_iter().map(|key| access(cache, key)).collect();
    hits.iter().filter(|&&hit| hit).count() as f64 / hits.len() as f64
}

fn passes(keys: std::ops::Range<u64>, count: usize) -> impl Iterator<Item = u64> {
    std::iter::repeat_n(keys, count).flatten()
}

#[test]
fn a_scan_of_cold_keys_leaves_the_hot_ones() {
    for cache in [sized(1_000), Cache::new(1_000)] {
        hit_ratio(&cache, passes(0..800, 5));
        hit_ratio(&cache, 10_000..60_000);
        let kept = hit_ratio(&cache, 0..800);
        assert!(kept > 0.95, "{kept}");
    }
}

#[test]
fn a_new_set_of_keys_displaces_one_that_was_hot() {
    // With this half-life the sketch goes on favouring the old keys.
    let cache = manual()
        .max_capacity(500)
        .half_life(1 << 40)
        .build()
        .unwrap();
    hit_ratio(&cache, passes(0..500, 100));
    // One pass is a scan. The second shows that it is not.
    hit_ratio(&cache, passes(1_000..1_400, 2));
    let recovered = hit_ratio(&cache, 1_000..1_400);
    assert!(recovered > 0.9, "{recovered}");
}

#[test]
fn a_loop_longer_than_the_cache_keeps_a_part_of_itself() {
    // The best possible is a half, and LRU gets nothing.
    let ratio = hit_ratio(&sized(500), passes(0..1_000, 40));
    assert!(ratio > 0.4, "{ratio}");
}

#[test]
fn the_window_grows_when_only_recency_counts() {
    // Each key is read twice, 150 new keys apart. The window starts at 50, and the best is a half.
    let cache = sized(500);
    let ratio = hit_ratio(&cache, (150..20_000).flat_map(|key| [key, key - 150]));
    assert!(ratio > 0.45, "{ratio}");
    assert!(cache.stats().window_share > 0.25);
}

#[test]
fn the_window_grows_when_one_caller_inserts_what_another_reads_later() {
    for lag in [150, 350] {
        let cache = sized(500);
        let found = |&key: &u64| {
            cache.insert(key, key);
            cache.get(&(key - lag)).is_some()
        };
        let hits = (lag..10_000)
            .filter(found)
            .filter(|&key| key >= 6_000)
            .count();
        assert!(hits > 3_800, "{hits} at a lag of {lag}");
    }
}

#[test]
fn a_writer_that_knows_nothing_of_the_reads_leaves_the_hot_keys() {
    let cache = sized(200);
    let steps = zipf(2_000, 1.0, 1).zip(0..60_000);
    let read = |(rank, step): (usize, u64)| {
        cache.insert(step * 7 % 2_000, 0);
        (rank < 200, cache.get(&(rank as u64)).is_some())
    };
    let reads: Vec<_> = steps.map(read).collect();
    let ideal = reads[30_000..].iter().filter(|read| read.0).count();
    let hits = reads[30_000..].iter().filter(|read| read.1).count();
    assert!(hits * 10 > ideal * 9, "{hits} of {ideal}");
}

#[test]
fn skewed_traffic_comes_near_to_holding_the_hottest_keys() {
    let ranks = zipf(20_000, 0.9, 1).take(60_000);
    let trace: Vec<_> = ranks.map(|rank| rank as u64).collect();
    let ideal = trace.iter().filter(|&&rank| rank < 200).count() as f64 / trace.len() as f64;
    for sketch in [SketchKind::CountMin, SketchKind::CountSketch] {
        let cache = manual().max_capacity(200).sketch(sketch).build().unwrap();
        let ratio = hit_ratio(&cache, trace.iter().copied());
        assert!(ratio > ideal - 0.04, "{sketch:?}: {ratio} of {ideal}");
    }
}

#[test]
fn warmed_keys_win_admission_from_their_first_load() {
    let teacher = sized(200);
    hit_ratio(&teacher, passes(0..50, 30));
    teacher.maintain();
    let hot = teacher.hot_keys(50);
    assert_eq!(hot.len(), 50);

    let kept = [Vec::new(), hot].map(|weights| {
        let builder = manual().max_capacity(200).sketch_width(4_096);
        let cache = builder.build().unwrap();
        cache.warm(weights);
        hit_ratio(&cache, (1_000..1_200).chain(0..50).chain(2_000..2_200));
        (0..50).filter(|key| cache.contains_key(key)).count()
    });
    assert!(kept[0] < 10 && kept[1] > 45, "{kept:?}");
}

#[test]
fn retuning_keeps_the_entries_and_the_hot_keys() {
    let cache = sized(200);
    hit_ratio(&cache, passes(0..20, 50).chain(100..1_000));
    cache.maintain();
    let mut tuning = cache.tuning();
    (tuning.sketch, tuning.width) = (SketchKind::CountSketch, 4_096);
    cache.retune(tuning).unwrap();
    assert_eq!((cache.tuning(), cache.len()), (tuning, 200));
    assert!(
        cache
            .hot_keys(20)
            .iter()
            .filter(|(key, _)| *key < 20)
            .count()
            == 20
    );

    tuning.depth = 0;
    assert!(
        cache
            .retune(tuning)
            .unwrap_err()
            .to_string()
            .contains("depth")
    );
}
