//! Both treaps against a `BTreeMap`, and at their edges.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::hash::{BuildHasher, Hash, Hasher, RandomState};
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::RangeBounds;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use hotroot::{LearnedTreap, ShuffledTreap, Sum, Summary};
use rand::RngExt;

use crate::oracles::every_oracle;
use crate::sample::{Random, generators};

const KEYS: u32 = 200;

/// Each key's value and priority.
type Model<K> = BTreeMap<K, (u32, u64)>;

/// A summary that shows any entry that is missed, repeated or out of order.
#[derive(Clone, Debug, PartialEq)]
struct Listing(Vec<u32>);

impl<K> Summary<K, u32> for Listing {
    fn empty() -> Self {
        Self(Vec::new())
    }
    fn of(_: &K, &value: &u32) -> Self {
        Self(vec![value])
    }
    fn combine(&self, later: &Self) -> Self {
        Self([&self.0[..], &later.0].concat())
    }
}

/// A key with only `HASHES` different hashes.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Colliding<const HASHES: u32>(u32);

impl<const HASHES: u32> Hash for Colliding<HASHES> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u32(self.0 % HASHES);
    }
}

thread_local! {
    /// How many more calls of `burn_fuse` succeed before one panics.
    static FUSE: Cell<u32> = const { Cell::new(u32::MAX) };
}

fn burn_fuse() {
    if FUSE.replace(FUSE.get().wrapping_sub(1)) == 0 {
        std::panic::resume_unwind(Box::new("the fuse ran out"));
    }
}

/// A value, and its sum, whose `Clone` and `Summary` burn the fuse.
#[derive(Debug, PartialEq)]
struct FragileSum(u32);

impl Clone for FragileSum {
    fn clone(&self) -> Self {
        burn_fuse();
        Self(self.0)
    }
}

impl<K> Summary<K, FragileSum> for FragileSum {
    fn empty() -> Self {
        Self(0)
    }
    fn of(_: &K, value: &Self) -> Self {
        value.clone()
    }
    fn combine(&self, later: &Self) -> Self {
        burn_fuse();
        Self(self.0 + later.0)
    }
}

/// Makes `edit` fail at each of its calls into user code in turn, and then lets it finish. `state`
/// must show no change until then.
fn assert_all_or_nothing<T: Clone, State: PartialEq + std::fmt::Debug>(
    original: &T,
    state: impl Fn(&T) -> State,
    edit: impl Fn(&mut T),
) {
    let before = state(original);
    let failures = (0..2000).take_while(|&fuse| {
        let mut edited = original.clone();
        FUSE.set(fuse);
        let failed = catch_unwind(AssertUnwindSafe(|| edit(&mut edited))).is_err();
        FUSE.set(u32::MAX);
        assert_eq!(state(&edited) == before, failed);
        failed
    });
    assert!((1..2000).contains(&failures.count()));
    assert_eq!(state(original), before);
}

/// Takes the same random steps and leaps, from both ends, through `actual` and `expected`.
fn assert_same_walk<T: PartialEq + std::fmt::Debug>(
    mut actual: impl DoubleEndedIterator<Item = T> + ExactSizeIterator + Clone + std::fmt::Debug,
    expected: impl Iterator<Item = T>,
    random: &mut Random,
) {
    let expected = Vec::from_iter(expected);
    assert_eq!(format!("{actual:?}"), format!("{expected:?}"));
    let mut expected = expected.iter();
    for _ in 0..30 {
        let n = [0, 1, 2, 9, 20][random.random_range(0..5)];
        let (got, wanted) = match random.random_range(0..4) {
            0 => (actual.next(), expected.next()),
            1 => (actual.next_back(), expected.next_back()),
            2 => (actual.nth(n), expected.nth(n)),
            _ => (actual.nth_back(n), expected.nth_back(n)),
        };
        assert_eq!((got.as_ref(), actual.len()), (wanted, expected.len()));
        assert_eq!(actual.clone().count(), expected.len());
        assert_eq!(actual.clone().last().as_ref(), expected.as_slice().last());
    }
    assert_eq!((actual.nth(usize::MAX), actual.next_back()), (None, None));
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Fragile(Colliding<4>);

impl Ord for Fragile {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        burn_fuse();
        self.0.cmp(&other.0)
    }
}

