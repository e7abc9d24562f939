//! Count-Min and Count-Sketch against exact counts.

use hotroot::oracle::{CountMin, CountSketch, SketchError};
use rand::RngExt;

use crate::sample::Mean;

/// Each key's count in a Zipf stream. Keys are consecutive, which weak hashes handle worst.
fn zipf_counts(keys: u64, exponent: f64) -> Vec<(u64, u64)> {
    let count = |key| (1e5 / (key as f64).powf(exponent)).ceil() as u64;
    (1..=keys).map(|key| (key, count(key))).collect()
}

fn share_of(counts: &[(u64, u64)], holds: impl Fn(u64, u64) -> bool) -> f64 {
    counts.iter().filter(|&&(key, n)| holds(key, n)).count() as f64 / counts.len() as f64
}

#[test]
fn count_min_is_never_low_and_seldom_past_its_bound() {
    for (exponent, epsilon, delta) in [(0.8, 0.01, 0.4), (1.0, 0.002, 0.05), (1.5, 0.01, 0.01)] {
        let counts = zipf_counts(10_000, exponent);
        let misses = Mean::of_trials(10, |random| {
            let mut sketch =
                CountMin::<u64>::with_error_bounds_and_seed(epsilon, delta, random.random())
                    .unwrap();
            counts.iter().for_each(|(key, n)| sketch.add(key, *n));
            assert_eq!(share_of(&counts, |key, n| sketch.estimate(&key) < n), 0.0);
            let bound = epsilon * counts.iter().map(|&(_, n)| n as f64).sum::<f64>();
            share_of(&counts, |key, n| (sketch.estimate(&key) - n) as f64 > bound)
        });
        misses.assert_at_most(delta);
    }
}

#[test]
fn count_sketch_is_seldom_past_its_bound() {
    for (exponent, epsilon, delta) in [(0.5, 0.05, 0.2), (1.0, 0.05, 0.05), (1.5, 0.2, 0.01)] {
        let counts = zipf_counts(10_000, exponent);
        let norm = counts
            .iter()
            .map(|&(_, n)| (n * n) as f64)
            .sum::<f64>()
            .sqrt();
        let misses = Mean::of_trials(10, |random| {
            let mut sketch =
                CountSketch::<u64>::with_error_bounds_and_seed(epsilon, delta, random.random())
                    .unwrap();
            counts.iter().for_each(|(key, n)| sketch.add(key, *n));
            share_of(&counts, |key, n| {
                sketch.signed_estimate(&key).abs_diff(n as i64) as f64 > epsilon * norm
            })
        });
        misses.assert_at_most(delta);
    }
}

#[test]
fn count_sketch_is_unbiased_at_odd_and_even_depths() {
    // So crowded that Count-Min would be some 10,000 too high.
    let counts = zipf_counts(500, 1.0);
    for depth in [1, 2, 4, 5] {
        for (key, count) in [counts[0], counts[499]] {
            let estimate = Mean::of_trials(2000, |random| {
                let mut sketch = CountSketch::<u64>::with_seed(32, depth, random.random()).unwrap();
                counts.iter().for_each(|(key, n)| sketch.add(key, *n));
                let signed = sketch.signed_estimate(&key);
                assert_eq!(sketch.estimate(&key), u64::try_from(signed).unwrap_or(0));
                signed as f64
            });
            estimate.assert_near(count as f64, 3500.0 / depth as f64 + 500.0);
        }
    }
}

#[test]
fn error_bounds_choose_the_documented_shapes() {
    let sketch = CountMin::<u8>::with_error_bounds(0.001, 0.01).unwrap();
    assert_eq!((sketch.width(), sketch.depth()), (2719, 5));
    for (delta, depth) in [(0.5, 1), (0.01, 7), (1e-6, 27)] {
        let sketch = CountSketch::<u8>::with_error_bounds(0.125, delta).unwrap();
        assert_eq!((sketch.width(), sketch.depth()), (512, depth));
    }
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: Result<T, SketchError>, words: &str) {
    let message = result.unwrap_err().to_string();
    assert!(message.contains(words), "{message}");
}

macro_rules! shared_tests {
    ($module:ident, $sketch:ident) => {
        mod $module {
            use super::*;

            type Sketch = $sketch<u64>;

            #[test]
            fn merging_equals_counting_both_streams() {
                let [mut whole, mut odd, mut even] = [(); 3].map(|()| Sketch::new(50, 3).unwrap());
                for (key, count) in zipf_counts(400, 1.0) {
                    whole.add(&key, count);
                    if key % 2 == 0 { &mut even } else { &mut odd }.add(&key, count);
                }
                odd.merge(&even).unwrap();
                assert_eq!(odd.total(), whole.total());
                assert!((0..500).all(|key| odd.estimate(&key) == whole.estimate(&key)));
            }

            #[test]
            fn merging_unlike_sketches_fails_and_changes_nothing() {
                let mut sketch = Sketch::with_seed(64, 4, 1).unwrap();
                sketch.add(&9, 5);
                let unlike = [
                    (32, 4, 1, "width 32"),
                    (64, 3, 1, "depth 3"),
                    (64, 4, 2, "seed"),
                ];
                for (width, depth, seed, words) in unlike {
                    let mut other = Sketch::with_seed(width, depth, seed).unwrap();
                    other.add(&9, 100);
                    assert_refused(sketch.merge(&other), words);
                }
                assert_eq!((sketch.estimate(&9), sketch.total()), (5, 5));
            }

            #[test]
            fn halving_and_clearing_leave_a_clone_alone() {
                let mut sketch = $sketch::<String>::new(1 << 12, 5).unwrap();
                sketch.add("hot", 101);
                sketch.add("once", 1);
                let before = sketch.clone();
                sketch.halve();
                assert_eq!(["hot", "once"].map(|key| sketch.estimate(key)), [50, 0]);
                assert_eq!(sketch.total(), 51);
                sketch.clear();
                assert_eq!((sketch.estimate("hot"), sketch.total()), (0, 0));
                assert_eq!(before.estimate(&"hot".to_owned()), 101);
            }

            #[test]
            fn counts_stop_at_their_limit() {
                for key in 0..20 {
                    let mut sketch = Sketch::new(1, 2).unwrap();
                    sketch.add(&key, u64::MAX);
                    sketch.add(&key, u64::MAX);
                    sketch.merge(&sketch.clone()).unwrap();
                    assert!(sketch.estimate(&key) >= u64::MAX / 2);
                    assert_eq!(sketch.total(), u64::MAX);
                }
            }

            #[test]
            fn bad_shapes_and_bounds_are_named() {
                assert_refused(Sketch::new(0, 4), "width 0");
                assert_refused(Sketch::new(usize::MAX, 4), "use 1 to 33554432");
                assert_refused(Sketch::new(8, 0), "depth 0");
                assert_refused(Sketch::new(8, usize::MAX), "use 1 to 32");
                for bad in [0.0, 1.0, -0.5, f64::NAN, f64::INFINITY] {
                    assert_refused(Sketch::with_error_bounds(bad, 0.1), "epsilon");
                    assert_refused(Sketch::with_error_bounds(0.1, bad), "delta");
                }
                assert_refused(
                    Sketch::with_error_bounds(1e-300, 0.1),
                    "epsilon 1e-300 needs",
                );
                assert_refused(Sketch::with_error_bounds(0.1, 1e-300), "delta 1e-300 needs");
            }
        }
    };
}

shared_tests!(count_min, CountMin);
shared_tests!(count_sketch, CountSketch);
