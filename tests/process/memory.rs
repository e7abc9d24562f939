//! What maps take from the heap, and give back.

use std::hint::black_box;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use hotroot::{AdaptiveMap, Maintenance};

use crate::allocator::{allocations_in, live_bytes};
use crate::support::*;
use crate::system::thread_count;

isolated![
    warm_reads_do_not_allocate,
    everything_is_returned_with_the_last_handle,
    ten_thousand_small_maps_share_a_worker_and_stay_small,
    short_lived_readers_leave_nothing_behind,
    overwriting_one_key_for_ever_levels_off,
    reads_that_nobody_counts_take_bounded_memory,
];

/// The epoch collector belongs to the process, and keeps a few buffers of 2 KiB between uses.
const COLLECTORS_SHARE: isize = 32 << 10;

fn numbers(len: u64) -> impl Iterator<Item = (u64, u64)> {
    (0..len).map(|key| (key, key))
}

fn warm_reads_do_not_allocate() {
    fn check<K: Stored>(maintenance: Maintenance, key: fn(u64) -> K) {
        let map = map_of(maintenance, (0..20_000).map(|id| (key(2 * id), id)));
        // Hot and cold, present and absent.
        let ids = (1..10_000)
            .map(|rank| 40_000 / rank)
            .chain((0..40_000).step_by(37));
        let keys: Vec<_> = ids.map(key).collect();
        let read = || {
            for key in &keys {
                black_box(map.get(key));
                let view = map.view();
                black_box((view.floor(key), view.rank(key), view.range(key..).nth(2)));
            }
            black_box(map.snapshot().get_many(&keys).flatten().count());
        };
        // While upkeep still publishes, a reader now and then passes on the collector's garbage.
        let mut clean_passes = 0;
        eventually("five passes in a row allocate nothing", || {
            clean_passes = if allocations_in(read) == 0 {
                clean_passes + 1
            } else {
                0
            };
            map.maintain();
            clean_passes == 5
        });
        assert!(map.stats().front_hits > 0);
    }
    assert_eq!(allocations_in(|| drop(black_box(Box::new(0)))), 1);
    check(Maintenance::Manual, |id| id);
    check(Maintenance::Manual, |id| format!("/users/{id}"));
    check(Maintenance::Shared, |id| id);
}

fn everything_is_returned_with_the_last_handle() {
    let use_and_drop = |maintenance, len| {
        let map = map_of(maintenance, numbers(len).map(|(k, v)| (k.to_string(), v)));
        let read = || (0..len).for_each(|key| assert!(map.contains_key(&(key / 8).to_string())));
        thread::scope(|scope| scope.spawn(read).join().unwrap());
        map.maintain();
        (0..len / 4).for_each(|key| _ = map.remove(&key.to_string()));
    };
    let start = live_bytes();
    for maintenance in [
        Maintenance::Shared,
        Maintenance::Dedicated,
        Maintenance::Manual,
    ] {
        use_and_drop(maintenance, 20_000);
        let after_one = live_bytes() - start;
        // A leak of a hundred bytes a map would show.
        (0..400).for_each(|_| use_and_drop(maintenance, 20));
        let after_many = live_bytes() - start;
        println!("{maintenance:?}: {after_one} bytes left, then {after_many}");
        assert!(after_one.max(after_many) < COLLECTORS_SHARE);
    }
}

fn ten_thousand_small_maps_share_a_worker_and_stay_small() {
    const MAPS: isize = 10_000;
    let (start, threads) = (live_bytes(), thread_count());
    let read = |map: &AdaptiveMap<u64, u64>| {
        (0..20).for_each(|read| assert_eq!(map.get(&(read % 10)), Some(read % 10)));
    };
    let maps: Vec<AdaptiveMap<_, _>> = (0..MAPS).map(|_| numbers(10).collect()).collect();
    maps.iter().for_each(read);
    assert_eq!(thread_count(), threads + 1);
    // Each is at its largest once it has a sketch and a front.
    for map in &maps {
        eventually("the worker builds a front", || map.stats().front_len > 0);
    }
    let each = (live_bytes() - start) / MAPS;
    println!("{each} bytes a map");
    assert!(each < 16 << 10);

    drop(maps);
    let left = live_bytes() - start;
    println!("{left} bytes left");
    assert!(left < COLLECTORS_SHARE);
}

fn short_lived_readers_leave_nothing_behind() {
    let map = map_of(Maintenance::Shared, numbers(1000));
    // The worker then has its thread number, and cannot take the one that the readers pass on.
    assert_learns(&map, &7, leave_to_worker);
    let reads = map.stats().reads;
    let come_and_go = |threads: u64| {
        for _ in 0..threads {
            let map = map.clone();
            assert_eq!(thread::spawn(move || map.get(&7)).join().unwrap(), Some(7));
        }
        map.maintain();
        (live_bytes(), map.stats().memory_bytes)
    };
    let (before, after) = (come_and_go(100), come_and_go(10_000));
    assert_eq!(after.1, before.1);
    assert_eq!(map.stats().reads, reads + 10_100);
    // Each thread that pins gathers up to 64 of the collector's spent buffers, and then frees them
    // together. So the heap is a sawtooth, and a leak would raise its troughs.
    eventually("the heap is back where it was", || {
        come_and_go(1).0 < before.0 + COLLECTORS_SHARE
    });
}

fn overwriting_one_key_for_ever_levels_off() {
    const WRITES: usize = 10_000;
    for maintenance in [Maintenance::Shared, Maintenance::Manual] {
        let map = map_of(maintenance, numbers(100).map(|(k, v)| (k.to_string(), v)));
        let done = AtomicBool::new(false);
        // A reader that loses its core in mid-read holds up freeing, so peaks are the scheduler's.
        // A leak raises the troughs, which come when the reader rests.
        let trough = || {
            let write = |_| {
                map.insert("7".to_owned(), 7);
                live_bytes()
            };
            (0..WRITES).map(write).min().unwrap()
        };
        thread::scope(|scope| {
            scope.spawn(|| {
                while !done.load(SeqCst) {
                    (0..1000).for_each(|_| assert!(map.contains_key("7")));
                    thread::sleep(Duration::from_micros(100));
                }
            });
            eventually("the reader has its ring", || map.stats().reads > 1);
            let first = trough();
            (0..4).for_each(|_| _ = trough());
            // A leak of eight bytes a write would never get back under this.
            let levelled = (0..50).any(|_| trough() < first + (256 << 10));
            done.store(true, SeqCst);
            assert!(levelled, "{maintenance:?}");
        });
    }
}

fn reads_that_nobody_counts_take_bounded_memory() {
    let map = map_of(Maintenance::Manual, numbers(10_000));
    let traffic = |calls| {
        for key in (0..10_000).cycle().take(calls) {
            (0..10).for_each(|_| assert_eq!(map.get(&key), Some(key)));
            map.insert(key, key);
        }
        live_bytes()
    };
    let (before, after) = (traffic(10_000), traffic(30_000));
    assert!(after - before < COLLECTORS_SHARE, "{before}, {after}");
}
