//! The parts of the example that its figures rest on.

#[path = "../../examples/paper/model.rs"]
mod model;
#[path = "../../examples/paper/two_three.rs"]
mod two_three;

use std::cell::Cell;
use std::cmp::Ordering;

use hotroot::oracle::{Frequencies, Oracle};
use model::{CharacterModel, rank_correlation};
use rand::seq::SliceRandom;
use two_three::TwoThreeTree;

use crate::sample::generators;
use crate::theory::{entropy, entropy_bound, learned_cost, zipf_shares};

/// A key that counts the comparisons in which it is the one sought.
#[derive(PartialEq, Eq)]
struct Tallied(u32, Cell<u32>);

impl Ord for Tallied {
    fn cmp(&self, other: &Self) -> Ordering {
        self.1.set(self.1.get() + 1);
        self.0.cmp(&other.0)
    }
}

impl PartialOrd for Tallied {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

#[test]
fn the_b_tree_holds_its_keys_in_few_levels() {
    let key = |key| Tallied(key, Cell::new(0));
    let mut keys: Vec<_> = (0..1000).map(|k| 2 * k).collect();
    // The first order is ascending.
    for mut random in generators(4) {
        let tree: TwoThreeTree<_> = keys.iter().chain(&keys).copied().map(key).collect();
        for sought in (0..2000).map(key) {
            assert_eq!(tree.contains(&sought), sought.0 % 2 == 0);
            // At most 9 levels of two keys, and at least 7 levels on the way to a gap.
            assert!(sought.1.get() <= 18 && (sought.0 % 2 == 0 || sought.1.get() >= 7));
        }
        keys.shuffle(&mut random);
    }
}

#[test]
fn the_model_ranks_keys_that_it_never_saw() {
    let page = |id: u64| {
        let (folder, heat) = [("img", 900), ("doc", 30), ("old", 1)][id as usize % 3];
        (format!("/{folder}/{}", id * 7919 % 10_007), heat)
    };
    let model = CharacterModel::train(&Frequencies::from_iter((0..300).map(page)));
    let unseen = (300..600).map(page);
    let pairs: Vec<_> = unseen
        .map(|(key, heat)| (model.estimate(&key), heat))
        .collect();
    assert!(rank_correlation(&pairs) > 0.9);
}

#[test]
fn rank_correlation_has_its_textbook_values() {
    assert_eq!(rank_correlation(&[(1, 10), (5, 11), (9, 500)]), 1.0);
    assert_eq!(rank_correlation(&[(9, 10), (5, 11), (1, 500)]), -1.0);
    assert_eq!(rank_correlation(&[(1, 1), (2, 3), (3, 2)]), 0.5);
    assert!(rank_correlation(&[(1, 1), (1, 2)]).is_nan());
}

#[test]
fn the_learned_treap_is_within_a_constant_factor_of_the_entropy_bound() {
    assert_eq!(entropy(&[0.5, 0.25, 0.0, 0.25]), 1.5);
    for exponent in [1.0, 1.25, 2.0, 3.0] {
        for keys in [10, 1000, 100_000] {
            let shares = zipf_shares(keys, exponent);
            assert!((1.0..2.0).contains(&(learned_cost(&shares) / entropy_bound(&shares))));
        }
    }
}
