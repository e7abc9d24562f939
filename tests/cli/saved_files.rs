//! Files as editors, shells and spreadsheets save them give the clean file's result.

use crate::formats::SAMPLES;
use crate::run::{gzip, inspect};

fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

#[test]
fn encodings_line_ends_and_compression_change_nothing() {
    for &(format, flags, text, ..) in SAMPLES {
        let marked = format!("\u{FEFF}{text}");
        let (start, end) = text.as_bytes().split_at(text.len() / 2);
        let variants: [Vec<u8>; 13] = [
            text.replace('\n', "\r\n").into(),
            text.replace('\n', "\r").into(),
            text.replace('\n', " \n\n  \n").into(),
            text.replace('\n', "\n# a remark, with a comma\n").into(),
            format!("```\n{text}```\n").into(),
            text.trim_end().into(),
            text.chars().map(|c| c as u8).collect(),
            utf16(&marked, u16::to_le_bytes),
            [gzip(text.as_bytes()), vec![0; 10_240]].concat(),
            gzip(&utf16(&marked, u16::to_be_bytes)),
            [gzip(start), gzip(end)].concat(),
            zstd::encode_all(text.as_bytes(), 1).unwrap(),
            marked.into(),
        ];
        let clean = inspect(flags, text).json();
        for (i, variant) in variants.iter().enumerate() {
            assert_eq!(
                inspect(flags, variant).json(),
                clean,
                "{format}, variant {i}"
            );
        }
    }
}

#[test]
fn a_spreadsheet_export_is_read_by_name_or_number() {
    for text in [
        "time;key;ms\n1;a;1,5\n2;b;2,5\n3;a;3\n",
        "sep=;\ntime;key;ms\n1;a;1\n2;b;2\n3;a;3\n",
        "\"time\",\"key\",\"ms\"\n\"1\",\"a\",\"1\"\n2,b,2\n3,a,3\n",
        "time, Key , ms\n1, \"a\" , \"1,5\"\n2, b, 2\n3,  a, 3\n",
        "Key report\n\ntime,key,ms\n1,a,1\n2,b,2\n3,a,3\n",
        "Report,,\n,,\ntime,key,ms\n1,a,1\n,,\n2,b,2\n3,a,3\n,,\n",
        "Exported,2024-01-01\n2024 report\ntime,key,ms\n1,a,1\n2,b,2\n3,a,3\n",
        "When,,Cost\ntime,key,ms\n1,a,1\n2,b,2\n3,a,3\n",
        "time,key,ms,\n1,a,1,\n2,b,2,\n3,a,3,\n",
        "time,key,note\n1,a,\"two\n\n# lines\"\n2,b,x\n3,a,y\n",
        "time,key,ms\n1,a,1\n#9,z,9\n2,b,2\ntime,key,ms\n3,a,3\n",
        "time,key,ms\n#N/A,a,1\n2,b,2\n3,a,3\n",
        "# time, key, ms\n1,a,1\n2,b,2\n3,a,3\n",
        "time key  ms\n1  a 1\n2 b 2\n3 \"a\" 3\n",
    ] {
        for column in ["key", "2"] {
            let report = inspect(&["--column", column], text)
                .read_as("csv", 3, 2)
                .json();
            assert_eq!(report["hottest_keys"][0]["key"], "a", "{text:?}");
        }
    }
}

#[test]
fn a_row_of_totals_is_never_a_key() {
    let counts = "key,count\napple,700\npear,600\n";
    let many = format!("key,count\n{}", "apple,2\npear,1\n".repeat(400));
    for (data, totals, line) in [
        (counts, "Total,1300\n", "line 4"),
        (counts, "TOTAL:,\"1,300\"\n\n", "line 4"),
        (counts, "Total (2 rows),1300.0\n", "line 4"),
        (counts, "Fruit total,1300\nGrand total,1300\n", "line 4"),
        (counts, "Total,5000\n", "line 4"),
        (&many, "Sum,1200\n", "line 802"),
        (
            "key;year;share\na;2023;33%\nb;2024;66%\n",
            "Total;;100%\n",
            "line 4",
        ),
        ("site,key,count\nx,a,1\ny,b,2\n", ",Total,3\n", "line 4"),
        ("count key\n3 apple\n4 pear\n", "7 total\n", "line 4"),
        (
            "day,key\n2024-01-01,a\n2024-01-02,b\n",
            "Subtotal,2\n",
            "line 4",
        ),
    ] {
        let (flags, text) = (["--column", "key"], format!("{data}{totals}"));
        inspect(&flags, &text).refused(&[line, "row of totals", "--skip-bad-lines"]);
        let mut skipping = inspect(&["--column", "key", "--skip-bad-lines"], &text).json();
        assert_eq!(skipping["skipped_lines"], totals.trim().lines().count());
        skipping["skipped_lines"] = 0.into();
        assert_eq!(skipping, inspect(&flags, data).json(), "{text:?}");
    }
}

