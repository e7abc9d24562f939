//! Requests to one member of the cluster.
//!
//! Every read is linearizable, which is etcd's default. So a member that lags, or that is cut off
//! from the others, waits or fails: it never answers from its own older state.

use std::fmt::Display;
use std::io::{BufRead, BufReader, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use ureq::typestate::WithBody;
use ureq::unversioned::resolver::DefaultResolver;
use ureq::{Agent, BodyReader, RequestBuilder};

use super::cluster::Cluster;
use super::error::EtcdErrorKind::{Denied, Unavailable, Unreachable};
use super::error::{EtcdError, EtcdErrorKind};
use super::tls;
use super::transport::SessionConnector;
use super::wire::{
    Authenticated, Event, KeyValue, Range, Refusal, ResponseHeader, WatchLine, WatchResponse,
    encode,
};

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
    cluster: Arc<Cluster>,
    endpoint: String,
    agent: Agent,
    sealed: Arc<AtomicBool>,
    token: Option<String>,
}

/// Everything under the prefix at one revision.
pub(super) struct Listing {
    pub(super) header: ResponseHeader,
    pub(super) pairs: Vec<KeyValue>,
}

impl Member {
    pub(super) fn new(cluster: &Arc<Cluster>, index: usize) -> Self {
        let (endpoint, sealed) = (cluster.endpoints[index].clone(), Arc::default());
        let connector = SessionConnector {
            tls: cluster.tls_for(&endpoint),
            sealed: Arc::clone(&sealed),
        };
        Self {
            cluster: Arc::clone(cluster),
            endpoint,
            agent: Agent::with_parts(cluster.http.clone(), connector, DefaultResolver::default()),
            sealed,
            token: None,
        }
    }

    pub(super) fn endpoint(&self) -> &str {
        &self.endpoint
    }

    /// Shutting this down makes all requests to the member fail at once, from any thread.
    pub(super) fn connections(&self) -> Agent {
        self.agent.clone()
    }

    pub(super) fn error(&self, kind: EtcdErrorKind, fault: impl Display) -> EtcdError {
        error_at(&self.endpoint, kind, fault)
    }

    pub(super) fn authenticate(&mut self) -> Result<(), EtcdError> {
        let Some(user) = &self.cluster.user else {
            return Ok(());
        };
        self.token = None;
        let request = json!({ "name": user.name, "password": user.password });
        match self.call::<Authenticated>("auth/authenticate", &request, self.cluster.timeout)? {
            Ok(reply) => self.token = Some(reply.token),
            Err(refusal) if refusal.needs_no_token() => {}
            Err(refusal) => return Err(self.refused(&refusal)),
        }
        Ok(())
    }

    /// The cluster's identity and its revision now.
    pub(super) fn probe(&mut self) -> Result<ResponseHeader, EtcdError> {
        let request = json!({ "key": encode(self.cluster.first_key()), "count_only": true });
        Ok(self.range(&request, self.cluster.timeout)?.header)
    }

    /// Later requests use the connection that this did, or fail, so they see the same history.
    pub(super) fn load(&mut self) -> Result<Listing, EtcdError> {
        let mut request = self.whole_prefix();
        request["limit"] = FIRST_PAGE_KEYS.into();
        let timeout = TIMEOUTS_PER_PAGE * self.cluster.timeout;
        let mut page = self.range(&request, timeout)?;
        let header = page.header;
        request["revision"] = header.revision.into();
        let mut pairs = Vec::new();
        while let Some(last) = page.kvs.last().filter(|_| page.more) {
            request["key"] = encode(&[&last.key[..], &[0]].concat()).into();
            request["limit"] = next_page_keys(&page.kvs).into();
            pairs.append(&mut page.kvs);
            page = self.range(&request, timeout)?;
        }
        pairs.append(&mut page.kvs);
        self.sealed.store(true, Ordering::Relaxed);
        Ok(Listing { header, pairs })
    }

    /// The cluster's revision now, if the prefix is just as it was at `revision`, when it had `keys`
    /// keys. It is if no key is newer than that, and none has gone. etcd reads them all to tell.
    pub(super) fn unchanged_until(
        &mut self,
        revision: i64,
        keys: u64,
    ) -> Result<Option<i64>, EtcdError> {
        let mut request = self.whole_prefix();
        request["min_mod_revision"] = revision.saturating_add(1).into();
        request["keys_only"] = true.into();
        request["limit"] = 1.into();
        let timeout = self.cluster.timeout + TIME_PER_KEY.mul_f64(keys as f64);
        let newer = self.range(&request, timeout)?;
        Ok((newer.kvs.is_empty() && newer.count == keys).then_some(newer.header.revision))
    }

    /// Watches for everything after `revision`.
    pub(super) fn watch(&self, revision: i64) -> Result<Watch, EtcdError> {
        let mut request = self.whole_prefix();
        request["start_revision"] = revision.saturating_add(1).into();
        let response = self
            .post("watch")
            .config()
            .timeout_recv_response(Some(self.cluster.timeout))
            .timeout_per_read(None)
            .build()
            .send(json!({ "create_request": request }).to_string())
            .map_err(|fault| self.unreachable(&fault))?;
        let status = response.status();
        if !status.is_success() {
            return Err(self.error(Unavailable, format_args!("refused a watch with {status}")));
        }
        Ok(Watch {
            endpoint: self.endpoint.clone(),
            stream: BufReader::new(response.into_body().into_reader()),
        })
    }

