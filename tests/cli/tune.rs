//! `hotroot tune`.

use serde_json::Value;

use crate::run::{Run, hotroot, lines, number, zipf};

fn tune(flags: &[&str], trace: &str) -> Run {
    hotroot(&[&["tune", "-", "--passes", "2"], flags].concat(), trace)
}

fn trials(report: &Value) -> impl Iterator<Item = &Value> {
    report["trials"].as_array().unwrap().iter()
}

fn timed(report: &Value) -> impl Iterator<Item = &Value> {
    trials(report).filter(|trial| trial["ns_per_lookup"].is_number())
}

fn narrowest(report: &Value) -> &Value {
    let by_size = trials(report).min_by_key(|trial| trial["sketch_bytes"].as_u64());
    by_size.unwrap()
}

/// Checks the rule for leaving the default, on the figures that the report gives.
#[track_caller]
fn assert_advice_is_earned(report: &Value) {
    let (chosen, default) = (&report["recommended"], &report["default"]);
    assert_eq!(report["keep_default"], chosen == default);
    let gain = |field: &str| number(&chosen[field]) - number(&default[field]);
    assert!(chosen == default || gain("ns_per_lookup") < 0.0 || gain("timed_hit_ratio") > 0.01);
}

#[test]
fn the_sweep_shows_what_width_and_depth_buy() {
    let trace = lines(zipf(20_000, 1.0, 60_000));
    let report = tune(&["--json"], &trace).json();
    assert_advice_is_earned(&report);
    let default = &report["default"];
    assert_eq!(default["front_capacity"], report["distinct_keys"]);
    assert_eq!(default["front_hit_ratio"], 1.0);
    assert_eq!(report["flat"], false);
    assert_eq!(report["peers"][0]["name"], "RwLock<BTreeMap>");
    for field in ["sketch", "width", "depth", "half_life", "front_capacity"] {
        assert!(trials(&report).any(|trial| trial[field] != default[field]));
    }
    let frontless = timed(&report).find(|trial| trial["front_capacity"] == 0);
    assert_eq!(frontless.unwrap()["timed_hit_ratio"], 0.0);

    // The narrowest sketch must be seen to fail, and exact counts to have no error.
    let (poor, enough, exact) = (narrowest(&report), &report["smallest"], &report["exact"]);
    assert!(number(&poor["estimate_error"]) > 1.0, "{poor}");
    for field in ["recall", "front_hit_ratio"] {
        assert!(number(&poor[field]) < number(&enough[field]), "{poor}");
    }
    assert!(number(&enough["front_hit_ratio"]) > 0.95 * number(&exact["front_hit_ratio"]));
    assert!(number(&exact["estimate_error"]) < 0.001, "{exact}");
    assert!(number(&exact["recall"]) > 0.7, "{exact}");
}

#[test]
fn a_moving_hot_set_gets_a_short_half_life() {
    let keys = zipf(5000, 1.0, 200_000).into_iter().enumerate();
    let trace = lines(keys.map(|(i, key)| (key + 500 * (i as u32 / 20_000)) % 5000));
    let report = tune(&["--json", "--front-capacity", "128"], &trace).json();
    assert!(trials(&report).all(|trial| trial["front_capacity"] == 128));
    assert_advice_is_earned(&report);
    let chosen = &report["recommended"];
    assert!(number(&chosen["half_life"]) <= 20_000.0, "{report}");
    // Ageing is no error: the exact counts age too.
    assert!(
        number(&report["exact"]["estimate_error"]) < 0.02,
        "{report}"
    );
}

#[test]
fn no_setting_is_scored_on_an_access_that_it_has_seen() {
    // Each key is read in one short burst. Only a second pass could find it in the front.
    let trace = lines((0..30_000).map(|at| at / 3));
    let report = tune(&["--json", "--front-capacity", "5000"], &trace).json();
    assert!(timed(&report).count() > 1);
    for trial in timed(&report) {
        assert!(number(&trial["timed_hit_ratio"]) < 0.1, "{trial}");
    }
}

