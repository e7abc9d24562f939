//! `hotroot tune`.

use serde_json::Value;

use crate::run::{Run, hotroot, lines, number, zipf};

fn tune(flags: &[&str], trace: &str) -> Run {
    hotroot(&[&["tune", "-"], flags].concat(), trace)
}

fn trials(report: &Value) -> impl Iterator<Item = &Value> {
    report["trials"].as_array().unwrap().iter()
}

#[test]
fn the_recommendation_is_small_and_nearly_best() {
    let report = tune(&["--json"], &lines(zipf(20_000, 1.0, 100_000))).json();
    let hits = |trial: &Value| number(&trial["front_hit_ratio"]);
    let best = trials(&report).map(hits).fold(0.0, f64::max);
    let chosen = &report["recommended"];
    assert!(best > 0.5 && hits(chosen) >= 0.98 * best, "{report}");
    assert!(trials(&report).any(|trial| trial == chosen));
    let largest = trials(&report)
        .map(|t| number(&t["sketch_bytes"]))
        .fold(0.0, f64::max);
    assert!(number(&chosen["sketch_bytes"]) < largest);
    assert_eq!(report["flat"], false);

    // The narrowest sketch must be seen to fail, and exact counts to have no error.
    let narrowest = trials(&report)
        .min_by_key(|t| t["sketch_bytes"].as_u64())
        .unwrap();
    assert!(number(&narrowest["estimate_error"]) > 1.0, "{narrowest}");
    assert!(
        number(&narrowest["recall"]) < number(&chosen["recall"]),
        "{narrowest}"
    );
    assert!(
        number(&report["exact"]["estimate_error"]) < 0.001,
        "{report}"
    );
    assert!(number(&report["exact"]["recall"]) > 0.8, "{report}");
    for field in ["sketch", "width", "depth", "half_life"] {
        assert!(
            trials(&report).any(|trial| trial[field] != chosen[field]),
            "{field}"
        );
    }
}

#[test]
fn a_moving_hot_set_gets_a_short_half_life() {
    let keys = zipf(5000, 1.0, 200_000).into_iter().enumerate();
    let trace = lines(keys.map(|(i, key)| (key + 500 * (i as u32 / 20_000)) % 5000));
    let report = tune(&["--json", "--front-capacity", "128"], &trace).json();
    assert!(
        number(&report["recommended"]["half_life"]) <= 20_000.0,
        "{report}"
    );
    // Ageing is no error: the exact counts age too.
    assert!(
        number(&report["exact"]["estimate_error"]) < 0.01,
        "{report}"
    );
}

#[test]
fn max_memory_bounds_every_trial_and_runs_repeat() {
    let trace = lines(zipf(5000, 1.0, 20_000));
    for (size, bytes) in [("3KiB", 3072.0), ("64", 64.0)] {
        let run = || tune(&["--json", "--max-memory", size], &trace).json();
        let report = run();
        for trial in trials(&report).chain([&report["recommended"]]) {
            assert!(number(&trial["width"]) * number(&trial["depth"]) * 4.0 <= bytes);
        }
        assert_eq!(run(), report);
    }
    tune(&["--max-memory", "1"], &trace).refused(&["64 bytes"]);
    tune(&["--max-memory", "lots"], &trace).refused(&["KiB"]);
}

#[test]
fn a_flat_trace_is_called_flat() {
    let run = tune(&[], &lines(zipf(10_000, 0.0, 30_000)));
    for phrase in [
        "too flat",
        "exact counts",
        "AdaptiveMap::builder()",
        ".sketch_width(",
    ] {
        assert!(run.stdout.contains(phrase), "{}{}", run.stdout, run.stderr);
    }
}

#[test]
fn the_page_stands_alone_and_keys_in_it_stay_text() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("page.html");
    for trace in ["<script>&\n<script>&\n", &"<script>&\nb\nc\n".repeat(100)] {
        tune(&["--json", "--html", path.to_str().unwrap()], trace).json();
        let page = std::fs::read_to_string(&path).unwrap();
        assert_eq!(page.matches("<svg").count(), 4);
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
