//! Runs `examples/route_server` as a process on loopback and talks HTTP to it.

#![cfg(all(unix, not(miri)))]

#[path = "../fleet/servers/mod.rs"]
mod servers;

use std::ffi::OsStr;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::sync::{LazyLock, mpsc};
use std::time::Instant;
use std::{fs, thread};

use servers::process::{DEADLINE, Process, eventually};
use tempfile::NamedTempFile;

const CLIENTS: usize = 4;

/// Cargo tells tests nothing about examples, and `--test route_server` doesn't rebuild them.
static EXECUTABLE: LazyLock<PathBuf> = LazyLock::new(|| {
    // With this test's own features and profile, the library is already built.
    let flags = [
        (cfg!(feature = "bytes"), "--features=bytes"),
        (cfg!(feature = "cli"), "--features=cli"),
        (cfg!(feature = "etcd"), "--features=etcd"),
        (cfg!(feature = "metrics"), "--features=metrics"),
        (cfg!(feature = "serde"), "--features=serde"),
        (cfg!(feature = "smol_str"), "--features=smol_str"),
        (!cfg!(debug_assertions), "--release"),
    ];
    let mut cargo = Command::new(env!("CARGO"));
    // ring's build script watches these, which cargo sets for a test: it would all be built again.
    for (name, _) in std::env::vars_os() {
        let begins = |start: &str| name.as_encoded_bytes().starts_with(start.as_bytes());
        if begins("CARGO_PKG_") || begins("CARGO_MANIFEST_") {
            cargo.env_remove(&name);
        }
    }
    let build = cargo
        .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../.."))
        .args([
            "build",
            "--example=route_server",
            "--message-format=json-render-diagnostics",
        ])
        .args(flags.iter().filter(|(on, _)| *on).map(|(_, flag)| flag))
        .output()
        .unwrap();
    assert!(
        build.status.success(),
        "{}",
        String::from_utf8_lossy(&build.stderr)
    );
    serde_json::Deserializer::from_slice(&build.stdout)
        .into_iter::<serde_json::Value>()
        .map(Result::unwrap)
        .filter(|message| message["target"]["name"] == "route_server")
        .find_map(|message| message["executable"].as_str().map(PathBuf::from))
        .expect("cargo names the executable")
});

fn spawn(arguments: impl IntoIterator<Item = impl AsRef<OsStr>>, stderr: Stdio) -> Process {
    let mut command = Command::new(&*EXECUTABLE);
    command.args(["--port", "0"]).args(arguments);
    command.stdout(Stdio::piped()).stderr(stderr);
    Process(command.spawn().unwrap())
}

fn exit_status(server: &mut Process) -> ExitStatus {
    eventually("the server exits", || server.0.try_wait().unwrap())
}

/// What a server that must refuse to start has to say.
fn complaint(arguments: &[&str]) -> String {
    let mut server = spawn(arguments, Stdio::piped());
    assert_eq!(exit_status(&mut server).code(), Some(2));
    std::io::read_to_string(server.0.stderr.take().unwrap()).unwrap()
}

fn start(file: Option<&Path>) -> (Process, SocketAddr) {
    listening(spawn(file, Stdio::inherit()))
}

fn listening(mut server: Process) -> (Process, SocketAddr) {
    let stdout = BufReader::new(server.0.stdout.take().unwrap());
    let (sender, first_line) = mpsc::channel();
    thread::spawn(move || sender.send(stdout.lines().next()));
    let line = first_line
        .recv_timeout(DEADLINE)
        .unwrap()
        .expect("the server starts")
        .unwrap();
    let address: SocketAddr = line
        .strip_prefix("listening on http://")
        .unwrap()
        .parse()
        .unwrap();
    assert!(address.ip().is_loopback());
    (server, address)
}

/// One keep-alive connection.
struct Client(BufReader<TcpStream>);

