//! The fixed tables, and the trait that all oracles share.

use hotroot::oracle::{CountMin, CountSketch, Frequencies, Oracle, Ranks, TopK};
use hotroot::{AdaptiveMap, Maintenance};

#[test]
fn frequencies_add_up_and_saturate() {
    let mut table: Frequencies<_> = [("b", 2), ("a", u64::MAX), ("b", 3)].into_iter().collect();
    table.extend([("a", 1)]);
    assert_eq!(Vec::from_iter(table), [("a", u64::MAX), ("b", 5)]);
}

#[test]
fn ranks_are_exact_and_never_tie() {
    for len in (0..60).chain([5000]) {
        // Every key comes twice, and must keep its first place.
        let ranks: Ranks<usize> = (1..=len)
            .flat_map(|key: usize| [key, key.div_ceil(2)])
            .collect();
        assert_eq!(ranks.len(), len);
        for key in 1..=len {
            assert_eq!(ranks.rank(&key), Some(key));
            assert!(ranks.estimate(&key) > ranks.estimate(&(key + 1)));
        }
        assert_eq!((ranks.rank(&0), ranks.estimate(&0)), (None, 0));
    }
}

#[test]
fn top_k_keeps_the_heaviest_totals() {
    let top = |k| {
        let counts = [('d', 4), ('a', 3), ('c', 4), ('a', 2), ('z', 0), ('e', 1)];
        Vec::from_iter(TopK::with_frequencies(k, counts))
    };
    assert_eq!(top(0), []);
    assert_eq!(top(2), [('a', 5), ('c', 4)]);
    assert_eq!(top(usize::MAX), [('a', 5), ('c', 4), ('d', 4), ('e', 1)]);
}

/// One oracle of each kind, all of which take `hot` for the hottest key of `0..1000`.
pub fn every_oracle(hot: u32) -> Vec<Box<dyn Oracle<u32>>> {
    let mut count_min = CountMin::new(1 << 12, 4).unwrap();
    let mut count_sketch = CountSketch::new(1 << 12, 5).unwrap();
    count_min.add(&hot, 5000);
    count_sketch.add(&hot, 5000);
    vec![
        Box::new(count_min),
        Box::new(count_sketch),
        Box::new(Frequencies::from_iter([(hot, 5000), (0, 10)])),
        Box::new(Ranks::from_iter([hot].into_iter().chain(0..1000))),
        Box::new(TopK::with_frequencies(1, [(hot, 5000), (0, 10)])),
        Box::new(TopK::from_keys([hot])),
        Box::new(move |key: &u32| 5000 / (1 + u64::from(key.abs_diff(hot)))),
    ]
}

#[test]
fn weights_pair_each_key_with_its_estimate() {
    for oracle in every_oracle(617) {
        let weights: Vec<_> = oracle.weights(0..1000).collect();
        assert!(weights.iter().map(|&(key, _)| key).eq(0..1000));
        let hottest = weights.iter().max_by_key(|&&(_, weight)| weight);
        assert_eq!(hottest, Some(&(617, oracle.estimate(&617))));
    }
}

#[test]
fn any_oracle_warms_a_map() {
    for oracle in every_oracle(617) {
        let builder = AdaptiveMap::builder().maintenance(Maintenance::Manual);
        let map = builder.seed(1).build().unwrap();
        map.extend((0..1000).map(|key| (key, ())));
        map.warm(oracle.weights(0..1000));
        assert_eq!(map.hot_keys(1)[0].0, 617);
        assert_eq!((map.get(&617), map.stats().front_hits), (Some(()), 1));
    }
}
