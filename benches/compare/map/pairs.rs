//! Keys of two strings, looked up by a borrowed pair and by a key that is built for the search.

use hotroot::{AdaptiveMap, PairRef};

use super::entries;
use super::field::WARM_UP_READS;
use super::table::sum_answers;
use crate::contender::{Contender, Entrant, HOTROOT, Subject};
use crate::goal::SpeedGoal;
use crate::race;
use crate::row::{Row, Section};
use crate::workload::{Block, Heat};

static SECTION: Section = Section {
    title: "Borrowed pairs",
    method: "`get_equivalent` with a `PairRef`, at Zipf 1.0 on 200,000 keys of two strings.",
};

const BUILT: Contender = Contender::new("built", "`get` with a built key");

type Pair = (String, String);

struct Pairs {
    map: AdaptiveMap<Pair, u64>,
    builds_keys: bool,
}

impl Subject<Pair> for Pairs {
    fn serve(&self, block: &Block<Pair>) -> u64 {
        if self.builds_keys {
            return sum_answers(&block.keys, |key| self.map.get(&key.clone()));
        }
        sum_answers(&block.keys, |(first, second)| {
            let pair = PairRef(first.as_str(), second.as_str());
            self.map.view().get_equivalent(&pair).copied()
        })
    }

    fn learns(&self) -> bool {
        true
    }

    fn settle(&self) {
        self.map.maintain();
    }
}

pub fn rows() -> Vec<Row> {
    vec![Row::of_hotroot(
        &SECTION,
        "pair-ref",
        "a host and a path",
        |context| {
            let split = |(url, _): (String, u64)| {
                let (host, path) = url.split_once(".com").expect("each URL has this");
                (host.to_owned(), path.to_owned())
            };
            let entries =
                entries::numbered(entries::urls(200_000).into_iter().map(split).collect());
            let entrants = [HOTROOT, BUILT].map(|contender| Entrant {
                contender,
                subject: Box::new(Pairs {
                    map: entries.iter().cloned().collect(),
                    builds_keys: contender == BUILT,
                }),
            });
            let mut stream = entries::gets(&entries, Heat::Zipf(1.0), 0, 2);
            race::warm_up(&entrants, &mut stream, WARM_UP_READS / 2);
            let timings = race::on_stream(&entrants, &mut stream, 1, context.options.rounds);
            let goal = SpeedGoal::new("a borrowed pair: a built key", &[BUILT], 1.0);
            context.report.timings(&timings, &[goal]);
            Ok(())
        },
    )]
}