impl Client {
    fn connect(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(DEADLINE)).unwrap();
        Self(BufReader::new(stream))
    }

    fn send(&mut self, text: &str) {
        self.0.get_mut().write_all(text.as_bytes()).unwrap();
    }

    fn receive(&mut self) -> (u16, String) {
        let lines = self.0.by_ref().lines().map(Result::unwrap);
        let head: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
        let status = head.first().expect("a reply").split(' ').nth(1).unwrap();
        let length = head
            .iter()
            .find_map(|line| line.strip_prefix("content-length: "));
        let mut body = vec![0; length.map_or(0, |length| length.parse().unwrap())];
        self.0.read_exact(&mut body).unwrap();
        (status.parse().unwrap(), String::from_utf8(body).unwrap())
    }

    /// `request` is a method and a path.
    fn call(&mut self, request: &str, body: &str) -> (u16, String) {
        let length = body.len();
        self.send(&format!(
            "{request} HTTP/1.1\r\nhost: test\r\ncontent-length: {length}\r\n\r\n{body}"
        ));
        self.receive()
    }

    fn get(&mut self, path: &str) -> String {
        let (status, body) = self.call(&format!("GET {path}"), "");
        assert_eq!(status, 200, "{path}: {body}");
        body
    }

    fn lookup(&mut self, address: &str) -> String {
        self.get(&format!("/lookup/{address}"))
            .trim_end()
            .to_owned()
    }

    fn metric(&mut self, name: &str) -> u64 {
        let (text, name) = (self.get("/metrics"), format!("route_server_{name} "));
        assert!(text.contains(&format!("# TYPE {name}")), "{text}");
        text.lines()
            .find_map(|line| line.strip_prefix(&name))
            .unwrap()
            .parse()
            .unwrap()
    }
}

fn file_of(contents: impl AsRef<[u8]>) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, contents).unwrap();
    file
}

const NETWORKS: usize = 2_000;

/// Odd and even generations share no prefix, so a half-done reload would give a wrong answer.
fn prefix(network: usize, generation: usize) -> String {
    format!(
        "10.{}.{}.0/{}",
        network / 256,
        network % 256,
        24 + generation % 2
    )
}

fn table(generation: usize) -> String {
    let line = |network| format!("{}\t{generation}\n", prefix(network, generation));
    (0..NETWORKS).map(line).collect()
}

/// Checks the answer for a host of `network`, and returns the generation that gave it.
fn generation_serving(client: &mut Client, network: usize) -> usize {
    let answer = client.lookup(&format!("10.{}.{}.7", network / 256, network % 256));
    let (matched, generation) = answer.split_once('\t').unwrap();
    let generation = generation.parse().unwrap();
    assert_eq!(matched, prefix(network, generation));
    generation
}

#[test]
fn announcements_and_withdrawals_change_the_next_lookup() {
    let (_server, address) = start(None);
    let mut client = Client::connect(address);
    assert_eq!(client.lookup("10.1.2.3"), "10.1.0.0/16\tdatacentre");
    assert_eq!(client.lookup("::ffff:10.2.0.1"), "10.0.0.0/8\tcampus");

    assert_eq!(client.call("PUT /routes/10.1.2.9/24", "lab").0, 201);
    assert_eq!(client.lookup("10.1.2.3"), "10.1.2.0/24\tlab");
    assert_eq!(client.call("PUT /routes/10.1.2.0/24", "annex\n").0, 204);
    assert_eq!(client.lookup("10.1.2.3"), "10.1.2.0/24\tannex");
    assert_eq!(client.call("DELETE /routes/10.1.2.0/24", "").0, 204);
    assert_eq!(client.lookup("10.1.2.3"), "10.1.0.0/16\tdatacentre");

    assert_eq!(client.lookup("2001:db8::1"), "2001:db8::/32\tcampus");
    assert_eq!(client.call("DELETE /routes/2001:db8::/32", "").0, 204);
    assert_eq!(client.call("GET /lookup/2001:db8::1", "").0, 404);
}

#[test]
fn bad_requests_are_refused_with_a_reason() {
    let (_server, address) = start(None);
    let routes = Client::connect(address).metric("routes");
    for (request, body, expected, reason) in [
        ("GET /lookup/10.1.2", "", 400, "not an IPv4 or IPv6 address"),
        ("PUT /routes/10.0.0.0/33", "lab", 400, "not a prefix"),
        ("PUT /routes/10.9.0.0/16", "", 400, "one line"),
        ("PUT /routes/10.9.0.0/16", "a\nb", 400, "one line"),
        ("DELETE /routes/10.9.0.0/16", "", 404, "not announced"),
        ("POST /reload", "", 409, "without a file"),
    ] {
        let (status, reply) = Client::connect(address).call(request, body);
        assert_eq!(status, expected, "{request}");
        assert!(reply.contains(reason), "{request}: {reply}");
    }
    assert_eq!(Client::connect(address).metric("routes"), routes);
}