#[test]
fn max_memory_bounds_every_sketch_and_counted_figures_repeat() {
    let trace = lines(zipf(5000, 1.0, 20_000));
    for (size, bytes) in [("3KiB", 3072.0), ("64", 64.0)] {
        let counted = || {
            let mut report = tune(&["--json", "--max-memory", size], &trace).json();
            for trial in trials(&report).chain([&report["recommended"]]) {
                assert!(number(&trial["width"]) * number(&trial["depth"]) * 4.0 <= bytes);
            }
            for trial in report["trials"].as_array_mut().unwrap() {
                for field in ["ns_per_lookup", "memory_bytes"] {
                    trial.as_object_mut().unwrap().remove(field);
                }
            }
            report["trials"].take()
        };
        assert_eq!(counted(), counted());
    }
    tune(&["--max-memory", "1"], &trace).refused(&["64 bytes"]);
    tune(&["--max-memory", "lots"], &trace).refused(&["KiB"]);
}

#[test]
fn ordered_lookups_are_tuned_on_the_starts_of_ranges() {
    let keys = zipf(4000, 1.0, 40_000);
    let trace = lines(keys.iter().map(|key| format!("/{}", key * 7919 % 4001)));
    let flags = ["--json", "--floor", "--keys-per-range=2", "--threads=2"];
    let report = tune(&flags, &trace).json();
    assert_eq!(report["lookup"], "floor");
    let entries = (number(&report["distinct_keys"]) / 2.0).ceil();
    assert_eq!(report["entries"], entries);
    assert_advice_is_earned(&report);
    // A read between two entries is credited to both, in the sketch as in the exact counts.
    let exact = &report["exact"];
    assert!(number(&exact["estimate_error"]) < 0.05, "{exact}");
    assert!(number(&exact["mean_depth"]) >= 1.0, "{exact}");
    assert_eq!(report["peers"].as_array().unwrap().len(), 1);
}

#[test]
fn a_cache_is_tuned_for_its_hit_ratio() {
    let trace = lines(zipf(5000, 0.9, 30_000));
    let report = hotroot(
        &["tune", "-", "--json", "--cache=200", "--passes=3"],
        &trace,
    )
    .json();
    assert_advice_is_earned(&report);
    let hits = |trial: &Value| number(&trial["hit_ratio"]);
    // The policy for entries of one weight does not ask the sketch.
    assert!(
        (hits(narrowest(&report)) - hits(&report["exact"])).abs() < 0.01,
        "{report}"
    );
    let replayed = hotroot(&["replay", "-", "--json", "--cache", "200"], &trace).json();
    assert!((hits(&replayed) - hits(&report["default"])).abs() < 0.05);
    hotroot(&["tune", "-", "--json", "--cache", "0"], "a\nb\n").json();
}

#[test]
fn the_text_starts_with_width_and_depth_and_keeps_an_unbeaten_default() {
    // No sketch can add to the hits of a cache with room for every key.
    let trace = lines(zipf(10_000, 0.0, 30_000));
    let run = hotroot(&["tune", "-", "--cache=10000", "--passes=3"], trace);
    let mut rest = &run.stdout[..];
    for phrase in [
        "too flat",
        "What width and depth buy",
        "exact counts",
        "vary from run to run",
        "Keep the default",
        "Cache::builder().max_capacity(10000).build()",
    ] {
        let found = rest.split_once(phrase);
        rest = found
            .unwrap_or_else(|| panic!("{phrase}: {}", run.stdout))
            .1;
    }
}

#[test]
fn the_page_stands_alone_and_keys_in_it_stay_text() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("page.html");
    for trace in ["<script>&\n<script>&\n", &"<script>&\nb\nc\n".repeat(100)] {
        tune(&["--json", "--html", path.to_str().unwrap()], trace).json();
        let page = std::fs::read_to_string(&path).unwrap();
        assert_eq!(page.matches("<svg").count(), 2);
        assert!(page.contains("RwLock&lt;BTreeMap&gt;"));
        assert!(page.contains("&lt;script&gt;&amp;"));
        for unwanted in ["<script", "src=", "href=", "NaN", "inf"] {
            assert!(!page.contains(unwanted), "{unwanted}");
        }
    }
}

#[test]
fn the_page_never_replaces_the_trace() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "a\nb\n").unwrap();
    let path = file.path().to_str().unwrap();
    hotroot(&["tune", path, "--html", path], "").refused(&["it is the trace"]);
    assert_eq!(std::fs::read_to_string(path).unwrap(), "a\nb\n");
    tune(&["--html", &format!("{path}/page.html")], "a\nb\n").refused(&["cannot write"]);
    tune(&[], "a\n").refused(&["too few"]);
}
