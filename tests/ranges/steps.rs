//! No range is kept that holds no key, and none is dropped that holds one.

use std::cmp::{Ordering, Reverse};
use std::fmt::Debug;
use std::hash::Hash;
use std::net::{SocketAddr, SocketAddrV6};
use std::num::{NonZero, Saturating, Wrapping};
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::time::{Duration, Instant, SystemTime};

use hotroot::RangeMap;

use crate::manual;

trait Key: Ord + Hash + Clone + Debug + Send + Sync + 'static {}
impl<T: Ord + Hash + Clone + Debug + Send + Sync + 'static> Key for T {}

/// Checks three keys in a row: there is room between the outer two, and between no others.
#[track_caller]
fn in_a_row_in<K: Key>(map: &RangeMap<K, u8>, [a, b, c]: [K; 3]) {
    assert!(a < b && b < c);
    for (low, high, left) in [(&a, &b, 0), (&b, &c, 0), (&a, &c, 1)] {
        let writes = [
            ((Included(low), Included(high)), 0),
            ((Included(low), Included(low)), 1),
            ((Included(high), Included(high)), 2),
        ];
        map.clear();
        map.extend(writes);
        assert_eq!(map.len(), 2 + left, "{map:?}");
        map.replace_all(writes);
        assert_eq!(map.len(), 2 + left, "{map:?}");
        map.insert(.., 0);
        let between = (Excluded(low), Excluded(high));
        assert_eq!(map.snapshot().overlapping(between).count(), left);
    }
}

#[track_caller]
fn in_a_row<K: Key>(keys: [K; 3]) {
    in_a_row_in(&manual(), keys);
}

/// Whether the map takes there to be keys below `key`, and above it.
fn room_around<K: Key>(key: K) -> (bool, bool) {
    let has_room = |range| !RangeMap::<K, u8>::from_iter([(range, 0)]).is_empty();
    (
        has_room((Unbounded, Excluded(&key))),
        has_room((Excluded(&key), Unbounded)),
    )
}

#[test]
fn times() {
    let nanos = [999_999_999, 1_000_000_000, 1_000_000_001].map(Duration::from_nanos);
    in_a_row(nanos);
    if cfg!(target_os = "linux") {
        let now = Instant::now();
        in_a_row(nanos.map(|since| now + since));
        in_a_row(nanos.map(|since| SystemTime::UNIX_EPOCH + since));
    }
    assert_eq!(room_around(Duration::ZERO), (false, true));
    assert_eq!(room_around(Duration::MAX), (true, false));
    assert_eq!(room_around(SystemTime::UNIX_EPOCH), (true, true));
}

#[test]
fn wrapped_numbers_and_small_types() {
    in_a_row([-1_i8, 1, 2].map(|n| NonZero::new(n).unwrap()));
    in_a_row([4_u8, 5, 6].map(Wrapping));
    in_a_row([4_i64, 5, 6].map(Saturating));
    in_a_row([6_u32, 5, 4].map(Reverse));
    in_a_row([None, Some(false), Some(true)]);
    in_a_row([Ordering::Less, Ordering::Equal, Ordering::Greater]);
    assert_eq!(room_around(NonZero::<i8>::MAX), (true, false));
    assert_eq!(room_around(Reverse(0_u32)), (true, false));
    let options = [None, Some(false), Some(true)].map(room_around);
    assert_eq!(options, [(false, true), (true, true), (true, false)]);
}

#[test]
fn socket_addresses() {
    let parsed = |texts: [&str; 3]| texts.map(|text| text.parse::<SocketAddr>().unwrap());
    in_a_row(parsed(["10.0.0.1:65535", "10.0.0.2:0", "10.0.0.2:1"]));
    in_a_row(parsed(["255.255.255.255:65535", "[::]:0", "[::%1]:0"]));
    let v6 = |(flow, scope)| {
        SocketAddr::V6(SocketAddrV6::new(
            std::net::Ipv6Addr::LOCALHOST,
            80,
            flow,
            scope,
        ))
    };
    in_a_row([(0, u32::MAX), (1, 0), (1, 1)].map(v6));
}

#[test]
fn strings_and_arrays() {
    in_a_row(["a", "a\0", "a\0\0"].map(String::from));
    in_a_row([vec![], vec![0_u8], vec![0, 0]]);
    in_a_row([0xffff_u32, 0x1_0000, 0x1_0001].map(u32::to_be_bytes));
    assert_eq!(room_around(String::new()), (false, true));
    assert_eq!(room_around(vec![0_u8]), (true, true));
    assert_eq!(room_around([u8::MAX; 4]), (true, false));
}

#[test]
fn a_users_type_goes_in_steps_if_it_has_a_successor() {
    #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
    struct Slot(u8);
    let builder = RangeMap::builder().successor(|slot: &Slot| slot.0.checked_add(1).map(Slot));
    let map = builder.build().unwrap();
    in_a_row_in(&map, [4, 5, 6].map(Slot));
    map.replace_all([(Slot(0).., 0)]);
    map.remove(..=Slot(u8::MAX));
    assert!(map.is_empty());
    assert_eq!(room_around(Slot(u8::MAX)), (true, true));
}
