//! Memory, as the allocator counts it.

use super::entries::{self, MILLION};
use super::field::{FIFTH, SWAP, UNLEARNED, WARM_UP_READS, WARM_UP_READS_OF_LIMITED, all_but};
use super::peers::warmed;
use crate::allocator;
use crate::contender::{HOTROOT, Subject};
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

const BYTES: Goal = Goal::new("a `u64` pair", Bound::AtMost(52.0), " bytes");
const BYTES_LIMITED: Goal = Goal::new(
    "a `u64` pair, front of 196,608",
    Bound::AtMost(32.0),
    " bytes",
);
const ESTIMATE: Goal = Goal::new("error of `Stats::memory_bytes`", Bound::AtMost(15.0), "%");

pub fn rows() -> Vec<Row> {
    vec![Row::new(&SECTION, "memory", "bytes a key", measure)]
}

fn measure(context: &mut Context<'_>) -> Result {
    let entries = entries::random_integers(MILLION);
    let keys = entries.len() as f64;
    let mut stream = entries::gets(&entries, Heat::Zipf(1.0), 0, 2);
    let mut field = all_but(&[SWAP]);
    field.splice(1..1, [FIFTH, UNLEARNED]);
    for contender in context.options.admitted(&field) {
        let (reads, goal) = match contender {
            HOTROOT => (WARM_UP_READS, Some(BYTES)),
            FIFTH => (WARM_UP_READS_OF_LIMITED, Some(BYTES_LIMITED)),
            _ => (MILLION, None),
        };
        let (entrant, bytes) =
            allocator::retained_by(|| warmed(contender, &entries, &mut stream, reads));
        let mut cells = vec![
            ("contender", contender.name.to_owned()),
            ("bytes a key", figure(bytes / keys)),
        ];
        if let Some(goal) = goal {
            context.report.judge(goal, bytes / keys);
        }
        if let Some(stats) = entrant.subject.stats() {
            let estimate = stats.memory_bytes as f64;
            cells.push(("its `memory_bytes`", figure(estimate / keys)));
            let error = 100.0 * (estimate / bytes - 1.0).abs();
            context.report.judge(ESTIMATE, error);
        }
        context.report.line(cells);
    }
    Ok(())
}
