//! The front holds every key, answers for absent ones, and keeps up with writes by itself.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::hash::Hash;

use hotroot::{AdaptiveMap, Recording, Snapshot};
use rand::RngExt;

use crate::support::{hit_ratio, seeded, zipf};
use crate::{manual, numbers, read};

/// A user's key that is small, and needs no drop.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Row(pub u32, pub u64);

/// Looks `keys` up, checks them against the model, and returns the share that the front answered.
fn check<K>(
    map: &AdaptiveMap<K, u64>,
    model: &BTreeMap<K, u64>,
    keys: impl Iterator<Item = K>,
) -> f64
where
    K: Ord + Hash + Clone + Debug + Send + Sync + 'static,
{
    let keys: Vec<K> = keys.collect();
    hit_ratio(
        || map.stats(),
        || {
            let view = map.view();
            for (key, value) in keys.iter().zip(view.get_many(&keys)) {
                assert_eq!(
                    (view.get(key), value),
                    (model.get(key), model.get(key)),
                    "{key:?}"
                );
            }
        },
    )
}

fn identity(len: u64) -> BTreeMap<u64, u64> {
    (0..len).map(|key| (key, key)).collect()
}

#[test]
fn it_is_ready_when_a_bulk_load_returns() {
    let (model, collected) = (identity(30_000), AdaptiveMap::from(identity(30_000)));
    let extended = numbers(manual(), 10);
    extended.extend(identity(30_000));
    let retained = numbers(manual(), 60_000);
    retained.retain(|key, _| *key < 30_000);
    for map in [collected, numbers(manual(), 30_000), extended, retained] {
        assert_eq!(check(&map, &model, 0..40_000), 1.0);
        assert_eq!(map.stats().front_len, 30_000);
    }
}

/// Grows a map until its segments have split, and shrinks it until they have merged, with no upkeep.
fn follows_writes<K>(key: fn(u64) -> K, proves_absence: bool)
where
    K: Ord + Hash + Clone + Debug + Send + Sync + 'static,
{
    const KEYS: u64 = 32_000;
    let (map, mut model, mut random) = (manual().build().unwrap(), BTreeMap::new(), seeded(1));
    let mut kept: Option<(Snapshot<K, u64>, BTreeMap<K, u64>)> = None;
    let mut largest = 0;
    for (round, insert_share) in [0.9, 0.9, 0.5, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
        .into_iter()
        .enumerate()
    {
        for step in 0..KEYS / 2 {
            let id = if round < 7 {
                random.random_range(0..KEYS)
            } else {
                2 * step + round as u64 - 7
            };
            if random.random_bool(insert_share) {
                assert_eq!(map.insert(key(id), step), model.insert(key(id), step));
            } else if id >= 100 {
                assert_eq!(map.remove(&key(id)), model.remove(&key(id)));
            }
            assert_eq!(map.get(&key(id)).as_ref(), model.get(&key(id)));
        }
        assert_eq!(check(&map, &model, model.keys().cloned()), 1.0);
        assert_eq!(
            check(&map, &model, (0..KEYS).map(key)) == 1.0,
            proves_absence
        );
        assert_eq!(map.stats().front_len, model.len());
        largest = largest.max(map.stats().memory_bytes);
        if let Some((snapshot, then)) = kept.replace((map.snapshot(), model.clone())) {
            assert!(
                (0..KEYS)
                    .map(key)
                    .all(|key| snapshot.get(&key) == then.get(&key))
            );
        }
    }
    let left = map.stats().memory_bytes;
    assert!(left < largest / 2, "{left} of {largest} bytes");
}

#[test]
fn it_follows_writes_of_integers() {
    follows_writes(|id| id, true);
}

#[test]
fn it_follows_writes_of_strings() {
    follows_writes(|id| format!("/items/{id}"), true);
}

#[test]
fn it_follows_writes_of_a_users_small_keys() {
    follows_writes(|id| Row(id as u32 % 7, id), false);
}

#[test]
fn later_writes_rebuild_it_after_a_large_removal() {
    let (map, mut model, mut random) = (numbers(manual(), 100_000), identity(100_000), seeded(2));
    map.batch(|batch| assert_eq!(batch.remove_range(20_000..70_000), 50_000));
    model.retain(|key, _| !(20_000..70_000).contains(key));
    assert_eq!(check(&map, &model, 19_000..21_000), 0.0);
    for step in 0..400 {
        let key = random.random_range(0..100_000);
        if step % 2 == 0 {
            assert_eq!(map.remove(&key), model.remove(&key));
        } else {
            assert_eq!(map.insert(key, step), model.insert(key, step));
        }
    }
    assert_eq!(check(&map, &model, 0..100_000), 1.0);
    assert_eq!(map.stats().front_len, model.len());
}

#[test]
fn it_keeps_to_its_capacity_and_is_whole_again_below_it() {
    let map = numbers(manual().front_capacity(1000), 900);
    (900..2000).for_each(|key| assert_eq!(map.insert(key, key), None));
    assert_eq!(map.stats().front_len, 1000);
    assert!(check(&map, &identity(2000), 0..3000) < 0.34);
    (500..2000).for_each(|key| assert_eq!(map.remove(&key), Some(key)));
    assert_eq!(check(&map, &identity(500), 0..3000), 1.0);
}

#[test]
fn a_limited_front_keeps_its_hot_keys_through_writes_and_reloads() {
    let map = numbers(manual().front_capacity(100), 20_000);
    read(&map, (7000..7050).cycle().take(1000));
    map.insert(7000, 7000);
    assert_eq!(check(&map, &identity(20_000), 7000..7050), 1.0);
    map.replace_all(identity(19_000));
    assert_eq!(check(&map, &identity(19_000), 7000..7050), 1.0);
}

#[test]
fn its_capacity_can_change_while_it_serves() {
    let (map, model) = (numbers(manual(), 20_000), identity(20_000));
    let traffic = || {
        zipf(20_000, 1.25, 1)
            .take(50_000)
            .map(|rank| 19_999 - rank as u64)
    };
    for (capacity, least_hits) in [(500, 0.8), (0, 0.0), (usize::MAX, 1.0)] {
        let mut tuning = map.tuning();
        tuning.front_capacity = capacity;
        map.retune(tuning).unwrap();
        assert_eq!(map.tuning(), tuning);
        read(&map, traffic());
        assert!(check(&map, &model, traffic()) >= least_hits);
        assert!(map.stats().front_len <= capacity);
    }
}

#[test]
fn with_recording_off_there_is_a_front_only_on_request() {
    let off = || manual().recording(Recording::Off);
    let (map, model) = (numbers(off(), 1000), identity(1000));
    map.insert(5, 5);
    assert_eq!(map.stats().front_len, 0);
    map.warm([(7, 10)]);
    assert_eq!((check(&map, &model, 7..8), map.stats().front_len), (1.0, 1));
    assert_eq!(
        check(&numbers(off().front_capacity(1000), 1000), &model, 0..2000),
        1.0
    );
}

#[test]
fn reads_of_absent_keys_count_towards_whether_it_pays() {
    let limited = numbers(manual().front_capacity(10), 1000);
    for (map, pays) in [(numbers(manual(), 1000), true), (limited, false)] {
        read(&map, [1; 100]);
        read(&map, [1; 100]);
        (1000..3000).for_each(|key| assert_eq!(map.get(&key), None));
        map.maintain();
        assert_eq!(map.stats().learning_pays(), pays);
    }
}
