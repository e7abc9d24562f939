//! The paper's experiments on traces, and on oracles that err.

use hotroot::oracle::{CountMin, CountSketch, Oracle};
use rand::RngExt;

use crate::model::{CharacterModel, rank_correlation};
use crate::synthetic::{KEYS, rivals, set_entropy};
use crate::table::Table;
use crate::trace::Trace;
use crate::workload::{Random, Workload};
use crate::{cost, theory};

/// The rows of each oracle: for the plain treap, then for the shuffled one.
pub const ORACLES: [[&str; 2]; 5] = [
    ["perfect oracle", "perfect oracle, shuffled"],
    ["trained model", "trained model, shuffled"],
    ["past counts", "past counts, shuffled"],
    ["Count-Min", "Count-Min, shuffled"],
    ["Count-Sketch", "Count-Sketch, shuffled"],
];
const SKETCH_DEPTH: usize = 5;

/// A trace with the model that was trained on its first part.
pub type Trained = (Trace, CharacterModel);

pub fn whole_traces(traces: &[Trained], trials: u32) -> Table {
    let mut table = Table::new(
        "Traces: the learned treap under each oracle, and its rivals",
        "trace",
    );
    for (trace, model) in traces {
        trace_column(&mut table, &trace.name, trace, model, trials);
    }
    table
}

/// The paper also cuts its traces down to their hottest keys, by these fractions.
pub fn hottest_keys((trace, model): &Trained, trials: u32) -> Table {
    let mut table = Table::new(format!("{}, hottest keys only", trace.name), "keys kept");
    let percents: &[usize] = if trace.holds_addresses() {
        &[33, 50]
    } else {
        &[1, 2, 5]
    };
    for &percent in percents {
        let name = format!("{percent}%");
        trace_column(&mut table, &name, &trace.hottest(percent), model, trials);
    }
    table
}

fn trace_column(table: &mut Table, name: &str, trace: &Trace, model: &CharacterModel, trials: u32) {
    let workload = &trace.test;
    let (trained, past) = (predict(trace, model), predict(trace, &trace.training));
    table.measure(name, trials, |random| {
        let (count_min, count_sketch) = sketch(trace, random);
        let oracles = [&workload.counts, &trained, &past, &count_min, &count_sketch];
        let mut trial = Vec::new();
        for ([plain, shuffled], priorities) in ORACLES.into_iter().zip(oracles) {
            trial.push((plain, cost::learned_treap(workload, priorities, random)));
            trial.push((shuffled, cost::shuffled_treap(workload, priorities, random)));
        }
        [trial, rivals(workload, random)].concat()
    });
    set_entropy(table, &workload.shares);
}

fn predict(trace: &Trace, oracle: &impl Oracle<String>) -> Vec<u64> {
    trace.keys.iter().map(|key| oracle.estimate(key)).collect()
}

/// What each sketch predicts from the training part, given about one counter a key.
fn sketch(trace: &Trace, random: &mut Random) -> (Vec<u64>, Vec<u64>) {
    let (width, seed) = (trace.training.len().div_ceil(SKETCH_DEPTH), random.random());
    let valid = "the shape is valid";
    let mut count_min = CountMin::<String>::with_seed(width, SKETCH_DEPTH, seed).expect(valid);
    let mut count_sketch =
        CountSketch::<String>::with_seed(width, SKETCH_DEPTH, seed).expect(valid);
    for (key, count) in trace.training.iter() {
        count_min.add(key, count);
        count_sketch.add(key, count);
    }
    (predict(trace, &count_min), predict(trace, &count_sketch))
}

/// How well the model orders the test keys, whether or not it was trained on them.
pub fn model_scores(traces: &[Trained]) -> Table {
    let mut table = Table::new(
        "The trained model, scored on the rest of the trace",
        "trace",
    );
    for (trace, model) in traces {
        let (mut seen, mut unseen) = (Vec::new(), Vec::new());
        for (key, &count) in trace.keys.iter().zip(&trace.test.counts) {
            let is_new = trace.training.estimate(key) == 0;
            let group = if is_new { &mut unseen } else { &mut seen };
            group.push((model.estimate(key), count));
        }
        let unseen_accesses: u64 = unseen.iter().map(|&(_, count)| count).sum();
        table.columns.push(trace.name.clone());
        table.set_count("keys", trace.keys.len());
        table.set_count("accesses", trace.test.accesses.len());
        table.set_share(
            "keys never seen",
            unseen.len() as f64 / trace.keys.len() as f64,
        );
        let share = unseen_accesses as f64 / trace.test.accesses.len() as f64;
        table.set_share("accesses to those", share);
        table.set("rank correlation, keys seen", rank_correlation(&seen));
        table.set(
            "rank correlation, keys never seen",
            rank_correlation(&unseen),
        );
    }
    table
}

/// Oracles whose frequencies are off by up to a growing factor, either way.
pub fn growing_error(traces: &[Trained], trials: u32) -> Table {
    let mut table = Table::new("Oracles with growing error", "greatest error factor");
    let shares = theory::zipf_shares(KEYS, 1.0);
    for error in [1.0, 4.0, 16.0, 64.0, 256.0, 1024.0, 4096.0] {
        let cost = |workload: &Workload, random: &mut Random| {
            cost::learned_treap(workload, &workload.noisy(error, random), random)
        };
        table.measure(error, trials, |random| {
            let zipf = cost(&Workload::shuffled(&shares, random), random);
            let traces = traces
                .iter()
                .map(|(t, _)| (&*t.name, cost(&t.test, random)));
            [("Zipf 1", zipf)].into_iter().chain(traces).collect()
        });
        table.set("Zipf 1, random treap", theory::random_cost(KEYS));
    }
    table
}