#[test]
fn clients_see_whole_tables_in_order_during_reloads() {
    const LAST: usize = 30;
    let file = file_of(table(0));
    let (_server, address) = start(Some(file.path()));
    thread::scope(|scope| {
        let (reading, readers) = mpsc::channel();
        for stride in [1, 7, 13, 0] {
            let reading = reading.clone();
            scope.spawn(move || {
                let mut client = Client::connect(address);
                let mut seen = generation_serving(&mut client, 0);
                reading.send(()).unwrap();
                let (started, mut network) = (Instant::now(), 0);
                while seen < LAST {
                    assert!(started.elapsed() < DEADLINE, "stuck at generation {seen}");
                    network = (network + stride) % NETWORKS;
                    let generation = generation_serving(&mut client, network);
                    assert!(generation >= seen, "generation {generation} after {seen}");
                    seen = generation;
                }
            });
        }
        (0..CLIENTS).for_each(|_| readers.recv_timeout(DEADLINE).unwrap());

        let mut operator = Client::connect(address);
        for generation in 1..=LAST {
            fs::write(&file, table(generation)).unwrap();
            let reply = operator.call("POST /reload", "");
            assert_eq!(reply, (200, format!("serving {NETWORKS} routes\n")));
            assert_eq!(generation_serving(&mut operator, 0), generation);
        }
    });
}

#[test]
fn a_bad_file_leaves_the_old_table_serving() {
    let file = file_of("# one route\r\n\r\n10.0.0.0/8\told\r\n");
    let (_server, address) = start(Some(file.path()));
    let mut client = Client::connect(address);
    let mut refused = |reason: &str| {
        let (status, reply) = client.call("POST /reload", "");
        assert_eq!(status, 422);
        assert!(reply.contains(reason), "{reply}");
        assert_eq!(client.lookup("10.1.2.3"), "10.0.0.0/8\told");
    };
    let long_value = format!("10.1.0.0/16\t{}\n", "v".repeat(4097));
    let bad_files: [(&[u8], &str); 7] = [
        (b"10.2.0.0/16\tnew\n10.1.0", "line 2: expected"),
        (b"10.1.0.0/16\tne\0\0\n", "line 1: a value must be one line"),
        (long_value.as_bytes(), "line 1: a value may be at most"),
        (
            b"10.1.0.0/16\tnew\n\n10.2.0.0/33\tnew\n",
            "line 3: \"10.2.0.0/33\"",
        ),
        (b"10.1.0.0/16\tnew\n10.2.0.0/16\n", "line 2: expected"),
        (b"10.1.0.0/16\tnew\n\xff\n", "line 2: not UTF-8"),
        (b"", "no routes"),
    ];
    for (contents, reason) in bad_files {
        fs::write(&file, contents).unwrap();
        refused(reason);
    }
    fs::remove_file(&file).unwrap();
    refused(&file.path().display().to_string());

    fs::write(&file, "10.1.0.0/16\tnew\n").unwrap();
    assert_eq!(client.call("POST /reload", "").0, 200);
    assert_eq!(client.lookup("10.1.2.3"), "10.1.0.0/16\tnew");
    assert_eq!(client.call("GET /lookup/10.2.0.1", "").0, 404);
}

#[test]
fn a_bad_file_stops_the_start() {
    let file = file_of("10.0.0.0/8\tfine\nnonsense\n");
    let complaint = complaint(&[file.path().to_str().unwrap()]);
    assert!(complaint.contains("line 2"), "{complaint}");
}

#[test]
fn a_load_run_fails_no_request_and_shows_in_the_reports() {
    const LOOKUPS_EACH: usize = 4_000;
    const HOT: usize = 300;
    let file = file_of(table(0));
    let (_server, address) = start(Some(file.path()));
    thread::scope(|scope| {
        for id in 0..CLIENTS {
            scope.spawn(move || {
                let mut client = Client::connect(address);
                let own = format!("/routes/172.16.{id}.0/24");
                for request in 0..LOOKUPS_EACH {
                    let network = if request % 2 == 0 {
                        HOT
                    } else {
                        (request + id) % NETWORKS
                    };
                    assert_eq!(generation_serving(&mut client, network), 0);
                    if request % 100 == 0 {
                        assert_eq!(client.call(&format!("PUT {own}"), "brief").0, 201);
                        assert_eq!(client.call(&format!("DELETE {own}"), "").0, 204);
                    }
                }
            });
        }
    });

    let mut client = Client::connect(address);
    let hot = client.get("/hot");
    assert!(hot.starts_with(&format!("{}\t", prefix(HOT, 0))), "{hot}");
    assert_eq!(client.metric("routes"), NETWORKS as u64);
    // Under load the table may count only a sample, and scale it.
    let (counted, made) = (
        client.metric("lookups_total"),
        (CLIENTS * LOOKUPS_EACH) as u64,
    );
    assert!(
        counted.abs_diff(made) < made / 5,
        "counted {counted} of {made}"
    );
}

