//! `hotroot replay`, through the map, a route table and a cache.

use std::collections::HashSet;

use crate::formats::LOG;
use crate::run::{Run, hotroot, lines, number, zipf};

fn replay(flags: &[&str], trace: &str) -> Run {
    hotroot(&[&["replay", "-", "--json"], flags].concat(), trace)
}

#[test]
fn both_kinds_of_key_replay_on_any_number_of_threads() {
    let keys = zipf(2000, 1.1, 30_000);
    let distinct = keys.iter().collect::<HashSet<_>>().len();
    let strings = lines(keys.iter().map(|key| format!("/page/{key}")));
    for (trace, key_type, threads) in [(lines(&keys), "integer", "3"), (strings, "string", "1")] {
        let report = replay(&["--threads", threads, "--passes", "5"], &trace).json();
        assert_eq!(report["accesses"], 30_000);
        assert_eq!(report["distinct_keys"], distinct);
        assert_eq!(report["key_type"], key_type);
        assert_eq!(report["passes"], 5);
        for speeds in [&report, &report["first_pass"]] {
            assert!(number(&speeds["ns_per_lookup"]) > 0.0);
            assert!(number(&speeds["dashmap_ns_per_lookup"]) > 0.0);
            assert!(number(&speeds["baseline_ns_per_lookup"]) > 0.0);
            assert!((0.0..=1.0).contains(&number(&speeds["front_hit_ratio"])));
        }
    }
}

#[test]
fn floor_is_checked_against_the_lock_on_every_fourth_key() {
    for trace in [
        lines(-500..501),
        lines((0..1001).map(|key| format!("/{key}"))),
    ] {
        let report = replay(&["--floor", "--passes", "3"], &trace).json();
        assert_eq!(report["lookup"], "floor");
        assert_eq!(report["distinct_keys"], 1001);
        assert_eq!(report["entries"], 251);
        assert!(report["dashmap_ns_per_lookup"].is_null());
    }
    replay(&["--keys-per-range", "2"], "a\n").refused(&["--floor"]);
    replay(&["--floor", "--cache", "2"], "a\n").refused(&["--floor"]);
}

#[test]
fn a_peers_memory_leaves_out_what_keys_own() {
    let trace = lines((0..10_000).map(|key| format!("/{key:0200}")));
    let report = replay(&["--passes", "1"], &trace).json();
    for field in ["baseline_memory_bytes", "dashmap_memory_bytes"] {
        // A `String` and a `u64` take 32 bytes.
        assert!((32e4..1e6).contains(&number(&report[field])), "{report}");
    }
}

#[test]
fn a_short_trace_is_repeated_for_eight_million_lookups() {
    let report = replay(&[], &lines(zipf(2000, 1.1, 10_000))).json();
    assert_eq!(report["passes"], 800);
    assert!(number(&report["front_hit_ratio"]) > 0.3, "{report}");
}

#[test]
fn padded_numbers_keep_their_identity_with_more_threads_than_accesses() {
    let report = replay(&["--threads", "4", "--passes", "1"], "007\n7\n7\n").json();
    assert_eq!(report["distinct_keys"], 2);
    assert_eq!(report["key_type"], "string");
}

#[test]
fn the_built_in_workload_needs_no_file() {
    hotroot(&["replay", "--column", "key"], "key\na\n").refused(&["need a TRACE"]);
    let run = hotroot(&["replay", "--passes", "1"], "");
    assert_eq!(run.code, Some(0), "{}", run.stderr);
    for phrase in ["Zipf", "cold, first pass", "All answers agree"] {
        assert!(run.stdout.contains(phrase), "{}", run.stdout);
    }
}

#[test]
fn settings_reach_the_map() {
    let trace = lines(zipf(2000, 1.1, 30_000));
    let with = |flags: &[&str]| replay(&[&["--passes", "10"], flags].concat(), &trace);
    assert_eq!(
        with(&["--front-capacity", "0"]).json()["front_hit_ratio"],
        0.0
    );
    assert_eq!(with(&["--recording", "off"]).json()["sample_rate"], 0.0);
    // Exact recording has its sketch from the start, whether or not the worker has run.
    let wide = ["--sketch=count-sketch", "--sketch-width=1000000"];
    let wide = with(&[&wide[..], &["--recording=exact"]].concat()).json();
    assert!(number(&wide["memory_bytes"]) > 4e6, "{wide}");
    with(&["--sketch-width", "0"]).refused(&["width"]);
    with(&["--sketch-depth", "1000"]).refused(&["depth"]);
    with(&["--half-life", "0"]).refused(&["half"]);
    with(&["--threads", "0"]).refused(&["--threads"]);
}

