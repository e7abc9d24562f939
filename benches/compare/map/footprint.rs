//! Memory, as the allocator counts it.

use super::lookups::warmed;
use super::{MILLION, SWAP, all_but, entries};
use crate::allocator;
use crate::contender::Subject;
use crate::goal::{Bound, Goal};
use crate::report::figure;
use crate::row::{Context, Result, Row, Section};
use crate::workload::Heat;

static SECTION: Section = Section {
    title: "Memory",
    method: "Heap bytes a key for 1M random `u64` pairs, as requested from the allocator, whose \
             own overhead is not counted. hotroot is measured after learning Zipf 1.0, with its \
             sketch, front and rings.",
};

const BYTES: Goal = Goal::new("memory for a `u64` pair", Bound::AtMost(32.0), " bytes");
const ESTIMATE: Goal = Goal::new("error of `Stats::memory_bytes`", Bound::AtMost(15.0), "%");

pub fn rows() -> Vec<Row> {
    vec![Row::new(&SECTION, "memory", "bytes a key", measure)]
}

fn measure(context: &mut Context<'_>) -> Result {
    let entries = entries::random_integers(MILLION);
    let keys = entries.len() as f64;
    let mut stream = entries::gets(&entries, Heat::Zipf(1.0), 0, 2);
    let mut cells = Vec::new();
    for contender in context.options.admitted(&all_but(&[SWAP])) {
        let (entrant, bytes) = allocator::retained_by(|| warmed(contender, &entries, &mut stream));
        cells.push((contender.name, figure(bytes / keys)));
        if let Some(stats) = entrant.subject.stats() {
            let estimate = stats.memory_bytes as f64;
            cells.push(("its `memory_bytes`", figure(estimate / keys)));
            context.report.judge(BYTES, bytes / keys);
            context
                .report
                .judge(ESTIMATE, 100.0 * (estimate / bytes - 1.0).abs());
        }
    }
    context.report.line(cells);
    Ok(())
}
