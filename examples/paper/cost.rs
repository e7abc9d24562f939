//! Builds each structure and counts its comparisons per access.
//!
//! Every structure holds the same key type, which counts calls to its own `Ord`, and is
//! filled in random order. Each of the three crates makes one three-way comparison a key
//! visited. Comparisons made while building are left out.

use std::cell::Cell;
use std::cmp::Ordering;

use hotroot::{AdaptiveMap, LearnedTreap, Maintenance, Recording, ShuffledTreap};
use rand::RngExt;
use rand::seq::SliceRandom;

use crate::two_three::TwoThreeTree;
use crate::workload::{Random, Workload};

thread_local! {
    static COMPARISONS: Cell<usize> = const { Cell::new(0) };
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Counted(usize);

impl Ord for Counted {
    fn cmp(&self, other: &Self) -> Ordering {
        COMPARISONS.set(COMPARISONS.get() + 1);
        self.0.cmp(&other.0)
    }
}

impl PartialOrd for Counted {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

fn comparisons(key: usize, contains: impl FnOnce(&Counted) -> bool) -> usize {
    COMPARISONS.set(0);
    assert!(contains(&Counted(key)), "key {key} was lost");
    COMPARISONS.get()
}

fn entries(
    workload: &Workload,
    random: &mut Random,
) -> impl Iterator<Item = (Counted, ())> + use<> {
    let mut keys: Vec<_> = (0..workload.keys()).collect();
    keys.shuffle(random);
    keys.into_iter().map(|key| (Counted(key), ()))
}

pub fn red_black(workload: &Workload, random: &mut Random) -> f64 {
    let tree: rbtree::RBTree<_, _> = entries(workload, random).collect();
    workload.mean(|key| comparisons(key, |key| tree.contains_key(key)))
}

pub fn avl(workload: &Workload, random: &mut Random) -> f64 {
    let tree: avl::AvlTreeMap<_, _> = entries(workload, random).collect();
    workload.mean(|key| comparisons(key, |key| tree.contains_key(key)))
}

pub fn b_tree(workload: &Workload, random: &mut Random) -> f64 {
    let tree: TwoThreeTree<_> = entries(workload, random).map(|(key, ())| key).collect();
    workload.mean(|key| comparisons(key, |key| tree.contains(key)))
}

/// The one structure that reading reshapes, so its accesses are replayed in order.
pub fn splay(workload: &Workload, random: &mut Random) -> f64 {
    let mut tree: splay_tree::SplayMap<_, _> = entries(workload, random).collect();
    let access = |&key| comparisons(key, |key| tree.contains_key(key));
    let total: usize = workload.accesses.iter().map(access).sum();
    total as f64 / workload.accesses.len() as f64
}

/// Ties are broken at random, so equal priorities make the classic treap.
pub fn random_treap(workload: &Workload, random: &mut Random) -> f64 {
    learned_treap(workload, &vec![0; workload.keys()], random)
}

pub fn learned_treap(workload: &Workload, priorities: &[u64], random: &mut Random) -> f64 {
    let mut treap = LearnedTreap::with_seed(random.random());
    treap.extend_with(entries(workload, random), &|key: &Counted| {
        priorities[key.0]
    });
    workload.mean(|key| comparisons(key, |key| treap.contains_key(key)))
}

/// Its search compares hashes, which `Counted` cannot see, so this counts the keys visited.
pub fn shuffled_treap(workload: &Workload, priorities: &[u64], random: &mut Random) -> f64 {
    let mut treap = ShuffledTreap::with_seed(random.random());
    treap.extend_with(entries(workload, random), &|key: &Counted| {
        priorities[key.0]
    });
    workload.mean(|key| treap.depth(&Counted(key)).expect("every key was inserted"))
}

pub struct Tiered {
    pub comparisons: f64,
    pub nodes: f64,
}

/// The map's own tree, with the hashed front off, warmed with the workload's counts. Its keys are
/// boxed, since it spares comparisons only for keys that may be dear to compare.
pub fn tiered(workload: &Workload, random: &mut Random) -> Tiered {
    let map = AdaptiveMap::builder()
        .front_capacity(0)
        .recording(Recording::Exact)
        .maintenance(Maintenance::Manual)
        .seed(random.random())
        .build()
        .expect("the settings are valid");
    map.extend(entries(workload, random).map(|(key, ())| (Box::new(key), ())));
    map.warm(
        (0..)
            .map(Counted)
            .map(Box::new)
            .zip(workload.counts.iter().copied()),
    );
    map.maintain();
    let view = map.snapshot();
    Tiered {
        comparisons: workload.mean(|key| comparisons(key, |key| view.contains_key(key))),
        nodes: workload.mean(|key| view.depth(&Counted(key)).expect("every key was inserted")),
    }
}
