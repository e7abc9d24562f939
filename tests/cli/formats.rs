//! Each format is detected and read by its own rule.

use crate::run::{hotroot, inspect, real_data};

pub const LOG: &str = r#"192.0.2.1 - - [17/May/2024:10:05:02 +0000] "GET /a?x=1 HTTP/1.1" 200 31 "-" "curl, \"new\""
192.0.2.1 - amy [17/May/2024:10:05:03 +0000] "GET /a?x=2 HTTP/1.1" 404 -
www.example.net:443 192.0.2.1 - - [17/May/2024:10:05:04 +0000] "GET /a" 200 5
2001:db8::1 - - [17/May/2024:10:05:05 +0000] "GET /a "b" c HTTP/1.0" 200 5
"#;

pub fn oracle_general(keys: &[u64]) -> Vec<u8> {
    // The time begins as a UTF-16 byte-order mark does.
    let record = |key: &u64| {
        [
            &[0xFF, 0xFE, 1, 0],
            &key.to_le_bytes()[..],
            &[1; 4],
            &[0xFF; 8],
        ]
        .concat()
    };
    keys.iter().flat_map(record).collect()
}

/// A small file of each text format: its name, flags, text, rows and distinct keys.
pub const SAMPLES: &[(&str, &[&str], &str, usize, usize)] = &[
    ("keys", &[], "café\n#rust\ncafé\n007\n7\na,b\n", 6, 5),
    (
        "csv",
        &["--column", "key"],
        "time,key\n1,\"a,b\"\n2,c\n3,\"a,b\"\n",
        3,
        2,
    ),
    (
        "tsv",
        &["--column", "2"],
        "time\tkey\n1\t\"a\n2\tb,c\n3\tb,c\n",
        3,
        2,
    ),
    (
        "jsonl",
        &["--column", "req.id"],
        "{\"req\":{\"id\":7}}\n{\"req\":{\"id\":\"7\"}}\n{\"req\":{\"id\":\"x\"}}\n",
        3,
        2,
    ),
    ("access-log", &[], LOG, 4, 2),
    (
        "w3c",
        &[],
        "#Version: 1\n#Fields: c-ip cs-uri-stem\n192.0.2.1 /a\n192.0.2.1 /b\n192.0.2.2 /a\n",
        3,
        2,
    ),
    ("arc", &[], "10 3 0 0\n11 4 0 1\n", 7, 5),
    ("lirs", &[], "1\n2\n*\n1\n", 3, 2),
    (
        "twitter",
        &[],
        "0,a:1,3,9,4,get,0\n0,a:1,2,5,9,4,set,60\n1,a:1,3,9,4,gets,0\n",
        3,
        2,
    ),
    (
        "libcachesim",
        &[],
        "version,time,op,size,lbn\n1,5,2a,512,9\n1,6,2a,64,9\n",
        2,
        1,
    ),
    (
        "prefixes",
        &[],
        "10.0.0.0/8 ; SBL1\n10.1.2.3/8\n::ffff:10.0.0.0/104\n192.0.2.7\n10.0.0.0 255.0.0.0\n1.0.0.1 - 1.0.0.3\n",
        7,
        4,
    ),
    (
        "pyasn",
        &[],
        "; IP-ASN32-DAT file\n;\n1.0.0.0/24\t15169\n2001::/32\t6939\n",
        2,
        2,
    ),
    (
        "pfx2as",
        &[],
        "10.0.64.0\t19\t1_2\n10.0.64.0\t24\t1,2\n2001:db8::\t48\t7\n",
        3,
        3,
    ),
    (
        "bgpdump",
        &[],
        "TABLE_DUMP2|1|B|192.0.2.1|7|1.0.0.0/24|7 {8,9}|IGP\nTABLE_DUMP2|1|B|192.0.2.2|8|1.0.0.0/24|8|IGP\n",
        2,
        1,
    ),
    (
        "ip-route",
        &[],
        "default dev tun0\n0.0.0.0/0 via inet6 fe80::1 dev a\n10.0.0.0/8 proto bgp\n\tnexthop via 192.0.2.2 dev a\nblackhole 192.0.2.9\n",
        4,
        3,
    ),
    (
        "ranges",
        &[],
        "1.0.0.0,1.0.2.255,7,\"A, Inc.\"\n2001:db8::,2001:db8::1,8,B\n",
        3,
        3,
    ),
];

#[test]
fn every_format_is_detected_and_can_be_named() {
    for &(format, flags, text, rows, distinct) in SAMPLES {
        inspect(flags, text).read_as(format, rows, distinct);
        inspect(&[flags, &["--format", format]].concat(), text).read_as(format, rows, distinct);
    }
    inspect(&[], oracle_general(&[5, u64::MAX, 5])).read_as("oracle-general", 3, 2);
}

