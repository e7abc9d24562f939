//! Checks the settings, and puts them in the form that requests need.

use std::sync::Arc;
use std::time::Duration;

use rustls::ClientConfig;
use serde_json::{Value, json};
use ureq::http::Uri;

use super::builder::Etcd;
use super::error::EtcdError;
use super::error::EtcdErrorKind::Settings;
use super::wire::encode;
use crate::fleet::system::LONGEST_TIMEOUT;

pub(super) struct Cluster {
    /// At least one, each as `scheme://host:port`.
    pub(super) endpoints: Vec<String>,
    /// The `key` and `range_end` of a request for the whole prefix.
    pub(super) whole_prefix: Value,
    /// The request for a token, if there is a user.
    pub(super) login: Option<Value>,
    pub(super) timeout: Duration,
    /// Present if any endpoint is `https`.
    pub(super) tls: Option<Arc<ClientConfig>>,
}

impl Cluster {
    pub(super) fn new(etcd: &Etcd) -> Result<Self, EtcdError> {
        if etcd.endpoints.is_empty() {
            return Err(Settings.error("no etcd endpoint was given"));
        } else if etcd.timeout < Duration::from_millis(1) {
            return Err(Settings.error("the timeout must be at least a millisecond"));
        }
        let parse = |text: &String| parse_endpoint(text, etcd.certificates.are_given());
        let endpoints: Vec<_> = etcd.endpoints.iter().map(parse).collect::<Result<_, _>>()?;
        let wants_tls = endpoints.iter().any(|url| url.starts_with("https:"));
        let tls = wants_tls.then(|| etcd.certificates.to_config());
        let login = |(name, password): &(_, _)| json!({ "name": name, "password": password });
        Ok(Self {
            endpoints,
            whole_prefix: range_of(&etcd.prefix),
            login: etcd.user.as_ref().map(login),
            timeout: etcd.timeout.min(LONGEST_TIMEOUT),
            tls: tls.transpose()?.map(Arc::new),
        })
    }
}

/// The keys that begin with `prefix`. To etcd, a zero byte is both the least key and no end.
fn range_of(prefix: &[u8]) -> Value {
    let first = if prefix.is_empty() { &[0] } else { prefix };
    let end = match prefix.iter().rposition(|&byte| byte != u8::MAX) {
        Some(last) => [&prefix[..last], &[prefix[last] + 1]].concat(),
        None => vec![0],
    };
    json!({ "key": encode(first), "range_end": encode(&end) })
}

/// Splits a list at its commas, as etcdctl does. A list with a user in it stays whole, and is refused
/// later. If a comma in its password were split at, `redacted` would not find the first part.
pub(super) fn split_endpoints(list: &str) -> Vec<String> {
    if list.contains('@') {
        return vec![list.to_owned()];
    }
    let endpoints = list.split(',').filter(|text| !text.trim().is_empty());
    endpoints.map(str::to_owned).collect()
}

/// An endpoint as it may be shown, without any user and password that were put in it.
pub(super) fn redacted(endpoint: &str) -> &str {
    endpoint.rsplit('@').next().unwrap_or_default()
}

fn parse_endpoint(text: &str, wants_tls: bool) -> Result<String, EtcdError> {
    let invalid = |fault| Settings.error(format!("the endpoint {:?} {fault}", redacted(text)));
    let malformed = || invalid("is not an address such as http://127.0.0.1:2379");
    if text.contains('@') {
        return Err(invalid("has a user in it; give that to `Etcd::user`"));
    }
    let uri: Uri = text.trim().parse().map_err(|_| malformed())?;
    let scheme = match (uri.scheme_str(), wants_tls) {
        (Some("http"), true) => {
            return Err(invalid("would not use the certificates; make it https"));
        }
        (Some("http") | None, false) => "http",
        (Some("https"), _) | (None, true) => "https",
        _ => return Err(malformed()),
    };
    let authority = uri.authority().ok_or_else(malformed)?;
    let has_bad_port = authority.port_u16().is_none() && authority.as_str() != authority.host();
    let has_path = !matches!(uri.path(), "" | "/") || uri.query().is_some();
    if authority.host().is_empty() || has_bad_port || has_path {
        return Err(malformed());
    }
    Ok(format!("{scheme}://{authority}"))
}
