//! Certificate and key files.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, ensure};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::text;
use crate::oci::Result;

pub(crate) fn provider() -> anyhow::Result<Arc<CryptoProvider>> {
    pingora::tls::install_default_crypto_provider();
    CryptoProvider::get_default().cloned().context("TLS is not available")
}

pub(crate) fn certificates(path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text::read(path)?.as_bytes()).collect();
    let found = found.unwrap_or_default();
    ensure!(!found.is_empty(), "{} holds no valid PEM certificate", path.display());
    Ok(found)
}

pub(crate) fn key(path: &Path) -> anyhow::Result<PrivateKeyDer<'static>> {
    let found = PrivateKeyDer::from_pem_slice(text::read(path)?.as_bytes()).ok();
    found.with_context(|| format!("{} holds no unencrypted PEM private key", path.display()))
}

/// Checks certificates against the authorities in a file.
pub(crate) fn verifier(path: &Path) -> anyhow::Result<rustls::server::ClientCertVerifierBuilder> {
    let mut roots = rustls::RootCertStore::empty();
    roots.add_parsable_certificates(certificates(path)?);
    Ok(rustls::server::WebPkiClientVerifier::builder_with_provider(roots.into(), provider()?))
}
