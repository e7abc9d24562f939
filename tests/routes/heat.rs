//! What the front holds, with and without a limit, and what the table learns.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use hotroot::{IpNet, Maintenance, Recording, RouteBuilder, RouteTable};

use crate::support::{hit_ratio, seeded};
use crate::waiting::assert_falls_to;
use crate::{address_in, ip, manual, net};

const HOT: [&str; 6] = [
    "10.0.0.0/8",
    "172.16.0.0/13",
    "192.0.2.0/24",
    "198.51.100.64/27",
    "2001:db8::/32",
    "2001:db9:0:1::/64",
];

fn cold(index: u32) -> IpNet {
    net(&format!("100.{}.{}.0/24", index / 256, index % 256))
}

/// The hot routes, and a thousand others.
fn routes() -> impl Iterator<Item = (IpNet, u32)> {
    HOT.map(net).into_iter().chain((0..1000).map(cold)).zip(0..)
}

fn table(builder: RouteBuilder<u32>) -> RouteTable<u32> {
    let builder = builder.maintenance(Maintenance::Manual).seed(1);
    let table = builder.build().unwrap();
    table.replace_all(routes());
    table
}

fn limited(capacity: usize) -> RouteTable<u32> {
    table(RouteTable::builder().front_capacity(capacity))
}

/// Looks up random addresses in `prefixes`, and returns the share that the front answered.
fn read(table: &RouteTable<u32>, prefixes: &[&str], times: usize) -> f64 {
    let (mut random, prefixes) = (
        seeded(1),
        Vec::from_iter(prefixes.iter().map(|text| net(text))),
    );
    let lookups = || {
        for prefix in prefixes.iter().cycle().take(times * prefixes.len()) {
            assert!(table.lookup(address_in(*prefix, &mut random)).is_some());
        }
    };
    hit_ratio(|| table.stats(), lookups)
}

#[test]
fn the_front_answers_everything_from_the_start_and_after_any_write() {
    let table: RouteTable<u32> = routes().collect();
    let writes: [fn(&RouteTable<u32>); 6] = [
        |_| {},
        |table| _ = table.insert(net("10.20.30.0/25"), 1),
        |table| _ = table.remove(cold(7)),
        |table| table.extend((1000..9000).map(|index| (cold(index), index))),
        |table| table.batch(|batch| batch.retain(|_, value| *value < 10)),
        |table| _ = table.replace_all(routes()),
    ];
    for write in writes {
        write(&table);
        assert_eq!(table.stats().front_len, table.len());
        assert_eq!(read(&table, &HOT, 10), 1.0);
        let unrouted = || assert_eq!(table.lookup(ip("8.8.8.8")), None);
        assert_eq!(hit_ratio(|| table.stats(), unrouted), 1.0);
    }
}

#[test]
fn hot_routes_are_counted_whatever_their_length() {
    let table = manual::<u32>();
    let prefixes = [
        "0.0.0.0/0",
        "::/0",
        "1.2.3.4/31",
        "1.2.3.5/32",
        "::/128",
        "::2/127",
        "::3/128",
        "8000::/1",
    ];
    table.extend(prefixes.map(net).into_iter().zip(0..));
    let hosts = [
        "9.9.9.9", "2001::1", "1.2.3.4", "1.2.3.5", "::", "::2", "::3", "9000::",
    ];
    let counts = (1..=8).rev().map(|rank| 10 * rank);
    for (host, count) in hosts.into_iter().zip(counts.clone()) {
        table
            .view()
            .lookup_many(vec![ip(host); count as usize])
            .for_each(drop);
        table.maintain();
    }
    let mut expected = Vec::from_iter(prefixes.map(net).into_iter().zip(counts));
    assert_eq!(table.hot_routes(10), expected);

    table.remove(expected.remove(0).0);
    assert_eq!(table.hot_routes(2), expected[..2]);
}

#[test]
fn hot_routes_warm_another_table() {
    let table = limited(8);
    read(&table, &HOT, 100);
    table.maintain();
    let hottest = table.hot_routes(10);
    assert_eq!(hottest.len(), HOT.len());

    let fresh = limited(8);
    fresh.warm(hottest);
    assert_eq!(
        (fresh.hot_routes(10).len(), read(&fresh, &HOT, 10)),
        (HOT.len(), 1.0)
    );
}

