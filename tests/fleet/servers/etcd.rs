//! An etcd cluster, and a client that writes to it.

use std::collections::BTreeMap;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};
use tempfile::TempDir;
use ureq::Agent;

use super::process::{Process, eventually, find, free_port, wait_until};

pub struct Cluster {
    members: Vec<Member>,
    flags: Vec<String>,
    pub client: Client,
    directory: TempDir,
}

struct Member {
    port: u16,
    peer_url: String,
    process: Option<Process>,
}

impl Cluster {
    /// `None` if the test is to be skipped.
    pub fn start(members: usize) -> Option<Self> {
        Self::start_with(members, &[])
    }

    /// `flags` come last, so they override the usual ones. `{port}` stands for the member's.
    pub fn start_with(members: usize, flags: &[&str]) -> Option<Self> {
        find(&["etcd"])?;
        let member = |_| Member {
            port: free_port(),
            peer_url: url(free_port()),
            process: None,
        };
        let members: Vec<_> = (0..members).map(member).collect();
        let mut cluster = Self {
            client: Client::new(members.iter().map(|member| url(member.port)).collect()),
            members,
            flags: flags.iter().map(|&flag| flag.to_owned()).collect(),
            directory: TempDir::new().unwrap(),
        };
        (0..cluster.members.len()).for_each(|index| cluster.launch(index));
        for url in cluster.urls() {
            let read = json!({ "key": encode("any") });
            let answers = || cluster.client.try_call(&url, "kv/range", &read).is_ok();
            wait_until("each member answers", answers);
        }
        Some(cluster)
    }

    pub fn launch(&mut self, index: usize) {
        let peer = |(index, member): (_, &Member)| format!("m{index}={}", member.peer_url);
        let peers: Vec<_> = self.members.iter().enumerate().map(peer).collect();
        let member = &mut self.members[index];
        let with_port = |flag: &String| flag.replace("{port}", &member.port.to_string());
        let mut command = Command::new("etcd");
        command
            .args(["--name", &format!("m{index}")])
            .args(["--data-dir", &format!("m{index}")])
            .args(["--listen-client-urls", &url(member.port)])
            .args(["--advertise-client-urls", &url(member.port)])
            .args(["--listen-peer-urls", &member.peer_url])
            .args(["--initial-advertise-peer-urls", &member.peer_url])
            .args(["--initial-cluster", &peers.join(",")])
            .args(["--pre-vote", "--max-txn-ops=1000", "--bcrypt-cost=4"])
            // A lone member has no peer to wait for, and would spend up to a second on its election.
            .args(
                ["--heartbeat-interval=10", "--election-timeout=100"]
                    .iter()
                    .filter(|_| peers.len() == 1),
            )
            .args(self.flags.iter().map(with_port));
        command.current_dir(&self.directory).stderr(Stdio::null());
        member.process = Some(Process(command.spawn().unwrap()));
    }

    pub fn kill(&mut self, index: usize) {
        self.members[index].process = None;
    }

    /// Saves a backup with `etcdctl`.
    pub fn back_up(&self) {
        self.etcdctl(&format!(
            "--endpoints {} --command-timeout 60s snapshot save backup",
            self.url(0)
        ));
    }

    /// Puts a cluster of one member back to its backup, with the same cluster ID.
    pub fn restore(&mut self) {
        let id = |client: &Client| {
            client.call("maintenance/status", json!({}))["header"]["cluster_id"].take()
        };
        let before = id(&self.client);
        self.kill(0);
        std::fs::remove_dir_all(self.directory.path().join("m0")).unwrap();
        let peer = &self.members[0].peer_url;
        self.etcdctl(&format!(
            "snapshot restore backup --name m0 --data-dir m0 \
             --initial-cluster m0={peer} --initial-advertise-peer-urls {peer}"
        ));
        self.launch(0);
        assert_eq!(id(&self.client), before);
    }

    fn etcdctl(&self, arguments: &str) {
        let mut command = Command::new("etcdctl");
        command
            .args(arguments.split(' '))
            .current_dir(&self.directory);
        let output = command.output().unwrap();
        assert!(output.status.success(), "{output:?}");
    }

    pub fn process_id(&self, index: usize) -> u32 {
        self.members[index].process.as_ref().unwrap().0.id()
    }

    pub fn signal(&self, index: usize, name: &str) {
        self.members[index].process.as_ref().unwrap().signal(name);
    }

    pub fn port(&self, index: usize) -> u16 {
        self.members[index].port
    }

    pub fn url(&self, index: usize) -> String {
        url(self.port(index))
    }

