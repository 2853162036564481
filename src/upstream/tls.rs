//! Which certificates layby accepts from an upstream, and which it shows.

use std::path::PathBuf;
use std::sync::{Arc, LazyLock};

use anyhow::Context;
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, SignatureScheme};

use crate::config::{UpstreamConfig, pem};

#[derive(Debug)]
struct Verifier {
    /// `None` on a machine with no authorities at all.
    chains: Option<Arc<WebPkiServerVerifier>>,
    /// The certificates of `ca_file`.
    listed: Vec<CertificateDer<'static>>,
    skips_checks: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

/// `openssl req -x509` marks its certificate as an authority, and webpki refuses that from a server. One that the
/// operator has listed needs no chain, so only its name and its dates are checked.
fn check_listed(certificate: &CertificateDer<'_>, name: &ServerName<'_>, now: UnixTime) -> Result<(), Error> {
    rustls::client::verify_server_name(&ParsedCertificate::try_from(certificate)?, name)?;
    let (_, parsed) =
        x509_parser::parse_x509_certificate(certificate).map_err(|_| CertificateError::BadEncoding)?;
    let (validity, now) = (parsed.validity(), now.as_secs().cast_signed());
    if now < validity.not_before.timestamp() {
        return Err(CertificateError::NotValidYet.into());
    }
    if now > validity.not_after.timestamp() {
        return Err(CertificateError::Expired.into());
    }
    Ok(())
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.skips_checks {
            return Ok(ServerCertVerified::assertion());
        }
        if self.listed.contains(own) {
            return check_listed(own, name, now).map(|()| ServerCertVerified::assertion());
        }
        self.chains.as_ref().ok_or(CertificateError::UnknownIssuer)?.verify_server_cert(
            own,
            intermediates,
            name,
            ocsp,
            now,
        )
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        if self.skips_checks {
            return Ok(HandshakeSignatureValid::assertion());
        }
        rustls::crypto::verify_tls12_signature(message, own, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        if self.skips_checks {
            return Ok(HandshakeSignatureValid::assertion());
        }
        rustls::crypto::verify_tls13_signature(message, own, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// `identity` is the paths of a certificate to present and of its key.
pub(super) fn tls_connector(
    config: &UpstreamConfig,
    identity: Option<(&PathBuf, &PathBuf)>,
) -> anyhow::Result<pingora::tls::TlsConnector> {
    static SYSTEM_ROOTS: LazyLock<rustls::RootCertStore> = LazyLock::new(|| {
        let (mut roots, system) = (rustls::RootCertStore::empty(), rustls_native_certs::load_native_certs());
        for error in &system.errors {
            tracing::warn!(%error, "cannot read some of the system's root certificates");
        }
        roots.add_parsable_certificates(system.certs);
        roots
    });
    // Added to the system's, because redirects lead to hosts that the private authority does not cover.
    let mut roots = SYSTEM_ROOTS.clone();
    let listed = config.ca_file.as_deref().map(pem::certificates).transpose()?.unwrap_or_default();
    roots.add_parsable_certificates(listed.iter().cloned());
    let provider = pem::provider()?;
    let verifier = Verifier {
        chains: WebPkiServerVerifier::builder_with_provider(roots.into(), Arc::clone(&provider)).build().ok(),
        listed,
        skips_checks: config.insecure_skip_verify,
        algorithms: provider.signature_verification_algorithms,
    };
    let builder =
        rustls::ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
    let tls = match identity {
        Some((chain, key)) => builder
            .with_client_auth_cert(pem::certificates(chain)?, pem::key(key)?)
            .context("client_cert and client_key")?,
        None => builder.with_no_client_auth(),
    };
    Ok(Arc::new(tls).into())
}
