//! Bad, ambiguous and outsized input stops with its place and its cause.

use std::io::{Read, Write};

use crate::formats::{LOG, SAMPLES, oracle_general};
use crate::run::{command, gzip, hotroot, inspect, lines, stream};

#[test]
fn a_bad_line_is_named_or_counted_in_every_format() {
    for &(format, flags, text, rows, distinct) in SAMPLES {
        if matches!(format, "keys" | "lirs") {
            continue;
        }
        let spoilt = format!("{text}{text}1.2.3.4.5\n");
        let line = format!("line {}:", spoilt.lines().count());
        let flags = [flags, &["--format", format]].concat();
        inspect(&flags, &spoilt).refused(&["standard input", &line, "--skip-bad-lines"]);
        let skipping = inspect(&[&flags[..], &["--skip-bad-lines"]].concat(), &spoilt);
        skipping
            .read_as(format, 2 * rows, distinct)
            .mentions(&[&line, "skipped 1 bad line"]);
        assert_eq!(skipping.json()["skipped_lines"], 1);
    }
}

#[test]
fn each_fault_has_its_cause() {
    let key: &[&str] = &["--column", "k"];
    let cases: &[(&[&str], &str, &[&str])] = &[
        (&[], "", &["empty"]),
        (&[], "# nothing\n\n", &["empty"]),
        (key, "t,k\n", &["no accesses"]),
        (&[], "t,k\n1,a\n", &["`t`, `k`", "--column"]),
        (key, "t,key\n1,a\n", &["no column is named `k`", "`key`"]),
        (key, "t,key\n1,a\n2,k\n3,b\n", &["no column is named `k`"]),
        (&["--column", "1"], "key,2023\na,1\nb,2\n", &["--header"]),
        (&[], "10.0.0.1\t500\n", &["--format prefixes"]),
        (key, "k,k\n1,a\n", &["columns 1 and 2"]),
        (&["--column", "3"], "t,k\n1,a\n", &["1 to 2"]),
        (&["--column", "0"], "t,k\n1,a\n", &["1 to 2"]),
        (
            &["--column", "1"],
            "x,y\na,b\nc,d\n",
            &["line 1", "--no-header"],
        ),
        (key, "t,k\r\n1,a\r\n\r\n2,\r\n", &["line 4", "empty"]),
        (key, "t,k\n1,a\n2,a,b\n3,c\n", &["line 3", "has 3"]),
        (key, "t,k\n1,a\n2,\"b\n3,c\n", &["line 3", "not closed"]),
        (key, "t,k\n1,5\n2,6\nTotal,11\n", &["line 4", "totals"]),
        (&[], "5\n6\n5\nTotal\n", &["line 4", "totals"]),
        (key, "t,k\ns,-\n1,5\n2,6\n", &["line 2", "units"]),
        (&[], "{\"k\":1}\n", &["--column", "`k`"]),
        (key, "{\"k\":1}\n{\"k\":null}\n", &["line 2", "null"]),
        (key, "{\"k\":1}\n{\"j\":1}\n", &["line 2", "no field `k`"]),
        (
            key,
            "{\"k\":18446744073709551616}\n",
            &["line 1", "too large"],
        ),
        (key, "[\n{\"k\":1}\n]\n", &["not JSON Lines"]),
        (key, LOG, &["path, url or client"]),
        (&[], "10.0.0.0/33\n10.0.0.0/8\n", &["line 1", "0 to 32"]),
        (
            &[],
            "10.0.0.0/8\n010.0.0.0/8\n",
            &["line 2", "leading zero"],
        ),
        (
            &[],
            "10.0.0.0/8, 11.0.0.0/8\n",
            &["line 1", "more than one"],
        ),
        (
            &[],
            "1.0.0.0,1.0.0.9\n2.0.0.9,2.0.0.0\n",
            &["line 2", "before it starts"],
        ),
        (&[], "1.0.0.0,1.0.0.9\n2.0.0.9,::1\n", &["line 2", "mixes"]),
        (
            &[],
            "1 1 0 0\n18446744073709551615 2 0 1\n",
            &["line 2", "64-bit"],
        ),
        (&["--format", "lirs"], "1\nx\n", &["line 2", "`x`"]),
        (
            &["--format", "keys", "--column", "1"],
            "a\n",
            &["no columns"],
        ),
    ];
    for (flags, text, phrases) in cases {
        inspect(flags, text).refused(phrases);
    }
}

