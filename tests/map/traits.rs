//! The standard traits, and where the map must behave as `BTreeMap` does.

use std::collections::BTreeMap;

use hotroot::AdaptiveMap;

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
