//! Setting object_store up for a bucket, from the `AWS_*` variables and AWS's shared files.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::client::{HttpClient, HttpConnector, ReqwestConnector};
use object_store::{Certificate, ClientOptions, RetryConfig};

use super::profile::{Profile, in_home};
use super::retry::{KINDS, Retrying};
use crate::config::{Storage, pem};
use crate::metrics::METRICS;
use crate::support::Resolver;

/// object_store's own HTTP client, with more authorities, and with DNS look-ups that do not occupy the blocking
/// threads that the disk needs.
#[derive(Clone, Debug)]
struct Connector(Vec<Certificate>);

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let options = options.clone().with_dns_resolver(Arc::new(Resolver));
        ReqwestConnector::default()
            .connect(&self.0.iter().cloned().fold(options, ClientOptions::with_root_certificate))
    }
}

/// Gives all its users one pool of connections, with layby's own retries and time-outs.
#[derive(Clone, Debug)]
struct RetryingConnector(Connector, Arc<OnceLock<HttpClient>>);

impl HttpConnector for RetryingConnector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        if let Some(client) = self.1.get() {
            return Ok(client.clone());
        }
        let plain = self.0.connect(&options.clone().with_timeout_disabled())?;
        Ok(self.1.get_or_init(|| HttpClient::new(Retrying(plain))).clone())
    }
}

pub(super) struct Stores {
    pub(super) main: AmazonS3,
    /// The same, except that it deletes many objects in one request.
    pub(super) batching: AmazonS3,
}

/// Adds what the profile says, where the variables are silent. Returns the file of further authorities.
fn apply_profile(builder: &mut AmazonS3Builder) -> anyhow::Result<Option<PathBuf>> {
    let variable = |name: &str| std::env::var(name).ok().filter(|value| !value.is_empty());
    let profile = Profile::load(&variable)?;
    let has = |builder: &AmazonS3Builder, key| {
        builder.get_config_value(&key).is_some_and(|value| !value.is_empty())
    };
    let mut settings = vec![(Key::Region, "region"), (Key::Endpoint, "endpoint_url")];
    if !has(builder, Key::AccessKeyId) && !has(builder, Key::WebIdentityTokenFile) {
        settings.extend([
            (Key::WebIdentityTokenFile, "web_identity_token_file"),
            (Key::RoleArn, "role_arn"),
            (Key::RoleSessionName, "role_session_name"),
        ]);
        if let Some(keys) = profile.keys()? {
            *builder = std::mem::take(builder).with_credentials(keys);
        }
    }
    for (key, name) in settings {
        if let Some(value) = profile.get(name).filter(|_| !has(builder, key)) {
            *builder = std::mem::take(builder).with_config(key, value);
        }
    }
    Ok(variable("AWS_CA_BUNDLE")
        .or_else(|| profile.get("ca_bundle").map(String::from))
        .and_then(|path| in_home(path, &variable)))
}

pub(super) fn connect(storage: &Storage) -> anyhow::Result<Stores> {
    KINDS.iter().for_each(|kind| _ = METRICS.bucket_requests.with_label_values(&[kind]));
    pem::provider()?;
    let mut builder = AmazonS3Builder::from_env().with_bucket_name(&storage.bucket);
    for (name, value) in &storage.options {
        builder = builder.with_config(name.parse()?, value.expose());
    }
    let bundle = apply_profile(&mut builder)?.map(|path| pem::certificates(&path)).transpose()?;
    let authorities = bundle.iter().flatten().map(|certificate| Certificate::from_der(certificate));
    let connector = Connector(authorities.collect::<Result<_, _>>()?);
    // Whoever writes http:// into the endpoint means it.
    let is_plain = [Key::Endpoint, Key::S3Endpoint]
        .iter()
        .filter_map(|key| builder.get_config_value(key))
        .any(|url| url.starts_with("http://"));
    let builder = builder.with_allow_http(is_plain);

    // Requests for a role's keys do not go to the bucket, so they keep object_store's own retries.
    let retries = RetryConfig { retry_timeout: Duration::from_secs(3), ..RetryConfig::default() };
    let keys = builder.clone().with_http_connector(connector.clone()).with_retry(retries).build()?;
    let builder = builder
        .with_credentials(Arc::clone(keys.credentials()))
        .with_http_connector(RetryingConnector(connector, Arc::default()))
        .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() });
    Ok(Stores { main: builder.clone().with_disable_bulk_delete(true).build()?, batching: builder.build()? })
}