    pub fn urls(&self) -> Vec<String> {
        self.urls_from(0)
    }

    /// All of them, with that of member `first` first.
    pub fn urls_from(&self, first: usize) -> Vec<String> {
        let count = self.members.len();
        (0..count).map(|n| self.url((first + n) % count)).collect()
    }

    pub fn leader(&self) -> usize {
        let is_leader = |url: &String| {
            let status = self.client.try_call(url, "maintenance/status", &json!({}));
            status.is_ok_and(|status| status["leader"] == status["header"]["member_id"])
        };
        eventually("there is a leader", || {
            self.urls().iter().position(is_leader)
        })
    }
}

pub fn url(port: u16) -> String {
    format!("http://127.0.0.1:{port}")
}

/// Tries one member after another until a request succeeds, so a write may be made twice.
pub struct Client {
    agent: Agent,
    urls: Vec<String>,
    current: AtomicUsize,
    /// The user and password to log in with.
    pub user: Option<(&'static str, &'static str)>,
}

impl Client {
    pub fn new(urls: Vec<String>) -> Self {
        let config = Agent::config_builder()
            .proxy(None)
            .http_status_as_error(false)
            .timeout_per_read(Some(Duration::from_secs(3)));
        Self {
            agent: config.build().new_agent(),
            urls,
            current: AtomicUsize::new(0),
            user: None,
        }
    }

    fn post(&self, url: &str, token: Option<&str>, body: &Value) -> Result<Value, String> {
        let mut request = self.agent.post(url);
        if let Some(token) = token {
            request = request.header("Authorization", token);
        }
        let response = request.send(body.to_string());
        let mut response = response.map_err(|error| error.to_string())?;
        let text = response.body_mut().read_to_string();
        let text = text.map_err(|error| error.to_string())?;
        if !response.status().is_success() {
            return Err(text);
        }
        Ok(serde_json::from_str(&text).unwrap())
    }

    pub fn try_call(&self, url: &str, method: &str, request: &Value) -> Result<Value, String> {
        let mut login = Value::Null;
        if let Some((name, password)) = self.user {
            let user = json!({ "name": name, "password": password });
            login = self.post(&format!("{url}/v3/auth/authenticate"), None, &user)?;
        }
        let token = login["token"].as_str();
        self.post(&format!("{url}/v3/{method}"), token, request)
    }

    #[track_caller]
    pub fn call(&self, method: &str, request: Value) -> Value {
        eventually(&format!("{method} succeeds"), || {
            let url = &self.urls[self.current.load(Ordering::Relaxed) % self.urls.len()];
            let reply = self.try_call(url, method, &request);
            if reply.is_err() {
                self.current.fetch_add(1, Ordering::Relaxed);
            }
            reply.ok()
        })
    }

    /// Puts each key that has a value, and deletes the others. Returns the revision.
    pub fn transact<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        changes: impl IntoIterator<Item = (K, Option<V>)>,
    ) -> i64 {
        let operation = |(key, value): (K, Option<V>)| match value {
            Some(value) => json!({ "request_put": { "key": encode(key), "value": encode(value) } }),
            None => json!({ "request_delete_range": { "key": encode(key) } }),
        };
        let operations: Vec<_> = changes.into_iter().map(operation).collect();
        revision(&self.call("kv/txn", json!({ "success": operations })))
    }

    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> i64 {
        self.transact([(key, Some(value))])
    }

    pub fn delete(&self, key: impl AsRef<[u8]>) -> i64 {
        self.transact([(key, None::<&str>)])
    }

    pub fn compact(&self, revision: i64) {
        let request = json!({ "revision": revision, "physical": true });
        self.call("kv/compaction", request);
    }

    /// What etcd has from `key` up to `end`.
    pub fn range(&self, key: &str, end: &str) -> BTreeMap<String, String> {
        let request = json!({ "key": encode(key), "range_end": encode(end) });
        let reply = self.call("kv/range", request);
        let pair = |pair: &Value| (decode(&pair["key"]), decode(&pair["value"]));
        let pairs = reply["kvs"].as_array().into_iter().flatten();
        pairs.map(pair).collect()
    }
}

pub fn revision(reply: &Value) -> i64 {
    let revision = reply["header"]["revision"].as_str();
    revision.unwrap().parse().unwrap()
}

pub fn encode(bytes: impl AsRef<[u8]>) -> String {
    STANDARD.encode(bytes)
}

pub fn decode(field: &Value) -> String {
    let bytes = STANDARD.decode(field.as_str().unwrap_or_default());
    String::from_utf8(bytes.unwrap()).unwrap()
}
