//! `get` with each of hotroot's mechanisms limited or off, which shows what each is worth.

use super::entries::{self, MILLION};
use super::field::{BARE, FIFTH, FRONTLESS, LOCK, TENTH, UNLEARNED};
use super::field::{WARM_UP_READS, WARM_UP_READS_OF_LIMITED};
use super::peers;
use super::table::Lookup;
use crate::contender::{Contender, HOTROOT, Subject};
use crate::goal::{Bound, Goal};
use crate::race;
use crate::report::{figure, percent, time};
use crate::row::{Context, Result, Row, Section};
use crate::workload::Heat;

static SECTION: Section = Section {
    title: "What each mechanism is worth",
    method: "`get` on 1M random `u64` keys and one thread, under other settings. A front is limited \
             with `front_capacity`. `Recording::Off` learns nothing. A limited front first \
             serves 32M reads if they are skewed, and the others 4M.",
};

const FIELD: &[Contender] = &[HOTROOT, UNLEARNED, FIFTH, TENTH, FRONTLESS, BARE, LOCK];

pub fn rows() -> Vec<Row> {
    let row = |id, about, heat, what, least| {
        let goal = Goal::new(what, Bound::AtLeast(least), "×");
        Row::new(&SECTION, id, about, move |context| {
            measure(context, heat, goal)
        })
    };
    vec![
        row(
            "parts-1.0",
            "Zipf 1.0",
            Heat::Zipf(1.0),
            "front of 196,608, Zipf 1.0: the lock",
            1.8,
        ),
        row(
            "parts-1.25",
            "Zipf 1.25",
            Heat::Zipf(1.25),
            "front of 196,608, Zipf 1.25: the lock",
            2.7,
        ),
        row(
            "parts-uniform",
            "uniform",
            Heat::Uniform,
            "front of 196,608, uniform: the lock",
            1.0,
        ),
    ]
}

fn measure(context: &mut Context<'_>, heat: Heat, goal: Goal) -> Result {
    let entries = entries::random_integers(MILLION);
    let mut stream = entries::gets(&entries, heat, 0, 2);
    let build = |contender| peers::build(contender, &entries, Lookup::Get);
    let mut entrants: Vec<_> = context.options.admitted(FIELD).map(build).collect();

    // The sort is stable, and puts those that get the longer warm-up first.
    let is_limited = |contender| [FIFTH, TENTH].contains(&contender);
    entrants.sort_by_key(|entrant| !is_limited(entrant.contender));
    if !matches!(heat, Heat::Uniform) {
        let limited = entrants.partition_point(|entrant| is_limited(entrant.contender));
        let reads = WARM_UP_READS_OF_LIMITED - WARM_UP_READS;
        race::warm_up(&entrants[..limited], &mut stream, reads);
    }
    race::warm_up(&entrants, &mut stream, WARM_UP_READS);
    entrants.sort_by_key(|entrant| FIELD.iter().position(|&c| c == entrant.contender));

    let before: Vec<_> = entrants.iter().map(|map| map.subject.stats()).collect();
    let timings = race::on_stream(&entrants, &mut stream, 1, context.options.rounds);
    let lock = timings.fastest(&[LOCK]).map(|(_, median)| median);
    for (((contender, sample), map), before) in timings.samples().zip(&entrants).zip(before) {
        let mut cells = vec![
            ("contender", contender.name.to_owned()),
            ("ns", time(&sample)),
        ];
        if let Some(ratio) = lock.map(|lock| lock / sample.median()) {
            cells.push(("the lock's time over it", figure(ratio) + "×"));
            if contender == FIFTH {
                context.report.judge(goal, ratio);
            }
        }
        let counts = before.zip(map.subject.stats());
        if let Some((before, after)) = counts.filter(|(before, after)| after.reads > before.reads) {
            let (hits, reads) = (
                after.front_hits - before.front_hits,
                after.reads - before.reads,
            );
            cells.push(("front hits", percent(hits as f64 / reads as f64)));
        }
        context.report.line(cells);
    }
    Ok(())
}
