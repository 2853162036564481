//! The parsers of upstream's replies, for the fuzzer.

use super::auth::Token;
use super::calls::next_page;
use super::challenge::Challenge;
use super::response::retry_after;

/// Reads the input as each header and as a token. Says whether it is a challenge.
pub(crate) fn fuzz_replies(input: &[u8]) -> bool {
    use http::header::{LINK, WWW_AUTHENTICATE};
    let _ = Token::parse(input);
    let (Ok(value), Ok(base)) = (http::HeaderValue::from_bytes(input), "https://r.example/v2/".parse())
    else {
        return false;
    };
    retry_after(value.to_str().ok());
    let headers = [(LINK, value.clone()), (WWW_AUTHENTICATE, value)].into_iter().collect();
    next_page(&headers, &base);
    Challenge::parse(&headers, &base).is_some()
}
