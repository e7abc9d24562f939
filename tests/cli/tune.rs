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

fn most<'a>(trials: impl Iterator<Item = &'a Value>, field: &str) -> &'a Value {
    trials
        .max_by(|a, b| number(&a[field]).total_cmp(&number(&b[field])))
        .unwrap()
}

/// Runs `replay` with the settings of `trial`.
fn replay(trial: &Value, flags: &[&str], trace: &str) -> Value {
    let fields = ["sketch", "width", "depth", "half_life", "front_capacity"];
    let settings = fields.map(|field| {
        let value = trial[field].to_string();
        format!("--{}={}", field.replace('_', "-"), value.trim_matches('"'))
    });
    let settings = settings.each_ref().map(String::as_str);
    hotroot(
        &[&["replay", "-", "--json"], flags, &settings].concat(),
        trace,
    )
    .json()
}

#[test]
fn the_sweep_covers_every_setting_and_replay_has_the_same_memory() {
    let trace = lines(zipf(40_000, 1.0, 100_000));
    let report = tune(&["--json"], &trace).json();
    let chosen = &report["recommended"];
    assert!(timed(&report).any(|trial| trial == chosen));
    assert!(number(&chosen["ns_per_lookup"]) <= 1.05 * number(&report["default"]["ns_per_lookup"]));
    assert_eq!(report["default"]["front_capacity"], report["distinct_keys"]);
    assert_eq!(report["flat"], false);
    for field in ["sketch", "width", "depth", "half_life", "front_capacity"] {
        assert!(
            trials(&report).any(|trial| trial[field] != chosen[field]),
            "{field}"
        );
    }
    assert_eq!(report["peers"][0]["name"], "RwLock<BTreeMap>");

    let frontless = timed(&report)
        .find(|trial| trial["front_capacity"] == 0)
        .unwrap();
    assert_eq!(frontless["timed_hit_ratio"], 0.0);
    assert!(number(&frontless["memory_bytes"]) < number(&report["default"]["memory_bytes"]));
    for trial in [chosen, frontless] {
        let replayed = replay(trial, &["--passes", "2"], &trace);
        let share = number(&replayed["memory_bytes"]) / number(&trial["memory_bytes"]);
        assert!((0.85..1.15).contains(&share), "{trial} {replayed}");
    }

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
    assert!(number(&report["exact"]["recall"]) > 0.7, "{report}");
}

#[test]
fn a_moving_hot_set_gets_a_short_half_life() {
    let keys = zipf(5000, 1.0, 200_000).into_iter().enumerate();
    let trace = lines(keys.map(|(i, key)| (key + 500 * (i as u32 / 20_000)) % 5000));
    let report = tune(&["--json", "--front-capacity", "128"], &trace).json();
    assert!(trials(&report).all(|trial| trial["front_capacity"] == 128));
    let best = most(timed(&report), "front_hit_ratio");
    assert!(number(&best["half_life"]) <= 20_000.0, "{report}");
    // Ageing is no error: the exact counts age too.
    assert!(
        number(&report["exact"]["estimate_error"]) < 0.01,
        "{report}"
    );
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
                for field in ["ns_per_lookup", "memory_bytes", "timed_hit_ratio"] {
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
    let trace = lines(
        zipf(4000, 1.0, 40_000)
            .iter()
            .map(|key| format!("/{}", key * 7919 % 4001)),
    );
    let report = tune(&["--json", "--floor", "--keys-per-range", "2"], &trace).json();
    assert_eq!(report["lookup"], "floor");
    assert_eq!(
        report["entries"],
        (number(&report["distinct_keys"]) / 2.0).ceil()
    );
    // Each read is credited to the start of its range, in the sketch as in the exact counts.
    assert!(
        number(&report["exact"]["estimate_error"]) < 0.05,
        "{report}"
    );
    assert!(
        number(&report["exact"]["front_hit_ratio"]) > 0.0,
        "{report}"
    );
    assert_eq!(report["peers"].as_array().unwrap().len(), 1);
}

#[test]
fn a_cache_is_tuned_for_its_hit_ratio() {
    let trace = lines(zipf(5000, 0.9, 30_000));
    let report = hotroot(&["tune", "-", "--json", "--cache", "200"], &trace).json();
    let chosen = &report["recommended"];
    let best = number(&most(timed(&report), "timed_hit_ratio")["timed_hit_ratio"]);
    assert!(
        number(&chosen["timed_hit_ratio"]) >= best - 0.005,
        "{report}"
    );
    let narrowest = trials(&report)
        .min_by_key(|t| t["sketch_bytes"].as_u64())
        .unwrap();
    assert!(
        number(&narrowest["hit_ratio"]) < number(&report["exact"]["hit_ratio"]),
        "{report}"
    );
    let replayed = replay(chosen, &["--cache", "200"], &trace);
    let gap = number(&replayed["hit_ratio"]) - number(&chosen["timed_hit_ratio"]);
    assert!(gap.abs() < 0.05, "{chosen} {replayed}");
    hotroot(&["tune", "-", "--json", "--cache", "0"], "a\nb\n").json();
}

#[test]
fn a_flat_trace_is_called_flat() {
    let run = tune(&[], &lines(zipf(10_000, 0.0, 30_000)));
    for phrase in [
        "too flat",
        "exact counts",
        "vary from run to run",
        "AdaptiveMap::builder()",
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
        assert_eq!(page.matches("<svg").count(), 5);
        assert!(page.find("RwLock&lt;BTreeMap&gt;") < page.find("</svg>"));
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
