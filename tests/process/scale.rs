//! Bytes and destructors, counted with many tables, many threads, and large or long-held contents.

use std::cell::Cell;
use std::hint::black_box;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Barrier;
use std::thread;
use std::time::{Duration, Instant};

use hotroot::{AdaptiveMap, Maintenance, RouteTable};
use rand::RngExt;

use crate::allocator::live_bytes;
use crate::stall::StalledRead;
use crate::support::*;
use crate::workload::{seeded, zipf};

isolated![
    many_threads_on_many_maps_of_integers_take_little,
    a_map_that_shrinks_gives_its_memory_back,
    snapshots_do_not_pile_up_what_learning_replaces,
    a_map_that_is_read_takes_few_bytes_a_pair,
    large_hot_keys_are_not_copied,
    ten_thousand_quiet_maps_of_integers_stay_small,
    host_routes_take_few_bytes,
];

on_every_structure![
    many_threads_on_many_tables_take_little,
    no_call_frees_a_whole_backlog,
    a_table_that_shrinks_gives_its_memory_back,
];

const MB: isize = 1_000_000;

type Numbers = AdaptiveMap<u64, u64>;

fn numbers(len: u64) -> Numbers {
    (0..len).map(|key| (key, key)).collect()
}

/// Keys below `len` at Zipf 1.0. Each `seed` has a hot set of its own.
fn hot_keys(len: u64, seed: u64) -> impl Iterator<Item = u64> {
    const SCATTER: u64 = 7919;
    zipf(len as usize, 1.0, seed).map(move |rank| (rank as u64 * SCATTER + seed * 30_011) % len)
}

fn learn(map: &Numbers, reads: usize, seed: u64) {
    let mut keys = hot_keys(map.len() as u64, seed);
    for _ in 0..4 {
        (keys.by_ref().take(reads / 4)).for_each(|key| assert_eq!(map.get(&key), Some(key)));
        map.maintain();
    }
}

/// Waits, and makes no call, until the heap is at most `most` bytes above `start`.
#[track_caller]
fn assert_heap_falls_to(most: isize, start: isize) {
    let began = Instant::now();
    while live_bytes() - start > most && began.elapsed() < DEADLINE / 12 {
        thread::sleep(Duration::from_millis(10));
    }
    let left = live_bytes() - start;
    println!("{left} bytes after {:.1?}", began.elapsed());
    assert!(left <= most, "{left} bytes stay, where {most} may");
}

const TABLES: usize = 100;

/// Warms the tables, and then has 64 threads read all of them and stay alive.
fn assert_threads_take_little(
    len: u64,
    read: &(dyn Fn(usize, u64) + Sync),
    maintain: &dyn Fn(usize),
) {
    const THREADS: usize = 64;
    let keys: Vec<u64> = hot_keys(len, 0).take(THREADS * len as usize / 20).collect();
    for table in 0..TABLES {
        keys.iter().for_each(|&key| read(table, key));
        maintain(table);
    }
    let (start, meeting) = (live_bytes(), Barrier::new(THREADS + 1));
    thread::scope(|scope| {
        // Dropped also if an assertion fails, which lets the threads end.
        let mut releases = Vec::new();
        for keys in keys.chunks(keys.len() / THREADS) {
            let (release, released) = std::sync::mpsc::channel::<()>();
            releases.push(release);
            let meeting = &meeting;
            scope.spawn(move || {
                for table in 0..TABLES {
                    keys.iter().for_each(|&key| read(table, key));
                }
                meeting.wait();
                let _ = released.recv();
            });
        }
        meeting.wait();
        let busy = live_bytes() - start;
        println!("{busy} bytes more after the reads");
        assert!(busy <= 64 * MB);
        assert_heap_falls_to(16 * MB, start);
    });
}

fn many_threads_on_many_maps_of_integers_take_little() {
    let maps = [(); TABLES].map(|()| numbers(10_000));
    assert_threads_take_little(
        10_000,
        &|map, key| _ = black_box(maps[map].get(&key)),
        &|map| maps[map].maintain(),
    );
}

fn many_threads_on_many_tables_take_little(kind: Kind) {
    let tables = [(); TABLES].map(|()| kind.table(Maintenance::Shared, &Spies::default(), 1000));
    assert_threads_take_little(1000, &|table, key| _ = tables[table].get(key), &|table| {
        tables[table].maintain()
    });
}

fn a_map_that_shrinks_gives_its_memory_back() {
    let ways: [fn(&Numbers); 3] = [
        |map| map.retain(|key, _| key % 2000 == 0),
        |map| map.batch(|batch| _ = batch.remove_range(1000..)),
        |map| drop(map.replace_all((0..1000).map(|key| (key, key)))),
    ];
    for shrink in ways {
        let start = live_bytes();
        let map = numbers(2_000_000);
        learn(&map, 1_000_000, 0);
        shrink(&map);
        assert_eq!(map.len(), 1000);
        assert_heap_falls_to(2 * MB, start);
    }
}

/// One key at a time, so that no single write is a reason to start afresh.
fn a_table_that_shrinks_gives_its_memory_back(kind: Kind) {
    const LEN: u64 = 200_000;
    let start = live_bytes();
    let table = kind.table(Maintenance::Shared, &Spies::default(), LEN);
    hot_keys(LEN, 0)
        .take(400_000)
        .for_each(|key| _ = table.get(key));
    table.maintain();
    (1000..LEN).for_each(|key| table.remove(key));
    assert_heap_falls_to(2 * MB, start);
}

