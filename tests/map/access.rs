//! Owned lookups, pops, writes that clone nothing, owned iteration and borrowed pairs, against
//! `BTreeMap`.

use std::collections::BTreeMap;
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::RangeBounds;
use std::sync::Mutex;

use hotroot::{AdaptiveMap, PairRef};
use rand::RngExt;

use crate::support::{Random, seeded};
use crate::{manual, numbers};

fn bound<T>(random: &mut Random, key: T) -> Bound<T> {
    match random.random_range(0..5) {
        0 => Unbounded,
        1 | 2 => Included(key),
        _ => Excluded(key),
    }
}

fn copied((key, value): (&u64, &u64)) -> (u64, u64) {
    (*key, *value)
}

#[test]
fn owned_lookups_and_pops_match_the_model() {
    let (map, mut model, mut random) = (numbers(manual(), 0), BTreeMap::new(), seeded(1));
    for step in 0..10_000 {
        let key = random.random_range(0..300);
        match random.random_range(0..if step % 2000 < 1500 { 12 } else { 5 }) {
            0 => assert_eq!(map.pop_first(), model.pop_first()),
            1 => assert_eq!(map.pop_last(), model.pop_last()),
            2 => assert_eq!(map.delete(&key), model.remove(&key).is_some()),
            3 => assert_eq!(
                map.batch(|batch| (batch.put(key, step), batch.pop_last(), batch.pop_first())),
                (
                    model.insert(key, step).is_some(),
                    model.pop_last(),
                    model.pop_first()
                )
            ),
            4 => {
                // It commits even so.
                let outcome = map.batch(|batch| Err::<(), _>(batch.delete(&key)));
                assert_eq!(outcome, Err(model.remove(&key).is_some()));
            }
            _ => assert_eq!(map.put(key, step), model.insert(key, step).is_some()),
        }
        let key = random.random_range(0..300);
        assert_eq!(map.get(&key), model.get(&key).copied());
        assert_eq!(
            map.get_key_value(&key),
            model.get_key_value(&key).map(copied)
        );
        assert_eq!(map.floor(&key), model.range(..=key).next_back().map(copied));
        assert_eq!(map.ceiling(&key), model.range(key..).next().map(copied));
        if step % 100 == 0 {
            map.maintain();
            assert!(map.view().iter().eq(&model));
        }
    }
}

#[test]
fn each_entry_is_popped_by_one_thread() {
    let map = numbers(manual(), 2000);
    let mut popped: Vec<_> = std::thread::scope(|scope| {
        let theirs = scope.spawn(|| std::iter::from_fn(|| map.pop_first()).collect::<Vec<_>>());
        let ours: Vec<_> = std::iter::from_fn(|| map.pop_last()).collect();
        [ours, theirs.join().unwrap()].concat()
    });
    popped.sort_unstable();
    assert!(popped.into_iter().eq((0..2000).map(|key| (key, key))));
}

#[test]
fn a_value_that_cannot_be_cloned_stays_one_value() {
    let map: AdaptiveMap<u64, Mutex<u64>> = manual().build().unwrap();
    map.extend((0..500).map(|key| (key, Mutex::new(0))));
    let before = map.snapshot();
    map.warm([(7, 1000)]);
    map.batch(|batch| {
        assert!(batch.put(6, Mutex::new(1)) && batch.delete(&8));
        batch.remove_range(100..);
        batch.retain(|key, _| *key < 10);
    });
    *map.view()[&7].lock().unwrap() += 5;
    assert_eq!((map.len(), *before[&7].lock().unwrap()), (9, 5));
}

#[test]
fn an_owned_range_matches_the_model_from_both_ends() {
    let mut random = seeded(2);
    for _ in 0..300 {
        let map = numbers(manual(), 200);
        let [start, end] = [(); 2].map(|()| random.random_range(0..220));
        let range = (bound(&mut random, start), bound(&mut random, end));
        let mut model = (0..200)
            .filter(|key| range.contains(key))
            .map(|key| (key, key));
        let mut entries = map.snapshot().into_range(range);
        map.clear();
        drop(map);

        let forwards = [0.0, 0.03, 0.5, 0.97, 1.0][random.random_range(0..5)];
        for _ in 0..202 {
            assert_eq!(entries.len(), model.clone().count());
            if random.random_bool(forwards) {
                assert_eq!(entries.next(), model.next());
            } else {
                assert_eq!(entries.next_back(), model.next_back());
            }
        }
    }
    let entries = numbers(manual(), 100).snapshot().into_range(..);
    assert_eq!(std::thread::spawn(|| entries.count()).join().unwrap(), 100);
}

#[test]
fn a_borrowed_pair_finds_what_the_owned_pair_does() {
    let mut random = seeded(3);
    let pick = |random: &mut Random| {
        let name = "ab".repeat(random.random_range(0..20));
        (name, random.random_range(0..40u32))
    };
    let model: BTreeMap<_, _> = (0..400).map(|value| (pick(&mut random), value)).collect();
    let map = AdaptiveMap::from(model.clone());
    let view = map.snapshot();
    for _ in 0..1000 {
        let (key, other) = (pick(&mut random), pick(&mut random));
        fn borrowed(key: &(String, u32)) -> PairRef<'_, str, u32> {
            PairRef(&key.0, &key.1)
        }
        let pair = borrowed(&key);
        assert_eq!(view.get_equivalent(&pair), model.get(&key));
        assert_eq!(
            view.floor_equivalent(&pair),
            model.range(..=&key).next_back()
        );
        assert_eq!(view.ceiling_equivalent(&pair), model.range(&key..).next());

        let range = (bound(&mut random, &key), bound(&mut random, &other));
        let inside = model.iter().filter(|(key, _)| range.contains(key));
        assert!(
            view.range_equivalent((range.0.map(borrowed), range.1.map(borrowed)))
                .eq(inside)
        );
    }
}
