//! POSTs to a webhook's receiver, by the same route as requests to upstream.

use std::sync::Arc;

use http::header::{AUTHORIZATION, CONTENT_LENGTH};
use http::{HeaderMap, StatusCode};
use percent_encoding::percent_decode_str;
use url::Url;

use super::auth::basic;
use super::credentials::Login;
use super::failure::Failure;
use super::limits::Limits;
use super::request::Request;
use super::transport::Transport;
use crate::config::{Secret, UpstreamConfig, Webhook};

pub(crate) struct Poster {
    transport: Transport,
    url: Url,
    headers: HeaderMap,
}

impl Poster {
    pub(crate) fn new(name: &str, url: &Url, webhook: &Webhook) -> anyhow::Result<Self> {
        let mut config = UpstreamConfig::default();
        (config.label, config.ca_file) = (format!("webhook:{name}"), webhook.ca_file.clone());
        (config.connect_timeout, config.read_timeout) = (webhook.timeout, webhook.timeout);
        let (mut headers, decode) =
            (webhook.headers.0.clone(), |part| percent_decode_str(part).decode_utf8_lossy());
        if !url.username().is_empty() && !headers.contains_key(AUTHORIZATION) {
            let login = Login::Password(
                decode(url.username()).into(),
                Secret::new(decode(url.password().unwrap_or_default())),
            );
            headers.extend(basic(&login)?.map(|value| (AUTHORIZATION, value)));
        }
        let transport = Transport::new(&config, Some(url), Arc::new(Limits::new(&config)))?;
        Ok(Self { transport, url: url.clone(), headers })
    }

    /// A redirect is not followed, so the headers reach no other host.
    pub(crate) async fn post(&self, mut headers: HeaderMap, body: &[u8]) -> Result<StatusCode, Failure> {
        headers.extend(self.headers.clone());
        headers.insert(CONTENT_LENGTH, body.len().into());
        let response = Box::pin(self.transport.send(Request::post(headers), &self.url, body)).await?;
        let status = response.status;
        response.discard().await;
        Ok(status)
    }
}