fn snapshots_do_not_pile_up_what_learning_replaces() {
    let start = live_bytes();
    let map = numbers(100_000);
    learn(&map, 400_000, 0);
    let alone = live_bytes() - start;
    let keep = |seed| {
        learn(&map, 200_000, seed);
        map.snapshot()
    };
    let _kept: Vec<_> = (1..=40).map(keep).collect();
    println!("{alone} bytes without snapshots");
    assert_heap_falls_to(alone * 3 / 2, start);
}

/// Each figure is the mean of ten maps, which share the cost of the thread and of the worker.
fn a_map_that_is_read_takes_few_bytes_a_pair() {
    let bytes_a_pair = |len: u64| {
        let start = live_bytes();
        let maps = [(); 10].map(|()| numbers(len));
        maps.iter().for_each(|map| learn(map, 200_000, 0));
        maps.iter().for_each(Numbers::maintain);
        (live_bytes() - start) / (10 * len as isize)
    };
    let [small, medium, large] = [1000, 10_000, 100_000].map(bytes_a_pair);
    println!("{large}, {medium} and {small} bytes at 100,000, 10,000 and 1,000 keys");
    assert!(large <= 68 && medium <= 80 && small <= 160);
}

fn ten_thousand_quiet_maps_of_integers_stay_small() {
    const MAPS: isize = 10_000;
    let start = live_bytes();
    let maps: Vec<_> = (0..MAPS).map(|_| numbers(20)).collect();
    for map in &maps {
        (0..3).for_each(|key| assert_eq!(map.get(&key), Some(key)));
        map.insert(19, 19);
    }
    assert_heap_falls_to(MAPS * (5 << 10), start);

    // They are at their largest once the worker has counted their reads.
    for key in 0..19 {
        for map in &maps {
            assert_eq!(map.get(&key), Some(key));
            map.maintain();
        }
    }
    assert_heap_falls_to(MAPS * (9 << 10), start);
}

fn host_routes_take_few_bytes() {
    const ROUTES: isize = 200_000;
    let mut random = seeded(1);
    let mut unicast = move || 1 << 125 | random.random::<u128>() >> 3;
    let sites = [(); 50].map(|()| unicast() & u128::MAX << 80);
    let scattered: Vec<u128> = (0..ROUTES).map(|_| unicast()).collect();
    let in_sites = |host_bits: u32| -> Vec<u128> {
        let host = |(site, bits): (&u128, &u128)| site | bits & !(u128::MAX << host_bits);
        sites.iter().cycle().zip(&scattered).map(host).collect()
    };
    for hosts in [&scattered, &in_sites(80), &in_sites(64)] {
        let addresses = || {
            hosts
                .iter()
                .map(|bits| IpAddr::from(Ipv6Addr::from_bits(*bits)))
        };
        for is_bulk in [true, false] {
            let (start, table) = (live_bytes(), RouteTable::<u32>::new());
            let routes = addresses().map(Into::into).zip(0..);
            if is_bulk {
                table.replace_all(routes);
            } else {
                routes.for_each(|(net, value)| _ = table.insert(net, value));
            }
            table.maintain();
            let each = (live_bytes() - start) / ROUTES;
            println!("{each} bytes a route, loaded in bulk: {is_bulk}");
            // Inserts in random order leave the treap's nodes a third empty.
            assert!(each <= if is_bulk { 150 } else { 175 });
            let found = addresses().map(|address| table.lookup(address).unwrap().1);
            assert!(found.eq(0..ROUTES as u32));
        }
    }
}

fn large_hot_keys_are_not_copied() {
    const LEN: u64 = 2000;
    const KEY_BYTES: u64 = 64 << 10;
    let start = live_bytes();
    let key = |id: u64| format!("{id:08}").repeat(KEY_BYTES as usize / 8);
    let map: AdaptiveMap<String, u64> = (0..LEN).map(|id| (key(id), id)).collect();
    for _ in 0..4 {
        for (id, key) in (0..LEN).map(|id| (id, key(id))) {
            (0..8).for_each(|_| assert_eq!(map.get(&key), Some(id)));
        }
        map.maintain();
    }
    assert!(map.frequency(&key(7)) > 0);
    assert_heap_falls_to((LEN * KEY_BYTES * 6 / 5) as isize, start);
}

fn no_call_frees_a_whole_backlog(kind: Kind) {
    // The stalled read holds back kilobytes for each write, and 32 bits address too few of them.
    const WRITES: u64 = if usize::BITS < 64 { 100_000 } else { 300_000 };
    thread_local! { static DROPS: Cell<usize> = const { Cell::new(0) }; }
    let spies = Spies::default();
    let table = kind.table(Maintenance::Shared, &spies, 1000);
    let stalled = StalledRead::begin();
    (0..WRITES).for_each(|write| table.insert(write % 1000, write));

    spies
        .values
        .set_hook(|call, _| DROPS.set(DROPS.get() + usize::from(call == Call::Drop)));
    drop(stalled);
    let drops_in_insert = |key| {
        table.insert(key, key);
        DROPS.take()
    };
    let most = (0..200).map(drops_in_insert).max().unwrap();
    assert!(most <= 10_000, "one insert ran {most} destructors");
    let began = Instant::now();
    eventually("the backlog is freed", || spies.values.live() == 1000);
    println!(
        "at most {most} in an insert, and the rest in {:.1?}",
        began.elapsed()
    );
}
