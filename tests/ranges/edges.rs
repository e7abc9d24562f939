//! The ends of key types, and what a lookup costs.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::time::Duration;

use crate::manual;

#[test]
fn ranges_that_tile_another_leave_nothing_of_it() {
    let map = manual::<i8, u32>();
    map.insert(.., 0);
    map.insert(i8::MIN..=-1, 1);
    map.insert(0..=i8::MAX, 2);
    assert_eq!(
        format!("{map:?}"),
        "{(Included(-128), Included(-1)): 1, (Included(0), Included(127)): 2}"
    );
}

#[test]
fn a_removal_that_shares_no_key_with_a_range_leaves_it_alone() {
    let map = manual::<i8, u32>();
    map.insert(0..5, 0);
    map.remove((Excluded(4), Unbounded));
    assert!(map.view().iter().eq([((Included(&0), Excluded(&5)), &0)]));
    assert_eq!(map.revision(), 1);
}

#[test]
fn an_insert_that_shares_no_key_with_a_range_leaves_its_bounds_alone() {
    // The bounds of these cross, but no integer lies between 4 and 5.
    let (low, high) = ((Included(&0), Excluded(&5)), (Excluded(&4), Excluded(&9)));
    let ranges = [(low, 0), (high, 1)];
    for writes in [ranges, [ranges[1], ranges[0]]] {
        let (inserted, loaded) = (manual::<i8, u32>(), manual::<i8, u32>());
        inserted.extend(writes);
        loaded.replace_all(writes);
        for map in [inserted, loaded] {
            assert!(map.view().iter().eq([(low, &0), (high, &1)]), "{map:?}");
            assert_eq!([4, 5].map(|key| map.get(&key)), [Some(0), Some(1)]);
            map.remove(2..5);
            assert_eq!(map.view().get_range_value(&5), Some((high, &1)));
        }
    }
}

#[test]
fn the_last_ipv4_address_is_next_to_the_first_ipv6_one() {
    let v4 = [Ipv4Addr::UNSPECIFIED, Ipv4Addr::BROADCAST].map(IpAddr::V4);
    let v6 = [Ipv6Addr::UNSPECIFIED, Ipv6Addr::from_bits(u128::MAX)].map(IpAddr::V6);
    let map = manual::<IpAddr, u32>();
    map.insert(.., 0);
    map.remove(v4[0]..=v4[1]);
    map.remove(v6[0]..v6[1]);
    assert!(map.view().iter().eq([((Included(&v6[1]), Unbounded), &0)]));
    map.remove(v6[1]..=v6[1]);
    assert!(map.is_empty());
}

#[test]
fn a_lookup_is_one_search_unless_it_hits_an_excluded_start() {
    let map = manual::<i8, u32>();
    map.insert(..0, 0);
    map.insert(0..=10, 1);
    map.insert((Excluded(10), Included(20)), 2);
    let searches = |key| {
        let before = map.stats().reads;
        map.get(&key);
        map.stats().reads - before
    };
    assert_eq!(
        [-5, 0, 5, 10, 11, 20, 21].map(searches),
        [1, 1, 1, 2, 1, 1, 1]
    );
}

#[test]
fn a_range_with_no_bounds_wakes_a_watcher() {
    let map = manual::<i8, u32>();
    let writer = map.clone();
    let thread = std::thread::spawn(move || writer.insert(.., 7));
    let seen = map.wait_changed(0, Duration::from_secs(30)).unwrap();
    assert_eq!(
        (seen.revision(), seen.len(), seen.get(&0)),
        (1, 1, Some(&7))
    );
    thread.join().unwrap();
    map.clear();
    assert_eq!(
        (map.revision(), map.get(&0), seen.get(&0)),
        (2, None, Some(&7))
    );
}

#[test]
fn a_map_that_holds_a_nested_nan_is_unequal_to_itself() {
    let map = manual::<i8, Vec<f64>>();
    map.insert(0..5, vec![0.0]);
    assert!(map.snapshot() == map.snapshot());
    map.insert(5..9, vec![f64::NAN]);
    assert!(map.snapshot() != map.snapshot());
}
