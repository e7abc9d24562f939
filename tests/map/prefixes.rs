//! `longest_prefix`, against a scan.

use std::cell::Cell;
use std::fmt::Debug;
use std::hash::Hash;

use hotroot::{AdaptiveMap, ByteKey};
use rand::RngExt;

use crate::manual;
use crate::support::{Random, seeded};

/// Few letters, among them a zero byte, and stems on both sides of eight bytes long.
fn text(random: &mut Random) -> String {
    let stem = ["", "", "/api/v1", "/api/v1/users/by-name/"][random.random_range(0..4)];
    let len = random.random_range(0..7);
    let letters = (0..len).map(|_| ['\0', 'a', 'é'][random.random_range(0..3)]);
    stem.chars().chain(letters).collect()
}

fn matches_a_scan<K>(key: fn(String) -> K)
where
    K: ByteKey + Ord + Hash + Clone + Debug + Send + Sync + 'static,
{
    let mut random = seeded(1);
    let map: AdaptiveMap<K, u64> = manual().build().unwrap();
    for len in [0, 1, 3, 10, 30, 600] {
        map.replace_all((0..len).map(|value| (key(text(&mut random)), value)));
        for round in 0..500 {
            let (view, query) = (map.snapshot(), text(&mut random));
            let starts = |(key, _): &(&K, &u64)| query.as_bytes().starts_with(key.key_bytes());
            assert_eq!(
                view.longest_prefix(&query),
                view.iter().rfind(starts),
                "{query:?}"
            );
            let begins = |key: &&K| key.key_bytes().starts_with(query.as_bytes());
            assert_eq!(
                view.prefix(&query).count(),
                view.keys().filter(begins).count()
            );
            if round % 100 == 0 {
                map.maintain();
            }
        }
    }
}

thread_local! { static KEYS_READ: Cell<u64> = const { Cell::new(0) }; }

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Path(String);

impl ByteKey for Path {
    fn key_bytes(&self) -> &[u8] {
        KEYS_READ.set(KEYS_READ.get() + 1);
        self.0.as_bytes()
    }
}

#[test]
fn the_longest_prefix_matches_a_scan() {
    matches_a_scan(|text| text);
    matches_a_scan(Path);
}

#[cfg(feature = "bytes")]
#[test]
fn bytes_are_prefix_keys() {
    matches_a_scan(bytes::Bytes::from);
}

#[cfg(feature = "smol_str")]
#[test]
fn a_smol_str_is_a_prefix_key() {
    matches_a_scan(smol_str::SmolStr::from);
}

#[test]
fn keys_that_only_begin_as_the_query_does_are_not_visited() {
    let map = manual().build().unwrap();
    let siblings = (0..50_000).map(|id| format!("/users/{id}/avatar"));
    map.replace_all(siblings.chain(["/".into()]).map(|path| (Path(path), 1u64)));
    KEYS_READ.set(0);
    assert_eq!(map.view().longest_prefix("/users/me").unwrap().0.0, "/");
    // Two searches.
    assert!(KEYS_READ.get() < 60, "{}", KEYS_READ.get());
}
