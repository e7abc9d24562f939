//! Logs and route tables in the shapes that real programs write, which are easy to misread.

use crate::run::{Run, hotroot, inspect};

#[track_caller]
fn hottest(run: &Run) -> String {
    run.json()["hottest_keys"][0]["key"]
        .as_str()
        .unwrap()
        .to_owned()
}

#[test]
fn each_sample_file_has_its_right_result() {
    for (file, flags, format, rows, distinct) in [
        ("iis.log", "--column cs-uri-stem", "w3c", 8, 3),
        ("iis.log", "--format csv --column cs-uri-stem", "csv", 8, 3),
        ("iis.log", "--column client", "w3c", 8, 2),
        ("netmask-wide.txt", "", "prefixes", 6, 6),
        ("route-n.txt", "--format prefixes", "prefixes", 3, 3),
        ("route-n.txt", "", "prefixes", 3, 3),
        ("vhost-no-port.log", "--column client", "access-log", 4, 3),
        ("docker-prefixed.log", "--column client", "access-log", 3, 3),
        ("empty-request.log", "", "access-log", 3, 2),
        ("empty-request.log", "--column client", "access-log", 6, 5),
        ("libcachesim-comment-header.csv", "", "libcachesim", 3, 2),
        ("drop.jsonl", "--column cidr", "jsonl", 3, 3),
        ("alb.log", "--column 4", "csv", 4, 4),
        ("traefik.jsonl", "--column requestpath", "jsonl", 3, 2),
        (
            "dotted.jsonl",
            "--column attributes.url.path",
            "jsonl",
            3,
            2,
        ),
        ("two-addresses.log", "--column cs-uri-stem", "w3c", 3, 2),
        ("two-addresses.log", "", "w3c", 3, 2),
        ("w3c-no-value.log", "", "w3c", 5, 3),
        ("w3c-cs-uri.log", "", "w3c", 6, 3),
        ("prefix-second.csv", "--column prefix", "csv", 5, 5),
        ("prefix-second.csv", "", "csv", 5, 5),
        ("route-6-n.txt", "", "prefixes", 6, 5),
        ("zero-padded.txt.gz", "", "keys", 6, 3),
    ] {
        let path = format!("{}/tests/cli/files/{file}", env!("CARGO_MANIFEST_DIR"));
        let args = ["inspect", &path, "--json"].into_iter();
        let args: Vec<&str> = args.chain(flags.split_whitespace()).collect();
        let report = hotroot(&args, "").read_as(format, rows, distinct).json();
        let has_routes =
            format == "prefixes" || ["drop.jsonl", "prefix-second.csv"].contains(&file);
        assert_eq!(report["kind"] == "routes", has_routes, "{file}");
    }
}

#[test]
fn a_directive_names_the_columns() {
    for log in [
        "#Fields: time uri status\n1 /a 200\n2 /b 200\n3 /a 200\n",
        "#Version: 1\n#Fields: time uri note\n1\t/a\tx y\n2\t/b\t\n3\t/a\tz\n",
        "#Fields: time,uri,note\n1,/a,\"x, y\"\n2,/b,\n3,/a,z\n",
        "#separator \\x09\n#fields\tts\turi\n#types\ttime\tstring\n1\t/a\n2\t/b\n3\t/a\n#close\t4\n",
        "#Fields: time uri\n1 /a\n2 /b\n#Date: 3\n#Fields: uri status time\n/a 200 3\n",
        "# Fields: time uri status\n1 /a 200\n2 /b 200\n3 /a 200\n",
        "# time uri status\n#\n1\t/a\t200\n2\t/b\t200\n3\t/a\t200\n",
    ] {
        let run = inspect(&["--column", "URI"], log);
        assert_eq!(hottest(&run), "/a", "{log:?}");
        assert_eq!(run.json()["rows"], 3, "{log:?}");
    }
    let uri = ["--column", "uri", "--skip-bad-lines"];
    inspect(&uri, "#Fields: time uri\n1 /a\n#Fields: time\n2\n").refused(&["line 3", "`uri`"]);
    inspect(&uri, "% time uri size\n1 /a 7\n2 /b 7\n").refused(&["more cells"]);
}

