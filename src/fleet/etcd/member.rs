//! Requests to one member of the cluster.
//!
//! Every read is linearizable, which is etcd's default. So a member that lags, or that is cut off
//! from the others, waits or fails: it never answers from its own older state.

use std::io::{BufRead, BufReader, Read};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use rustls::ClientConfig;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use ureq::http::StatusCode;
use ureq::unversioned::resolver::DefaultResolver;
use ureq::{Agent, BodyReader};

use super::builder::Etcd;
use super::error::EtcdError;
use super::error::EtcdErrorKind::{Denied, Unavailable, Unreachable};
use super::progress::Position;
use super::tls;
use super::transport::SessionConnector;
use super::wire::{Event, KeyValue, Range, Refusal, WatchLine, encode};
use crate::fleet::system::LONGEST_TIMEOUT;

/// Values may be a megabyte each, so a load starts with a small page and sizes the next from it.
const FIRST_PAGE_KEYS: usize = 64;
const PAGE_BYTES: usize = 2 << 20;
/// What a key costs in a page, beside its own bytes and its value's.
const KEY_OVERHEAD_BYTES: usize = 64;
/// A page may take this many timeouts. A fleet that loads all at once slows etcd down, and giving up
/// would throw away the pages so far.
const TIMEOUTS_PER_PAGE: u32 = 10;
/// Time allowed beyond the timeout, for each key that etcd must go through to answer.
const TIME_PER_KEY: Duration = Duration::from_micros(20);

pub(super) struct Member {
    /// The member is the first of these settings' endpoints.
    pub(super) etcd: Etcd,
    /// Shutting this down makes all requests to the member fail at once, from any thread.
    pub(super) agent: Agent,
    /// The ID of the cluster, once it has been loaded from. The connector shares this.
    loaded_from: Arc<OnceLock<u64>>,
    token: Option<String>,
}

impl Member {
    pub(super) fn new(etcd: Etcd, tls: Option<Arc<ClientConfig>>) -> Self {
        let (timeout, loaded_from) = (Some(etcd.timeout), Arc::default());
        let config = Agent::config_builder()
            // A session ends with its connection, so that must outlast the pause between heartbeats.
            .max_idle_age(LONGEST_TIMEOUT)
            .http_status_as_error(false)
            // The password goes to the endpoints and nowhere else.
            .proxy(None)
            .max_redirects(0)
            .timeout_resolve(timeout)
            .timeout_connect(timeout)
            .timeout_per_write(timeout);
        let connector = SessionConnector {
            tls,
            loaded_from: Arc::clone(&loaded_from),
        };
        Self {
            etcd,
            agent: Agent::with_parts(config.build(), connector, DefaultResolver::default()),
            loaded_from,
            token: None,
        }
    }

    pub(super) fn authenticate(&mut self) -> Result<(), EtcdError> {
        let Some((name, password)) = &self.etcd.user else {
            return Ok(());
        };
        self.token = None;
        let login = json!({ "name": name, "password": password });
        match self.call::<Value>("auth/authenticate", &login, self.etcd.timeout)? {
            Ok(reply) => self.token = reply["token"].as_str().map(str::to_owned),
            Err(refusal) if refusal.needs_no_token() => {}
            Err(refusal) => return Err(refusal.into()),
        }
        Ok(())
    }

    /// The cluster's revision now. It is an error if that is below `reached`, or the cluster is not
    /// the one that was loaded from.
    pub(super) fn revision(&mut self, reached: i64) -> Result<i64, EtcdError> {
        let request = json!({ "key": self.whole_prefix()["key"], "count_only": true });
        let header = self.range(&request, self.etcd.timeout)?.header;
        let is_replaced = (self.loaded_from.get()).is_some_and(|&id| id != header.cluster_id);
        // A member that merely lags would have delayed its answer. So an older revision means that
        // the cluster was restored behind a proxy, which kept our connection open.
        if header.revision < reached || is_replaced {
            return Err(Unavailable.error("the cluster was restored or replaced; reloading"));
        }
        Ok(header.revision)
    }

    /// Reads the whole prefix at one revision, a page at a time. Later requests must use the same
    /// connection or fail, so that they cannot reach a cluster that has been restored since.
    pub(super) fn load(&mut self) -> Result<Range, EtcdError> {
        let mut request = self.whole_prefix();
        request["limit"] = FIRST_PAGE_KEYS.into();
        let timeout = TIMEOUTS_PER_PAGE * self.etcd.timeout;
        let (mut all, mut page_start) = (self.range(&request, timeout)?, 0);
        request["revision"] = all.header.revision.into();
        while let Some(last) = all.kvs[page_start..].last().filter(|_| all.more) {
            request["key"] = encode(&[&last.key[..], &[0]].concat()).into();
            request["limit"] = next_page_keys(&all.kvs[page_start..]).into();
            let page = self.range(&request, timeout)?;
            (page_start, all.more) = (all.kvs.len(), page.more);
            all.kvs.extend(page.kvs);
        }
        self.loaded_from.get_or_init(|| all.header.cluster_id);
        Ok(all)
    }

    /// The cluster's revision now, if the prefix has not changed `since` that position: no key is
    /// newer, and there are as many keys. etcd reads the whole prefix to answer.
    pub(super) fn unchanged_until(&mut self, since: Position) -> Result<Option<i64>, EtcdError> {
        let mut request = self.whole_prefix();
        request["min_mod_revision"] = since.revision.saturating_add(1).into();
        request["keys_only"] = true.into();
        request["limit"] = 1.into();
        let timeout = self.etcd.timeout + TIME_PER_KEY.mul_f64(since.keys as f64);
        let newer = self.range(&request, timeout)?;
        Ok((newer.kvs.is_empty() && newer.count == since.keys).then_some(newer.header.revision))
    }

