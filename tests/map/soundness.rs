//! Values that hold a snapshot or a handle of their own table are freed with it.

use std::sync::Arc;

use hotroot::{AdaptiveMap, Maintenance, RangeMap};

use crate::waiting::assert_falls_to;

/// A value that keeps something alive, and is counted by its `Arc`.
type Keeper = Arc<dyn Send + Sync>;

#[test]
fn a_replaced_range_that_holds_a_snapshot_is_freed_with_its_map() {
    let builder = RangeMap::<u64, Keeper>::builder();
    let map = builder.maintenance(Maintenance::Manual).build().unwrap();
    let keeper: Keeper = Arc::new(map.snapshot());
    let watch = Arc::downgrade(&keeper);
    map.insert(.., keeper);
    map.clear();
    drop(map);
    assert_eq!(watch.strong_count(), 0);
}

#[test]
fn a_snapshot_does_not_keep_a_range_that_came_after_it() {
    let builder = RangeMap::<u64, Keeper>::builder();
    let map = builder.maintenance(Maintenance::Manual).build().unwrap();
    let (empty, keeper): (_, Keeper) = (map.snapshot(), Arc::new(()));
    map.insert(.., keeper.clone());
    map.clear();
    drop(map);
    assert_eq!(Arc::strong_count(&keeper), 1);
    assert!(empty.is_empty());
}

#[test]
fn a_map_whose_last_handle_goes_with_a_snapshot_is_freed() {
    let builder = AdaptiveMap::<u64, Keeper>::builder();
    let map = builder.maintenance(Maintenance::Manual).build().unwrap();
    let keeper: Keeper = Arc::new(map.snapshot());
    let watch = Arc::downgrade(&keeper);
    map.put(0, Arc::new(map.clone()));
    let has_the_handle = map.snapshot();
    map.put(0, keeper);
    map.maintain();
    drop(map);
    drop(has_the_handle);
    assert_eq!(watch.strong_count(), 0);
}

#[test]
fn a_snapshot_taken_during_a_reload_does_not_keep_the_new_table() {
    let builder = AdaptiveMap::<u64, Keeper>::builder();
    let map = builder.maintenance(Maintenance::Manual).build().unwrap();
    let (mut during, keeper): (_, Keeper) = (None, Arc::new(()));
    map.replace_all((0..100).map(|key| {
        map.put(key, Arc::new(()));
        during = Some(map.snapshot());
        (key, keeper.clone())
    }));
    let after = map.snapshot();
    map.remove_range(..50);
    assert_falls_to(101, || Arc::strong_count(&keeper), || map.maintain());
    assert_eq!(after.len(), 100);
    drop(after);
    assert_falls_to(51, || Arc::strong_count(&keeper), || map.maintain());
    drop(map);
    assert_eq!(Arc::strong_count(&keeper), 1);
    assert_eq!(during.unwrap().len(), 100);
}