    fn whole_prefix(&self) -> Value {
        let (key, end) = (self.cluster.first_key(), self.cluster.range_end());
        json!({ "key": encode(key), "range_end": encode(&end) })
    }

    fn range(&mut self, request: &Value, timeout: Duration) -> Result<Range, EtcdError> {
        let mut reply = self.call("kv/range", request, timeout)?;
        // Tokens expire, and a change of any user or role can void them.
        if self.cluster.user.is_some() && reply.as_ref().is_err_and(Refusal::wants_token) {
            self.authenticate()?;
            reply = self.call("kv/range", request, timeout)?;
        }
        reply.map_err(|refusal| self.refused(&refusal))
    }

    /// The outer error is for a member that gave no answer, or none of etcd's.
    fn call<T: DeserializeOwned>(
        &self,
        method: &str,
        request: &Value,
        timeout: Duration,
    ) -> Result<Result<T, Refusal>, EtcdError> {
        let request_builder = self.post(method).config().timeout_per_read(Some(timeout));
        let response = request_builder.build().send(request.to_string());
        let response = response.map_err(|fault| self.unreachable(&fault))?;
        let status = response.status();
        let mut body = Vec::new();
        let read = response.into_body().into_reader().read_to_end(&mut body);
        read.map_err(|fault| self.error(Unreachable, fault))?;
        if !status.is_success() && String::from_utf8_lossy(&body).contains("CommonName") {
            let fault = "its JSON gateway refuses a client certificate that has a common name; \
                         use one without, and give a user and password to `Etcd::user`";
            return Err(self.error(Denied, fault));
        }
        let reply = if status.is_success() {
            serde_json::from_slice(&body).map(Ok)
        } else {
            serde_json::from_slice(&body).map(Err)
        };
        // The parser's own error could quote a token.
        reply.map_err(|_| {
            let fault = format!(
                "answered {status}, but not as etcd's JSON gateway does; \
                 is this the client port of etcd 3.4 or later, with --enable-grpc-gateway?"
            );
            self.error(Unreachable, fault)
        })
    }

    fn post(&self, method: &str) -> RequestBuilder<WithBody> {
        let request = self
            .agent
            .post(format!("{}/v3/{method}", self.endpoint))
            .content_type("application/json")
            // A member without a leader then refuses at once, so that the next can be tried.
            .header("Grpc-Metadata-Hasleader", "true");
        match &self.token {
            Some(token) => request.header("Authorization", token),
            None => request,
        }
    }

    fn unreachable(&self, fault: &ureq::Error) -> EtcdError {
        match tls::advice(fault) {
            Some(advice) => self.error(Unreachable, format_args!("{fault}: {advice}")),
            None => self.error(Unreachable, fault),
        }
    }

    fn refused(&self, refusal: &Refusal) -> EtcdError {
        if refusal.wants_token() && self.cluster.user.is_none() {
            return self.error(Denied, "a user and password are required");
        }
        let denied = refusal.denies_access();
        self.error(if denied { Denied } else { Unavailable }, &refusal.message)
    }
}

fn next_page_keys(page: &[KeyValue]) -> usize {
    let size = |pair: &KeyValue| pair.key.len() + pair.value.len() + KEY_OVERHEAD_BYTES;
    let mean = page.iter().map(size).sum::<usize>() / page.len();
    (PAGE_BYTES / mean).clamp(1, 16 * page.len())
}

fn error_at(endpoint: &str, kind: EtcdErrorKind, fault: impl Display) -> EtcdError {
    EtcdError::new(kind, format!("etcd at {endpoint}: {fault}"))
}

pub(super) struct Watch {
    endpoint: String,
    stream: BufReader<BodyReader<'static>>,
}

impl Watch {
    /// Waits for etcd's next message, however long that takes. It holds whole transactions, in order.
    pub(super) fn receive(&mut self) -> Result<Vec<Event>, EtcdError> {
        let failed = |kind, fault: &dyn Display| {
            let fault = format_args!("the watch ended: {fault}");
            error_at(&self.endpoint, kind, fault)
        };
        let mut line = Vec::new();
        let read = self.stream.read_until(b'\n', &mut line);
        read.map_err(|fault| failed(Unreachable, &fault))?;
        match serde_json::from_slice(&line) {
            Ok(WatchLine::Result(response)) => match response {
                WatchResponse {
                    compact_revision: 1..,
                    ..
                } => Err(failed(Unavailable, &"its next revisions are compacted")),
                _ if response.canceled => Err(failed(Unavailable, &response.cancel_reason)),
                _ => Ok(response.events),
            },
            Ok(WatchLine::Error(refusal)) => Err(failed(Unavailable, &refusal.message)),
            Err(fault) if fault.is_eof() => Err(failed(Unreachable, &"the connection closed")),
            Err(fault) => Err(failed(Unreachable, &fault)),
        }
    }
}
