//! Lookups while routes change.

use std::net::Ipv4Addr;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use super::routes::{Address, Route, Routes};
use super::table::{ANSWER_BITS, Calls, Change, Table};
use super::{LOCKED_BITMAP, LOCKED_TRIE, ZIPF, warmed};
use crate::contender::HOTROOT;
use crate::goal::{Bound, Goal};
use crate::race::{self, LOAD_OPERATIONS, Load};
use crate::report::figure;
use crate::row::{Context, Result, Section};
use crate::timings::{Sample, nanoseconds_each};
use crate::worker::Activity;
use crate::workload::{Heat, Picker, take_operations};

pub static SECTION: Section = Section {
    title: "Route lookups during changes",
    method: "Nanoseconds a lookup at Zipf 1.1 on one thread, in turns of a quarter of a second: \
             quiet, and while another thread makes 10,000 changes a second. The changes come ten \
             at a time and flap 3,000 uniformly chosen routes. A third announce a more specific \
             prefix, a third withdraw one, and a third give a route a new value. Figures are \
             medians. A table behind `ArcSwap` would be copied for each change, and sits out.",
};

const GOAL: Goal = Goal::new(
    "lookup rate under 10,000 route changes a second",
    Bound::AtLeast(90.0),
    "%",
);
const TURNS: usize = 7;
const INTERVAL: Duration = Duration::from_millis(1);
const BURST: usize = 10;
const BURSTS_A_TURN: u32 = 250;
const FLAPPING: usize = 3_000;

pub fn measure(context: &mut Context<'_>, file: Option<&Path>) -> Result {
    let routes = Routes::<Ipv4Addr>::load(file)?;
    let flaps = flaps(&routes);
    let mut stream = routes.addresses(ZIPF);
    let blocks = take_operations(&mut stream, LOAD_OPERATIONS);
    for contender in context
        .options
        .admitted(&[HOTROOT, LOCKED_TRIE, LOCKED_BITMAP])
    {
        let table = warmed((contender, Calls::Single), &routes, &mut stream);
        let mut load = Load::new(&blocks);
        let (turn, mut changes) = (INTERVAL * BURSTS_A_TURN, flaps.iter().copied().cycle());
        let each = |activity: Activity| nanoseconds_each(activity.elapsed, activity.operations);
        let (mut quiet, mut busy, mut kept, mut rates) = (vec![], vec![], vec![], vec![]);
        load.sustain(&table, 1, turn);
        for _ in 0..TURNS {
            let alone = each(load.sustain(&table, 1, turn));
            let (beside, writing) = thread::scope(|scope| {
                let writer = scope.spawn(|| apply_on_time(&*table.subject, &mut changes));
                let beside = each(load.sustain(&table, 1, turn));
                (beside, writer.join().expect("the writer panicked"))
            });
            quiet.push(alone);
            busy.push(beside);
            kept.push(100.0 * alone / beside);
            rates.push(f64::from(BURSTS_A_TURN) * BURST as f64 / writing.as_secs_f64());
        }
        race::rest(&table);

        let [quiet, busy, kept, rate] =
            [quiet, busy, kept, rates].map(|turns| Sample::new(turns).median());
        let cells = [
            ("contender", contender.name.to_owned()),
            ("quiet", figure(quiet)),
            ("changing", figure(busy)),
            ("rate kept", figure(kept) + "%"),
            ("changes a second", figure(rate)),
        ];
        if contender == HOTROOT && file.is_some() {
            context.report.judge(GOAL, kept);
        }
        context.report.line(cells);
    }
    Ok(())
}

/// Real changes that leave every answer as it was, so that the checksums still hold: the new
/// prefix is half of a route, and has that route's value.
pub fn flaps<A: Address>(routes: &Routes<A>) -> Vec<Change<A>> {
    let mut any = Picker::new(Heat::Uniform, routes.all.len(), 4);
    let mut pick = || routes.all[any.pick()];
    let mut changes = Vec::new();
    while changes.len() < 3 * FLAPPING / 2 {
        let (mut half, other) = (pick(), pick());
        half.length += 1;
        if half.length <= A::LENGTH && routes.value_of(&half).is_none() {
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
fn apply_on_time<A: Address>(
    table: &dyn Table<A>,
    changes: &mut (dyn Iterator<Item = Change<A>> + Send),
) -> Duration {
    let started = Instant::now();
    for count in 1..=BURSTS_A_TURN {
        thread::sleep((INTERVAL * count).saturating_sub(started.elapsed()));
        changes.take(BURST).for_each(|change| table.apply(change));
    }
    started.elapsed()
}
