//! Which certificates layby accepts from an upstream or another replica, and which it shows.

use std::path::PathBuf;
use std::sync::{Arc, LazyLock};

use anyhow::Context;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WantsClientCert, WebPkiServerVerifier};
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, ClientConfig, ConfigBuilder, DigitallySignedStruct, Error, SignatureScheme};

use crate::config::{UpstreamConfig, pem};

/// Says whether a certificate is known well enough to need no check of its chain, its name or its dates.
struct IsKnown(Box<CertificateTest>);

type CertificateTest = dyn Fn(&[u8]) -> bool + Send + Sync;

impl std::fmt::Debug for IsKnown {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("IsKnown")
    }
}

#[derive(Debug)]
struct Verifier {
    /// `None` on a machine with no authorities at all.
    chains: Option<Arc<WebPkiServerVerifier>>,
    /// The certificates of `ca_file`.
    listed: Vec<CertificateDer<'static>>,
    is_known: Option<IsKnown>,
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
        if self.skips_checks || self.is_known.as_ref().is_some_and(|is_known| is_known.0(own)) {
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

fn client_config(
    listed: Vec<CertificateDer<'static>>,
    is_known: Option<IsKnown>,
    skips_checks: bool,
) -> anyhow::Result<ConfigBuilder<ClientConfig, WantsClientCert>> {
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

    roots.add_parsable_certificates(listed.iter().cloned());
    let provider = pem::provider()?;
    let verifier = Verifier {
        chains: WebPkiServerVerifier::builder_with_provider(roots.into(), Arc::clone(&provider)).build().ok(),
        listed,
        is_known,
        skips_checks,
        algorithms: provider.signature_verification_algorithms,
    };
    let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    Ok(builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier)))
}

/// Accepts the certificates that `is_known` picks, and those that the system's authorities vouch for.
pub(crate) fn tls_trusting(
    is_known: impl Fn(&[u8]) -> bool + Send + Sync + 'static,
) -> anyhow::Result<ClientConfig> {
    Ok(client_config(Vec::new(), Some(IsKnown(Box::new(is_known))), false)?.with_no_client_auth())
}

/// `identity` is the paths of a certificate to present and of its key.
pub(super) fn tls_connector(
    config: &UpstreamConfig,
    identity: Option<(&PathBuf, &PathBuf)>,
) -> anyhow::Result<pingora::tls::TlsConnector> {
    let listed = config.ca_file.as_deref().map(pem::certificates).transpose()?.unwrap_or_default();
    let builder = client_config(listed, None, config.insecure_skip_verify)?;
    let tls = match identity {
        Some((chain, key)) => builder
            .with_client_auth_cert(pem::certificates(chain)?, pem::key(key)?)
            .context("client_cert and client_key")?,
        None => builder.with_no_client_auth(),
    };
    Ok(Arc::new(tls).into())
}
