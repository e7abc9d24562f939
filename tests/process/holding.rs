//! What reloads and long-held views keep alive, and what they do not.

use std::hint::black_box;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Barrier, RwLock};
use std::thread;
use std::time::{Duration, Instant};

use hotroot::{AdaptiveMap, IpNet, Maintenance, RangeMap, RouteTable};

use crate::allocator::{live_bytes, peak_bytes_in};
use crate::support::*;

isolated![
    reloads_of_a_map_keep_few_tables,
    reloads_of_ranges_keep_few_tables,
    reloads_of_routes_keep_few_tables,
    overwriting_integers_under_a_view_keeps_two_tables,
];

on_every_structure![a_held_view_neither_grows_nor_delays_other_tables];
on_every_structure![with snapshots: overwriting_under_a_view_keeps_two_tables];

/// The most that the heap comes to during `work`, where a table that `make` builds counts as one.
fn peak_in_tables<T>(make: impl FnOnce() -> T, work: impl FnOnce(&T)) -> f64 {
    let start = live_bytes();
    let table = make();
    let alone = live_bytes() - start;
    let tables = (peak_bytes_in(|| work(&table)) - start) as f64 / alone as f64;
    println!("{tables:.2} tables of {alone} bytes");
    tables
}

fn assert_reloads_keep_few_tables<T: Default + Sync>(reload: fn(&T), read: fn(&T, u32) -> bool) {
    const RELOADS: usize = 12;
    let loaded = || {
        let table = T::default();
        reload(&table);
        table
    };
    let tables = peak_in_tables(loaded, |table| {
        let done = AtomicBool::new(false);
        thread::scope(|scope| {
            scope.spawn(|| {
                let mut ids = (0..RELOADED).cycle().take_while(|_| !done.load(SeqCst));
                assert!(ids.all(|id| read(table, id)));
            });
            (0..RELOADS).for_each(|_| reload(table));
            done.store(true, SeqCst);
        });
    });
    assert!(tables <= 4.0);
}

const RELOADED: u32 = 200_000;
const OVERWRITTEN: u64 = 500_000;

fn text(id: u32) -> String {
    format!("/customers/{id:08}")
}

fn reloads_of_a_map_keep_few_tables() {
    assert_reloads_keep_few_tables::<AdaptiveMap<String, String>>(
        |map| drop(map.replace_all((0..RELOADED).map(|id| (text(id), text(id))))),
        |map, id| map.get(&text(id)).is_some(),
    );
}

fn reloads_of_ranges_keep_few_tables() {
    assert_reloads_keep_few_tables::<RangeMap<u32, String>>(
        |map| drop(map.replace_all((0..RELOADED).map(|id| (id..id + 1, text(id))))),
        |map, id| map.get(&id).is_some(),
    );
}

fn reloads_of_routes_keep_few_tables() {
    fn address(id: u32) -> IpAddr {
        Ipv4Addr::from_bits(id << 8).into()
    }
    assert_reloads_keep_few_tables::<RouteTable<String>>(
        |table| {
            let route = |id| (IpNet::new_assert(address(id), 24), text(id));
            table.replace_all((0..RELOADED).map(route));
        },
        |table, id| table.lookup(address(id)).is_some(),
    );
}

/// These have no worker, since one that lost its core in mid-step would add to the peak.
fn overwriting_integers_under_a_view_keeps_two_tables() {
    let loaded = || {
        let map = map_of::<u64, u64>(Maintenance::Manual, []);
        map.replace_all((0..OVERWRITTEN).map(|key| (key, key)));
        map
    };
    let tables = peak_in_tables(loaded, |map| {
        for (key, value) in map.view().iter() {
            assert_eq!(map.insert(*key, value + 1), Some(*value));
        }
    });
    // An integer that has been overwritten has an allocation of its own, so the new table is 1.45 of the old.
    assert!(tables <= 2.55);
}

fn overwriting_under_a_view_keeps_two_tables(kind: Kind) {
    let tables = peak_in_tables(
        || kind.table(Maintenance::Manual, &Spies::default(), OVERWRITTEN),
        |table| {
            let view = table.view();
            (0..OVERWRITTEN).for_each(|key| table.insert(key, view(key).unwrap() + 1));
        },
    );
    assert!(tables <= 2.5);
}

/// A cache has no views, so the view is then a map's.
fn a_held_view_neither_grows_nor_delays_other_tables(kind: Kind) {
    const THREADS: usize = 40;
    let viewed_kind = if kind == Kind::Cache { Kind::Map } else { kind };
    let (viewed_spies, spies) = (Spies::default(), Spies::default());
    let viewed = viewed_kind.table(Maintenance::Shared, &viewed_spies, 1000);
    let other = kind.table(Maintenance::Shared, &spies, 1000);
    let (have_read, gate) = (Barrier::new(THREADS + 1), RwLock::new(()));
    thread::scope(|scope| {
        // Dropped also if an assertion fails, which lets the threads end.
        let _closed = gate.write();
        for _ in 0..THREADS {
            scope.spawn(|| {
                black_box((viewed.get(7), other.get(7)));
                have_read.wait();
                drop(gate.read());
            });
        }
        have_read.wait();
        let view = viewed.view();
        viewed.remove(1);

        let removed = Instant::now();
        other.remove(1);
        eventually("the value is dropped", || spies.values.live() == 999);
        assert!(removed.elapsed() < Duration::from_secs(1));

        thread::sleep(Duration::from_secs(1));
        let settled = live_bytes();
        let peak = peak_bytes_in(|| thread::sleep(Duration::from_secs(2)));
        assert_eq!(peak, settled);
        assert_eq!((view(1), viewed_spies.values.live()), (Some(1), 1000));
    });
}