#[test]
fn the_word_total_is_a_key_where_it_has_no_sum() {
    let key = ["--column", "key"];
    for rows in [
        "a,3\ntotal,9\nb,1\n",
        "a,3\nb,4\ntotal,2\n",
        "a,0\nb,0\ntotal,0\n",
    ] {
        let run = inspect(&key, format!("key,count\n{rows}"));
        run.read_as("csv", 3, 3)
            .mentions(&["`total` counts as data"]);
    }
    inspect(&key, "time,key\n5,a\n6,b\n20,total\n").read_as("csv", 3, 3);
}

#[test]
fn a_first_row_may_span_lines() {
    inspect(&["--column", "2"], "1,\"a\nb\"\n2,c\n3,c\n").read_as("csv", 3, 2);
}

#[test]
fn a_single_column_may_have_a_header_or_quotes() {
    inspect(&[], "user_id\n1\n2\n1\n")
        .read_as("keys", 3, 2)
        .mentions(&["header", "line 1"]);
    inspect(&[], "My trace\n\nkey\n1\n2\n1\n").read_as("keys", 3, 2);
    inspect(&[], "#note\nfoo\n")
        .read_as("keys", 2, 2)
        .mentions(&["`#word`"]);
    inspect(&["--no-header"], "id\n1\n2\n").read_as("keys", 3, 3);
    inspect(&["--header"], "word\na\nb\n").read_as("keys", 2, 2);
    inspect(&["--column", "word"], "word\na\nword\n").read_as("csv", 2, 2);
    inspect(&[], "sku\n1\n2\n")
        .read_as("keys", 3, 3)
        .mentions(&["`sku`", "--header"]);
    assert_eq!(inspect(&[], "\"1\"\n\"2\"\n").json()["key_type"], "integer");
}

#[test]
fn route_files_may_have_headers_and_any_delimiter() {
    let list = "Our routes\nnetwork;asn\n\"10.0.0.0/8\";\"1\"\n;\n2001:db8::/32;2\n";
    inspect(&[], list)
        .read_as("prefixes", 2, 2)
        .mentions(&["2 title or header lines"]);
    let dump = "\"TABLE_DUMP2\"|\"1\"|\"B\"|\"192.0.2.1\"|\"7\"|\"1.0.0.0/24\"|\"7\"\n";
    inspect(&[], dump).read_as("bgpdump", 1, 1);
    inspect(&[], dump.replace("\"1\"", "#N/A") + dump).refused(&["line 1"]);
    let ranges = "Report;\n;\nfirst;last\n1.0.0.0;1.0.0.255\n1.0.2.0 ; 1.0.2.2\n";
    inspect(&[], ranges).read_as("ranges", 3, 3);
    inspect(
        &["--format", "ranges"],
        "\"16777216\",\"16777471\",\"AU\"\n",
    )
    .read_as("ranges", 1, 1);
}

#[test]
fn bytes_that_are_not_utf8_stay_distinct() {
    inspect(&[], b"caf\xE9\ncaf\xE8\ncaf\xC3\xA9\ncaf\xE9\n").read_as("keys", 4, 3);
    inspect(&["--column", "größe"], b"a,gr\xF6\xDFe\n1,2\n").read_as("csv", 1, 1);
    inspect(&["--column", "k"], b"{\"k\":\"\xFF\"}\n{\"k\":\"\xFE\"}\n").read_as("jsonl", 2, 2);
}

#[test]
fn surrogate_pairs_survive_any_buffer_boundary() {
    let text = format!("\u{FEFF}{}", "😀\n".repeat(20_000));
    inspect(&[], utf16(&text, u16::to_le_bytes)).read_as("keys", 20_000, 1);
}

#[test]
fn numbers_that_a_spreadsheet_may_have_changed_get_a_note() {
    for key in ["7.0", "1,024", "1\u{A0}024", "1.2E+15"] {
        let run = inspect(&["--column", "id"], format!("id;n\n5;1\n{key};2\n"));
        run.read_as("csv", 2, 2).mentions(&[key, "as strings"]);
    }
    assert_eq!(inspect(&[], "192.168.100.200\n").stderr, "");
    inspect(&["--format", "prefixes"], "10.0.0.0\t24.0\n").mentions(&["single hosts", "pfx2as"]);
}

#[test]
fn zstd_may_have_the_longest_window_and_padding() {
    let mut encoder = zstd::Encoder::new(Vec::new(), 1).unwrap();
    // With no size given, as through a pipe, the frame asks for the whole window.
    encoder
        .window_log(if usize::BITS < 64 { 28 } else { 31 })
        .unwrap();
    std::io::Write::write_all(&mut encoder, b"a\nb\na\n").unwrap();
    let frame = encoder.finish().unwrap();
    assert!(zstd::decode_all(&frame[..]).is_err());
    inspect(&[], [&frame[..], &frame, &[0; 512]].concat()).read_as("keys", 6, 2);
}