#[test]
fn a_stray_quote_costs_one_line() {
    let text = "t,k\n1,\"a\n2,b\n3,\"c\"\n4,d\n";
    let run = inspect(&["--column", "k", "--skip-bad-lines"], text);
    run.read_as("csv", 3, 3)
        .mentions(&["line 2", "skipped 1 bad line"]);
}

#[test]
fn damaged_and_foreign_files_are_named() {
    let keys: String = (0..50_000).map(|n| format!("{n}\n")).collect();
    let (gz, zst) = (
        gzip(keys.as_bytes()),
        zstd::encode_all(keys.as_bytes(), 1).unwrap(),
    );
    inspect(&["--skip-bad-lines"], &gz[..gz.len() - 9]).refused(&["gzip", "cut short"]);
    inspect(&[], &zst[..zst.len() - 9]).refused(&["zstd", "cut short"]);
    for tail in ["\n", "-- end --"] {
        inspect(&[], [&gz, tail.as_bytes()].concat()).refused(&["something else follows"]);
    }
    inspect(&[], b"a\0\n\0b\0\n\0").refused(&["no byte-order mark"]);
    inspect(&[], gzip(&gz)).refused(&["gzip inside gzip"]);
    inspect(&[], b"\xFD7zXZ\0\0").refused(&["xz"]);
    inspect(&[], b"\xFF\xFE\0\0a\0\0\0").refused(&["UTF-32"]);
    inspect(&[], [0, 1, 2, 3, 4, 5]).refused(&["binary"]);
    inspect(&[], &oracle_general(&[1, 2])[..40]).refused(&["record 2", "16 bytes"]);
    hotroot(&["inspect", "no such file"], "").refused(&["no such file: "]);
}

#[test]
fn small_inputs_cannot_grow_without_bound() {
    let endless_line = b"a\n".chain(std::io::repeat(b'x'));
    stream(&["inspect", "-", "--skip-bad-lines"], endless_line).refused(&["line 2", "1 MiB"]);

    inspect(&[], "0 1 0 0\n0 99999999999 0 1\n").refused(&["line 2", "limit"]);
    inspect(&[], "0 600000 0 0\n".repeat(1000)).refused(&["line 2", "limit"]);

    let megabyte = zstd::encode_all(("x".repeat(1023) + "\n").repeat(1024).as_bytes(), 1);
    inspect(&[], megabyte.unwrap().repeat(10_000)).refused(&["expands", "500 times"]);
}

#[test]
fn too_much_memory_is_a_refusal() {
    let keys = lines(0..200_000);
    inspect(&["--memory-limit", "4M"], &keys).refused(&["--memory-limit of 4.00 MiB", "--limit"]);
    inspect(&["--memory-limit", "4MB"], &keys).refused(&["3.81 MiB"]);
    inspect(&["--memory-limit", "4M", "--limit", "1000"], &keys).read_as("keys", 1000, 1000);
    // The library's own memory counts too.
    let wide = ["--sketch-width", "9000000", "--memory-limit", "64M"];
    hotroot(&[&["replay", "-"], &wide[..]].concat(), "a\nb\n").refused(&["--memory-limit"]);
}

#[cfg(target_os = "linux")]
#[test]
fn memory_that_the_system_denies_is_a_refusal() {
    let script = r#"ulimit -d 20000; seq 3000000 | "$0" inspect -"#;
    let mut shell = std::process::Command::new("sh");
    let output = shell
        .args(["-c", script, env!("CARGO_BIN_EXE_hotroot")])
        .output()
        .unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(2), "{stderr}");
    assert!(stderr.contains("no more memory"), "{stderr}");
}

#[test]
fn closed_pipes_are_no_panic() {
    for (input, code) in [("# a note goes to standard error\na\n", 0), ("", 2)] {
        let mut child = command().args(["inspect", "-"]).spawn().unwrap();
        drop((child.stdout.take(), child.stderr.take()));
        child
            .stdin
            .take()
            .unwrap()
            .write_all(input.as_bytes())
            .unwrap();
        assert_eq!(child.wait().unwrap().code(), Some(code));
    }
}