impl PartialOrd for Fragile {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

/// Few enough priorities that many tie, with both extremes.
fn priority(random: &mut Random) -> u64 {
    random.random_range(0..8u64).wrapping_sub(1)
}

fn bound<K>(key: K, random: &mut Random) -> Bound<K> {
    match random.random_range(0..5) {
        0 => Unbounded,
        1 | 2 => Included(key),
        _ => Excluded(key),
    }
}

/// Runs `test` on a small stack, and fails if it is still going after two minutes.
fn on_small_stack(test: impl FnOnce() + Send + 'static) {
    let (done, wait) = std::sync::mpsc::channel();
    let thread = std::thread::Builder::new().stack_size(128 << 10);
    let report = move || {
        test();
        done.send(())
    };
    thread.spawn(report).unwrap();
    wait.recv_timeout(Duration::from_secs(120)).unwrap();
}

macro_rules! shared_tests {
    ($module:ident, $treap:ident) => {
        mod $module {
            use super::*;

            fn agrees_with_a_btree_map<K>(key: impl Fn(u32) -> K)
            where
                K: Ord + Hash + Clone + std::fmt::Debug,
            {
                for mut random in generators(4) {
                    let random = &mut random;
                    let mut treap =
                        $treap::<K, u32, Listing>::with_summary_and_seed(random.random());
                    let mut model = Model::new();
                    for step in 0..if cfg!(miri) { 30 } else { 800 } {
                        let [a, b] = [(); 2].map(|()| key(random.random_range(0..KEYS)));
                        let p = priority(random);
                        match random.random_range(0..100) {
                            0..45 => {
                                let old = model.insert(a.clone(), (step, p)).map(|old| old.0);
                                assert_eq!(treap.insert(a.clone(), step, p), old);
                            }
                            45..75 => {
                                assert_eq!(treap.remove(&a), model.remove(&a).map(|old| old.0))
                            }
                            75..95 => {
                                let held = model.get_mut(&a).map(|held| held.1 = p);
                                assert_eq!(treap.set_priority(&a, p), held.is_some());
                            }
                            95..99 => {
                                let added =
                                    [(&a, 1), (&b, 2), (&a, 3)].map(|(k, v)| (k.clone(), v, p));
                                model.extend(added.clone().map(|(k, v, p)| (k, (v, p))));
                                treap.extend(added);
                            }
                            _ => {
                                let oracle = |key: &K| u64::from(*key < a);
                                model
                                    .iter_mut()
                                    .for_each(|(key, held)| held.1 = oracle(key));
                                treap.set_priorities(&oracle);
                            }
                        }
                        let range = (bound(a, random), bound(b.clone(), random));
                        assert_same_reads(&treap, &model, &b, range);
                    }
                    let keys: Vec<_> = (0..KEYS).map(&key).collect();
                    let expected = keys.iter().map(|key| model.get(key).map(|held| &held.0));
                    assert!(treap.get_many(&keys).eq(expected));
                }
            }

            fn assert_same_reads<K: Ord + Hash + Clone + std::fmt::Debug>(
                treap: &$treap<K, u32, Listing>,
                model: &Model<K>,
                key: &K,
                range: (Bound<K>, Bound<K>),
            ) {
                let all: Vec<_> = model.iter().map(|(key, held)| (key, &held.0)).collect();
                let entries = || all.iter().copied();
                assert!(treap.iter().eq(entries()));
                assert_eq!(treap.len(), all.len());
                assert_eq!(treap.first_key_value(), entries().next());
                assert_eq!(treap.last_key_value(), entries().next_back());

                assert_eq!(treap.get(key), model.get(key).map(|held| &held.0));
                assert_eq!(treap.priority(key), model.get(key).map(|held| held.1));
                assert_eq!(treap.contains_key(key), model.contains_key(key));
                assert_eq!(treap.depth(key).is_some(), model.contains_key(key));
                assert_eq!(treap.successor(key), entries().find(|e| e.0 > key));
                assert_eq!(treap.ceiling(key), entries().find(|e| e.0 >= key));
                assert_eq!(treap.predecessor(key), entries().rfind(|e| e.0 < key));
                assert_eq!(treap.floor(key), entries().rfind(|e| e.0 <= key));
                let rank = entries().filter(|e| e.0 < key).count();
                assert_eq!(
                    (treap.rank(key), treap.select(rank)),
                    (rank, entries().nth(rank))
                );

                let within = || entries().filter(|e| range.contains(e.0));
                assert!(treap.range(range.clone()).rev().eq(within().rev()));
                assert_eq!(treap.range_count(range.clone()), within().count());
                let values = within().map(|(_, &value)| value).collect();
                assert_eq!(treap.range_summary(range.clone()), Listing(values));

                let root = model.iter().find(|(key, _)| treap.depth(key) == Some(1));
                assert_eq!(
                    root.map(|(_, held)| held.1),
                    model.values().map(|held| held.1).max()
                );
            }

            #[test]
            fn agrees_on_integers_and_strings() {
                agrees_with_a_btree_map(|key| key);
                agrees_with_a_btree_map(|key| key.to_string());
            }

            #[test]
            fn agrees_when_hashes_collide() {
                agrees_with_a_btree_map(Colliding::<1>);
                agrees_with_a_btree_map(Colliding::<30>);
            }

            #[test]
            fn takes_borrowed_keys_and_prefixes() {
                let words = ["tree", "treap", "trie", "heap"].map(|word| (word.to_owned(), 1, 0));
                let mut treap = $treap::from_iter(words);
                assert!(
                    treap
                        .prefix("tre")
                        .map(|(word, _)| word)
                        .eq(["treap", "tree"])
                );
                assert!(treap.get_many(["heap", "list"]).eq([Some(&1), None]));
                assert!(treap.set_priority("trie", 1));
                assert_eq!((treap.depth("trie"), treap["trie"]), (Some(1), 1));
                assert_eq!(treap.remove("tree"), Some(1));
            }

            #[test]
            fn any_oracle_lifts_its_hottest_key_to_the_root() {
                for (first, second) in every_oracle(617).iter().zip(every_oracle(44)) {
                    let mut treap = $treap::from_oracle((0..1000).map(|key| (key, ())), first);
                    assert_eq!(treap.depth(&617), Some(1));
                    treap.set_priorities(&*second);
                    assert_eq!((treap.depth(&44), treap.len()), (Some(1), 1000));
                }
            }

            #[test]
            fn the_seed_decides_the_shape() {
                let shape = |mut treap: $treap<usize, ()>| {
                    treap.extend((0..200).map(|key| (key, (), 0)));
                    Vec::from_iter((0..200).map(|key| treap.depth(&key)))
                };
                assert_eq!(shape($treap::with_seed(7)), shape($treap::with_seed(7)));
                assert_ne!(shape($treap::with_seed(7)), shape($treap::with_seed(8)));
                assert_ne!(shape($treap::new()), shape($treap::new()));
            }

            #[test]
            fn has_the_standard_traits() {
                fn shareable<T: Send + Sync + Eq + Default>(treap: T) -> T {
                    treap
                }
                let treap = shareable($treap::from_iter([(2, 'b', 9), (1, 'a', 0)]));
                let mut other = treap.clone();
                other.set_priority(&1, 10);
                let hasher = RandomState::new();
                assert_eq!(
                    (&treap, hasher.hash_one(&treap)),
                    (&other, hasher.hash_one(&other))
                );
                other.insert(2, 'c', 0);
                assert_ne!(treap, other);
                other.clear();
                assert!(other.is_empty() && other.get(&1).is_none());
                assert_eq!(format!("{treap:?}"), "{1: 'a', 2: 'b'}");
                assert_eq!(Vec::from_iter(treap), [(1, 'a'), (2, 'b')]);
            }

            #[test]
            fn holds_each_value_once_and_lets_it_go() {
                let value = Arc::new(());
                let mut treap = $treap::from_iter((0..100).map(|key| (key, value.clone(), 0)));
                for key in 0..30 {
                    treap.remove(&key);
                    treap.insert(key + 30, value.clone(), 1);
                    treap.set_priority(&(key + 60), 2);
                }
                assert_eq!(Arc::strong_count(&value), 1 + 70);
                drop(treap);
                assert_eq!(Arc::strong_count(&value), 1);
            }

            #[test]
            fn iterators_step_and_leap_from_both_ends() {
                for mut random in generators(if cfg!(miri) { 1 } else { 100 }) {
                    let random = &mut random;
                    let len = random.random_range(0..KEYS);
                    let mut treap = $treap::with_seed(random.random());
                    treap.extend((0..len).map(|key| (key, !key, priority(random))));
                    let model = BTreeMap::from_iter((0..len).map(|key| (key, !key)));
                    assert_same_walk(treap.iter(), model.iter(), random);
                    assert_same_walk(treap.keys(), model.keys(), random);
                    assert_same_walk(treap.values(), model.values(), random);
                    let [start, end] = [(); 2].map(|()| random.random_range(0..KEYS));
                    let within = model.iter().filter(|(key, _)| (start..end).contains(key));
                    assert_same_walk(treap.range(start..end), within, random);
                }
            }

            #[test]
            fn a_panic_in_ord_clone_or_summary_changes_nothing() {
                type Treap = $treap<Fragile, FragileSum, FragileSum>;
                let key = |key| Fragile(Colliding(key));
                let mut treap = Treap::with_summary_and_seed(1);
                treap.extend((0..20).map(|k| (key(2 * k), FragileSum(k), 0)));
                let state = |treap: &Treap| {
                    let lookup = |key| (treap.get(&key).cloned(), treap.priority(&key));
                    let lookups = Vec::from_iter((0..40).map(key).map(lookup));
                    (lookups, format!("{treap:?}"), treap.range_summary(..))
                };
                let edits: [&dyn Fn(&mut Treap); 6] = [
                    &|treap| _ = treap.insert(key(31), FragileSum(99), 5),
                    &|treap| _ = treap.insert(key(30), FragileSum(99), 5),
                    &|treap| _ = treap.remove(&key(30)),
                    &|treap| _ = treap.set_priority(&key(30), 5),
                    &|treap| treap.set_priorities(&|own: &Fragile| u64::from(*own < key(9))),
                    &|treap| treap.extend([(key(30), FragileSum(99), 5)]),
                ];
                for edit in edits {
                    assert_all_or_nothing(&treap, state, edit);
                }
            }

            #[test]
            fn a_panic_in_a_destructor_goes_no_further() {
                struct Bomb(Arc<()>);
                impl Drop for Bomb {
                    fn drop(&mut self) {
                        std::panic::resume_unwind(Box::new(Arc::strong_count(&self.0)));
                    }
                }
                let alive = Arc::new(());
                let mut treap = $treap::from_iter((0..20).map(|key| (key, Bomb(alive.clone()), 0)));
                treap.extend([(7, Bomb(alive.clone()), 1)]);
                assert_eq!((treap.depth(&7), Arc::strong_count(&alive)), (Some(1), 21));
                drop(treap);
                assert_eq!(Arc::strong_count(&alive), 1);
            }
        }
    };
}

shared_tests!(learned, LearnedTreap);
shared_tests!(shuffled, ShuffledTreap);

/// The depths that the heap order forces, where no two priorities tie: a key's ancestors are those
/// with no higher priority between them and it.
fn forced_depths(priorities: &[u64]) -> Vec<usize> {
    fn records<'a>(outwards: impl Iterator<Item = &'a u64>, mut highest: u64) -> usize {
        let beats = |&&priority: &&u64| {
            highest = highest.max(priority);
            highest == priority
        };
        outwards.filter(beats).count()
    }
    let depth = |(i, &own): (usize, &u64)| {
        1 + records(priorities[..i].iter().rev(), own) + records(priorities[i + 1..].iter(), own)
    };
    priorities.iter().enumerate().map(depth).collect()
}

