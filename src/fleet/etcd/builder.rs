//! Settings for following etcd.

use std::fmt;
use std::time::Duration;

use super::endpoint::{self, redacted};
use super::error::EtcdError;
use super::error::EtcdErrorKind::Settings;
use super::follower::Follower;
use super::replica::Replica;
use super::session::Sessions;
use super::table::LocalTable;
use super::tls;
use crate::fleet::system::LONGEST_TIMEOUT;

/// An etcd cluster, and a prefix of its keys for a local table to follow.
///
/// The table shows whole transactions, and goes back only if the cluster is restored from a backup.
/// When etcd cannot be reached, reads go on and the follower keeps trying. It needs etcd 3.4 or
/// later, and no async runtime. `docs/fleet.md` is the guide.
///
/// # Examples
///
/// ```no_run
/// use hotroot::{AdaptiveMap, fleet::Etcd};
///
/// let prices: AdaptiveMap<String, u32> = AdaptiveMap::new();
/// let follower = Etcd::new(["http://127.0.0.1:2379"]).prefix("/prices/").follow(
///     prices.clone(),
///     |key| String::from_utf8(key.to_vec()).ok(),
///     |value| str::from_utf8(value).ok()?.parse().ok(),
/// )?;
/// println!("{:?} at revision {}", prices.get("apple"), follower.status().revision);
/// # Ok::<(), hotroot::fleet::EtcdError>(())
/// ```
#[derive(Clone)]
#[must_use = "nothing is followed until `follow` is called"]
pub struct Etcd {
    pub(super) endpoints: Vec<String>,
    pub(super) prefix: Vec<u8>,
    /// A name and a password.
    pub(super) user: Option<(String, String)>,
    /// PEM text, as it was given.
    pub(super) authorities: Option<Vec<u8>>,
    /// A certificate chain and its private key, as PEM text.
    pub(super) identity: Option<(Vec<u8>, Vec<u8>)>,
    pub(super) timeout: Duration,
}

impl Etcd {
    /// The client URLs of the cluster's members, such as `http://127.0.0.1:2379`. Each may be a
    /// list with commas, as etcdctl takes. They are tried in order, and no others are discovered.
    pub fn new(endpoints: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let endpoints = endpoints
            .into_iter()
            .flat_map(|list| endpoint::split(list.as_ref()));
        Self {
            endpoints: endpoints.collect(),
            prefix: Vec::new(),
            user: None,
            authorities: None,
            identity: None,
            timeout: Duration::from_secs(3),
        }
    }

    /// Follows only the keys that begin with `prefix`. The default is every key.
    pub fn prefix(mut self, prefix: impl AsRef<[u8]>) -> Self {
        self.prefix = prefix.as_ref().to_vec();
        self
    }

    /// Logs in as this user, who needs only to read the prefix. Without TLS the password crosses the
    /// network as plain text.
    pub fn user(mut self, name: impl Into<String>, password: impl Into<String>) -> Self {
        self.user = Some((name.into(), password.into()));
        self
    }

    /// Trusts only the authorities in this PEM text. A member's self-signed certificate may be one.
    ///
    /// The default is Mozilla's list and the system's, which `SSL_CERT_FILE` or `SSL_CERT_DIR` can name.
    pub fn ca_certificate(mut self, pem: impl AsRef<[u8]>) -> Self {
        self.authorities = Some(pem.as_ref().to_vec());
        self
    }

    /// Presents this certificate chain, for members that run with `--client-cert-auth`. Both
    /// arguments are PEM text.
    ///
    /// etcd's gateway does not take a certificate's common name for a user. Where etcd has users, it
    /// refuses a certificate that has a common name: use one without, and [`user`](Self::user).
    pub fn client_certificate(mut self, chain: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Self {
        self.identity = Some((chain.as_ref().to_vec(), key.as_ref().to_vec()));
        self
    }

    /// How long a member may leave a request unanswered before the next one is tried. The default
    /// is 3 s. A heartbeat is sent twice in that time. A page of a load may take ten times as long.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout.min(LONGEST_TIMEOUT);
        self
    }

    /// Replaces the contents of `table` with the prefix's, and keeps it so until the [`Follower`] is
    /// dropped. It blocks until the table is loaded. Nothing else should write to the table.
    ///
    /// `parse_key` is given each key without the prefix. If either parser returns `None` or panics,
    /// the key keeps the last good value that this follower saw, if any, and the
    /// [status](Follower::status) counts it. The parsers run on the follower's threads, and must not
    /// call the follower.
    ///
    /// # Errors
    ///
    /// If a setting is not valid, the user is refused, or no member can be loaded from. The table is
    /// unchanged then.
    pub fn follow<K, V>(
        &self,
        table: impl LocalTable<K, V>,
        parse_key: impl Fn(&[u8]) -> Option<K> + Send + 'static,
        parse_value: impl Fn(&[u8]) -> Option<V> + Send + 'static,
    ) -> Result<Follower, EtcdError>
    where
        K: Ord + Clone + Send + 'static,
        V: 'static,
    {
        if self.endpoints.is_empty() {
            return Err(Settings.error("no etcd endpoint was given"));
        } else if self.timeout < Duration::from_millis(1) {
            return Err(Settings.error("the timeout must be at least a millisecond"));
        }
        let mut etcd = self.clone();
        let has_certificates = self.authorities.is_some() || self.identity.is_some();
        for text in &mut etcd.endpoints {
            *text = endpoint::parse(text, has_certificates)?;
        }
        let wants_tls = etcd.endpoints.iter().any(|url| url.starts_with("https:"));
        let tls = wants_tls.then(|| tls::config(self)).transpose()?;
        let replica = Replica::new(table, self.prefix.len(), parse_key, parse_value);
        Sessions { etcd, tls, replica }.start()
    }
}

impl fmt::Debug for Etcd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let endpoints: Vec<_> = self.endpoints.iter().map(|url| redacted(url)).collect();
        f.debug_struct("Etcd")
            .field("endpoints", &endpoints)
            .field("prefix", &String::from_utf8_lossy(&self.prefix))
            .field("user", &self.user.as_ref().map(|(name, _)| name))
            .field("timeout", &self.timeout)
            .finish_non_exhaustive()
    }
}
