//! Random operations, mixed with upkeep, checked against `BTreeMap`.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::hash::Hash;
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::RangeBounds;

use hotroot::{AdaptiveMap, Op, Recording, SketchKind, Sum, Summary, View};
use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::manual;
use crate::support::{Random, seeded};

trait Key: Ord + Hash + Clone + Debug + Send + Sync + 'static {}
impl<T: Ord + Hash + Clone + Debug + Send + Sync + 'static> Key for T {}

/// A polynomial hash of the values in order, and the power that shifts it: not commutative.
#[derive(Clone, Debug, PartialEq)]
struct InOrder(u64, u64);

impl<K> Summary<K, u32> for InOrder {
    fn empty() -> Self {
        Self(0, 1)
    }
    fn of(_: &K, value: &u32) -> Self {
        Self(u64::from(*value) + 1, 1_000_003)
    }
    fn combine(&self, later: &Self) -> Self {
        Self(
            self.0.wrapping_mul(later.1).wrapping_add(later.0),
            self.1.wrapping_mul(later.1),
        )
    }
}

/// Draws from a fixed set of keys, the first few far more often.
struct Draws<'a, K> {
    keys: &'a [K],
    random: Random,
}

impl<K: Key> Draws<'_, K> {
    fn key(&mut self) -> K {
        let among = if self.random.random_bool(0.5) {
            8
        } else {
            self.keys.len()
        };
        self.keys[..among].choose(&mut self.random).unwrap().clone()
    }

    fn range(&mut self) -> (Bound<K>, Bound<K>) {
        let mut bound = || match self.random.random_range(0..7) {
            0 => Unbounded,
            1..4 => Included(self.key()),
            _ => Excluded(self.key()),
        };
        (bound(), bound())
    }
}

/// Does to the model what `op` says.
fn apply<K: Key, V>(model: &mut BTreeMap<K, V>, key: &K, op: Op<V>) {
    match op {
        Op::Put(value) => _ = model.insert(key.clone(), value),
        Op::Remove => _ = model.remove(key),
        Op::Keep => {}
    }
}

/// Makes a call on the map itself, or in a batch, where it must show at once.
macro_rules! alone_or_in_a_batch {
    ($map:ident, $draws:ident, $model:ident, $($call:tt)+) => {
        if $draws.random.random() {
            $map.$($call)+
        } else {
            $map.batch(|batch| {
                let result = batch.$($call)+;
                check_reads(batch, $model, $draws);
                result
            })
        }
    };
}

fn check_reads<K, V, S>(view: &View<K, V, S>, model: &BTreeMap<K, V>, draws: &mut Draws<K>)
where
    K: Key,
    V: PartialEq + Debug,
    S: Summary<K, V> + PartialEq + Debug,
{
    let key = draws.key();
    assert_eq!(view.get(&key), model.get(&key), "{key:?}");
    assert_eq!(view.contains_key(&key), model.contains_key(&key));
    assert_eq!(view.depth(&key).is_some(), model.contains_key(&key));
    assert_eq!(view.floor(&key), model.range(..=&key).next_back());
    assert_eq!(view.predecessor(&key), model.range(..&key).next_back());
    assert_eq!(view.ceiling(&key), model.range(&key..).next());
    assert_eq!(
        view.successor(&key),
        model.range((Excluded(&key), Unbounded)).next()
    );
    assert_eq!(view.rank(&key), model.range(..&key).count());
    assert_eq!(
        (view.len(), view.is_empty()),
        (model.len(), model.is_empty())
    );
    assert_eq!(view.first_key_value(), model.first_key_value());
    assert_eq!(view.last_key_value(), model.last_key_value());
    let index = draws.random.random_range(0..model.len() + 2);
    assert_eq!(view.select(index), model.iter().nth(index));
    assert_eq!(view.select(usize::MAX), None);

    let keys: Vec<_> = (0..*[0, 1, 3, 64, 70].choose(&mut draws.random).unwrap())
        .map(|_| draws.key())
        .collect();
    assert!(
        view.get_many(&keys)
            .eq(keys.iter().map(|key| model.get(key)))
    );

    // Filtered, because `BTreeMap::range` panics on a backwards range.
    let range = draws.range();
    let expected: Vec<_> = model
        .iter()
        .filter(|(key, _)| range.contains(*key))
        .collect();
    assert_eq!(view.range_count(range.clone()), expected.len(), "{range:?}");
    let summary = expected.iter().fold(S::empty(), |total, (key, value)| {
        total.combine(&S::of(key, value))
    });
    assert_eq!(view.range_summary(range.clone()), summary, "{range:?}");
    let (mut ours, mut theirs) = (view.range(range), expected.into_iter());
    let fold_at = draws.random.random_range(0..=theirs.len());
    while theirs.len() > 0 {
        if theirs.len() == fold_at {
            let mut rest = theirs.clone();
            ours.clone()
                .for_each(|entry| assert_eq!(Some(entry), rest.next()));
            assert_eq!(rest.next(), None);
        }
        assert_eq!(ours.len(), theirs.len());
        if draws.random.random() {
            assert_eq!(ours.next(), theirs.next());
        } else {
            assert_eq!(ours.next_back(), theirs.next_back());
        }
    }
    assert_eq!((ours.next(), ours.next_back()), (None, None));
}

