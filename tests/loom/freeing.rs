//! Freeing what writes replace, while readers pin, take hold of versions and let go of them.
//!
//! Under loom every write tries to end a grace period, and frees what that allows.

use loom::sync::mpsc;

use crate::harness::{Map, Value, Watch, model, race, race_on, read, unrecorded};

/// A read that lasts one call, and so holds only a pin.
fn get(map: &Map, key: u32) -> Option<u32> {
    map.get(&key).as_ref().map(Value::get)
}

/// A map in which key 1 has 10, and a watch on that value.
fn watched() -> (Map, Watch) {
    let map = unrecorded(&[1]);
    let first = map.view()[&1].watch();
    (map, first)
}

fn overwrite(map: &Map) {
    map.put(1, Value::new(11));
}

/// A thread pins as it exits, and loom may show that for as long as we do not yield.
fn assert_is_freed(map: &Map, value: &Watch) {
    for _ in 0..4 {
        map.maintain();
        loom::thread::yield_now();
    }
    assert!(value.is_dropped());
}

/// Races `reader` with the replacing and freeing of key 1's value.
fn race_freeing(reader: fn(&Map) -> Option<u32>) {
    model(2, move || {
        let (map, old) = watched();
        race_on(
            &map,
            move |map| assert!(matches!(reader(map), Some(10 | 11))),
            overwrite,
        );
        assert_is_freed(&map, &old);
    });
}

#[test]
fn guard_delays_freeing() {
    race_freeing(|map| get(map, 1));
}

/// Under loom a collector has two threads, so an idle one sends the reader to the second.
#[test]
fn guard_in_another_collector_delays_freeing() {
    model(1, || {
        let (map, old) = watched();
        let ((report, reports), (dismiss, dismissal)) = (mpsc::channel(), mpsc::channel());
        let handle = map.clone();
        let idle = loom::thread::spawn(move || {
            drop(handle.view());
            report.send(()).unwrap();
            dismissal.recv().unwrap();
        });
        reports.recv().unwrap();
        race_on(
            &map,
            |map| assert!(matches!(get(map, 1), Some(10 | 11))),
            |map| {
                // The first period leaves the reader's collector marked as idle.
                map.insert(2, Value::new(20));
                loom::thread::yield_now();
                overwrite(map);
            },
        );
        dismiss.send(()).unwrap();
        idle.join().unwrap();
        assert_is_freed(&map, &old);
    });
}

#[test]
fn snapshot_is_taken_during_writes() {
    race_freeing(|map| read(&map.snapshot(), 1));
}

#[test]
fn view_is_taken_during_writes() {
    race_freeing(|map| read(&map.view(), 1));
}

/// The second view finds its thread's slot in use, so it raises the count.
#[test]
fn second_view_is_taken_during_writes() {
    race_freeing(|map| {
        let (first, second) = (map.view(), map.view());
        drop(first);
        read(&second, 1)
    });
}

/// Races a write with the last read and the drop of what `hold` takes. Either that write replaces the
/// held version, or an earlier one has, and garbage is waiting for the release.
fn race_release(hold: for<'a> fn(&'a Map) -> Box<dyn FnOnce() -> Option<u32> + 'a>) {
    for is_awaited in [false, true] {
        model(3, move || {
            let (map, old) = watched();
            let read_and_release = hold(&map);
            if is_awaited {
                overwrite(&map);
            }
            race_on(&map, overwrite, |_| {
                assert_eq!(read_and_release(), Some(10));
            });
            assert_is_freed(&map, &old);
        });
    }
}

#[test]
fn snapshot_is_released_during_writes() {
    race_release(|map| {
        let snapshot = map.snapshot();
        Box::new(move || read(&snapshot, 1))
    });
}

#[test]
fn view_is_dropped_during_writes() {
    race_release(|map| {
        let view = map.view();
        Box::new(move || read(&view, 1))
    });
}

/// Either the current version is held, or one that garbage is waiting for.
#[test]
fn table_is_dropped_while_a_snapshot_is_released() {
    for is_awaited in [false, true] {
        model(3, move || {
            loom::stop_exploring();
            let (map, old) = watched();
            let snapshot = map.snapshot();
            if is_awaited {
                map.put(2, Value::new(20));
            }
            loom::explore();
            race(
                move || assert_eq!(read(&snapshot, 1), Some(10)),
                move || drop(map),
            );
            assert!(old.is_dropped());
        });
    }
}

#[test]
fn holders_of_one_version_race_to_drop() {
    model(3, || {
        let (map, shared) = watched();
        let (theirs, ours) = (map.snapshot(), map.snapshot());
        drop(map);
        race(
            move || assert_eq!(read(&theirs, 1), Some(10)),
            move || assert_eq!(read(&ours, 1), Some(10)),
        );
        assert!(shared.is_dropped());
    });
}

/// Three versions share a value, which waits for the newest and is handed down to the survivor.
#[test]
fn snapshots_race_to_drop() {
    for survivor in 0..3 {
        model(2, move || {
            let (map, shared) = watched();
            let mut versions = vec![map.snapshot()];
            for key in [2, 3] {
                map.put(key, Value::new(key));
                versions.push(map.snapshot());
            }
            drop(map);
            let last = versions.remove(survivor);
            let [older, newer] = <[_; 2]>::try_from(versions).ok().unwrap();
            race(
                move || assert_eq!(read(&older, 1), Some(10)),
                move || assert_eq!(read(&newer, 1), Some(10)),
            );
            assert_eq!(read(&last, 1), Some(10));
            drop(last);
            assert!(shared.is_dropped());
        });
    }
}
