//! Registry URLs as people write them.

use std::str::FromStr;

use percent_encoding::percent_decode_str;
use url::Url;

use super::values::Secret;
use super::values::from_text;
use crate::oci::{Name, Result};

pub(super) const HUB_NAME: &str = "docker.io";
pub(crate) const HUB_HOST: &str = "registry-1.docker.io";

/// The base URL of a registry. A login written into it is moved out, so the URL is safe to show.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Endpoint {
    pub(crate) url: Url,
    /// Goes between `/v2/` and a repository's name. Empty, or ends with a slash.
    pub(crate) name_prefix: String,
    pub(super) login: Option<(String, Secret)>,
}

from_text!(Endpoint);

impl FromStr for Endpoint {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // Plain HTTP is never guessed.
        let text = text.trim();
        let full = if text.contains("://") { text.to_owned() } else { format!("https://{text}") };
        let mut url = Url::parse(&full).map_err(|error| format!("the URL is not valid: {error}"))?;
        if !matches!(url.scheme(), "http" | "https") || url.query().is_some() || url.fragment().is_some() {
            return Err("the URL must start with https:// or http://, and have no ? or # part".into());
        }
        let decode = |part| percent_decode_str(part).decode_utf8_lossy().into_owned();
        let login = (!url.username().is_empty())
            .then(|| (decode(url.username()), Secret::new(decode(url.password().unwrap_or("")))));
        // These fail only on URLs with no host, which http and https do not allow.
        let _ = (url.set_username(""), url.set_password(None));
        if matches!(url.host_str(), Some(HUB_NAME | "index.docker.io" | "registry.hub.docker.com")) {
            let _ = url.set_host(Some(HUB_HOST));
        }
        let path = format!("{}/", url.path().trim_end_matches('/'));
        let (base, prefix) = path.split_once("/v2/").unwrap_or((path.trim_end_matches('/'), ""));
        url.set_path(&format!("{base}/"));
        Ok(Self { url, name_prefix: name_prefix(prefix)?, login })
    }
}

pub(super) fn name_prefix(text: &str) -> Result<String, String> {
    match text.trim_matches('/') {
        "" => Ok(String::new()),
        prefix => prefix
            .parse::<Name>()
            .map(|name| format!("{name}/"))
            .map_err(|error| format!("the path prefix {error}")),
    }
}
