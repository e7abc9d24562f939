//! What a change of one route costs.

use std::net::Ipv4Addr;
use std::path::Path;
use std::time::Instant;

use hotroot::RouteTable;

use super::churn::flaps;
use super::routes::{Route, Routes};
use super::table::{self, Calls, Change};
use super::{LOCKED_TRIE, ZIPF, warmed};
use crate::contender::HOTROOT;
use crate::goal::{Bound, Goal};
use crate::report::figure;
use crate::row::{Context, Result, Section};
use crate::timings::{Sample, nanoseconds_each};

pub static SECTION: Section = Section {
    title: "Route changes",
    method: "Microseconds a change on one thread, with nobody reading: the median of five means. \
             The flaps are those of `route-churn`. The other rows announce a prefix of one length \
             over addresses in use, and then put back what was there. The warm table has served \
             Zipf 1.1, the cold one has served nothing, and the third has `front_capacity(0)`.",
};

const COST: Goal = Goal::new("a route change, among flaps", Bound::AtMost(5.0), " µs");
const WARM: Goal = Goal::new(
    "a route change of any length, warm over cold",
    Bound::AtMost(10.0),
    "×",
);
const TURNS: usize = 5;

pub fn measure(context: &mut Context<'_>, file: Option<&Path>) -> Result {
    let routes = Routes::<Ipv4Addr>::load(file)?;
    let warm = warmed(
        (HOTROOT, Calls::Single),
        &routes,
        &mut routes.addresses(ZIPF),
    );
    let [cold, trie] =
        [HOTROOT, LOCKED_TRIE].map(|contender| table::build(contender, Calls::Single, &routes.all));
    let bare = RouteTable::builder().front_capacity(0).build()?;
    bare.replace_all(
        routes
            .all
            .iter()
            .map(|route| (route.net().into(), route.value)),
    );
    let bare = table::of_hotroot(bare);
    let tables = [
        ("hotroot, warm", &warm),
        ("cold", &cold),
        ("with no front", &bare),
        (LOCKED_TRIE.name, &trie),
    ];

    for length in [
        None,
        Some(0),
        Some(8),
        Some(12),
        Some(16),
        Some(24),
        Some(32),
    ] {
        let changes = length.map_or_else(|| flaps(&routes), |length| of_length(&routes, length));
        let mut turns = tables.map(|_| Vec::new());
        for _ in 0..TURNS {
            for ((_, table), turns) in tables.iter().zip(&mut turns) {
                let started = Instant::now();
                changes
                    .iter()
                    .for_each(|change| table.subject.apply(*change));
                turns.push(nanoseconds_each(started.elapsed(), changes.len()) / 1e3);
            }
        }
        let costs = turns.map(|turns| Sample::new(turns).median());
        let name = length.map_or("flaps".to_owned(), |length| format!("/{length}"));
        let cells = tables
            .iter()
            .zip(costs)
            .map(|((name, _), cost)| (*name, figure(cost)));
        context
            .report
            .line([("changes", name)].into_iter().chain(cells));
        if file.is_some() {
            context.report.judge(WARM, costs[0] / costs[1]);
            if length.is_none() {
                context.report.judge(COST, costs[0]);
            }
        }
    }
    Ok(())
}

/// Pairs of changes that leave the table as it was.
fn of_length(routes: &Routes<Ipv4Addr>, length: u8) -> Vec<Change<Ipv4Addr>> {
    let pair = |inside: &Route<Ipv4Addr>| {
        let first = ipnet::Ipv4Net::new_assert(inside.first, length).network();
        let route = Route {
            first,
            length,
            value: inside.value,
        };
        let old = routes
            .value_of(&route)
            .map(|value| Route { value, ..route });
        [
            Change::Announce(route),
            old.map_or(Change::Withdraw(route), Change::Announce),
        ]
    };
    routes
        .all
        .iter()
        .step_by(routes.all.len() / 1_000 + 1)
        .flat_map(pair)
        .collect()
}
