//! Following a route table, and saving one.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use hotroot::{IpNet, RouteChange};
use rand::RngExt;

use crate::support::{Random, seeded};
use crate::{manual, net};

fn pick(random: &mut Random) -> IpNet {
    let (top, len) = (random.random::<u8>(), random.random_range(0..10));
    let address = if random.random() {
        IpAddr::V4(Ipv4Addr::new(top, 0, 0, 0))
    } else {
        IpAddr::V6(Ipv6Addr::from_bits(u128::from(top) << 120))
    };
    IpNet::new(address, len).unwrap().trunc()
}

#[test]
fn a_diff_matches_the_model() {
    let (routes, mut model, mut random) = (manual::<u32>(), BTreeMap::new(), seeded(1));
    for _ in 0..300 {
        let (old, old_model) = (routes.snapshot(), model.clone());
        let wrote = routes.batch(|batch| {
            let edit = |_: &u32| {
                let (net, value) = (pick(&mut random), random.random_range(0..3));
                if value == 0 {
                    model.remove(&net);
                    batch.remove(net).is_some()
                } else {
                    assert_eq!(batch.insert(net, value), model.insert(net, value));
                    true
                }
            };
            (0..4).filter(edit).count() > 0
        });
        routes.warm([(pick(&mut random), 1000)]);
        assert_eq!(routes.revision(), old.revision() + u64::from(wrote));

        let mut nets: Vec<_> = old_model.keys().chain(model.keys()).copied().collect();
        nets.sort_unstable();
        nets.dedup();
        let change = |net| match (old_model.get(&net), model.get(&net)) {
            (Some(old), Some(new)) => (old != new).then_some(RouteChange::Updated(net, old, new)),
            (Some(old), None) => Some(RouteChange::Removed(net, old)),
            (None, new) => new.map(|new| RouteChange::Added(net, new)),
        };
        let (new, expected) = (
            routes.snapshot(),
            Vec::from_iter(nets.into_iter().filter_map(change)),
        );
        assert_eq!(new.diff(&old).collect::<Vec<_>>(), expected);
        assert_eq!(new == old, expected.is_empty());
    }
}

#[tokio::test]
async fn watchers_see_an_announcement() {
    const DEADLINE: Duration = Duration::from_secs(30);
    let routes = manual::<u32>();
    routes.clear();
    routes.batch(|batch| batch.clear());
    assert!(routes.wait_changed(0, Duration::ZERO).is_none());
    let writer = routes.clone();
    // On this runtime it runs only once the watcher below waits.
    tokio::spawn(async move { writer.insert(net("10.0.0.0/8"), 1) });
    let new = tokio::time::timeout(DEADLINE, routes.changed(0))
        .await
        .unwrap();
    assert_eq!((new.revision(), new.get(net("10.0.0.0/8"))), (1, Some(&1)));
    assert_eq!(routes.wait_changed(0, DEADLINE), Some(new));
}

#[cfg(feature = "serde")]
#[test]
fn it_is_serialised_as_a_plain_map() {
    let read = serde_json::from_str::<hotroot::RouteTable<u32>>;
    let mut random = seeded(2);
    let model: BTreeMap<_, _> = (0..200u32)
        .map(|value| (pick(&mut random), value))
        .collect();
    let json = serde_json::to_string(&model).unwrap();
    let routes = read(&json).unwrap();
    assert!(
        routes
            .view()
            .iter()
            .eq(model.iter().map(|(net, value)| (*net, value)))
    );
    assert_eq!(serde_json::to_string(&routes).unwrap(), json);

    let spellings =
        read(r#"{"::ffff:10.0.0.0/104": 1, "10.9.9.9/8": 2, "10.0.0.0/8": 3}"#).unwrap();
    assert_eq!(
        serde_json::to_string(&spellings.view()).unwrap(),
        r#"{"10.0.0.0/8":3}"#
    );
    for bad in [r#"{"10.0.0.0/33": 1}"#, r#"{"10.0.0.1": 1}"#, "[1]"] {
        assert!(read(bad).is_err(), "{bad}");
    }
}

#[test]
fn a_table_that_holds_a_nan_is_unequal_to_itself() {
    let routes: hotroot::RouteTable<f64> = [(net("10.0.0.0/8"), 1.0)].into_iter().collect();
    assert!(routes.snapshot() == routes.snapshot());
    routes.insert(net("10.1.0.0/16"), f64::NAN);
    assert!(routes.snapshot() != routes.snapshot());
}
