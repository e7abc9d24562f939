//! What maps take from the heap, and give back.

use std::hint::black_box;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use hotroot::Maintenance;

use crate::allocator::{allocations_in, live_bytes};
use crate::support::*;
use crate::system::thread_count;

isolated![warm_reads_of_every_kind_do_not_allocate];

on_every_structure![
    warm_lookups_do_not_allocate,
    everything_is_returned_with_the_last_handle,
    short_lived_readers_leave_nothing_behind,
    a_burst_of_threads_is_freed_as_it_ends,
    overwriting_one_key_for_ever_levels_off,
    reads_that_nobody_counts_take_bounded_memory,
    ten_thousand_small_tables_share_a_worker_and_stay_small,
];

/// The epoch collector belongs to the process, and keeps a few buffers of 2 KiB between uses.
const COLLECTORS_SHARE: isize = 32 << 10;

/// While upkeep still publishes, a reader now and then passes on the collector's garbage.
fn assert_comes_to_allocate_nothing(read: &dyn Fn(), maintain: &dyn Fn()) {
    let mut clean_passes = 0;
    eventually("five passes in a row allocate nothing", || {
        clean_passes = if allocations_in(read) == 0 {
            clean_passes + 1
        } else {
            0
        };
        maintain();
        clean_passes == 5
    });
}

fn warm_reads_of_every_kind_do_not_allocate() {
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
        assert_comes_to_allocate_nothing(&read, &|| map.maintain());
        assert!(map.stats().front_hits > 0);
    }
    assert_eq!(allocations_in(|| drop(black_box(Box::new(0)))), 1);
    check(Maintenance::Manual, |id| id);
    check(Maintenance::Manual, |id| format!("/users/{id}"));
    check(Maintenance::Shared, |id| id);
}

fn warm_lookups_do_not_allocate(kind: Kind) {
    let table = kind.table(Maintenance::Shared, &Spies::default(), 5000);
    let read = || (1..5000).for_each(|rank| _ = table.get(10_000 / rank));
    assert_comes_to_allocate_nothing(&read, &|| table.maintain());
}

fn everything_is_returned_with_the_last_handle(kind: Kind) {
    let use_and_drop = |maintenance, len| {
        let table = kind.table(maintenance, &Spies::default(), len);
        thread::scope(|scope| scope.spawn(|| table.read(0..len / 8, 8)).join().unwrap());
        table.maintain();
        (0..len / 4).for_each(|key| table.remove(key));
    };
    let start = live_bytes();
    for maintenance in [
        Maintenance::Shared,
        Maintenance::Dedicated,
        Maintenance::Manual,
    ] {
        use_and_drop(maintenance, 20_000);
        let after_one = live_bytes() - start;
        // A leak of a hundred bytes a table would show.
        (0..400).for_each(|_| use_and_drop(maintenance, 20));
        let after_many = live_bytes() - start;
        println!("{maintenance:?}: {after_one} bytes left, then {after_many}");
        assert!(after_one.max(after_many) < COLLECTORS_SHARE);
    }
}

fn ten_thousand_small_tables_share_a_worker_and_stay_small(kind: Kind) {
    const TABLES: isize = 10_000;
    let (spies, start, threads) = (Spies::default(), live_bytes(), thread_count());
    let table = |_| kind.table(Maintenance::Shared, &spies, 10);
    let tables: Vec<_> = (0..TABLES).map(table).collect();
    assert_eq!(thread_count(), threads + 1);
    // Each is at its largest once it has counted some reads.
    for table in &tables {
        table.read(0..10, 2);
        table.maintain();
    }
    let each = (live_bytes() - start) / TABLES;
    println!("{each} bytes a table");
    assert!(each < if kind == Kind::Cache { 13 } else { 10 } << 10);

    drop(tables);
    let left = live_bytes() - start;
    println!("{left} bytes left");
    assert!(left < COLLECTORS_SHARE);
}