#[test]
fn retuning_keeps_the_hot_routes() {
    let table = table(RouteTable::builder());
    read(&table, &HOT, 100);
    table.maintain();
    let mut tuning = table.tuning();
    tuning.depth = 3;
    table.retune(tuning).unwrap();
    assert_eq!(
        (table.tuning(), table.hot_routes(10).len()),
        (tuning, HOT.len())
    );
}

#[test]
fn a_capacity_of_zero_is_no_front() {
    let table = limited(0);
    table.warm([(net(HOT[0]), 100)]);
    assert_eq!((read(&table, &HOT, 100), table.stats().front_len), (0.0, 0));
}

#[test]
fn without_recording_a_limited_front_has_only_what_is_warmed() {
    let unrecorded = || RouteTable::builder().recording(Recording::Off);
    let lean = table(unrecorded().front_capacity(8));
    assert_eq!(read(&lean, &HOT, 10), 0.0);
    lean.warm([(net("10.1.0.0/16"), 1), (net(HOT[5]), 1)]);
    assert_eq!(
        (read(&lean, &HOT, 10), lean.stats().front_len),
        (2.0 / 6.0, 2)
    );
    assert_eq!(read(&table(unrecorded()), &HOT, 10), 1.0);
}

#[test]
fn a_limited_front_learns_the_hot_routes_and_keeps_them_through_a_reload() {
    let table = limited(8);
    assert_eq!(read(&table, &HOT, 100), 0.0);
    table.maintain();
    assert_eq!(read(&table, &HOT, 10), 1.0);
    table.replace_all(routes().map(|(net, value)| (net, value + 100)));
    table.maintain();
    assert_eq!(read(&table, &HOT, 10), 1.0);
    assert_eq!(table.lookup(ip("10.0.0.1")), Some((net(HOT[0]), 100)));
}

#[test]
fn a_full_front_gives_way_to_a_hotter_route() {
    let table = limited(8);
    table.warm((0..8).map(|index| (cold(index), 10)));
    assert_eq!(
        (read(&table, &HOT[..1], 500), table.stats().front_len),
        (0.0, 8)
    );
    table.maintain();
    assert_eq!(
        (read(&table, &HOT[..1], 10), table.stats().front_len),
        (1.0, 8)
    );
}

#[test]
fn a_limit_holds_while_routes_come_and_go() {
    let table = limited(8);
    table.warm([(net(HOT[0]), 100)]);
    for index in 0..20 {
        let inner = net(&format!("10.{index}.0.0/16"));
        table.insert(inner, index);
        assert_eq!(table.lookup(inner.addr()), Some((inner, index)));
        assert!(table.stats().front_len <= 8);
    }
    for (route, _) in table.snapshot().iter().skip(4) {
        table.remove(route);
    }
    assert_eq!(table.stats().front_len, 4);
    (0..5).for_each(|index| _ = table.insert(cold(index), index));
    assert!(table.stats().front_len <= 8);
}

#[test]
fn a_withdrawn_value_lives_only_in_earlier_snapshots() {
    let (table, value, route) = (manual(), Arc::new(0_u32), net("10.0.0.0/8"));
    table.insert(route, value.clone());
    let before = table.snapshot();
    table.remove(route);
    let after = table.snapshot();
    table.maintain();
    assert_eq!(before.lookup(route.addr()), Some((route, &value)));
    drop(before);
    assert_falls_to(1, || Arc::strong_count(&value), || table.maintain());
    assert_eq!(after.lookup(route.addr()), None);
}

#[test]
fn a_value_that_is_split_by_longer_routes_stays_one_value() {
    let table = manual::<AtomicU32>();
    let counter = |route| (net(route), AtomicU32::new(0));
    table.extend(["10.0.0.0/8", "10.1.0.0/16", "10.2.0.1/32"].map(counter));
    for address in ["10.0.0.1", "10.2.0.0", "10.200.0.0"] {
        table
            .view()
            .lookup(ip(address))
            .unwrap()
            .1
            .fetch_add(1, Relaxed);
        table.extend([counter("10.3.0.0/16")]);
    }
    assert_eq!(
        table.view().get(net("10.0.0.0/8")).unwrap().load(Relaxed),
        3
    );
}
