//! The worker's share of a core, which should follow the traffic and not the number of maps.

use std::time::Duration;

use crate::line;
use crate::traffic::Traffic;
use crate::worker::Meter;

/// For the worker to adjust to a new rate.
const LEAD_IN: Duration = Duration::from_secs(1);
const WATCH: Duration = Duration::from_secs(5);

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