fn short_lived_readers_leave_nothing_behind(kind: Kind) {
    let table = kind.table(Maintenance::Shared, &Spies::default(), 1000);
    let spy = Spy::default();
    let other = map_of(Maintenance::Shared, [(7u64, spy.make(7))]);
    let stop_worker = || stop_worker_in_a_drop(&spy, || drop(other.insert(7, spy.make(7))));
    // These reads outrun the worker, so the table opens its full buffer now, and not in the middle of the test.
    // The worker also has its thread number by then, and cannot take the one that the readers pass on.
    let stopped = stop_worker();
    table.read(7..8, 1000);
    drop(stopped);
    let come_and_go = |threads: u64| {
        for _ in 0..threads {
            let table = table.handle();
            assert_eq!(thread::spawn(move || table.get(7)).join().unwrap(), Some(7));
        }
        table.maintain();
        (live_bytes(), table.stats().memory_bytes)
    };
    let (before, after) = (come_and_go(100), come_and_go(5000));
    assert!(after.1 <= before.1, "{before:?} became {after:?}");
    assert_eq!(table.stats().reads, 6100);
    // Each thread that pins gathers up to 64 of the collector's spent buffers, and then frees them
    // together. So the heap is a sawtooth, and a leak would raise its troughs. The worker may have
    // gone to sleep at a peak, so it is given something to free.
    eventually("the heap is back where it was", || {
        drop(stop_worker());
        come_and_go(1).0 < before.0 + COLLECTORS_SHARE
    });
}

fn a_burst_of_threads_is_freed_as_it_ends(kind: Kind) {
    const THREADS: isize = 512;
    let table = kind.table(Maintenance::Manual, &Spies::default(), 10);
    let start = live_bytes();
    let read_and_wait = |_| {
        let (table, (signal, signals)) = (table.handle(), mpsc::sync_channel(0));
        // Stacks of the usual size here would not fit in 32 bits of address space.
        let reader = thread::Builder::new().stack_size(1 << 20).spawn(move || {
            assert_eq!(table.get(7), Some(7));
            signals.iter().count()
        });
        // Returns once the thread has read.
        signal.send(()).unwrap();
        (signal, reader.unwrap())
    };
    let readers: Vec<_> = (0..THREADS).map(read_and_wait).collect();
    let alive = (live_bytes() - start) / THREADS;
    for (signal, reader) in readers {
        drop(signal);
        reader.join().unwrap();
    }
    let each = (live_bytes() - start) / THREADS;
    // The collectors stay, with their own buffers.
    println!("{alive} bytes a thread, of which {each} are left");
    assert!(alive < 6 << 10 && each < 2 << 10);
}

fn overwriting_one_key_for_ever_levels_off(kind: Kind) {
    const WRITES: usize = 10_000;
    for maintenance in [Maintenance::Shared, Maintenance::Manual] {
        let table = kind.table(maintenance, &Spies::default(), 100);
        let done = AtomicBool::new(false);
        // A reader that loses its core in mid-read holds up freeing, so peaks are the scheduler's.
        // A leak raises the troughs, which come when the reader rests.
        let trough = || {
            let write = |_| {
                table.insert(7, 7);
                live_bytes()
            };
            (0..WRITES).map(write).min().unwrap()
        };
        thread::scope(|scope| {
            scope.spawn(|| {
                while !done.load(SeqCst) {
                    table.read(7..8, 1000);
                    thread::sleep(Duration::from_micros(100));
                }
            });
            eventually("the reader has its ring", || table.stats().reads > 1);
            let first = trough();
            (0..8).for_each(|_| _ = trough());
            // This is the slack that the guarantees allow. A leak of eight bytes a write is past it by now.
            let levelled = (0..50).any(|_| trough() < first + (512 << 10));
            println!("{maintenance:?}: {} bytes over the first", trough() - first);
            done.store(true, SeqCst);
            assert!(levelled, "{maintenance:?}");
        });
    }
}

fn reads_that_nobody_counts_take_bounded_memory(kind: Kind) {
    let table = kind.table(Maintenance::Manual, &Spies::default(), 10_000);
    // Writes are freed and compiled in bursts, so the least heap is what shows growth.
    let trough = || {
        let step = |key| {
            table.read(key..key + 1, 10);
            table.insert(key, key);
            live_bytes()
        };
        (0..10_000).map(step).min().unwrap()
    };
    let [_, before, _, _, after] = [(); 5].map(|()| trough());
    assert!(after - before < COLLECTORS_SHARE, "{before}, {after}");
}