fn random_write<K, V, S>(
    map: &AdaptiveMap<K, V, S>,
    model: &mut BTreeMap<K, V>,
    draws: &mut Draws<K>,
    value: V,
) where
    K: Key,
    V: Clone + PartialEq + Debug + Send + Sync + 'static,
    S: Summary<K, V> + PartialEq + Debug,
{
    let (key, range) = (draws.key(), draws.range());
    let pairs = |draws: &mut Draws<K>, len| {
        (0..len)
            .map(|_| (draws.key(), value.clone()))
            .collect::<Vec<_>>()
    };
    match draws.random.random_range(0..240) {
        0..60 => assert_eq!(
            map.insert(key.clone(), value.clone()),
            model.insert(key, value)
        ),
        60..80 => assert_eq!(map.remove(&key), model.remove(&key)),
        80..90 => assert_eq!(
            map.get_or_insert_with(key.clone(), || value.clone()),
            *model.entry(key).or_insert(value)
        ),
        90..100 => {
            let new = draws.random.random_bool(0.7).then_some(value);
            let before = model.remove(&key);
            model.extend(new.clone().map(|new| (key.clone(), new)));
            let update = |old: Option<&V>| {
                assert_eq!(old, before.as_ref());
                new.clone()
            };
            assert_eq!(
                alone_or_in_a_batch!(map, draws, model, compute(key, update)),
                new
            );
        }
        100..112 => {
            let pairs = pairs(draws, 100);
            map.extend(pairs.clone());
            model.extend(pairs);
        }
        112..120 => map.batch(|batch| {
            for (key, value) in pairs(draws, 8) {
                assert_eq!(
                    batch.insert(key.clone(), value.clone()),
                    model.insert(key, value)
                );
                let gone = draws.key();
                assert_eq!(batch.remove(&gone), model.remove(&gone));
                check_reads(batch, model, draws);
            }
        }),
        120..124 => {
            let before = model.len();
            model.retain(|key, _| !range.contains(key));
            let removed = alone_or_in_a_batch!(map, draws, model, remove_range(range));
            assert_eq!(removed, before - model.len());
        }
        124..128 => {
            let every = *[2, 40].choose(&mut draws.random).unwrap();
            let (mut ours, mut theirs) = (0.., 0..);
            map.retain(|_, _| ours.next().unwrap() % every != 1);
            model.retain(|_, _| theirs.next().unwrap() % every != 1);
        }
        128..130 => {
            let pairs = pairs(draws, 500);
            assert!(map.replace_all(pairs.clone()).iter().eq(&*model));
            *model = pairs.into_iter().collect();
        }
        130 => {
            map.clear();
            model.clear();
        }
        131..135 => map.warm([(key, 100)]),
        135..155 => {
            let op = [Op::Put(value), Op::Remove, Op::Keep]
                .choose(&mut draws.random)
                .unwrap()
                .clone();
            let before = model.get(&key).cloned();
            apply(model, &key, op.clone());
            let decide = |old: Option<&V>| {
                assert_eq!(old, before.as_ref());
                op
            };
            let afterwards = alone_or_in_a_batch!(map, draws, model, update(key.clone(), decide));
            assert_eq!(afterwards.as_ref(), model.get(&key));
        }
        155..165 => {
            let (before, is_unwanted) = (model.get(&key).cloned(), draws.random.random());
            let expected = if is_unwanted {
                model.remove(&key)
            } else {
                None
            };
            let test = |old: &V| {
                assert_eq!(Some(old), before.as_ref());
                is_unwanted
            };
            assert_eq!(
                alone_or_in_a_batch!(map, draws, model, remove_if(&key, test)),
                expected
            );
        }
        165..175 => {
            // Few changes are made to the front one by one, and many by building it anew.
            let [puts, removals] = [[0.0, 0.01, 0.5, 1.0], [0.0, 0.0, 0.01, 0.3]]
                .map(|shares| *shares.choose(&mut draws.random).unwrap());
            let plan = |(key, old)| match (
                draws.random.random_bool(removals),
                draws.random.random_bool(puts),
            ) {
                (true, _) => (key, old, Op::Remove),
                (_, true) => (key, old, Op::Put(value.clone())),
                _ => (key, old, Op::Keep),
            };
            let planned = Vec::from_iter(model.clone().into_iter().map(plan));
            planned
                .iter()
                .for_each(|(key, _, op)| apply(model, key, op.clone()));
            let mut planned = planned.into_iter();
            let decide = |key: &K, old: &V| {
                let next = planned.next().unwrap();
                assert_eq!((key, old), (&next.0, &next.1));
                next.2
            };
            alone_or_in_a_batch!(map, draws, model, update_all(decide));
            assert_eq!(planned.len(), 0);
            assert!(
                model
                    .iter()
                    .all(|(key, value)| map.get(key).as_ref() == Some(value))
            );
        }
        _ => map.maintain(),
    }
}

