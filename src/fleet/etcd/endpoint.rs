//! Reads the addresses of the cluster's members.

use ureq::http::Uri;

use super::error::EtcdError;
use super::error::EtcdErrorKind::Settings;

/// Splits a list at its commas, as etcdctl does. A list with a user in it stays whole, and is refused
/// later. If a comma in its password were split at, `redacted` would not find the first part.
pub(super) fn split(list: &str) -> Vec<String> {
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

/// Puts an endpoint in the form `scheme://host:port`. If the user `wants_tls`, the scheme is `https`.
pub(super) fn parse(text: &str, wants_tls: bool) -> Result<String, EtcdError> {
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
