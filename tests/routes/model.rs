//! Random changes and lookups, checked against a list that is scanned whole.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Mutex;

use hotroot::{IpNet, Maintenance, RouteTable, RouteView};
use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::address_in;
use crate::support::{Random, seeded};

type Model<V> = BTreeMap<IpNet, V>;

fn canonical(net: IpNet) -> IpNet {
    match net.addr().to_canonical() {
        IpAddr::V4(v4) if net.addr().is_ipv6() && net.prefix_len() > 96 => {
            IpNet::new(v4.into(), net.prefix_len() - 96).unwrap()
        }
        _ => net,
    }
    .trunc()
}

/// Addresses near a few fixed points, so that prefixes nest deeply and blocks get hot.
fn address(random: &mut Random) -> IpAddr {
    let v4 = *[0, u32::MAX, 0x0a01_0203, 0x0a01_ff00, 0xc000_0280]
        .choose(random)
        .unwrap();
    let v6 = *[0, u128::MAX, 0x2001_0db8 << 96 | 1, 0xfffe << 32]
        .choose(random)
        .unwrap();
    let mut flip = |bits: u32| u128::from(random.random_bool(0.5)) << random.random_range(0..bits);
    let (v4, v6) = (
        Ipv4Addr::from_bits(v4 ^ flip(32) as u32),
        Ipv6Addr::from_bits(v6 ^ flip(128)),
    );
    match random.random_range(0..6) {
        0..3 => v4.into(),
        3 => v4.to_ipv6_mapped().into(),
        _ => v6.into(),
    }
}

/// Any length, with host bits left in.
fn prefix(random: &mut Random) -> IpNet {
    let address = address(random);
    let bits = if address.is_ipv4() { 32 } else { 128 };
    let len = *[
        0,
        bits,
        random.random_range(0..=bits),
        random.random_range(bits - 32..=bits),
    ]
    .choose_weighted(random, |len| if *len == 0 { 1 } else { 4 })
    .unwrap();
    IpNet::new(address, len).unwrap()
}

fn check<V: PartialEq + Debug>(view: &RouteView<V>, model: &Model<V>, random: &mut Random) {
    let routes = || model.iter().map(|(net, value)| (*net, value));
    for _ in 0..12 {
        let address = if random.random_bool(0.8) {
            address(random)
        } else {
            address_in(prefix(random), random)
        };
        let longest = routes()
            .filter(|(net, _)| net.contains(&address.to_canonical()))
            .max_by_key(|(net, _)| net.prefix_len());
        assert_eq!(view.lookup(address), longest, "{address}");
        assert!(view.lookup_many([address]).eq([longest]));
    }
    let asked = prefix(random);
    let net = canonical(asked);
    assert_eq!(view.get(asked), model.get(&net));
    assert!(
        view.covering(asked)
            .eq(routes().filter(|(route, _)| route.contains(&net))),
        "{asked}"
    );
    assert!(
        view.covered_by(asked)
            .eq(routes().filter(|(route, _)| net.contains(route))),
        "{asked}"
    );
    assert!(view.iter().rev().eq(routes().rev()));
    assert_eq!(view.len(), model.len());
}

fn agrees_with_a_scan<V: Clone + PartialEq + Debug + Send + Sync + 'static>(value: fn(u32) -> V) {
    for seed in 0..6 {
        let front = [0, 8, 4096][seed as usize % 3];
        let builder = RouteTable::builder()
            .maintenance(Maintenance::Manual)
            .half_life(3000);
        let table = builder.front_capacity(front).seed(seed).build().unwrap();
        let (mut model, mut random) = (Model::new(), seeded(seed));
        let mut kept = (table.snapshot(), model.clone());
        for step in 0..1500 {
            let net = prefix(&mut random);
            match random.random_range(0..200) {
                0..20 => assert_eq!(
                    table.put(net, value(step)),
                    model.insert(canonical(net), value(step)).is_some()
                ),
                20..80 => assert_eq!(
                    table.insert(net, value(step)),
                    model.insert(canonical(net), value(step))
                ),
                80..95 => assert_eq!(table.delete(net), model.remove(&canonical(net)).is_some()),
                95..120 => assert_eq!(table.remove(net), model.remove(&canonical(net))),
                120..130 => table.batch(|batch| {
                    for _ in 0..20 {
                        let (added, removed) = (prefix(&mut random), prefix(&mut random));
                        assert_eq!(
                            batch.insert(added, value(step)),
                            model.insert(canonical(added), value(step))
                        );
                        assert_eq!(batch.remove(removed), model.remove(&canonical(removed)));
                    }
                    assert_eq!(
                        batch.put(net, value(step)),
                        model.insert(canonical(net), value(step)).is_some()
                    );
                    if step % 2 == 0 {
                        assert!(batch.delete(net) && model.remove(&canonical(net)).is_some());
                    }
                    check(batch, &model, &mut random);
                }),
                130..134 => {
                    let keep = |route: &IpNet| route.prefix_len() % 4 != net.prefix_len() % 4;
                    let mut expected = model.iter();
                    table.retain(|route, value| {
                        assert_eq!(Some((route, value)), expected.next());
                        keep(route)
                    });
                    assert_eq!(expected.next(), None);
                    model.retain(|route, _| keep(route));
                }
                134 => {
                    let routes: Vec<_> = (0..60)
                        .map(|index| (prefix(&mut random), value(index)))
                        .collect();
                    check(&table.replace_all(routes.clone()), &model, &mut random);
                    model = routes
                        .into_iter()
                        .map(|(net, value)| (canonical(net), value))
                        .collect();
                }
                135..140 => {
                    let failed = table.try_batch(|batch| {
                        batch.clear();
                        Err::<(), _>("no")
                    });
                    assert_eq!(failed, Err("no"));
                }
                140..145 => kept = (table.snapshot(), model.clone()),
                145..147 => table.warm([(net, 50)]),
                _ => table.maintain(),
            }
            check(&table.view(), &model, &mut random);
            check(&kept.0, &kept.1, &mut random);
        }
        assert_eq!(table.stats().front_hits > 0, front > 0);
    }
}

#[test]
fn small_plain_values() {
    agrees_with_a_scan(|n| n);
}

#[test]
fn large_plain_values() {
    agrees_with_a_scan(|n| u128::from(n) << 90);
}

#[test]
fn plain_values_that_need_no_alignment() {
    agrees_with_a_scan(|_| ());
    agrees_with_a_scan(|n| [n as u8; 20]);
}

#[test]
fn shared_values() {
    agrees_with_a_scan(std::sync::Arc::new);
}

#[test]
fn values_that_cannot_be_cloned() {
    let [office, lab] = ["10.0.0.0/8", "2001:db8::/32"].map(crate::net);
    let table = crate::manual();
    assert!(!table.put(office, Mutex::new(1)) && !table.put(lab, Mutex::new(2)));
    assert!(table.put(office, Mutex::new(3)));
    table.retain(|_, value| *value.lock().unwrap() == 3);
    assert_eq!(
        (table.delete(lab), table.delete(office), table.len()),
        (false, true, 0)
    );
}
