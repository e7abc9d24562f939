//! Publishing versions.

use crate::harness::{Map, Value, model, race_on, read, unrecorded};

#[test]
fn read_races_publish() {
    model(2, || {
        let map = unrecorded(&[]);
        let both = |map: &Map| {
            let view = map.view();
            [1, 2].map(|key| read(&view, key))
        };
        race_on(
            &map,
            move |map| {
                let seen = [both(map), both(map)];
                let whole = |seen: [_; 2]| matches!(seen, [None, None] | [Some(10), Some(20)]);
                assert!(seen.into_iter().all(whole) && seen.is_sorted(), "{seen:?}");
            },
            |map| map.extend([(1, Value::new(10)), (2, Value::new(20))]),
        );
        assert_eq!(both(&map), [Some(10), Some(20)]);
    });
}

#[test]
fn two_writers() {
    model(2, || {
        let map = unrecorded(&[1]);
        let increment = |map: &Map| {
            map.compute(1, |old| old.map(|old| Value::new(old.get() + 1)));
        };
        race_on(&map, increment, increment);
        assert_eq!(read(&map.view(), 1), Some(12));
    });
}