fn agrees_with_btree_map<K, V, S>(keys: &[K], value: fn(u32) -> V)
where
    K: Key,
    V: Clone + PartialEq + Debug + Send + Sync + 'static,
    S: Summary<K, V> + PartialEq + Debug,
{
    let settings = [
        manual(),
        manual().front_capacity(0),
        manual()
            .front_capacity(5)
            .sketch(SketchKind::CountSketch)
            .sketch_width(7),
        manual()
            .recording(Recording::Exact)
            .maintenance(hotroot::Maintenance::Shared),
    ];
    for (seed, builder) in (0..).zip(settings) {
        let map = builder.half_life(2000).summary::<S>().build().unwrap();
        let (mut model, mut draws) = (
            BTreeMap::new(),
            Draws {
                keys,
                random: seeded(seed),
            },
        );
        let mut kept = (map.snapshot(), model.clone());
        for step in 0..1200 {
            random_write(&map, &mut model, &mut draws, value(step));
            check_reads(&map.view(), &model, &mut draws);
            if step % 100 == 99 {
                check_reads(&kept.0, &kept.1, &mut draws);
                assert!(
                    kept.0.keys().eq(kept.1.keys())
                        && kept.0.values().rev().eq(kept.1.values().rev())
                );
                assert!(
                    keys.iter()
                        .all(|key| map.get(key).as_ref() == model.get(key))
                );
                kept = (map.snapshot(), model.clone());
            }
        }
        assert_eq!(map.stats().front_hits > 0, seed != 1);
        assert!(map.stats().priority_updates > 0);
        map.clear();
        drop(map);
        assert!(keys.iter().all(|key| kept.0.get(key) == kept.1.get(key)));
    }
}

