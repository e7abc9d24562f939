//! Finding, starting and stopping a server.

use std::io::Write;
use std::net::TcpListener;
use std::process::{Child, Command};
use std::sync::atomic::{AtomicU32, Ordering};
use std::thread;
use std::time::{Duration, Instant};

pub const DEADLINE: Duration = Duration::from_secs(60);

/// The first of `programs` that is on the `PATH`. Without one the test is to be skipped, which
/// this says, unless `CI` is set: then it fails.
pub fn find(programs: &[&'static str]) -> Option<&'static str> {
    let installed = |program: &&str| Command::new(program).arg("--version").output().is_ok();
    let found = programs.iter().copied().find(installed);
    if found.is_none() {
        let reason = format!("{} is not on the PATH", programs.join(" or "));
        assert!(std::env::var_os("CI").is_none(), "{reason}");
        // The test harness would swallow `eprintln!`.
        let mut stderr = std::io::stderr();
        writeln!(stderr, "skipped: {reason}").unwrap();
    }
    found
}

/// A port below those that the system hands out, so that it stays free while its server is down.
pub fn free_port() -> u16 {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    let first = std::process::id() % 100 * 200;
    (0..20_000)
        .map(|_| (12_000 + (first + TAKEN.fetch_add(1, Ordering::Relaxed)) % 20_000) as u16)
        .find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok())
        .expect("a free port")
}

#[track_caller]
pub fn eventually<T>(what: &str, mut poll: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(result) = poll() {
            return result;
        }
        assert!(started.elapsed() < DEADLINE, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(5));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    eventually(what, || condition().then_some(()));
}

/// Killed when dropped, so that a failed test leaves nothing running.
pub struct Process(pub Child);

impl Process {
    pub fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.0.id());
        let status = Command::new("sh").args(["-c", &kill]).status();
        assert!(status.unwrap().success());
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}
