//! Forward proxies, as `HTTPS_PROXY`, `HTTP_PROXY` and `NO_PROXY` name them.

use http::HeaderValue;
use hyper_util::client::proxy::matcher::Matcher;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use url::Url;

use super::failure::{Cause, Failure};
use crate::oci::Result;

const HEAD_LIMIT: usize = 16 << 10;

pub(super) struct Proxy {
    host: String,
    port: u16,
    pub(crate) login: Option<HeaderValue>,
}

impl Proxy {
    pub(super) fn for_url(matcher: &Matcher, url: &Url) -> Result<Option<Self>, Failure> {
        let origin = url.origin().ascii_serialization().parse();
        let Some(proxy) = origin.ok().and_then(|origin| matcher.intercept(&origin)) else { return Ok(None) };
        let (Some("http"), Some(host)) = (proxy.uri().scheme_str(), proxy.uri().host()) else {
            return Err(Cause::Connect.because("the proxy's own URL must start with http://"));
        };
        let (host, port) = (host.trim_matches(['[', ']']).to_owned(), proxy.uri().port_u16().unwrap_or(80));
        Ok(Some(Self { host, port, login: proxy.basic_auth().cloned() }))
    }

    /// Connects to the proxy and, for HTTPS, has it open a tunnel.
    pub(crate) async fn connect(&self, url: &Url) -> Result<TcpStream, Failure> {
        let mut stream = super::dial::connect(
            &format!("the proxy {}", self.host),
            super::dial::resolve(&self.host, self.port, false).await?,
        )
        .await?;
        if url.scheme() == "https" {
            let target = format!("{}:{}", url.host_str().unwrap_or_default(), url.port().unwrap_or(443));
            let refused = |cause| {
                Cause::Connect
                    .because(format!("the proxy {} opened no tunnel to {target}: {cause}", self.host))
            };
            match self.tunnel(&mut stream, &target).await {
                Ok(200..=299) => {}
                Ok(407) => return Err(refused("it wants a valid username and password (407)".into())),
                Ok(status) => return Err(refused(format!("it answered {status}"))),
                Err(error) => return Err(refused(error.to_string())),
            }
        }
        Ok(stream)
    }

    async fn tunnel(&self, stream: &mut TcpStream, target: &str) -> std::io::Result<u16> {
        let mut request = format!("CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n").into_bytes();
        if let Some(login) = &self.login {
            request.extend([b"Proxy-Authorization: ", login.as_bytes(), b"\r\n"].concat());
        }
        request.extend(b"\r\n");
        stream.write_all(&request).await?;
        // Byte by byte, so that nothing of the tunnel is taken with the head.
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") && head.len() < HEAD_LIMIT {
            head.push(stream.read_u8().await?);
        }
        let status =
            String::from_utf8_lossy(&head).split_whitespace().nth(1).and_then(|status| status.parse().ok());
        status
            .filter(|_| head.len() < HEAD_LIMIT)
            .ok_or_else(|| std::io::Error::other("it did not answer in HTTP"))
    }
}
