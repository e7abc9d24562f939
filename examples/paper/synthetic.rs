//! The paper's experiments on Zipf workloads.

use hotroot::oracle::{Oracle, TopK};

use crate::table::{Table, Trial};
use crate::workload::{Random, Workload};
use crate::{cost, theory};

/// The paper's size wherever it holds the size fixed.
pub const KEYS: usize = 10_000;

pub const LEARNED: &str = "learned treap";
pub const EXPECTED: &str = "learned treap, exact expectation";
pub const SPLAY: &str = "splay tree";
pub const RED_BLACK: &str = "red-black tree";
pub const AVL: &str = "AVL tree";
pub const B_TREE: &str = "B-tree of order 3";
pub const RANDOM: &str = "random treap";
pub const TIERED: &str = "tiered map";
pub const ENTROPY_BOUND: &str = "entropy bound";

/// The rows that the learned treap is held against, on any workload.
pub fn rivals(workload: &Workload, random: &mut Random) -> Trial<'static> {
    let tiered = cost::tiered(workload, random);
    vec![
        (SPLAY, cost::splay(workload, random)),
        (RED_BLACK, cost::red_black(workload, random)),
        (AVL, cost::avl(workload, random)),
        (B_TREE, cost::b_tree(workload, random)),
        (RANDOM, cost::random_treap(workload, random)),
        (TIERED, tiered.comparisons),
        ("tiered map, nodes visited", tiered.nodes),
    ]
}

pub fn set_entropy(table: &mut Table, shares: &[f64]) {
    table.set("entropy, bits", theory::entropy(shares));
    table.set(ENTROPY_BOUND, theory::entropy_bound(shares));
}

pub fn varying_size(exponent: f64, trials: u32) -> Table {
    let mut table = Table::new(format!("Zipf {exponent}, by size"), "keys");
    for keys in [100, 1_000, 10_000, 100_000] {
        zipf_column(&mut table, keys, keys, exponent, trials);
    }
    table
}

pub fn varying_exponent(trials: u32) -> Table {
    let mut table = Table::new(format!("{KEYS} keys, by skew"), "Zipf exponent");
    for exponent in [1.0, 1.5, 2.0, 2.5, 3.0] {
        zipf_column(&mut table, exponent, KEYS, exponent, trials);
        let (ours, splay) = (table.latest(LEARNED), table.latest(SPLAY));
        table.set_saving("saving on splay, root not counted", ours - 1.0, splay - 1.0);
    }
    table
}

fn zipf_column(table: &mut Table, name: impl ToString, keys: usize, exponent: f64, trials: u32) {
    let shares = theory::zipf_shares(keys, exponent);
    table.measure(name, trials, |random| {
        let workload = Workload::shuffled(&shares, random);
        let learned = cost::learned_treap(&workload, &workload.perfect(), random);
        [vec![(LEARNED, learned)], rivals(&workload, random)].concat()
    });
    table.set(EXPECTED, theory::learned_cost(&shares));
    table.set("random treap, exact expectation", theory::random_cost(keys));
    set_entropy(table, &shares);
    for rival in [SPLAY, RED_BLACK, AVL, RANDOM] {
        let name = format!("saving on {rival}");
        table.set_saving(&name, table.latest(LEARNED), table.latest(rival));
    }
}

/// Oracles that know only the `k` hottest keys, with and without their frequencies.
pub fn top_k(trials: u32) -> Table {
    let mut table = Table::new(format!("Top-k oracles, Zipf 1, {KEYS} keys"), "k");
    let shares = theory::zipf_shares(KEYS, 1.0);
    for k in [1, 10, 100, 1_000, KEYS] {
        table.measure(k, trials, |random| {
            let workload = Workload::shuffled(&shares, random);
            let ranked = TopK::with_frequencies(k, (0..KEYS).zip(workload.perfect()));
            let unranked = TopK::from_keys(ranked.iter().map(|(&key, _)| key));
            let mut cost = |oracle: &TopK<usize>| {
                let priorities: Vec<_> = oracle.weights(0..KEYS).map(|(_, p)| p).collect();
                cost::learned_treap(&workload, &priorities, random)
            };
            vec![
                ("with frequencies", cost(&ranked)),
                ("without frequencies", cost(&unranked)),
            ]
        });
        table.set("the paper's bound", theory::top_k_bound(&shares, k));
    }
    table
}

/// The paper's bad case: the smaller the key, the hotter.
pub fn sorted_heat(trials: u32) -> Table {
    let mut table = Table::new("Heat that follows key order, Zipf 1", "keys");
    for keys in [100, 1_000, 4_000] {
        let shares = theory::zipf_shares(keys, 1.0);
        table.measure(keys, trials, |random| {
            let workload = Workload::sample(shares.clone(), random);
            let priorities = workload.perfect();
            vec![
                (LEARNED, cost::learned_treap(&workload, &priorities, random)),
                (
                    "shuffled treap",
                    cost::shuffled_treap(&workload, &priorities, random),
                ),
                (TIERED, cost::tiered(&workload, random).comparisons),
            ]
        });
    }
    table
}
