//! The standard traits, and where the map must behave as `BTreeMap` does.

use std::collections::BTreeMap;
use std::panic::{RefUnwindSafe, UnwindSafe};

use hotroot::{AdaptiveMap, IpNet, RangeMap, RouteTable};

#[test]
fn it_prints_compares_and_iterates_as_a_map() {
    let map = AdaptiveMap::<u64, u64>::from([(2, 0), (1, 10), (2, 20)]);
    let model = BTreeMap::from([(1, 10), (2, 20)]);
    assert_eq!(
        format!("{map:?} {:?}", map.view()),
        format!("{model:?} {model:?}")
    );
    assert!((&map.snapshot()).into_iter().eq(&model));
    assert_eq!(map, AdaptiveMap::from(model));
    assert_ne!(map, AdaptiveMap::default());
}

#[test]
fn every_table_and_holder_has_the_traits_of_its_view() {
    fn is_a_handle<T: Clone + Default + Eq + Send + Sync + UnwindSafe + RefUnwindSafe>(_: &T) {}
    macro_rules! check {
        ($table:ident, $key:expr, $printed:literal) => {
            let [table, equal, other] = [1, 1, 2].map(|value| $table::from_iter([($key, value)]));
            is_a_handle(&table);
            assert!(table == equal && table != other);
            assert!(table.view() == equal.view() && table.view() != other.view());
            assert!(table.snapshot() == equal.snapshot() && table.snapshot() != other.snapshot());
            let (view, snapshot) = (table.view(), table.snapshot());
            assert!((&view).into_iter().eq(&snapshot) && (&view).into_iter().count() == 1);
            let batch = table.batch(|batch| {
                assert!((&*batch).into_iter().eq(&view));
                format!("{batch:?}")
            });
            let printed = [
                format!("{table:?}"),
                format!("{view:?}"),
                format!("{snapshot:?}"),
                batch,
            ];
            assert_eq!(printed, [$printed; 4]);
        };
    }
    check!(AdaptiveMap, 5, "{5: 1}");
    check!(RangeMap, 5.., "{(Included(5), Unbounded): 1}");
    check!(RouteTable, "::/0".parse::<IpNet>().unwrap(), "{::/0: 1}");
}

/// The holders' traits are bounded by their views', which must not send the compiler round in circles.
#[test]
fn a_value_may_hold_a_map_of_its_own_type() {
    #[derive(Debug, Default, PartialEq, Eq)]
    struct Folder(AdaptiveMap<u8, Folder>);
    let root = Folder::default();
    root.0.put(1, Folder::default());
    assert_eq!(format!("{root:?}"), "Folder({1: Folder({})})");
    assert_ne!(root, Folder::default());
}

#[test]
fn an_overwrite_keeps_the_first_key() {
    #[derive(Clone, Debug, Eq)]
    struct Caseless(&'static str);
    impl Ord for Caseless {
        fn cmp(&self, other: &Self) -> std::cmp::Ordering {
            self.0.to_lowercase().cmp(&other.0.to_lowercase())
        }
    }
    impl PartialOrd for Caseless {
        fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
            Some(self.cmp(other))
        }
    }
    impl PartialEq for Caseless {
        fn eq(&self, other: &Self) -> bool {
            self.cmp(other).is_eq()
        }
    }
    impl std::hash::Hash for Caseless {
        fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
            self.0.to_lowercase().hash(state);
        }
    }
    let map = AdaptiveMap::from([(Caseless("Host"), 1)]);
    assert_eq!(map.insert(Caseless("HOST"), 2), Some(1));
    assert_eq!(
        map.view()
            .first_key_value()
            .map(|(key, value)| (key.0, *value)),
        Some(("Host", 2))
    );
}

#[cfg(feature = "serde")]
#[test]
fn it_is_serialised_as_a_plain_map() {
    let map: AdaptiveMap<u64, u64> = serde_json::from_str(r#"{"2": 0, "1": 10, "2": 20}"#).unwrap();
    assert_eq!(serde_json::to_string(&map).unwrap(), r#"{"1":10,"2":20}"#);
    assert_eq!(
        serde_json::to_value(map.snapshot()).unwrap(),
        serde_json::to_value(&map).unwrap()
    );
    assert!(serde_json::from_str::<AdaptiveMap<u64, u64>>("[1]").is_err());
}