#[test]
fn the_client_is_found_behind_any_prefix() {
    let log = |who: &str| format!("{who} [03/Mar/2025:10:00:00 +0000] \"GET / HTTP/1.1\" 200 1\n");
    let client = |log: &str| inspect(&["--column", "client"], log);
    for who in [
        "192.0.2.1 - Ann Lee",
        "192.0.2.1 ident ann",
        "192.0.2.1, 198.51.100.1, 198.51.100.2 - -",
        "192.0.2.1 (198.51.100.1) - -",
        "192.0.2.1 - [192.0.2.1] - -",
        "shop.example 192.0.2.1 - ann",
        "shop.example 192.0.2.1, 198.51.100.1 - -",
        "198.51.100.1:443 192.0.2.1 - -",
        "\x1b[36mweb-1  |\x1b[0m 192.0.2.1 - -",
        "[pod/web/nginx] 2025-03-03T10:00:00Z stdout F 192.0.2.1 - -",
        "Mar  3 10:00:00 198.51.100.1 nginx[7]: 192.0.2.1 - -",
        "<190>1 2025-03-03T10:00:00Z web nginx - - - 192.0.2.1 - -",
        "access.log.1:192.0.2.1 - -",
    ] {
        assert_eq!(hottest(&client(&log(who))), "192.0.2.1", "{who}");
    }
    for who in [
        "pc.example - -",
        "pc.example - Ann Lee",
        "shop.example pc.example - -",
    ] {
        assert_eq!(hottest(&client(&log(who))), "pc.example", "{who}");
    }
    let two = log("198.51.100.1 192.0.2.1 - -");
    client(&two).mentions(&["first of two addresses", "--column 2"]);
    client(&(two + &log("shop.example 192.0.2.1 - -"))).read_as("access-log", 2, 1);
}

#[test]
fn requests_with_no_path_are_counted_in_a_note() {
    let requests = [
        "GET /a",
        "",
        "-",
        r"\x16\x03 \x01",
        r"t3 12.1.2\n",
        "GET HTTP/1.1",
    ];
    let log = requests.map(|request| format!("192.0.2.1 - - [t] \"{request}\" 400 0\n"));
    inspect(&[], log.concat())
        .read_as("access-log", 1, 1)
        .mentions(&["5 empty or non-HTTP requests from line 2"]);
}

#[test]
fn every_spelling_of_a_mask_gives_its_length() {
    for (line, prefix) in [
        ("0.0.0.0 0.0.0.0 upstream", "0.0.0.0/0"),
        ("0.0.0.0 0.0.0.0 128.0.0.0 U 0 0 0 tun0", "0.0.0.0/1"),
        ("0.0.0.0 128.0.0.0 On-link 10.8.0.2 5", "0.0.0.0/1"),
        ("default _gateway 0.0.0.0 UG 0 0 0 eth0", "0.0.0.0/0"),
        ("default 192.0.2.1 UGS em0", "0.0.0.0/0"),
        ("224.0.0.0,240.0.0.0,multicast", "224.0.0.0/4"),
        ("10.0.0.0 * 255.0.0.0 U", "10.0.0.0/8"),
        ("10.0.0.0 netmask 0xffff0000", "10.0.0.0/16"),
        ("10.0.0.0 0.0.0.255", "10.0.0.0/24"),
        ("10.0.0.0 /12", "10.0.0.0/12"),
        ("10.0.0.1 0.0.0.0 255.255.255.255 UH", "10.0.0.1/32"),
        ("10.0.0.1 0.0.0.0", "10.0.0.1/32"),
    ] {
        inspect(&["--format", "prefixes"], format!("{line}\n{prefix}\n")).read_as("prefixes", 2, 1);
    }
    inspect(&[], "10.0.0.0 255.0.255.0\n10.0.0.0/8\n").refused(&["line 1", "255.0.255.0"]);
    inspect(&[], "link-local * 255.255.0.0 U\n10.0.0.0/8\n").refused(&["`link-local`"]);
}

