//! Turns the user's certificates into a TLS configuration.

use std::fmt::Display;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{
    AlertDescription, CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore,
    SignatureScheme,
};

use super::builder::Etcd;
use super::error::EtcdError;
use super::error::EtcdErrorKind::Settings;

#[allow(deprecated, reason = "ring has no post-quantum key exchange")]
pub(super) fn config(etcd: &Etcd) -> Result<Arc<ClientConfig>, EtcdError> {
    // ring is the fallback because it needs only a C compiler to build.
    let installed = CryptoProvider::get_default().cloned();
    let provider = installed.unwrap_or_else(|| Arc::new(ring::default_provider()));
    let verifier = Verifier::new(etcd.authorities.as_deref(), &provider)?;
    let config = ClientConfig::builder_with_provider(Arc::clone(&provider))
        .with_safe_default_protocol_versions()
        .map_err(|fault| unusable("TLS provider", fault))?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    Ok(Arc::new(match &etcd.identity {
        Some((chain, key)) => config.with_client_cert_resolver(identity(chain, key, &provider)?),
        None => config.with_no_client_auth(),
    }))
}

fn identity(
    chain: &[u8],
    key: &[u8],
    provider: &CryptoProvider,
) -> Result<Arc<SingleCertAndKey>, EtcdError> {
    let mismatch = |fault: &dyn Display| {
        Settings.error(format!(
            "the client certificate cannot be used with its key: {fault}"
        ))
    };
    let chain = certificates(chain, "client certificate")?;
    // The parser's own error is left out, as it could quote the key.
    let no_key = "the client key is not an unencrypted private key in PEM form";
    let key = PrivateKeyDer::from_pem_slice(key).map_err(|_| Settings.error(no_key))?;
    let key = provider.key_provider.load_private_key(key);
    let key = key.map_err(|fault| mismatch(&fault))?;
    // rustls can check that the key is the certificate's, but refuses a version 1 certificate, which
    // etcd accepts. webpki's parser of trust anchors reads that version. It gives the public key
    // without its outer DER header, so only the ends are compared.
    let parsed = webpki::anchor_from_trusted_cert(&chain[0]).map_err(|fault| mismatch(&fault))?;
    let certified = &parsed.subject_public_key_info;
    if (key.public_key()).is_some_and(|own| !own.ends_with(certified)) {
        return Err(mismatch(&"the key is that of another certificate"));
    }
    Ok(Arc::new(CertifiedKey::new(chain, key).into()))
}

/// rustls's usual checks, except that a member may present one of the authorities' own certificates.
#[derive(Debug)]
struct Verifier {
    usual: Arc<WebPkiServerVerifier>,
    authorities: Vec<CertificateDer<'static>>,
}

impl Verifier {
    fn new(pem: Option<&[u8]>, provider: &Arc<CryptoProvider>) -> Result<Self, EtcdError> {
        const NAME: &str = "CA certificate";
        let mut roots = RootCertStore::empty();
        let authorities;
        if let Some(pem) = pem {
            authorities = certificates(pem, NAME)?;
            for authority in &authorities {
                let added = roots.add(authority.clone());
                added.map_err(|fault| unusable(NAME, fault))?;
            }
        } else {
            authorities = rustls_native_certs::load_native_certs().certs;
            roots.add_parsable_certificates(authorities.iter().cloned());
            // A small container may have no authorities of its own.
            roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
        }
        let usual = WebPkiServerVerifier::builder_with_provider(roots.into(), Arc::clone(provider));
        let usual = usual.build().map_err(|fault| unusable(NAME, fault))?;
        Ok(Self { usual, authorities })
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self
            .usual
            .verify_server_cert(presented, chain, name, ocsp, now)
        {
            // webpki has checked the dates before it finds this fault, but not yet the name.
            Err(fault) if is_authority(&fault) && self.authorities.contains(presented) => {
                verify_server_name(&ParsedCertificate::try_from(presented)?, name)?;
                Ok(ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        signer: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual
            .verify_tls12_signature(message, signer, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        signer: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual
            .verify_tls13_signature(message, signer, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}

/// Whether a certificate was refused for being an authority's, as a self-signed one usually is.
fn is_authority(fault: &Error) -> bool {
    matches!(fault, Error::InvalidCertificate(CertificateError::Other(other))
        if matches!(other.0.downcast_ref(), Some(webpki::Error::CaUsedAsEndEntity)))
}

/// The likely cause of a failed handshake, and the way out.
pub(super) fn advice(fault: &ureq::Error) -> Option<&'static str> {
    use AlertDescription::{BadCertificate, CertificateRequired, HandshakeFailure, UnknownCA};
    let ureq::Error::Io(fault) = fault else {
        return None;
    };
    let untrusted = "the member's authority is not trusted; \
                     give its certificate to `Etcd::ca_certificate`";
    match fault.get_ref()?.downcast_ref()? {
        Error::InvalidCertificate(CertificateError::UnknownIssuer) => Some(untrusted),
        fault if is_authority(fault) => Some(untrusted),
        Error::AlertReceived(HandshakeFailure) => Some(
            "the member may have a P-521 key, which --auto-tls makes and ring cannot verify; \
             start it with --cert-file and a P-256, P-384 or RSA key",
        ),
        Error::AlertReceived(BadCertificate | CertificateRequired | UnknownCA) => Some(
            "the member wants a client certificate from an authority that it trusts; \
             give one to `Etcd::client_certificate`",
        ),
        _ => None,
    }
}

fn certificates(pem: &[u8], what: &str) -> Result<Vec<CertificateDer<'static>>, EtcdError> {
    match CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>() {
        Ok(found) if !found.is_empty() => Ok(found),
        _ => Err(Settings.error(format!(
            "the {what} is not in PEM form; pass the file's contents, not its name"
        ))),
    }
}

fn unusable(what: &str, fault: impl Display) -> EtcdError {
    Settings.error(format!("the {what} cannot be used: {fault}"))
}