#[test]
fn real_samples_have_their_published_counts() {
    let Some(data) = real_data() else { return };
    let expected = std::fs::read_to_string(data.join("formats/expected.tsv")).unwrap();
    for line in expected.lines().skip(1) {
        let fields: Vec<&str> = line.split('\t').collect();
        let path = data.join("formats").join(fields[0]);
        let report = hotroot(&["inspect", path.to_str().unwrap(), "--json"], "").json();
        assert_eq!(report["kind"], fields[1], "{line}");
        assert_eq!(report["rows"].to_string(), fields[2], "{line}");
        assert_eq!(report["distinct_keys"].to_string(), fields[3], "{line}");
    }
}

#[test]
fn an_access_log_has_three_columns() {
    inspect(&["--column", "url"], LOG).read_as("access-log", 4, 4);
    let clients = inspect(&["--column", "client"], LOG).json();
    assert_eq!(clients["hottest_keys"][0]["key"], "192.0.2.1");
    assert_eq!(clients["hottest_keys"][0]["accesses"], 3);
    assert_eq!(
        inspect(&[], LOG).json()["hottest_keys"][1]["key"],
        "/a \"b\" c"
    );
}

#[test]
fn lookalikes_are_not_misread() {
    inspect(&[], "10.0.0.1\n10.0.0.2\n10.0.0.1\n").read_as("keys", 3, 2);
    inspect(&[], "{user1}:cart\n{user2}:cart\n").read_as("keys", 2, 2);
    inspect(&[], "a\n*\nb\n").read_as("keys", 3, 3);
    inspect(&[], "#a\n#b\n1\n#a\n2\n").read_as("keys", 5, 4);
    inspect(&[], "1\t5\t0\t0\n2\t6\t0\t1\n").refused(&["--column"]);
    inspect(&[], "1 500 7 3\n2 600 8 9\n").refused(&["--column"]);
    let flows = "10.0.0.1,192.0.2.1,5\n10.0.0.2,192.0.2.1,9\n10.0.0.1,192.0.2.7,4\n";
    inspect(&[], flows).refused(&["--column"]);
}

#[test]
fn a_checkpoint_far_down_still_makes_a_lirs_trace() {
    inspect(&[], "1\n2\n".repeat(2000) + "*\n3\n").read_as("lirs", 4001, 3);
}

#[test]
fn the_default_route_takes_the_family_of_its_table() {
    let report = inspect(&[], "default dev wg0\nfe80::/64 dev eth0\n").json();
    assert_eq!(report["ipv6_prefixes"], 2);
}

#[test]
fn keys_are_integers_only_if_that_merges_none() {
    for (keys, expected) in [
        ("0\n18446744073709551615\n", "integer"),
        ("-5\n5\n", "integer"),
        ("007\n7\n", "string"),
        ("+7\n7\n", "string"),
        ("-0\n0\n", "string"),
        ("-1\n18446744073709551615\n", "string"),
        ("18446744073709551616\n1\n", "string"),
    ] {
        let report = inspect(&[], keys).read_as("keys", 2, 2).json();
        assert_eq!(report["key_type"], expected, "{keys:?}");
    }
}

#[test]
fn skew_is_the_share_of_the_hottest_keys() {
    let skewed: String = (0..100).map(|n| format!("{n}\n0\n0\n0\n")).collect();
    let report = inspect(&[], &skewed).json();
    assert_eq!(report["hottest_1_percent_share"], 301.0 / 400.0);
    assert_eq!(report["hottest_10_percent_share"], 310.0 / 400.0);
    assert_eq!(report["keys_read_once"], 99);
    assert_eq!(report["flat"], false);
    let moving = (0..8000).map(|n| format!("{}\n", n / 500 * 20 + n % 20));
    assert_eq!(
        inspect(&[], String::from_iter(moving)).json()["flat"],
        false
    );
    let even: String = (0..8000).map(|n| format!("{}\n", n % 100)).collect();
    assert_eq!(inspect(&[], even).json()["flat"], true);
}

#[test]
fn a_key_cannot_command_the_terminal() {
    let run = hotroot(&["inspect", "-"], "\x1b[2Jwiped\n");
    assert!(run.stdout.contains(r"\u{1b}[2Jwiped"), "{}", run.stdout);
}

#[test]
fn limit_reads_only_the_start() {
    inspect(&["--limit", "4"], "10 3 0 0\n11 4 0 1\n")
        .read_as("arc", 4, 3)
        .mentions(&["--limit stopped at line 2"]);
}