#[test]
fn colour_codes_in_a_routing_table_are_dropped() {
    let table = "default via \x1b[35m192.0.2.1 \x1b[0mdev \x1b[36meth0 \x1b[0m\n\
                 \x1b[1;35m10.0.0.0/8 \x1b[0mdev \x1b[36meth0 \x1b[0m\n\x1b[35m10.0.0.0/9\x1b[0m dev a\n";
    inspect(&[], table).read_as("ip-route", 3, 3);
}

#[test]
fn a_log_of_two_addresses_is_no_list_of_ranges() {
    for log in [
        "192.0.2.1,192.0.2.1,7\n192.0.2.2,192.0.2.2,8\n192.0.2.1,192.0.2.1,9\n",
        "192.0.2.1,192.0.2.2,10:00:00\n192.0.2.3,192.0.2.4,10:00:01\n",
    ] {
        inspect(&[], log).refused(&["--column", "ranges"]);
    }
    let dated = "1.0.0.0,1.0.0.255,10:00:00\n1.0.1.0,1.0.1.255,10:00:00\n";
    inspect(&[], dated).read_as("ranges", 2, 2);
}

#[test]
fn a_delimiter_inside_quotes_is_none() {
    let log = "1 /a \"x (y; z)\"\n2 /b \"x (y; z)\"\n3 /a \"x\"\n";
    assert_eq!(hottest(&inspect(&["--column", "2"], log)), "/a");
    inspect(&[], log).refused(&["--column"]);
    let timed = "10:00:00,1 INFO get /a\n10:00:00,2 INFO get /b\n";
    inspect(&["--column", "2"], timed).mentions(&["--delimiter ' '"]);
}

#[test]
fn json_names_may_have_dots_and_any_case() {
    let record = r#"{"A.b":{"c":[{"D.e":"x"}]},"key":"y","KEY":"z"}"#;
    assert_eq!(hottest(&inspect(&["--column", "a.B.c.1.d.e"], record)), "x");
    assert_eq!(hottest(&inspect(&["--column", "KEY"], record)), "z");
    inspect(&["--column", "Key"], record).refused(&["several fields"]);
}

#[test]
fn prefixes_in_json_are_routes_unless_they_recur() {
    let (a, b) = (
        "{\"net\":\"10.0.0.0/8\"}\n",
        "{\"net\":\"2001:db8::/32\"}\n",
    );
    let list = inspect(&[], ["{\"version\":1}\n", a, b].concat());
    assert_eq!(list.json()["ipv6_prefixes"], 1);
    list.mentions(&["1 metadata line"]);
    let net = ["--column", "net"];
    assert_eq!(inspect(&net, [a, b, a].concat()).json()["kind"], "trace");
    inspect(&net, [a, "{\"cidr\":\"11.0.0.0/8\"}\n"].concat()).refused(&["line 2", "no field"]);
}

#[test]
fn a_column_is_judged_alike_in_every_format() {
    let (a, b) = ("10.0.0.0/8", "2001:db8::/32");
    for (values, kind) in [(&[a, b][..], "routes"), (&[a, b, a], "trace")] {
        for (head, row) in [
            ("site,net\n", "x,@\n"),
            ("site\tnet\n", "x\t@\n"),
            ("#Fields: site net\n", "x @\n"),
            ("", "{\"net\":\"@\"}\n"),
        ] {
            let rows = values.iter().map(|value| row.replace('@', value));
            let file = head.to_owned() + &String::from_iter(rows);
            let report = inspect(&["--column", "net"], &file).json();
            assert_eq!(report["kind"], kind, "{file}");
            assert_eq!(report["rows"], values.len(), "{file}");
        }
    }
}

