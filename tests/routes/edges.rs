//! The shortest and longest prefixes, host bits, and IPv4-mapped addresses.

use std::panic::{AssertUnwindSafe, catch_unwind};

use hotroot::IpNet;

use crate::{ip, manual, net};

#[test]
fn a_default_route_matches_its_own_family_only() {
    let table = manual::<u32>();
    table.insert(net("0.0.0.0/0"), 4);
    assert_eq!(table.lookup(ip("::1")), None);
    table.insert(net("::/0"), 6);
    for address in ["0.0.0.0", "255.255.255.255", "::ffff:1.2.3.4"] {
        assert_eq!(table.lookup(ip(address)), Some((net("0.0.0.0/0"), 4)));
    }
    for address in ["::", "ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff"] {
        assert_eq!(table.lookup(ip(address)), Some((net("::/0"), 6)));
    }
    assert_eq!(table.remove(net("0.0.0.0/0")), Some(4));
    assert_eq!(table.lookup(ip("::ffff:1.2.3.4")), None);
}

#[test]
fn host_routes_match_one_address() {
    let table = manual::<u32>();
    for (route, inside, outside) in [
        ("255.255.255.255/32", "255.255.255.255", "255.255.255.254"),
        ("0.0.0.0/32", "0.0.0.0", "0.0.0.1"),
        ("::1/128", "::1", "::"),
    ] {
        table.insert(net(route), 1);
        assert_eq!(table.lookup(ip(inside)), Some((net(route), 1)));
        assert_eq!(table.lookup(ip(outside)), None);
        assert_eq!(table.remove(net(route)), Some(1));
    }
    assert!(table.is_empty());
}

#[test]
fn a_length_past_the_address_cannot_be_offered() {
    assert!("10.0.0.0/33".parse::<IpNet>().is_err());
    assert!(IpNet::new(ip("::"), 129).is_err());
}

#[test]
fn every_call_drops_host_bits() {
    let table = manual::<u32>();
    table.insert(net("10.1.2.3/8"), 1);
    assert_eq!(table.insert(net("10.9.9.9/8"), 2), Some(1));
    assert_eq!(table.get(net("10.0.0.1/8")), Some(2));
    assert!(table.view().iter().eq([(net("10.0.0.0/8"), &2)]));
    assert_eq!(table.view().covered_by(net("10.200.0.0/8")).len(), 1);
    assert_eq!(table.remove(net("10.255.0.0/8")), Some(2));
}

#[test]
fn mapped_addresses_and_prefixes_are_ipv4() {
    let table = manual::<u32>();
    table.insert(net("10.0.0.0/8"), 1);
    assert_eq!(
        table.lookup(ip("::ffff:10.1.2.3")),
        Some((net("10.0.0.0/8"), 1))
    );
    assert_eq!(table.insert(net("::ffff:10.0.0.0/104"), 2), Some(1));
    assert_eq!(table.lookup(ip("10.1.2.3")), Some((net("10.0.0.0/8"), 2)));
    table.insert(net("::ffff:0:0/97"), 3);
    assert_eq!(table.get(net("0.0.0.0/1")), Some(3));
}

#[test]
fn the_mapped_block_is_an_ipv6_route_that_matches_nothing() {
    let (default, block) = (net("0.0.0.0/0"), net("::ffff:0:0/96"));
    let addresses = ["192.0.2.1", "::ffff:192.0.2.1"].map(ip);
    let table = manual();
    table.insert(default, "allow");
    assert_eq!(table.insert(net("::ffff:1.2.3.4/96"), "deny"), None);
    assert!(
        table
            .view()
            .iter()
            .eq([(default, &"allow"), (block, &"deny")])
    );
    let matches = || addresses.map(|address| table.lookup(address));
    assert_eq!(matches(), [Some((default, "allow")); 2]);

    table.warm([(block, 1000)]);
    assert_eq!(table.hot_routes(3), [(block, 1000), (default, 2)]);

    assert_eq!(table.remove(block), Some("deny"));
    assert_eq!(matches(), [Some((default, "allow")); 2]);
    table.replace_all([(block, "deny"), (default, "allow")]);
    assert_eq!(table.remove(default), Some("allow"));
    assert_eq!((matches(), table.get(block)), ([None; 2], Some("deny")));
    assert!(table.view().lookup_many(addresses).eq([None; 2]));
}

#[test]
fn a_table_that_holds_a_nested_nan_is_unequal_to_itself() {
    let table = manual();
    table.insert(net("10.0.0.0/8"), vec![0.0]);
    assert!(table.snapshot() == table.snapshot());
    table.insert(net("::/0"), vec![f64::NAN]);
    assert!(table.snapshot() != table.snapshot());
}

#[test]
fn lookup_many_keeps_the_order_and_count_of_any_stream() {
    let table = manual::<u32>();
    table.extend((0..200).map(|n| (net(&format!("{n}.0.0.0/8")), n)));
    table.extend((0..200).map(|n| (net(&format!("2001:{n}::/32")), n)));
    let view = table.view();
    for len in [0, 1, 63, 64, 65, 250] {
        let address = |n: usize| match n % 3 {
            0 => ip(&format!("2001:{n}::1")),
            1 => ip(&format!("{n}.0.0.1")),
            _ => ip(&format!("::ffff:{n}.0.0.1")),
        };
        let mut matches = view.lookup_many((0..len).map(address));
        for n in 0..len {
            assert_eq!(matches.size_hint(), (len - n, Some(len - n)));
            assert_eq!(matches.next(), Some(view.lookup(address(n))));
        }
        assert_eq!(matches.next(), None);
    }
}

#[test]
fn a_change_whose_clone_panics_changes_nothing() {
    struct Uncloneable(u32);
    impl Clone for Uncloneable {
        fn clone(&self) -> Self {
            std::panic::resume_unwind(Box::new(()))
        }
    }
    let (table, route) = (manual(), net("10.0.0.0/8"));
    table.insert(route, Uncloneable(1));
    table.batch(|batch| {
        assert!(catch_unwind(AssertUnwindSafe(|| batch.insert(route, Uncloneable(2)))).is_err());
        assert!(catch_unwind(AssertUnwindSafe(|| batch.remove(route))).is_err());
    });
    assert_eq!(table.view().get(route).map(|value| value.0), Some(1));
}
