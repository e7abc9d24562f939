//! A program that makes the usual calls on maps with one type of key, or under `--cfg five`, five.

use std::hash::Hash;
use std::hint::black_box;

use hotroot::AdaptiveMap;

#[inline(never)]
fn use_map<K: Ord + Hash + Clone + Send + Sync + 'static>(key: fn(u64) -> K) {
    let key = black_box(key);
    let map: AdaptiveMap<K, u64> = (0..black_box(100)).map(|id| (key(id), id)).collect();
    black_box(map.insert(key(1), 1));
    black_box(map.get(&key(2)));
    black_box(map.remove(&key(3)));
    black_box(map.view().floor(&key(4)));
    black_box(map.view().range(key(5)..).count());
}

#[cfg(five)]
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Account(u32, u64);

fn main() {
    use_map(|id| id);
    #[cfg(five)]
    {
        use_map(|id| id as u32);
        use_map(|id| id.to_string());
        use_map(|id| Account(1, id));
        use_map(|id| (id.to_string(), 1u32));
    }
}