#[track_caller]
fn assert_is(treap: &LearnedTreap<u32, u32, Listing>, model: &Model<u32>) {
    assert!(treap.keys().eq(model.keys()));
    let (values, priorities): (Vec<_>, Vec<_>) = model.values().copied().unzip();
    assert_eq!(treap.range_summary::<u32, _>(..), Listing(values));
    let depths: Vec<_> = model.keys().filter_map(|key| treap.depth(key)).collect();
    assert_eq!(depths, forced_depths(&priorities));
}

#[test]
fn split_off_and_append_keep_entries_and_priorities() {
    for mut random in generators(if cfg!(miri) { 4 } else { 300 }) {
        // Either may be empty, far the larger, or wholly before the other.
        let [(mut treap, mut model), (mut other, mut other_model)] = [(); 2].map(|()| {
            let mut treap = LearnedTreap::with_summary_and_seed(random.random());
            let mut model = Model::new();
            let first = random.random_range(0..KEYS);
            for _ in 0..[0, 1, 3, 40, 300][random.random_range(0..5)] {
                let key = first + random.random_range(0..KEYS / 2);
                let (value, priority) = random.random();
                treap.insert(key, value, priority);
                model.insert(key, (value, priority));
            }
            (treap, model)
        });
        treap.append(&mut other);
        model.append(&mut other_model);
        assert_is(&treap, &model);
        assert!(other.is_empty());

        let at = random.random_range(0..2 * KEYS);
        assert_is(&treap.split_off(&at), &model.split_off(&at));
        assert_is(&treap, &model);
    }
}

