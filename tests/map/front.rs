//! The front holds every key, answers for absent ones, and keeps up with writes by itself.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::hash::Hash;

use hotroot::{AdaptiveMap, PairRef, Recording, Snapshot};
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

/// Grows a map until its segments have split, and shrinks it until it has been built anew, with no upkeep.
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
fn a_removal_of_any_size_leaves_it_whole() {
    for removed in [20_000..20_001, 20_000..37_000, 20_000..70_000] {
        let (map, mut model) = (numbers(manual(), 100_000), identity(100_000));
        assert_eq!(map.remove_range(removed.clone()), removed.clone().count());
        model.retain(|key, _| !removed.contains(key));
        assert_eq!(check(&map, &model, (0..100_000).step_by(7)), 1.0);
        assert_eq!(map.stats().front_len, model.len());
    }
}

#[test]
fn a_snapshot_uses_it_wherever_nothing_has_been_written_since() {
    let map = numbers(manual(), 50_000);
    let before = map.snapshot();
    let lent = before.get(&7).unwrap();
    (0..20).for_each(|round| (0..10).for_each(|key| _ = map.insert(7 * key, round)));
    map.maintain();
    let reads = || (0..50_000).for_each(|key| assert_eq!(before.get(&key), Some(&key)));
    let ratio = hit_ratio(|| map.stats(), reads);
    assert!((0.98..1.0).contains(&ratio), "{ratio}");
    assert_eq!(*lent, 7);
}

#[test]
fn it_answers_for_a_users_absent_keys_only_if_their_hash_is_trusted() {
    let model = BTreeMap::from_iter((0..1000).map(|id| (Row(0, id), id)));
    for (is_trusted, share) in [(false, 0.0), (true, 1.0)] {
        let map = manual().trust_hash(is_trusted).build().unwrap();
        map.replace_all(model.clone());
        assert_eq!(check(&map, &model, (0..1000).map(|id| Row(1, id))), share);
        assert_eq!(check(&map, &model, model.keys().cloned()), 1.0);
    }
}

#[test]
fn it_answers_for_a_borrowed_pair() {
    let map = manual().build().unwrap();
    map.extend((0..1000u16).map(|port| ((format!("host{}", port % 9), port), port)));
    let reads = || {
        for port in 0..1000 {
            let host = format!("host{}", port % 9);
            assert_eq!(
                map.view().get_equivalent(&PairRef(host.as_str(), &port)),
                Some(&port)
            );
        }
    };
    assert_eq!(hit_ratio(|| map.stats(), reads), 1.0);
    assert_eq!(map.view().get_equivalent(&PairRef("host0", &1)), None);
}

#[test]
fn it_keeps_to_its_capacity_and_is_whole_again_below_it() {
    let map = numbers(manual().front_capacity(1000), 900);
    (900..2000).for_each(|key| assert_eq!(map.insert(key, key), None));
    // A front of this size hears of only a sample of each round.
    (0..4).for_each(|_| _ = read(&map, 0..2000));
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
    map.maintain();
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
fn it_stays_with_recording_off_and_goes_with_no_capacity() {
    let (off, model) = (|| manual().recording(Recording::Off), identity(1000));
    assert_eq!(check(&numbers(off(), 1000), &model, 0..2000), 1.0);
    let none = numbers(off().front_capacity(0), 1000);
    assert_eq!(
        (check(&none, &model, 0..2000), none.stats().front_len),
        (0.0, 0)
    );
    let few = numbers(off().front_capacity(10), 1000);
    few.warm([(7, 10)]);
    assert_eq!((check(&few, &model, 7..8), few.stats().front_len), (1.0, 1));
}

#[test]
fn learning_pays_only_while_reads_are_skewed() {
    let pays = |builder, exponent| {
        let map = numbers(builder, 10_000);
        read(
            &map,
            zipf(10_000, exponent, 1)
                .take(100_000)
                .map(|rank| rank as u64),
        );
        map.stats().learning_pays()
    };
    assert!(pays(manual(), 1.0));
    assert!(!pays(manual(), 0.0));
    assert!(!pays(manual().recording(Recording::Off), 1.0));
}