#[test]
fn a_signal_lets_a_request_finish_and_then_stops_the_server() {
    for signal in ["INT", "TERM"] {
        let (mut server, address) = start(None);
        let mut idle = Client::connect(address);
        idle.lookup("10.1.2.3");
        let mut busy = begin_announcement(address);
        server.signal(signal);
        // The server closes idle connections when it begins to stop.
        assert_eq!(idle.0.read(&mut [0]).unwrap(), 0);
        busy.send("lab");
        assert_eq!(busy.receive().0, 201);
        assert!(exit_status(&mut server).success(), "after SIG{signal}");
    }
}

#[test]
fn a_stalled_client_cannot_prevent_the_shutdown() {
    let (mut server, address) = start(None);
    let _stalled = begin_announcement(address);
    server.signal("TERM");
    assert!(exit_status(&mut server).success());
}

/// Returns once the server is waiting for a body of three bytes.
fn begin_announcement(address: SocketAddr) -> Client {
    let mut client = Client::connect(address);
    client.send("PUT /routes/10.9.0.0/16 HTTP/1.1\r\nhost: test\r\n");
    client.send("content-length: 3\r\nexpect: 100-continue\r\n\r\n");
    assert_eq!(client.receive().0, 100);
    client
}

#[test]
fn a_half_sent_request_is_timed_out() {
    let (_server, address) = start(None);
    let mut silent = Client::connect(address);
    let mut half_head = Client::connect(address);
    half_head.send("GET /lookup/10.1.2.3 HTTP/1.1\r\nhost");
    let mut half_body = begin_announcement(address);
    half_body.send("la");

    assert_eq!(half_body.receive().0, 408);
    for client in [&mut half_body, &mut half_head, &mut silent] {
        // This fails at the deadline, unless the server closes the connection.
        client.0.read_to_end(&mut Vec::new()).unwrap();
    }
    let answer = Client::connect(address).lookup("10.9.0.1");
    assert_eq!(answer, "10.0.0.0/8\tcampus");
}

#[test]
fn a_last_line_needs_no_line_break() {
    let file = file_of("0.0.0.0/0\tupstream\n10.0.0.0/8\tcampus");
    let (_server, address) = start(Some(file.path()));
    let mut client = Client::connect(address);
    assert_eq!(client.lookup("10.1.2.3"), "10.0.0.0/8\tcampus");
    fs::write(&file, "0.0.0.0/0\tupstream\r\n10.0.0.0/8\tlab").unwrap();
    assert_eq!(client.call("POST /reload", "").0, 200);
    assert_eq!(client.lookup("10.1.2.3"), "10.0.0.0/8\tlab");
}

#[test]
fn the_mapped_block_does_not_replace_the_default_route() {
    let file = file_of("0.0.0.0/0\tallow\n::ffff:0:0/96\tdeny\n");
    let (_server, address) = start(Some(file.path()));
    let mut client = Client::connect(address);
    assert_eq!(client.lookup("::ffff:192.0.2.1"), "0.0.0.0/0\tallow");
    assert_eq!(client.call("DELETE /routes/::ffff:0:0/96", "").0, 204);
    assert_eq!(client.lookup("192.0.2.1"), "0.0.0.0/0\tallow");
}

#[test]
fn a_prefix_that_loses_bits_is_said_to() {
    let file = file_of("10.0.0.0/8\told\n");
    let (_server, address) = start(Some(file.path()));
    let mut client = Client::connect(address);
    let note = "192.0.2.5/2 has bits set past its length, and was taken as 192.0.0.0/2\n";
    for (method, status) in [("PUT", 201), ("PUT", 200), ("DELETE", 200)] {
        let body = if method == "PUT" { "lab" } else { "" };
        let reply = client.call(&format!("{method} /routes/192.0.2.5/2"), body);
        assert_eq!(reply, (status, note.to_owned()));
    }
    fs::write(&file, "192.0.2.5/2\tlab\n").unwrap();
    let reply = client.call("POST /reload", "");
    assert_eq!(reply, (200, format!("serving 1 routes\n{note}")));
}

