//! `AdaptiveMap` beside ordered and unordered concurrent maps.

mod entries;
mod footprint;
mod latency;
mod lookups;
mod peers;
mod table;
mod traces;
mod upkeep;
mod whole;

use crate::contender::{Contender, HOTROOT};
use crate::data::Data;
use crate::row::Row;

const UNLEARNED: Contender = Contender::new("off", "hotroot, `Recording::Off`");
const BTREE: Contender = Contender::new("btree", "`BTreeMap`");
const LOCK: Contender = Contender::new("rwlock", "`RwLock<BTreeMap>`");
const SWAP: Contender = Contender::new("arcswap", "`ArcSwap<BTreeMap>`");
const SKIPLIST: Contender = Contender::new("skiplist", "crossbeam-skiplist");
const SCC: Contender = Contender::new("scc", "scc `TreeIndex`");
const CONCREAD: Contender = Contender::new("concread", "concread");
const CONGEE: Contender = Contender::new("congee", "congee");
const DASHMAP: Contender = Contender::new("dashmap", "dashmap");
const PAPAYA: Contender = Contender::new("papaya", "papaya");

const ORDERED: &[Contender] = &[LOCK, SWAP, SKIPLIST, SCC, CONCREAD, CONGEE];
const UNORDERED: &[Contender] = &[DASHMAP, PAPAYA];

pub const CONTENDERS: &[Contender] = &[
    HOTROOT, UNLEARNED, BTREE, LOCK, SWAP, SKIPLIST, SCC, CONCREAD, CONGEE, DASHMAP, PAPAYA,
];

const MILLION: usize = 1_000_000;

/// hotroot and the concurrent peers, less those that can't take part in a row.
fn all_but(absent: &[Contender]) -> Vec<Contender> {
    let mut field = [&[HOTROOT], ORDERED, UNORDERED].concat();
    field.retain(|contender| !absent.contains(contender));
    field
}

pub fn rows(data: &Data) -> Vec<Row> {
    // Memory is counted first, while no peer has garbage left from another row.
    let mut rows = footprint::rows();
    rows.extend(lookups::rows());
    rows.extend(traces::rows(data));
    rows.extend(whole::rows());
    rows.extend(upkeep::rows());
    rows.extend(latency::rows());
    rows
}