#[test]
fn append_replaces_a_key_at_which_the_ranges_touch() {
    for (ours, theirs) in [([1, 2], [2, 3]), ([2, 3], [1, 2])] {
        let mut treap = LearnedTreap::from_iter(ours.map(|key| (key, "ours", 0)));
        treap.append(&mut theirs.map(|key| (key, "theirs", 4)).into_iter().collect());
        assert_eq!(
            (treap.len(), treap[&2], treap.priority(&2)),
            (3, "theirs", Some(4))
        );
    }
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn splitting_and_rejoining_take_few_comparisons() {
    let key = |key| Fragile(Colliding(key));
    let mut treap = LearnedTreap::with_seed(3);
    treap.extend((0..20_000).map(|k| (key(k), (), 0)));
    FUSE.set(100);
    let mut upper = treap.split_off(&key(7000));
    upper.append(&mut treap);
    FUSE.set(u32::MAX);
    assert_eq!(upper.len(), 20_000);
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn a_list_of_a_million_keys_fits_a_small_stack() {
    const N: u64 = 1_000_000;
    on_small_stack(|| {
        let mut treap = LearnedTreap::<u64, u64, Sum<u64>>::default();
        for key in 0..N {
            treap.insert(key, 1, key);
        }
        assert_eq!(
            (treap.get(&0), treap.depth(&0)),
            (Some(&1), Some(N as usize))
        );
        assert_eq!(treap.iter().rev().map(|(_, one)| one).sum::<u64>(), N);
        assert_eq!(treap.range_summary(1..N - 1), Sum(N - 2));
        let copy = treap.clone();
        assert_eq!(copy.keys().nth(7), Some(&7));
        assert_eq!(copy.keys().step_by(2).fold(0, |_, &key| key), N - 2);
        assert_eq!(treap.remove(&1), Some(1));
        assert!(treap.set_priority(&0, N));
        let mut upper = treap.split_off(&(N / 2));
        treap.append(&mut upper);
        assert_eq!((treap.len(), treap.depth(&0)), (N as usize - 1, Some(1)));
        assert_eq!(copy.depth(&0), Some(N as usize));
    });
}

#[test]
#[cfg_attr(miri, ignore = "too large")]
fn a_list_is_collected_quickly_from_its_root_down() {
    on_small_stack(|| {
        let treap: LearnedTreap<_, _> = (0..300_000).rev().map(|key| (key, (), key)).collect();
        assert_eq!(treap.depth(&0), Some(300_000));
    });
}
