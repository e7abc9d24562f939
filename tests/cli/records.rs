//! Lines that are records are refused as keys, and lines that are keys are not.

use crate::run::{inspect, lines, sample};

#[test]
fn records_of_no_known_format_get_an_error_that_shows_one() {
    for (file, shown) in [
        ("haproxy-http.log", "haproxy[812]"),
        ("bird-static.conf", "route 192.0.2.0/24 via"),
        ("windows-route-print.txt", "0.0.0.0"),
        ("compose-prefixed.jsonl", "web-1  | {"),
        ("memory-trace.txt", "R 0x7ffd1234"),
    ] {
        let text = sample(file);
        inspect(&[], &text).refused(&[shown, "--column", "--format keys"]);
        let whole_lines = inspect(&["--format", "keys"], &text).json();
        assert_eq!(whole_lines["format"], "keys", "{file}");
    }
    let trace = "    at a.b(C.java:1)\n    at a.c(C.java:2)\n";
    let with_traces = lines((0..9).map(|n| format!("10:00:0{n} failed\n{trace}")));
    for text in [
        "GET /a\nGET /b\nGET /a\n",
        "get apple\nset pear 7\nget pear\n",
        "1741000000 apple\n1741000001 pear\n",
        "2025-03-03T10:00:00Z|/a\n2025-03-03T10:00:01Z|/b\n",
        "level=info path=/a\nlevel=warn msg=slow path=/b\n",
        "deny 192.0.2.0/24;\ndeny 198.51.100.0/24;\n",
        "ip route 192.0.2.0 255.255.255.0 198.51.100.1\n",
        "      7 apple\n      3 pear\n",
        "eu|7|apple\nus|8|pear\n",
        &lines(
            (b'a'..=b'z').map(|c| format!("{} {}x", ["north", "south"][c as usize % 2], c as char)),
        ),
        &with_traces,
    ] {
        inspect(&[], text).refused(&["look like records"]);
    }
}

#[test]
fn the_flag_that_the_error_names_reads_the_records() {
    inspect(&["--column", "2"], sample("memory-trace.txt")).read_as("csv", 8, 3);
    inspect(&["--column", "18"], sample("haproxy-http.log")).read_as("csv", 6, 3);
}

#[test]
fn the_nth_word_is_the_key_however_many_words_follow() {
    let second = ["--column", "2"];
    let run = inspect(&second, "GET a\nGET b\nSET a 1\nGET a\n");
    run.read_as("csv", 4, 2).mentions(&["line 3", "word 2"]);
    inspect(&second, "1 a x\n2 b x\n3 a\n4 a x\n").read_as("csv", 4, 2);
    inspect(&second, "GET a\nGET b\nPING\nGET a\n").refused(&["line 3"]);
    // Under a header, a word too many means that some cell has a space.
    inspect(&second, "time key\n1 a\n2 b c\n3 a\n").refused(&["line 3", "has 3"]);
}

#[test]
fn the_prefixes_of_grep_are_no_part_of_a_client() {
    let v6 = ["2001:db8::1", "::1", "2600:db8::1", "0:0:0:0:0:0:0:1"];
    let others = [
        "192.0.2.1",
        "h.example.com",
        "192.0.2.1:4711",
        "[2001:db8::1]:443",
    ];
    let noted = ["192.0.2.1 (198.51.100.7:80)", "192.0.2.2, 198.51.100.7"];
    for clients in [
        &v6[..],
        &v6[..1],
        &others,
        &noted,
        &[&v6[..], &others].concat(),
    ] {
        for prefix in [
            "",
            "a.log:",
            "N:",
            "abc:N:",
            "logs/a.log.1:N:",
            "20250303:",
            "(standard input):",
            "web-1  | ",
        ] {
            let line = |(number, client): (usize, _)| {
                let prefix = prefix.replace('N', &(number + 1).to_string());
                format!(
                    r#"{prefix}{client} - - [03/Mar/2025:10:00:00 +0000] "GET / HTTP/1.1" 200 5"#
                )
            };
            let log = lines(clients.iter().cycle().take(24).enumerate().map(line));
            let run = inspect(&["--column", "client"], log);
            run.read_as("access-log", 24, clients.len());
            for hot in run.json()["hottest_keys"].as_array().unwrap() {
                let is_it = |client: &&str| hot["key"] == client.split([' ', ',']).next().unwrap();
                assert!(clients.iter().any(is_it), "{hot} after `{prefix}`");
            }
        }
    }
}

#[test]
fn words_urls_and_phrases_are_keys() {
    for text in [
        "get\nset\n-\nread\n",
        "https://a.example/x?t=10:00:00&y=1\nhttps://a.example/2025-03-03/y\n/z?a=b\n",
        "how to boil an egg\nhow to tie a tie\nweather\n192.168.1.1 login\ntrain at 10:30\n",
        "red shoes\nblue shoes\nred hat\nblue hat\n",
        "iphone 15 case\nbest laptop 2025\nwindows 11\nget well soon\n",
        "/My Files/a.txt\n/My Files/b.txt\n",
        "auth0|17\ngoogle|23\n",
        "item 1\nitem 2\nitem 3\n",
        "2025-03-03 10:00:00\n2025-03-04 10:00:01\n",
        "metrics:2025-03-03:web\nmetrics:2025-03-04:db\n",
    ] {
        let keys = text.lines().count();
        inspect(&[], text.repeat(3)).read_as("keys", 3 * keys, keys);
    }
}

#[test]
fn a_missing_value_is_no_key() {
    let key: &[&str] = &["--column", "key"];
    for (flags, text, format) in [
        (key, "#fields\tts\tkey\n1\ta\n2\t-\n3\t(empty)\n", "w3c"),
        (key, "time key\n1 a\n2 -\n3 -\n", "csv"),
        (key, "time,key\n1,/a\n2,-\n3,N/A\n", "csv"),
        (key, "time\tkey\n1\t7\n2\t\\N\n3\tNULL\n", "tsv"),
        (
            key,
            "{\"key\":\"/a\"}\n{\"key\":\"-\"}\n{\"key\":\"-\"}\n",
            "jsonl",
        ),
        (&[], "/a\n-\n-\n", "keys"),
        (&[], "7\n#N/A\nN/A\n", "keys"),
    ] {
        let run = inspect(flags, text);
        run.read_as(format, 1, 1).mentions(&["2 missing values"]);
    }
    inspect(&["--format", "keys"], "/a\n-\n-\n").read_as("keys", 3, 2);
    let words = inspect(key, "time,key\n1,a\n2,-\n3,b\n");
    words
        .read_as("csv", 3, 3)
        .mentions(&["`-` counts as a key"]);
}
