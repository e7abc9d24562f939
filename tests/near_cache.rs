//! Runs the `near_cache` example's client against a real server on loopback.
#![cfg(not(hotroot_loom))]

#[path = "../examples/near_cache/client.rs"]
mod client;

use std::io::Write;
use std::net::TcpListener;
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use client::{LEASE, NearCache};
use tempfile::TempDir;

struct Server {
    program: &'static str,
    port: u16,
    directory: TempDir,
    process: Option<Child>,
}

impl Server {
    /// Starts a server, or says why the test is skipped.
    fn start() -> Option<Self> {
        let installed = |program: &&str| Command::new(program).arg("--version").output().is_ok();
        let Some(program) = ["valkey-server", "redis-server"]
            .into_iter()
            .find(installed)
        else {
            let reason = "neither valkey-server nor redis-server is on the PATH";
            assert!(std::env::var_os("CI").is_none(), "{reason}");
            // The test harness would swallow `eprintln!`.
            let mut stderr = std::io::stderr();
            writeln!(stderr, "skipped: {reason}").unwrap();
            return None;
        };
        let port = TcpListener::bind("127.0.0.1:0")
            .unwrap()
            .local_addr()
            .unwrap()
            .port();
        let directory = TempDir::new().unwrap();
        let mut server = Self {
            program,
            port,
            directory,
            process: None,
        };
        server.launch();
        Some(server)
    }

    fn launch(&mut self) {
        let mut command = Command::new(self.program);
        command.args([
            "--bind",
            "127.0.0.1",
            "--port",
            &self.port.to_string(),
            "--save",
            "",
        ]);
        command.current_dir(&self.directory).stdout(Stdio::null());
        self.process = Some(command.spawn().unwrap());
        wait_until("the server answers", || self.try_run(&["PING"]).is_ok());
    }

    fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }

    fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    fn try_run(&self, words: &[&str]) -> redis::RedisResult<()> {
        let mut connection = redis::Client::open(self.url())?.get_connection()?;
        redis::cmd(words[0]).arg(&words[1..]).exec(&mut connection)
    }

    fn run(&self, words: &[&str]) {
        self.try_run(words).unwrap();
    }

    fn client(&self) -> NearCache {
        let client = NearCache::new(&self.url(), "app:", 100).unwrap();
        wait_until("the client is tracking", || client.is_coherent());
        client
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}

fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(20);
    while !condition() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        thread::sleep(Duration::from_millis(2));
    }
}

/// Waits until the client answers with `expected` from its own memory.
fn wait_for_local(client: &NearCache, key: &str, expected: Option<&str>) {
    wait_until(&format!("{key} is cached as {expected:?}"), || {
        let hits = client.local().stats().hits;
        client
            .get(key)
            .is_ok_and(|value| value.as_deref() == expected)
            && client.local().stats().hits > hits
    });
}

#[test]
fn each_client_sees_the_changes_of_the_other() {
    let Some(server) = Server::start() else {
        return;
    };
    let (writer, reader) = (server.client(), server.client());
    wait_for_local(&reader, "colour", None);
    for colour in ["red", "green"] {
        writer.set("colour", colour).unwrap();
        assert_eq!(writer.get("colour").unwrap().as_deref(), Some(colour));
        wait_for_local(&reader, "colour", Some(colour));
    }
    writer.delete("colour").unwrap();
    wait_for_local(&reader, "colour", None);

    server.run(&["SET", "app:colour", "blue"]);
    wait_for_local(&reader, "colour", Some("blue"));
    server.run(&["FLUSHALL"]);
    wait_for_local(&reader, "colour", None);
}

#[test]
fn loads_that_race_with_writes_leave_no_stale_value() {
    let Some(server) = Server::start() else {
        return;
    };
    let (writer, reader) = (server.client(), server.client());
    for round in 0..50 {
        let value = |step| format!("{round}.{step}");
        thread::scope(|scope| {
            let writes =
                scope.spawn(|| (0..10).for_each(|step| writer.set("n", &value(step)).unwrap()));
            while !writes.is_finished() {
                reader.get("n").unwrap();
            }
        });
        wait_for_local(&reader, "n", Some(&value(9)));
    }
}

#[test]
fn clients_serve_nothing_while_the_server_is_dead_and_start_empty() {
    let Some(mut server) = Server::start() else {
        return;
    };
    let clients = [server.client(), server.client()];
    clients[0].set("colour", "red").unwrap();
    for client in &clients {
        wait_for_local(client, "colour", Some("red"));
    }

    server.kill();
    for client in &clients {
        wait_until("the client notices", || !client.is_coherent());
        assert!(client.get("colour").is_err());
    }

    server.launch();
    for client in &clients {
        wait_until("the client reconnects", || client.is_coherent());
        assert!(client.local().is_empty());
        assert_eq!(client.get("colour").unwrap(), None);
    }
    clients[1].set("colour", "green").unwrap();
    wait_for_local(&clients[0], "colour", Some("green"));
}

#[test]
fn a_silent_server_is_trusted_no_longer_than_the_lease() {
    let Some(server) = Server::start() else {
        return;
    };
    let client = server.client();
    server.run(&["SET", "app:colour", "red"]);
    wait_for_local(&client, "colour", Some("red"));

    server.run(&["CLIENT", "PAUSE", "60000", "ALL"]);
    thread::sleep(LEASE);
    assert!(!client.is_coherent());
    assert!(client.get("colour").is_err());
}
