//! The worker's share of a core, which should follow the traffic and not the number of maps.

use std::time::Duration;

use hotroot::Maintenance;
use rand::RngExt;

use crate::line;
use crate::support::{Kind, Spies};
use crate::traffic::{Traffic, at_rate};
use crate::worker::{Meter, wait_until_idle};
use crate::workload::seeded;

/// For the worker to adjust to a new rate.
const LEAD_IN: Duration = Duration::from_secs(1);
const WATCH: Duration = Duration::from_secs(3);

fn watch(scenario: &str, most_percent: f64, mut load: impl FnMut(Duration)) {
    load(LEAD_IN);
    let meter = Meter::start(|| None);
    load(WATCH);
    let percent = meter.read(0).worker_share().map(|share| 100.0 * share);
    line::print(scenario, percent, most_percent, "% of a core");
}

pub fn many_maps() {
    let mut traffic = Traffic::new(30, 100_000);
    let scenario = "The worker, for 30 new maps of 100,000 keys at 3,000 reads a second in all";
    watch(scenario, 2.0, |time| traffic.paced(3000, time));

    let updates = |traffic: &Traffic| -> Vec<u64> {
        traffic
            .maps
            .iter()
            .map(|map| map.stats().priority_updates)
            .collect()
    };
    let before = updates(&traffic);
    watch("The same, read flat out", 12.0, |time| {
        traffic.flat_out(time)
    });
    let unmoved = before
        .into_iter()
        .zip(updates(&traffic))
        .filter(|(before, after)| before == after);
    line::print(
        "Of those maps, how many raised no key meanwhile",
        Some(unmoved.count() as f64),
        0.0,
        "",
    );

    watch("The same, back at 3,000 reads a second", 2.0, |time| {
        traffic.paced(3000, time)
    });
}

pub fn trickle() {
    let mut traffic = Traffic::new(1, 1_000_000);
    let scenario = "The worker, for a new map of 1M keys at 100 reads a second";
    watch(scenario, 0.5, |time| traffic.paced(100, time));
    traffic.flat_out(2 * LEAD_IN);
    watch("The same, after a busy spell", 0.5, |time| {
        traffic.paced(100, time)
    });
}

pub fn small_tables() {
    const TABLES: usize = 10_000;
    const KEYS: u64 = 20;
    for kind in Kind::ALL {
        let (spies, mut random) = (Spies::default(), seeded(3));
        let table = |_| kind.table(Maintenance::Shared, &spies, KEYS);
        let tables: Vec<_> = (0..TABLES).map(table).collect();
        // As in a server that has run for a while, each has had some reads, and few the same number.
        for (index, table) in tables.iter().enumerate() {
            table.read(0..index as u64 % 6, 1);
        }
        let mut call = || {
            let table = &tables[random.random_range(0..TABLES)];
            let key = random.random_range(0..KEYS);
            if random.random_bool(0.25) {
                table.insert(key, key);
            } else {
                assert_eq!(table.get(key), Some(key));
            }
        };
        let scenario = format!(
            "The worker, for 10,000 {}s of 20 keys at 1,000 calls a second in all, a quarter of them writes",
            line::name_of(kind)
        );
        wait_until_idle();
        watch(&scenario, 3.0, |time| at_rate(1000, time, &mut call));
        if kind == Kind::Map {
            tables.iter().for_each(|table| table.read(0..KEYS, 2));
            tables.iter().for_each(|table| table.maintain());
            (0..3).for_each(|_| wait_until_idle());
            let scenario = "The same, once each has had a burst of reads";
            watch(scenario, 3.0, |time| at_rate(1000, time, &mut call));
        }
    }
}