#[test]
fn a_route_file_is_no_trace() {
    replay(&[], "10.0.0.0/8\t1\n").refused(&["--routes"]);
}

fn through_routes(routes: &str, flags: &[&str], trace: &str) -> Run {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, routes).unwrap();
    let routes = ["--passes", "2", "--routes", file.path().to_str().unwrap()];
    replay(&[&routes, flags].concat(), trace)
}

#[test]
fn addresses_are_matched_against_routes() {
    let routes = "10.0.0.0/8\ta\n10.1.0.0/16\tb\n10.0.0.0/8\tc\n2001:db8::/32\td\n";
    let trace = "10.1.2.3\n::ffff:10.1.2.3\n11.0.0.1\n2001:db8::1\n10.9.9.9:443\n::1\n";
    let report = through_routes(routes, &["--threads", "2"], trace).json();
    assert_eq!(report["accesses"], 6);
    assert_eq!(report["distinct_keys"], 5);
    assert_eq!(report["routes"], 3);
    assert_eq!(report["matched"], 4);
}

#[test]
fn a_log_gives_its_clients_and_bare_addresses_make_a_deny_list() {
    assert_eq!(
        through_routes("192.0.2.1\n192.0.2.9\n", &[], LOG).json()["matched"],
        3
    );
}

#[test]
fn routes_may_be_a_json_field_or_a_column() {
    let trace = "10.0.0.1\n11.0.0.1\n11.0.0.2\n";
    let matched = |routes, flags| through_routes(routes, flags, trace).json()["matched"].clone();
    assert_eq!(matched("{\"net\":\"10.0.0.0/8\"}\n{\"rows\":1}\n", &[]), 1);
    let two = "{\"a\":\"10.0.0.0/8\",\"b\":\"11.0.0.0/8\"}\n";
    through_routes(two, &[], trace).refused(&["--routes-column"]);
    assert_eq!(matched(two, &["--routes-column", "b"]), 2);
    assert_eq!(
        matched("as,net\n7,11.0.0.0/8\n", &["--routes-column", "net"]),
        2
    );
    assert_eq!(matched("as,net\n7,11.0.0.0/8\n", &[]), 2);
    assert_eq!(matched("net,mask\n11.0.0.0,255.0.0.0\n", &[]), 2);
}

#[test]
fn either_file_may_be_at_fault() {
    let (routes, trace) = ("10.0.0.0/8\n10.0.0.0/40\n", "10.0.0.1\nexample.net\n");
    through_routes(routes, &[], "10.0.0.1\n").refused(&["line 2", "0 to 32"]);
    through_routes("10.0.0.0/8\n", &[], trace).refused(&["standard input, line 2", "example.net"]);
    through_routes(LOG, &[], trace).refused(&["not routes"]);
    replay(&["--routes", "-"], trace).refused(&["both"]);
    let report = through_routes(routes, &["--skip-bad-lines"], trace).json();
    assert_eq!(report["skipped_lines"], 1);
    assert_eq!(report["routes_skipped_lines"], 1);
}

#[test]
fn a_cache_misses_each_key_once_given_room_and_more_without() {
    let keys = zipf(2000, 1.0, 30_000);
    let distinct = keys.iter().collect::<HashSet<_>>().len();
    let with = |capacity| replay(&["--cache", capacity], &lines(&keys)).json();
    let (roomy, tight) = (with("5000"), with("100"));
    assert_eq!(roomy["accesses"], 30_000);
    assert_eq!(roomy["misses"], distinct);
    assert_eq!(roomy["hit_ratio"], roomy["unbounded_hit_ratio"]);
    // The hottest 100 of 2,000 keys draw 63% of the accesses.
    assert!(
        (0.45..0.67).contains(&number(&tight["hit_ratio"])),
        "{tight}"
    );
    assert_eq!(with("0")["hits"], 0);
    replay(&["--cache", "9", "--front-capacity", "9"], "a\n").refused(&["--front-capacity"]);
}
