//! Where a cluster is, how to get in, and which of its keys to follow.

use std::sync::Arc;
use std::time::Duration;

use rustls::ClientConfig;
use ureq::config::Config;
use ureq::http::Uri;

use super::error::{EtcdError, EtcdErrorKind};
use super::tls::Certificates;

/// Longer timeouts are cut to this, so that adding one to an `Instant` cannot overflow.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(24 * 60 * 60);

#[derive(Clone)]
pub(super) struct User {
    pub(super) name: String,
    pub(super) password: String,
}

/// Settings that have been checked.
pub(super) struct Cluster {
    /// At least one, each as `scheme://host:port`.
    pub(super) endpoints: Vec<String>,
    pub(super) prefix: Vec<u8>,
    pub(super) user: Option<User>,
    pub(super) timeout: Duration,
    pub(super) http: Config,
    /// Present if any endpoint is `https`.
    tls: Option<Arc<ClientConfig>>,
}

impl Cluster {
    pub(super) fn new(
        endpoints: &[String],
        prefix: &[u8],
        user: Option<&User>,
        certificates: &Certificates,
        timeout: Duration,
    ) -> Result<Self, EtcdError> {
        let invalid = |message| EtcdError::new(EtcdErrorKind::Settings, message);
        if endpoints.is_empty() {
            return Err(invalid("no etcd endpoint was given"));
        }
        if timeout < Duration::from_millis(1) {
            return Err(invalid("the timeout must be at least a millisecond"));
        }
        let timeout = timeout.min(LONGEST_TIMEOUT);
        let endpoints: Vec<_> = endpoints
            .iter()
            .map(|text| parse_endpoint(text, certificates.are_given()))
            .collect::<Result<_, _>>()?;
        let wants_tls = endpoints.iter().any(|endpoint| is_https(endpoint));
        let tls = wants_tls.then(|| certificates.to_config()).transpose()?;
        let http = Config::builder()
            // A session ends with its connection, so that must outlast the pause between heartbeats.
            .max_idle_age(LONGEST_TIMEOUT)
            .http_status_as_error(false)
            // The password goes to the endpoints and nowhere else.
            .proxy(None)
            .max_redirects(0)
            .timeout_resolve(Some(timeout))
            .timeout_connect(Some(timeout))
            .timeout_per_write(Some(timeout))
            .timeout_per_read(Some(timeout))
            .build();
        Ok(Self {
            endpoints,
            prefix: prefix.to_vec(),
            user: user.cloned(),
            timeout,
            http,
            tls: tls.map(Arc::new),
        })
    }

    pub(super) fn tls_for(&self, endpoint: &str) -> Option<Arc<ClientConfig>> {
        self.tls.clone().filter(|_| is_https(endpoint))
    }

    /// How often the member is asked for the cluster's revision.
    pub(super) fn heartbeat(&self) -> Duration {
        self.timeout / 2
    }

    /// The least key under the prefix. etcd has no empty key.
    pub(super) fn first_key(&self) -> &[u8] {
        if self.prefix.is_empty() {
            &[0]
        } else {
            &self.prefix
        }
    }

    /// The least key after those under the prefix, or a zero byte, which etcd takes for no end.
    pub(super) fn range_end(&self) -> Vec<u8> {
        match self.prefix.iter().rposition(|&byte| byte != u8::MAX) {
            Some(last) => [&self.prefix[..last], &[self.prefix[last] + 1]].concat(),
            None => vec![0],
        }
    }
}

fn is_https(endpoint: &str) -> bool {
    endpoint.starts_with("https:")
}

/// Splits a list at its commas, as etcdctl does. A list with a user in it stays whole, to be refused:
/// a comma in the password would leave a part of it where `redacted` can't find it.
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
    let invalid = |fault: &str| {
        let message = format!("the endpoint {:?} {fault}", redacted(text));
        EtcdError::new(EtcdErrorKind::Settings, message)
    };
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
