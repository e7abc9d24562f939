//! The keys on both sides of a hot gap rise in the tree, and ordered reads stay right meanwhile.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::hash::Hash;
use std::ops::Bound::{Excluded, Unbounded};

use hotroot::{AdaptiveMap, View};
use rand::RngExt;

use crate::manual;
use crate::support::seeded;

fn assert_neighbours<K: Ord + Hash + Debug>(
    view: &View<K, u64>,
    model: &BTreeMap<K, u64>,
    point: &K,
) {
    assert_eq!(
        view.floor(point),
        model.range(..=point).next_back(),
        "{point:?}"
    );
    assert_eq!(
        view.ceiling(point),
        model.range(point..).next(),
        "{point:?}"
    );
    assert_eq!(
        view.predecessor(point),
        model.range(..point).next_back(),
        "{point:?}"
    );
    let after = model.range((Excluded(point), Unbounded)).next();
    assert_eq!(view.successor(point), after, "{point:?}");
}

/// The multiples of ten below 50,000.
fn tens<K>(key: fn(u64) -> K) -> (AdaptiveMap<K, u64>, BTreeMap<K, u64>)
where
    K: Ord + Hash + Clone + Send + Sync + 'static,
{
    let model: BTreeMap<_, _> = (0..5000).map(|id| (key(10 * id), id)).collect();
    let map = manual().build().unwrap();
    map.replace_all(model.clone());
    (map, model)
}

/// Asks for each point in all four ways, and learns from that.
fn ask<K>(map: &AdaptiveMap<K, u64>, model: &BTreeMap<K, u64>, points: impl Iterator<Item = K>)
where
    K: Ord + Hash + Clone + Debug + Send + Sync + 'static,
{
    points.for_each(|point| assert_neighbours(&map.view(), model, &point));
    map.maintain();
}

fn hot_gaps_follow_writes<K>(key: fn(u64) -> K)
where
    K: Ord + Hash + Clone + Debug + Send + Sync + 'static,
{
    let ((map, mut model), mut random) = (tens(key), seeded(1));
    // Keys, and points between them.
    let hot = || (20_000..20_100).map(key);
    let depths = || {
        (2000..=2010)
            .filter_map(|id| map.view().depth(&key(10 * id)))
            .sum::<usize>()
    };
    let unlearned = depths();
    (0..3).for_each(|_| ask(&map, &model, hot()));
    assert!(
        depths() + 11 <= unlearned,
        "{unlearned}, and then {}",
        depths()
    );

    for step in 0..300 {
        let (before, then) = (map.snapshot(), model.range(key(19_900)..key(20_200)));
        let then: BTreeMap<_, _> = then.map(|(key, value)| (key.clone(), *value)).collect();
        map.batch(|batch| {
            for _ in 0..random.random_range(1..4) {
                let key = key(random.random_range(19_990..20_110));
                if random.random_bool(0.4) {
                    assert_eq!(batch.insert(key.clone(), step), model.insert(key, step));
                } else {
                    assert_eq!(batch.remove(&key), model.remove(&key));
                }
            }
        });
        ask(&map, &model, hot());
        hot().for_each(|point| assert_neighbours(&before, &then, &point));
    }
}

#[test]
fn hot_gaps_of_integers_follow_writes() {
    hot_gaps_follow_writes(|id| id);
}

#[test]
fn hot_gaps_of_strings_follow_writes() {
    hot_gaps_follow_writes(|id| format!("{id:05}"));
}

#[test]
fn hot_gaps_of_a_users_small_keys_follow_writes() {
    hot_gaps_follow_writes(|id| crate::front::Row(0, id));
}

#[test]
fn the_neighbours_of_a_hot_absent_key_rise_where_the_tree_answers() {
    let map = manual().front_capacity(0).build().unwrap();
    map.replace_all((0..5000).map(|id| (10 * id, id)));
    let depths = || [20_020, 20_030].map(|key| map.view().depth(&key).unwrap());
    let unlearned = depths();
    (0..1000).for_each(|_| assert_eq!(map.get(&20_025u64), None));
    map.maintain();
    assert_eq!(depths(), [1, 1], "from {unlearned:?}");
}

#[test]
fn a_range_with_one_bound_knows_its_length_from_either_end() {
    let (map, model) = tens(|id| id);
    let view = map.view();
    for bound in [0, 5, 280, 25_000, 49_990, 60_000] {
        let pairs = [
            (view.range(bound..), model.range(bound..)),
            (view.range(..=bound), model.range(..=bound)),
        ];
        for (ours, theirs) in pairs {
            for (ahead, behind) in [(0, 0), (40, 0), (0, 40), (40, 40)] {
                let (mut ours, mut theirs) = (ours.clone(), theirs.clone());
                (0..ahead).for_each(|_| assert_eq!(ours.next(), theirs.next()));
                (0..behind).for_each(|_| assert_eq!(ours.next_back(), theirs.next_back()));
                assert_eq!(ours.len(), theirs.clone().count());
                assert_eq!(
                    ours.clone().map(|(key, _)| key).max(),
                    theirs.clone().map(|(key, _)| key).max()
                );
                assert!(ours.rev().eq(theirs.rev()));
            }
        }
    }
}
