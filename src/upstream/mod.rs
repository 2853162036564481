//! Talking to other registries. Nothing here knows about the store.

mod auth;
mod calls;
mod client;
mod credentials;
mod dial;
mod download;
mod failure;
mod fetcher;
mod guard;
mod health;
mod limits;
mod proxy;
mod response;
mod site;
mod transport;

pub(crate) use client::Upstream;
pub(crate) use download::{Detour, Download, Found, Wanted};
pub(crate) use failure::{Cause, Failure};
pub(crate) use fetcher::Fetcher;
pub(crate) use limits::Slot;
pub(crate) use transport::{INSTANCE, INSTANCE_HEADER};

/// Reads the input as each header and as a token. Says whether it is a challenge.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(input: &[u8]) -> bool {
    use http::header::{LINK, WWW_AUTHENTICATE};
    let _ = auth::Token::parse(input);
    let (Ok(value), Ok(base)) = (http::HeaderValue::from_bytes(input), "https://r.example/v2/".parse())
    else {
        return false;
    };
    site::retry_after(value.to_str().ok());
    let headers = [(LINK, value.clone()), (WWW_AUTHENTICATE, value)].into_iter().collect();
    calls::next_page(&headers, &base);
    auth::Challenge::parse(&headers, &base).is_some()
}