#[test]
fn a_value_has_a_limit() {
    let (_server, address) = start(None);
    for (length, expected) in [(4096, 201), (4097, 400), (5000, 413)] {
        let value = "v".repeat(length);
        let (status, reply) = Client::connect(address).call("PUT /routes/10.9.0.0/16", &value);
        assert_eq!(status, expected);
        assert_eq!(reply.contains("at most 4096 bytes"), expected != 201);
    }
}

#[test]
fn a_file_may_have_a_byte_order_mark_and_either_kind_of_comment() {
    let file = file_of("\u{feff}10.0.0.0/8\ta;b\n; one\n  # two\n");
    let (_server, address) = start(Some(file.path()));
    let answer = Client::connect(address).lookup("10.1.2.3");
    assert_eq!(answer, "10.0.0.0/8\ta;b");
}

#[cfg(feature = "etcd")]
#[test]
fn two_servers_follow_etcd_through_the_loss_of_its_leader() {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use servers::process::wait_until;

    const FOLLOWED: usize = 20;
    const LAST: usize = 40;
    LazyLock::force(&EXECUTABLE);
    let Some(mut cluster) = servers::etcd::Cluster::start(3) else {
        return;
    };
    // Each generation withdraws every route of the one before, and announces another.
    let write = |client: &servers::etcd::Client, generation: usize| {
        let key = |network, generation| format!("/net/{}", prefix(network, generation));
        client.transact((0..FOLLOWED).flat_map(|network| {
            let announced = (key(network, generation), Some(generation.to_string()));
            [(key(network, generation + 1), None), announced]
        }))
    };
    write(&cluster.client, 0);
    // One begins with the leader itself, and the other with a member that will outlive it.
    let leader = cluster.leader();
    let servers = [leader, leader + 1].map(|first| {
        let endpoints = cluster.urls_from(first).join(",");
        let arguments = ["--etcd", &endpoints, "--etcd-prefix", "/net/"];
        listening(spawn(arguments, Stdio::inherit()))
    });

    // The generation that is being written, and the latest that each server has answered with.
    let (begun, served) = (AtomicUsize::new(0), [0, 0].map(AtomicUsize::new));
    let mut revision = 0;
    thread::scope(|scope| {
        for ((_, address), served) in servers.iter().zip(&served) {
            let begun = &begun;
            scope.spawn(move || {
                let (mut client, started) = (Client::connect(*address), Instant::now());
                for network in (0..FOLLOWED).cycle() {
                    let generation = generation_serving(&mut client, network);
                    let before = served.swap(generation, SeqCst);
                    assert!(before <= generation && generation <= begun.load(SeqCst));
                    if generation == LAST {
                        break;
                    }
                    assert!(started.elapsed() < DEADLINE, "stuck at {generation}");
                }
            });
        }
        for generation in 1..=LAST {
            if generation == LAST / 2 {
                let is_reading = |served: &AtomicUsize| served.load(SeqCst) > 0;
                wait_until("both have moved", || served.iter().all(is_reading));
                cluster.kill(cluster.leader());
            }
            begun.store(generation, SeqCst);
            revision = write(&cluster.client, generation);
        }
    });

    for (_, address) in &servers {
        let mut client = Client::connect(*address);
        wait_until("the metrics say that it is up to date", || {
            client.metric("etcd_connected") == 1
                && client.metric("etcd_revision") == revision as u64
        });
        assert_eq!(client.metric("routes"), FOLLOWED as u64);
        for request in ["DELETE /routes/10.0.0.0/24", "POST /reload"] {
            assert_eq!(client.call(request, "").0, 409);
        }
        assert_eq!(client.call("PUT /routes/10.0.0.0/24", "lab").0, 409);
    }
}

#[test]
fn a_wrong_use_of_etcd_stops_the_start() {
    let url = format!("http://127.0.0.1:{}", servers::process::free_port());
    assert!(complaint(&["--etcd", &url, "routes.tsv"]).starts_with("usage"));
    assert!(complaint(&["--etcd-prefix", "/routes/"]).starts_with("usage"));
    let is_built_in = cfg!(feature = "etcd");
    let reason = if is_built_in { &url } else { "--features etcd" };
    assert!(complaint(&["--etcd", &url]).contains(reason));
}
