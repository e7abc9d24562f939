//! How unevenly a trace's accesses fall on its keys.

use std::cmp::Reverse;

use serde_json::{Value, json};

use crate::input::{KeyId, Trace, text};
use crate::output::{count, ratio};

/// Exact counts of a run of accesses, hottest key first.
pub struct Skew {
    pub ranked: Vec<(KeyId, u64)>,
    total: u64,
}

impl Skew {
    /// Ranks every ID below `keys`, whether or not it is read. A tie goes to the lower ID.
    pub fn of(accesses: &[KeyId], keys: usize) -> Self {
        let mut ranked: Vec<(KeyId, u64)> = (0..).take(keys).map(|id| (id, 0)).collect();
        for &id in accesses {
            ranked[id as usize].1 += 1;
        }
        ranked.sort_unstable_by_key(|&(id, count)| (Reverse(count), id));
        let total = accesses.len() as u64;
        Self { ranked, total }
    }

    /// The share of accesses that go to the hottest `percent` of keys, rounded up to a whole key.
    pub fn share_of_hottest(&self, percent: usize) -> f64 {
        let keys = (self.ranked.len() * percent).div_ceil(100);
        let hot = self.ranked[..keys].iter().map(|&(_, count)| count).sum();
        ratio(hot, self.total)
    }

    /// The `n` hottest keys, as JSON and as lines of text.
    pub fn hottest(&self, trace: &Trace, n: usize) -> (Vec<Value>, String) {
        let shown = |&(id, accesses): &(KeyId, u64)| {
            let key = &trace.keys[id as usize];
            let line = format!("{:>13}  {}\n", count(accesses), text::printable(key));
            let key = text::readable(key);
            (json!({ "key": key, "accesses": accesses }), line)
        };
        self.ranked.iter().take(n).map(shown).unzip()
    }
}

/// Whether the recent past predicts the next reads too poorly for learning to gain.
///
/// The trace is cut into eight parts, and then into 64 in case its hot set moves fast. Counting
/// alone would not do: in a short uniform trace some keys look hot by chance.
pub fn is_flat(trace: &Trace) -> bool {
    [8, 64].into_iter().all(|parts| gain(trace, parts) < 1.5)
}

/// Takes the tenth of all keys that is hottest in each part, and finds its share of the next part's
/// reads. Returns how many times that share is what a random tenth would get.
fn gain(trace: &Trace, parts: usize) -> f64 {
    let (keys, tenth) = (trace.keys.len(), trace.keys.len().div_ceil(10));
    let parts = trace.accesses.chunks(trace.accesses.len().div_ceil(parts));
    let (mut predicted, mut total) = (0, 0);
    for (past, next) in parts.clone().zip(parts.skip(1)) {
        let mut hot = vec![false; keys];
        for &(id, count) in &Skew::of(past, keys).ranked[..tenth] {
            hot[id as usize] = count > 0;
        }
        predicted += next.iter().filter(|&&id| hot[id as usize]).count() as u64;
        total += next.len() as u64;
    }
    ratio(predicted, total) * keys as f64 / tenth as f64
}
