//! `AdaptiveMap` beside ordered and unordered concurrent maps.

mod beside_writer;
mod bulk;
mod comparisons;
mod entries;
mod field;
mod footprint;
mod latency;
mod lookups;
mod mechanisms;
mod ordered;
mod pairs;
mod peers;
mod table;
mod traces;
mod upkeep;
mod whole;
mod writes;

use crate::data::Data;
use crate::row::Row;

pub use field::CONTENDERS;

pub fn rows(data: &Data) -> Vec<Row> {
    // Memory is counted first, while no peer has garbage left from another row.
    let mut rows = footprint::rows();
    rows.extend(lookups::rows());
    rows.extend(pairs::rows());
    rows.extend(beside_writer::rows());
    rows.extend(mechanisms::rows());
    rows.extend(traces::rows(data));
    rows.extend(ordered::rows());
    rows.extend(comparisons::rows());
    rows.extend(writes::rows());
    rows.extend(whole::rows());
    rows.extend(bulk::rows());
    rows.extend(upkeep::rows());
    rows.extend(latency::rows());
    rows
}
