//! Turns the user's certificates into a TLS configuration.

use std::sync::Arc;

use rustls::RootCertStore;
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use ureq::tls::{Certificate, ClientCert, PrivateKey, RootCerts, TlsConfig};

use super::error::{EtcdError, EtcdErrorKind};

/// PEM text, as it was given.
#[derive(Clone, Default)]
pub(super) struct Certificates {
    pub(super) authorities: Option<Vec<u8>>,
    pub(super) client: Option<ClientIdentity>,
}

#[derive(Clone)]
pub(super) struct ClientIdentity {
    pub(super) chain: Vec<u8>,
    pub(super) key: Vec<u8>,
}

impl Certificates {
    pub(super) fn are_given(&self) -> bool {
        self.authorities.is_some() || self.client.is_some()
    }

    /// Checks everything first: ureq would skip a bad authority, and panic on a bad key.
    pub(super) fn to_config(&self) -> Result<TlsConfig, EtcdError> {
        let provider = provider();
        let mut config = TlsConfig::builder();
        if let Some(pem) = &self.authorities {
            config = config.root_certs(roots(pem)?);
        }
        if let Some(identity) = &self.client {
            config = config.client_cert(Some(identity.check(&provider)?));
        }
        Ok(config.unversioned_rustls_crypto_provider(provider).build())
    }
}

impl ClientIdentity {
    fn check(&self, provider: &CryptoProvider) -> Result<ClientCert, EtcdError> {
        // The parser's own error could quote the key.
        let no_key = || invalid("the client key is not an unencrypted private key in PEM form");
        let chain = certificates(&self.chain, "client certificate")?;
        let key = PrivateKeyDer::from_pem_slice(&self.key).map_err(|_| no_key())?;
        let checked = CertifiedKey::from_der(chain, key, provider).map_err(|fault| {
            invalid(format!(
                "the client certificate cannot be used with its key: {fault}"
            ))
        })?;
        let key = PrivateKey::from_pem(&self.key).map_err(|_| no_key())?;
        Ok(ClientCert::new_with_certs(&for_ureq(&checked.cert), key))
    }
}

/// The one that the program has installed for rustls, or else ring's, which needs only a C compiler.
#[allow(deprecated, reason = "ring has no post-quantum key exchange")]
fn provider() -> Arc<CryptoProvider> {
    CryptoProvider::get_default().map_or_else(|| Arc::new(ring::default_provider()), Arc::clone)
}

fn roots(pem: &[u8]) -> Result<RootCerts, EtcdError> {
    let authorities = certificates(pem, "CA certificate")?;
    let mut store = RootCertStore::empty();
    for authority in &authorities {
        store
            .add(authority.clone())
            .map_err(|fault| invalid(format!("the CA certificate cannot be used: {fault}")))?;
    }
    Ok(RootCerts::new_with_certs(&for_ureq(&authorities)))
}

fn certificates(pem: &[u8], what: &str) -> Result<Vec<CertificateDer<'static>>, EtcdError> {
    match CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>() {
        Ok(found) if !found.is_empty() => Ok(found),
        _ => Err(invalid(format!(
            "the {what} is not in PEM form; pass the file's contents, not its name"
        ))),
    }
}

fn for_ureq(certificates: &[CertificateDer<'_>]) -> Vec<Certificate<'static>> {
    let convert = |der: &CertificateDer<'_>| Certificate::from_der(der).to_owned();
    certificates.iter().map(convert).collect()
}

fn invalid(message: impl Into<String>) -> EtcdError {
    EtcdError::new(EtcdErrorKind::Settings, message)
}
