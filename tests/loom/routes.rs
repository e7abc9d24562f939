//! Route blocks, whose cells borrow the table's values.

use hotroot::{IpNet, Maintenance, Recording, RouteTable};

use crate::harness::{Value, builder, model, race_on};

fn net(text: &str) -> IpNet {
    text.parse().unwrap()
}

/// The value that the front gives for one address, which must be the one that the tree gives.
fn matched(table: &RouteTable<Value>) -> Option<u32> {
    let (view, host) = (table.view(), net("10.1.2.3/32"));
    let found = view.lookup(host.addr()).map(|(_, value)| value.get());
    assert_eq!(
        found,
        view.covering(host)
            .next_back()
            .map(|(_, value)| value.get())
    );
    found
}

/// Races a lookup with `write`, which takes the match from 2 to `after`.
fn race_lookup(capacity: usize, write: fn(&RouteTable<Value>), after: u32) {
    model(1, move || {
        let routes = RouteTable::builder()
            .maintenance(Maintenance::Manual)
            .recording(Recording::Off);
        let table = routes
            .sketch_width(1)
            .sketch_depth(1)
            .front_capacity(capacity)
            .build()
            .unwrap();
        let routes = [("10.0.0.0/8", 1), ("10.1.0.0/16", 2), ("11.0.0.0/8", 9)];
        table.extend(routes.map(|(route, number)| (net(route), Value::new(number))));
        table.warm([(net("10.1.0.0/16"), 10)]);
        let reader = table.clone();
        // The map is only there for the new thread to join the collector through.
        race_on(
            &builder().recording(Recording::Off).build().unwrap(),
            move |_| {
                let seen = matched(&reader);
                assert!(seen == Some(2) || seen == Some(after), "{seen:?}");
            },
            |_| write(&table),
        );
        assert_eq!(matched(&table), Some(after));
        assert!(table.stats().front_hits > 0);
    });
}

#[test]
fn lookup_races_withdrawal() {
    race_lookup(8, |table| _ = table.remove(net("10.1.0.0/16")), 1);
}

#[test]
fn lookup_races_change_and_recompile() {
    let write = |table: &RouteTable<Value>| {
        table.insert(net("10.1.0.0/16"), Value::new(3));
        table.warm([(net("10.0.0.0/8"), 100)]);
    };
    race_lookup(2, write, 3);
}
