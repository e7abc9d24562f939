//! Lookups while routes change.

use std::net::Ipv4Addr;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use super::routes::{Address, Route, Routes};
use super::table::{ANSWER_BITS, Change, Table};
use super::{LOCKED_BITMAP, LOCKED_TRIE, ZIPF, warmed};
use crate::contender::HOTROOT;
use crate::goal::{Bound, Goal};
use crate::race::{self, LOAD_OPERATIONS, Load};
use crate::report::{activity_cells, figure};
use crate::row::{Context, Result, Section};
use crate::timings::nanoseconds_each;
use crate::worker::Activity;
use crate::workload::{Heat, Picker, take_operations};

pub static SECTION: Section = Section {
    title: "Route changes",
    method: "Nanoseconds a lookup at Zipf 1.1 on one thread: for a second of quiet, and then for \
             two seconds in which another thread makes 1,000 changes a second. The changes fall \
             on uniformly chosen routes. A third announce a more specific prefix, a third \
             withdraw one, and a third give a route a new value. A table behind `ArcSwap` would \
             be copied for each, and sits out.",
};

const GOAL: Goal = Goal::new(
    "lookup rate under 1,000 route changes a second",
    Bound::AtLeast(80.0),
    "%",
);
const QUIET: Duration = Duration::from_secs(1);
const INTERVAL: Duration = Duration::from_millis(1);
const CHANGES: u32 = 2_001;

pub fn measure(context: &mut Context<'_>, file: Option<&Path>) -> Result {
    let routes = Routes::<Ipv4Addr>::load(file)?;
    let changes = changes(&routes);
    let mut stream = routes.addresses(ZIPF);
    let blocks = take_operations(&mut stream, LOAD_OPERATIONS);
    for contender in context
        .options
        .admitted(&[HOTROOT, LOCKED_TRIE, LOCKED_BITMAP])
    {
        let table = warmed(contender, &routes, &mut stream);
        let mut load = Load::new(&blocks);
        load.sustain(&table, 1, QUIET / 2);
        let quiet = load.sustain(&table, 1, QUIET);
        let (busy, writing) = thread::scope(|scope| {
            let writer = scope.spawn(|| apply_on_time(&*table.subject, &changes));
            let busy = load.sustain(&table, 1, INTERVAL * CHANGES);
            (busy, writer.join().expect("the writer panicked"))
        });
        race::rest(&table);

        let each = |activity: &Activity| nanoseconds_each(activity.elapsed, activity.operations);
        let kept = 100.0 * each(&quiet) / each(&busy);
        let mut cells = vec![
            ("contender", contender.name.to_owned()),
            ("quiet", figure(each(&quiet))),
            ("changing", figure(each(&busy))),
            ("rate kept", figure(kept) + "%"),
            (
                "changes a second",
                figure(f64::from(CHANGES) / writing.as_secs_f64()),
            ),
        ];
        if contender == HOTROOT {
            cells.extend(activity_cells(&busy));
            if file.is_some() {
                context.report.judge(GOAL, kept);
            }
        }
        context.report.line(cells);
    }
    Ok(())
}

/// Real changes that leave every answer as it was, so that the checksums still hold: the new
/// prefix is half of a route, and has that route's value.
fn changes<A: Address>(routes: &Routes<A>) -> Vec<Change<A>> {
    let mut any = Picker::new(Heat::Uniform, routes.all.len(), 4);
    let mut pick = || routes.all[any.pick()];
    let mut changes = Vec::new();
    while changes.len() < CHANGES as usize {
        let (mut half, other) = (pick(), pick());
        half.length += 1;
        if half.length <= A::LENGTH && !routes.contains(&half) {
            let renewed = Route {
                value: other.value | 1 << ANSWER_BITS,
                ..other
            };
            changes.extend([
                Change::Announce(half),
                Change::Announce(renewed),
                Change::Withdraw(half),
            ]);
        }
    }
    changes
}

/// Returns how long it took, which shows whether the writer kept up.
fn apply_on_time<A: Address>(table: &dyn Table<A>, changes: &[Change<A>]) -> Duration {
    let started = Instant::now();
    for (&change, count) in changes.iter().zip(1..) {
        thread::sleep((INTERVAL * count).saturating_sub(started.elapsed()));
        table.apply(change);
    }
    started.elapsed()
}
