//! A Valkey or Redis server.

use std::process::{Command, Stdio};

use redis::{Connection, FromRedisValue};
use tempfile::TempDir;

use super::process::{Process, eventually, find, free_port};

pub struct Redis {
    pub program: &'static str,
    pub port: u16,
    flags: &'static [&'static str],
    process: Option<Process>,
    /// Kept open, so that a test can count the connections that others make.
    admin: Option<Connection>,
    pub directory: TempDir,
}

impl Redis {
    /// `None` if the test is to be skipped.
    pub fn start() -> Option<Self> {
        Self::start_with(&[])
    }

    pub fn start_with(flags: &'static [&'static str]) -> Option<Self> {
        let mut server = Self {
            program: find(&["valkey-server", "redis-server"])?,
            port: free_port(),
            flags,
            process: None,
            admin: None,
            directory: TempDir::new().unwrap(),
        };
        server.launch();
        Some(server)
    }

    pub fn launch(&mut self) {
        let mut command = Command::new(self.program);
        // A Sentinel needs a file to keep its state in.
        std::fs::write(self.directory.path().join("server.conf"), "").unwrap();
        command.arg("server.conf").args(self.flags);
        // The usual port is 10,000 higher, which may be another test's.
        command.args(["--cluster-port", &free_port().to_string()]);
        command.args(["--bind", "127.0.0.1", "--port", &self.port.to_string()]);
        command.args(["--save", "", "--enable-debug-command", "local"]);
        command.current_dir(&self.directory).stdout(Stdio::null());
        self.process = Some(Process(command.spawn().unwrap()));
        self.reconnect();
    }

    pub fn reconnect(&mut self) {
        let client = redis::Client::open(self.url()).unwrap();
        self.admin = Some(eventually("the server answers", || {
            let mut connection = client.get_connection().ok()?;
            redis::cmd("PING").exec(&mut connection).ok()?;
            Some(connection)
        }));
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn signal(&self, name: &str) {
        self.process.as_ref().unwrap().signal(name);
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub fn admin(&mut self) -> &mut Connection {
        self.admin.as_mut().unwrap()
    }

    /// `command` is words with spaces between them.
    #[track_caller]
    pub fn query<T: FromRedisValue>(&mut self, command: &str) -> T {
        let words: Vec<_> = command.split(' ').collect();
        let mut command = redis::cmd(words[0]);
        command.arg(&words[1..]).query(self.admin()).unwrap()
    }

    #[track_caller]
    pub fn run(&mut self, command: &str) {
        self.query(command)
    }

    /// A number from `INFO`.
    pub fn figure(&mut self, name: &str) -> u64 {
        let info: String = self.query("INFO");
        let value = |line: &str| line.strip_prefix(name)?.strip_prefix(':')?.parse().ok();
        info.lines().find_map(value).unwrap()
    }
}