#[test]
fn unsigned_keys() {
    let keys: Vec<u64> = [0, u64::MAX, 1 << 63, (1 << 63) - 1]
        .into_iter()
        .chain((1..600).map(|n| n * 3))
        .collect();
    agrees_with_btree_map::<_, u64, ()>(&keys, u64::from);
}

#[test]
fn signed_keys_with_shared_values() {
    let keys: Vec<i32> = [i32::MIN, i32::MAX, -1, 0]
        .into_iter()
        .chain(-300..300)
        .collect();
    agrees_with_btree_map::<_, String, ()>(&keys, |n| n.to_string());
}

fn awkward_strings() -> Vec<String> {
    let stems = [
        "",
        "a",
        "a\0",
        "\0\0\0\0\0\0\0\0",
        "é",
        &"long/".repeat(11),
        &"long/".repeat(30),
    ];
    let tail = |n: usize| format!("{n:b}")[1..].replace('0', "\0").replace('1', "abc");
    (1..90)
        .flat_map(|n| stems.map(|stem| stem.to_owned() + &tail(n)))
        .collect()
}

#[test]
fn string_keys_with_a_summary_that_depends_on_order() {
    agrees_with_btree_map::<_, u32, InOrder>(&awkward_strings(), |n| n);
}

#[test]
fn keys_of_a_users_type_with_sums() {
    #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
    struct Route(u8, std::cmp::Reverse<u16>);
    let keys: Vec<_> = (0..500)
        .map(|n| Route(n as u8 % 5, std::cmp::Reverse(n)))
        .collect();
    agrees_with_btree_map::<_, u32, Sum<u64>>(&keys, |n| u32::MAX - n);
}

#[test]
fn prefixes_and_borrowed_bounds() {
    let keys = awkward_strings();
    let model: BTreeMap<_, _> = keys.iter().cloned().zip(0..).collect();
    let map = manual().summary::<InOrder>().build().unwrap();
    map.replace_all(model.clone());
    for prefix in keys
        .iter()
        .step_by(3)
        .map(String::as_str)
        .chain(["lo", "z"])
    {
        let expected: Vec<_> = model
            .iter()
            .filter(|(key, _)| key.starts_with(prefix))
            .collect();
        assert!(
            map.view()
                .prefix(prefix)
                .rev()
                .eq(expected.iter().copied().rev()),
            "{prefix:?}"
        );
        let from = (Included(prefix), Unbounded);
        assert_eq!(
            map.view().range_count::<str, _>(from),
            model.range::<str, _>(from).count()
        );
        assert_eq!(map.view().get(prefix), model.get(prefix));
        let undone = map.try_batch(|batch| {
            assert_eq!(batch.remove_prefix(prefix), expected.len());
            assert!(
                batch
                    .iter()
                    .eq(model.iter().filter(|(key, _)| !key.starts_with(prefix)))
            );
            Err::<(), ()>(())
        });
        assert!(undone.is_err());
        assert_eq!(map.remove_prefix(prefix), expected.len());
        assert!(
            keys.iter()
                .all(|key| map.contains_key(key) != key.starts_with(prefix))
        );
        map.extend(
            expected
                .into_iter()
                .map(|(key, value)| (key.clone(), *value)),
        );
    }
}

#[test]
fn a_prefix_of_the_greatest_byte_has_an_end() {
    let keys: [&[u8]; 4] = [b"\xfe", b"\xff", b"\xff\xff", b"\xff\xff\0"];
    let map: AdaptiveMap<Box<[u8]>, ()> = keys.into_iter().map(|key| (key.into(), ())).collect();
    assert_eq!(map.view().prefix(b"\xff\xff").len(), 2);
    assert!(map.contains_key(keys[1]));
}
