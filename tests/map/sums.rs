//! `Sum` at the limits of its type.

use hotroot::{LearnedTreap, Sum};
use rand::RngExt;

use crate::manual;
use crate::support::seeded;

#[test]
fn an_unsigned_total_saturates_and_other_ranges_stay_exact() {
    let map = manual::<u8, u32>().summary::<Sum<u32>>().build().unwrap();
    map.extend([(1, 3_000_000_000), (2, 3_000_000_000), (3, 5), (4, 7)]);
    assert_eq!(map.view().range_summary(..), Sum(u32::MAX));
    assert_eq!(map.view().range_summary(2..), Sum(3_000_000_012));
    map.remove(&1);
    assert_eq!(map.view().range_summary(..), Sum(3_000_000_012));
}

#[test]
fn the_widest_signed_total_comes_back_from_beyond_its_limits() {
    let map = manual::<u8, i128>().summary::<Sum<i128>>().build().unwrap();
    map.extend((0..).zip([i128::MAX, i128::MAX, i128::MIN, i128::MIN, 9]));
    let totals = [0..2, 0..3, 0..5, 2..5].map(|keys| map.view().range_summary(keys).0);
    assert_eq!(totals, [i128::MAX, i128::MAX - 1, 7, i128::MIN]);
}

#[test]
fn a_signed_total_is_the_true_one_clamped_whatever_the_shape() {
    const LEN: usize = 600;
    let mut random = seeded(1);
    for largest in [3, 30, i8::MAX] {
        let values = [(); LEN].map(|()| random.random_range(!largest..=largest));
        let map = manual::<usize, i8>().summary::<Sum<i8>>().build().unwrap();
        let mut treap = LearnedTreap::<usize, i8, Sum<i8>>::default();
        for (key, value) in values.into_iter().enumerate() {
            map.insert(key, value);
            treap.insert(key, value, random.random());
        }
        for _ in 0..30 {
            map.warm([(random.random_range(0..LEN), random.random_range(1..10_000))]);
            for _ in 0..30 {
                let start = random.random_range(0..LEN);
                let keys = start..random.random_range(start..=LEN);
                let exact: i32 = values[keys.clone()].iter().copied().map(i32::from).sum();
                let expected = Sum(exact.clamp(i8::MIN.into(), i8::MAX.into()) as i8);
                assert_eq!(map.view().range_summary(keys.clone()), expected);
                assert_eq!(treap.range_summary(keys), expected);
            }
        }
    }
}