#[test]
fn headings_do_not_outvote_a_short_listing() {
    let headings = "Routing table\n=============\nDestination Gateway\n";
    for (route, format) in [
        ("[::]/0 2001:db8::1 UG 1024 3 0 eth0", "prefixes"),
        ("10.0.0.0/8 192.0.2.1", "prefixes"),
        ("0.0.0.0 192.0.2.1 0.0.0.0 UG", "prefixes"),
        ("10.0.0.0/8 via 192.0.2.1 dev eth0", "ip-route"),
        ("10.0.0.0\t8\t64500", "pfx2as"),
        ("1.0.0.0,1.0.0.255", "ranges"),
    ] {
        let run = inspect(&[], format!("{headings}{route}\n"));
        run.read_as(format, 1, 1).mentions(&["3 title or header"]);
    }
    let twice = "net,as\n10.0.0.0/8,1\nnet,as\n11.0.0.0/8,2\n";
    inspect(&[], twice).read_as("prefixes", 2, 2);
    // A line with a route in it is never dropped as a heading.
    let config = "route 10.0.0.0/8 blackhole\n11.0.0.0/8\n";
    inspect(&["--format", "prefixes"], config).refused(&["line 1", "`route`"]);
}

#[test]
fn an_address_and_a_mask_in_two_cells_are_one_prefix() {
    for (text, routes) in [
        ("10.0.0.0,255.0.0.0\n", 1),
        ("10.0.0.0;0.0.0.255\n", 1),
        ("network,netmask\n10.0.0.1,255.255.255.255\n", 1),
        ("0.0.0.0,0.0.0.0\n10.0.0.0,255.0.0.0\n", 2),
        ("0.0.0.0,128.0.0.0\n128.0.0.0,128.0.0.0\n", 2),
        (
            "\"10.0.0.0\",\"255.0.0.0\",a\n\"224.0.0.0\",\"240.0.0.0\",b\n",
            2,
        ),
    ] {
        inspect(&[], text).read_as("prefixes", routes, routes);
    }
    inspect(&[], "240.0.0.0,255.255.255.255\n").mentions(&["is a range", "--format prefixes"]);
    let halves = "0.0.0.0,127.255.255.255\n128.0.0.0,255.255.255.255\n";
    inspect(&[], halves).read_as("ranges", 2, 2);
    // As hosts, the two rows would be one route.
    let table = "site,net,mask\na,10.0.0.0,255.0.0.0\nb,10.0.0.0,255.255.0.0\n";
    inspect(&["--column", "net"], table).read_as("csv", 2, 2);
    let table = "site,mask,net\na,255.0.0.0,10.0.0.0\nb,255.255.0.0,10.0.0.0\n";
    inspect(&[], table).read_as("csv", 2, 2);
    let json = r#"{"net":"10.0.0.0","mask":"255.0.0.0"}"#;
    let json = format!("{json}\n{}\n", json.replace("255.0", "255.255"));
    inspect(&["--column", "net"], json).read_as("jsonl", 2, 2);
}

#[test]
fn only_prefixes_inside_the_mapped_block_are_ipv4() {
    let list = "::ffff:0:0/96\n0.0.0.0/0\n::ffff:10.0.0.0/104\n10.0.0.0/8\n::ffff:0:0/97\n";
    let report = inspect(&[], list).read_as("prefixes", 5, 4).json();
    assert_eq!(report["ipv4_prefixes"], 3);
    assert_eq!(report["ipv6_prefixes"], 1);
}

#[test]
fn a_path_from_cs_uri_has_no_query() {
    let log = "#Fields: time cs-uri\n1 /a?x\n2 /a?y\n";
    inspect(&[], log).read_as("w3c", 2, 1);
    inspect(&["--column", "cs-uri"], log).read_as("w3c", 2, 2);
}
