//! A certificate authority for one test.

use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

/// Both in PEM.
pub struct Identity {
    pub certificate: String,
    pub key: String,
}

fn named(common_name: &str, hosts: &[&str]) -> CertificateParams {
    let mut params =
        CertificateParams::new(hosts.iter().map(|host| host.to_string()).collect::<Vec<_>>()).unwrap();
    params.distinguished_name.push(DnType::CommonName, common_name);
    params
}

fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    pingora::tls::install_default_crypto_provider();
    Arc::clone(rustls::crypto::CryptoProvider::get_default().unwrap())
}

/// A server whose certificate is its own authority, as `openssl req -x509` makes it. Also returns that in PEM.
pub fn self_signed(host: &str, last_year: i32) -> (Arc<rustls::ServerConfig>, String) {
    let (mut params, key) = (named("self-signed", &[host]), KeyPair::generate().unwrap());
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.not_after = rcgen::date_time_ymd(last_year, 1, 1);
    let certificate = params.self_signed(&key).unwrap();
    let builder = rustls::ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .unwrap();
    let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());
    (
        Arc::new(
            builder.with_no_client_auth().with_single_cert(vec![certificate.der().clone()], key).unwrap(),
        ),
        certificate.pem(),
    )
}

impl Authority {
    pub fn new() -> Self {
        let mut params = named("test authority", &[]);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    /// Valid for the loopback addresses.
    pub fn issue(&self, common_name: &str) -> Identity {
        self.issue_for(common_name, &["localhost", "127.0.0.1", "::1"])
    }

    pub fn issue_for(&self, common_name: &str, hosts: &[&str]) -> Identity {
        let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
        let certificate = named(common_name, hosts).signed_by(&key, &self.0).unwrap();
        Identity { certificate: certificate.pem(), key: key.serialize_pem() }
    }

    /// A certificate in DER, for a key that is made elsewhere.
    pub fn certify(&self, key: &impl rcgen::PublicKeyData) -> Vec<u8> {
        named("signer", &[]).signed_by(key, &self.0).unwrap().der().to_vec()
    }

    pub fn server(&self) -> Arc<rustls::ServerConfig> {
        self.server_with(WebPkiClientVerifier::no_client_auth())
    }

    pub fn server_wanting_certificates(&self) -> Arc<rustls::ServerConfig> {
        self.server_with(
            WebPkiClientVerifier::builder_with_provider(self.roots(), provider()).build().unwrap(),
        )
    }

    pub fn client(&self) -> rustls::ClientConfig {
        let builder = rustls::ClientConfig::builder_with_provider(provider());
        builder
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(self.roots())
            .with_no_client_auth()
    }

    fn roots(&self) -> Arc<rustls::RootCertStore> {
        let mut roots = rustls::RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        roots.into()
    }

    fn server_with(&self, clients: Arc<dyn ClientCertVerifier>) -> Arc<rustls::ServerConfig> {
        let identity = self.issue("server");
        let chain = vec![CertificateDer::from_pem_slice(identity.certificate.as_bytes()).unwrap()];
        let key = PrivateKeyDer::from_pem_slice(identity.key.as_bytes()).unwrap();
        let builder = rustls::ServerConfig::builder_with_provider(provider());
        let builder =
            builder.with_safe_default_protocol_versions().unwrap().with_client_cert_verifier(clients);
        Arc::new(builder.with_single_cert(chain, key).unwrap())
    }
}