    /// Watches for everything after `revision`.
    pub(super) fn watch(&self, revision: i64) -> Result<Watch, EtcdError> {
        let mut request = self.whole_prefix();
        request["start_revision"] = revision.saturating_add(1).into();
        match self.post("watch", &json!({ "create_request": request }), None)? {
            (status, stream) if status.is_success() => Ok(Watch(BufReader::new(stream))),
            (status, _) => Err(Unavailable.error(format!("refused a watch with {status}"))),
        }
    }

    /// A request for the keys under the prefix. To etcd, a zero byte is both the least key and no end.
    fn whole_prefix(&self) -> Value {
        let prefix = &self.etcd.prefix[..];
        let first = if prefix.is_empty() { &[0] } else { prefix };
        let end = match prefix.iter().rposition(|&byte| byte != u8::MAX) {
            Some(last) => [&prefix[..last], &[prefix[last] + 1]].concat(),
            None => vec![0],
        };
        json!({ "key": encode(first), "range_end": encode(&end) })
    }

    fn range(&mut self, request: &Value, timeout: Duration) -> Result<Range, EtcdError> {
        let mut reply = self.call("kv/range", request, timeout)?;
        // Tokens expire, and a change of any user or role can void them.
        if reply.as_ref().is_err_and(Refusal::wants_token) {
            if self.etcd.user.is_none() {
                return Err(Denied.error("a user and password are required"));
            }
            self.authenticate()?;
            reply = self.call("kv/range", request, timeout)?;
        }
        Ok(reply?)
    }

    /// The inner error is etcd's refusal. The outer one means that no answer came from etcd.
    fn call<T: DeserializeOwned>(
        &self,
        method: &str,
        request: &Value,
        timeout: Duration,
    ) -> Result<Result<T, Refusal>, EtcdError> {
        let (status, mut stream) = self.post(method, request, Some(timeout))?;
        let mut body = Vec::new();
        let read = stream.read_to_end(&mut body);
        read.map_err(|fault| Unreachable.error(fault))?;
        let reply = if status.is_success() {
            serde_json::from_slice(&body).map(Ok)
        } else if String::from_utf8_lossy(&body).contains("CommonName") {
            let fault = "its JSON gateway refuses a client certificate that has a common name; \
                         use one without, and give a user and password to `Etcd::user`";
            return Err(Denied.error(fault));
        } else {
            serde_json::from_slice(&body).map(Err)
        };
        // The parser's own error is left out, as it could quote a token.
        reply.map_err(|_| {
            Unreachable.error(format!(
                "answered {status}, but not as etcd's JSON gateway does; \
                 is this the client port of etcd 3.4 or later, with --enable-grpc-gateway?"
            ))
        })
    }

    /// With no `read_timeout`, the response must begin in time, but its body may stay quiet for ever.
    fn post(
        &self,
        method: &str,
        request: &Value,
        read_timeout: Option<Duration>,
    ) -> Result<(StatusCode, BodyReader<'static>), EtcdError> {
        let url = format!("{}/v3/{method}", self.etcd.endpoints[0]);
        let mut post = (self.agent.post(url))
            .content_type("application/json")
            // A member without a leader then refuses at once, so that the next can be tried.
            .header("Grpc-Metadata-Hasleader", "true");
        if let Some(token) = &self.token {
            post = post.header("Authorization", token);
        }
        let to_begin = read_timeout.is_none().then_some(self.etcd.timeout);
        let post = post.config().timeout_recv_response(to_begin);
        let post = post.timeout_per_read(read_timeout).build();
        match post.send(request.to_string()) {
            Ok(response) => Ok((response.status(), response.into_body().into_reader())),
            Err(fault) => Err(match tls::advice(&fault) {
                Some(advice) => Unreachable.error(format!("{fault}: {advice}")),
                None => Unreachable.error(fault),
            }),
        }
    }
}

fn next_page_keys(page: &[KeyValue]) -> usize {
    let size = |pair: &KeyValue| pair.key.len() + pair.value.len() + KEY_OVERHEAD_BYTES;
    let mean = page.iter().map(size).sum::<usize>() / page.len();
    (PAGE_BYTES / mean).clamp(1, 16 * page.len())
}

pub(super) struct Watch(BufReader<BodyReader<'static>>);

impl Watch {
    /// Waits for etcd's next message, however long that takes. It holds whole transactions, in order.
    pub(super) fn receive(&mut self) -> Result<Vec<Event>, EtcdError> {
        let mut line = Vec::new();
        let read = self.0.read_until(b'\n', &mut line);
        let (kind, fault) = match read.map(|_| serde_json::from_slice(&line)) {
            Ok(Ok(WatchLine::Result(response))) => match response.compact_revision {
                1.. => (Unavailable, "its next revisions are compacted".to_owned()),
                _ if response.canceled => (Unavailable, response.cancel_reason),
                _ => return Ok(response.events),
            },
            Ok(Ok(WatchLine::Error(refusal))) => (Unavailable, refusal.message),
            Ok(Err(fault)) if fault.is_eof() => (Unreachable, "the connection closed".to_owned()),
            Ok(Err(fault)) => (Unreachable, fault.to_string()),
            Err(fault) => (Unreachable, fault.to_string()),
        };
        Err(kind.error(format!("the watch ended: {fault}")))
    }
}
