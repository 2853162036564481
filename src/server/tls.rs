//! TLS for listeners, with certificates that are renewed in place.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use arc_swap::ArcSwap;
use pingora::listeners::tls::Acceptor;
use pingora::protocols::{Ssl, Stream};
use tokio::sync::watch;

use crate::access::Certificate;
use crate::config::{Config, pem};
use crate::oci::{Algorithm, Digest};

const CHECK_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone)]
struct Files {
    chain: PathBuf,
    key: PathBuf,
    client_ca: Option<PathBuf>,
    client_required: bool,
}

pub(super) fn check(config: &Config) -> anyhow::Result<()> {
    Files::of(config).map_or(Ok(()), |files| files.load().map(drop))
}

impl Files {
    fn of(config: &Config) -> Option<Self> {
        let (chain, key) = config.tls_cert.clone().zip(config.tls_key.clone())?;
        Some(Self {
            chain,
            key,
            client_ca: config.tls_client_ca.clone(),
            client_required: config.tls_client_required,
        })
    }

    /// Also returns the digest of the certificate.
    fn load(&self) -> anyhow::Result<(Acceptor, Option<Digest>)> {
        let clients = match &self.client_ca {
            Some(path) if self.client_required => pem::verifier(path)?.build()?,
            Some(path) => pem::verifier(path)?.allow_unauthenticated().build()?,
            None => rustls::server::WebPkiClientVerifier::no_client_auth(),
        };
        let chain = pem::certificates(&self.chain)?;
        let digest = chain.first().map(|own| Digest::of(Algorithm::Sha256, own));
        let mut config = rustls::ServerConfig::builder_with_provider(pem::provider()?)
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(clients)
            .with_single_cert(chain, pem::key(&self.key)?)
            .with_context(|| {
                format!("{} and {} are not a usable pair", self.chain.display(), self.key.display())
            })?;
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Ok((Acceptor::from_server_config(Arc::new(config)), digest))
    }

    /// The files' contents, for detecting a renewal. A swapped symlink or a copy may leave modification times
    /// unchanged.
    fn contents(&self) -> Vec<Option<Vec<u8>>> {
        [&self.chain, &self.key]
            .into_iter()
            .chain(&self.client_ca)
            .map(|path| std::fs::read(path).ok())
            .collect()
    }
}

pub(super) struct Tls {
    acceptor: ArcSwap<Acceptor>,
    /// The digest of the certificate in force, by which other replicas know this one.
    pub(super) certificate: watch::Sender<Option<Digest>>,
}

impl Tls {
    /// Loads the configured files, if any, and watches them from then on.
    pub(super) fn start(config: &Config) -> anyhow::Result<Option<Arc<Self>>> {
        let Some(files) = Files::of(config) else { return Ok(None) };
        let mut seen = files.contents();
        let (acceptor, digest) = files.load()?;
        let tls = Arc::new(Self {
            acceptor: ArcSwap::from_pointee(acceptor),
            certificate: watch::Sender::new(digest),
        });
        let shared = Arc::clone(&tls);
        std::thread::Builder::new().name("certificates".into()).spawn(move || {
            loop {
                std::thread::sleep(CHECK_EVERY);
                if std::mem::replace(&mut seen, files.contents()) == seen {
                    continue;
                }
                match files.load() {
                    Ok((acceptor, digest)) => {
                        shared.acceptor.store(Arc::new(acceptor));
                        shared.certificate.send_replace(digest);
                        tracing::info!("loaded the renewed certificate");
                    }
                    Err(error) => tracing::error!("keeping the old certificate: {error:#}"),
                }
            }
        })?;
        Ok(Some(tls))
    }

    /// Returns the stream, and the client's certificate if it showed one.
    pub(super) async fn accept(&self, stream: Stream) -> Option<(Stream, Option<Certificate>)> {
        let plain = stream.into_any().downcast::<pingora::protocols::l4::stream::Stream>().ok()?;
        let stream = self
            .acceptor
            .load_full()
            .tls_handshake(*plain)
            .await
            .inspect_err(|error| tracing::debug!(%error, "TLS failed"))
            .ok()?;
        let certificate = stream.get_ssl().and_then(|tls| {
            let (_, certificate) = x509_parser::parse_x509_certificate(tls.peer_certificate_der()?).ok()?;
            let common_name = certificate.subject().iter_common_name().next()?.as_str().ok()?.into();
            Some(Certificate {
                common_name,
                expires: certificate.validity().not_after.timestamp().try_into().ok()?,
            })
        });
        Some((Box::new(stream), certificate))
    }
}
