//! What the table learns, and what a change makes it forget.

use std::sync::Arc;

use hotroot::{IpNet, RouteTable};

use crate::support::{hit_ratio, seeded};
use crate::{address_in, ip, manual, net};

const HOT: [&str; 6] = [
    "10.0.0.0/8",
    "172.16.0.0/13",
    "192.0.2.0/24",
    "198.51.100.64/27",
    "2001:db8::/32",
    "2001:db9:0:1::/64",
];

fn table() -> RouteTable<u32> {
    let table = manual();
    table.extend(HOT.map(net).into_iter().zip(0..));
    table
}

/// Looks up random addresses in `prefixes`, and returns the share that the front answered.
fn read(table: &RouteTable<u32>, prefixes: &[&str], seed: u64) -> f64 {
    let mut random = seeded(seed);
    let lookups = || {
        for prefix in prefixes.iter().map(|prefix| net(prefix)) {
            (0..2000)
                .for_each(|_| assert!(table.lookup(address_in(prefix, &mut random)).is_some()));
        }
    };
    hit_ratio(|| table.stats(), lookups)
}

fn heated() -> RouteTable<u32> {
    let table = table();
    assert_eq!(read(&table, &HOT, 1), 0.0);
    table.maintain();
    table
}

#[test]
fn addresses_never_seen_are_hot_if_their_prefix_is() {
    assert!(read(&heated(), &HOT, 2) > 0.99);
}

#[test]
fn a_long_prefix_inside_a_hot_block_shows_at_once_and_leaves_the_rest_warm() {
    let table = heated();
    for inner in ["192.0.2.77/32", "10.20.30.0/25", "2001:db8:5::1/128"].map(net) {
        let before = table.lookup(inner.addr());
        table.insert(inner, 99);
        assert_eq!(table.lookup(inner.addr()), Some((inner, 99)));
        table.remove(inner);
        assert_eq!(table.lookup(inner.addr()), before);
    }
    assert!(read(&table, &[HOT[1], HOT[3], HOT[5]], 2) > 0.99);
}

#[test]
fn a_new_default_route_clears_only_the_blocks_that_it_serves() {
    let table = heated();
    (0..1000).for_each(|_| assert_eq!(table.lookup(ip("8.8.8.8")), None));
    table.maintain();
    assert_eq!(
        hit_ratio(
            || table.stats(),
            || assert_eq!(table.lookup(ip("8.8.8.8")), None)
        ),
        1.0
    );
    table.extend([(net("0.0.0.0/0"), 40), (net("::/0"), 60)]);
    assert_eq!(table.lookup(ip("8.8.8.8")), Some((net("0.0.0.0/0"), 40)));
    assert!(read(&table, &HOT, 2) > 0.99);
}

#[test]
fn a_reload_keeps_what_was_learned() {
    let table = heated();
    table.replace_all(HOT.map(net).into_iter().zip(100..));
    table.maintain();
    assert!(read(&table, &HOT, 2) > 0.99);
    assert_eq!(table.lookup(ip("10.0.0.1")), Some((net(HOT[0]), 100)));
}

#[test]
fn hot_routes_add_up_their_blocks_and_warm_another_table() {
    let table = heated();
    read(&table, &HOT[1..2], 2);
    table.maintain();
    let hottest = table.hot_routes(10);
    assert_eq!(
        (hottest.len(), hottest[0]),
        (HOT.len(), (net(HOT[1]), 4000))
    );

    let fresh = self::table();
    fresh.warm(hottest);
    assert!(read(&fresh, &HOT, 3) > 0.99);
}

#[test]
fn retuning_keeps_the_hot_routes() {
    let table = heated();
    let mut tuning = table.tuning();
    tuning.depth = 3;
    table.retune(tuning).unwrap();
    assert_eq!(
        (table.tuning(), table.hot_routes(10).len()),
        (tuning, HOT.len())
    );
}

#[test]
fn the_front_lets_go_of_a_withdrawn_value() {
    let (table, value, route): (_, _, IpNet) = (manual(), Arc::new(0_u32), net("10.0.0.0/8"));
    table.insert(route, value.clone());
    table.warm([(route, 100)]);
    assert_eq!(table.stats().front_len, 1);
    table.remove(route);
    table.maintain();
    assert_eq!(Arc::strong_count(&value), 1);
}

/// In one seed of thirty, the new block's tag matches that of a block in the full front.
#[test]
fn a_small_front_admits_a_hot_block_whatever_its_hash() {
    let route = |index: u32| net(&format!("10.0.{index}.0/24"));
    for seed in 0..300 {
        let builder = RouteTable::builder().maintenance(hotroot::Maintenance::Manual);
        let table = builder.front_capacity(8).seed(seed).build().unwrap();
        table.extend((0..64).map(|index| (route(index), index)));
        table.warm((0..8).map(|index| (route(index), 10)));
        assert_eq!(read(&table, &["10.0.63.0/24"], seed), 0.0);
        table.maintain();
        assert_eq!(read(&table, &["10.0.63.0/24"], seed), 1.0, "seed {seed}");
    }
}
