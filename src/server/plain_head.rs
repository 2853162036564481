//! The head of an ordinary GET or HEAD, which is nearly every request. It is parsed without setting up a pingora
//! session, which would be much of a hit's cost. Whatever is in any way unusual is left to pingora, to accept or refuse.

use std::mem::MaybeUninit;

use http::header::{CONNECTION, CONTENT_LENGTH, EXPECT, HOST, TRANSFER_ENCODING, UPGRADE};
use http::request::Parts;
use http::{HeaderName, HeaderValue, Method, Uri};

const HEADER_LIMIT: usize = 32;

fn is_plain_host(host: &[u8]) -> bool {
    !host.is_empty()
        && host.iter().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'-' | b':'))
}

/// Fills `head` from the start of `received`, and returns how many bytes that took. Such a request is HTTP/1.1, has
/// no body, and keeps its connection open.
pub(super) fn parse(received: &[u8], head: &mut Parts) -> Option<usize> {
    let (mut headers, mut request) =
        ([const { MaybeUninit::uninit() }; HEADER_LIMIT], httparse::Request::new(&mut []));
    let Ok(httparse::Status::Complete(length)) = request.parse_with_uninit_headers(received, &mut headers)
    else {
        return None;
    };
    head.method = match (request.method?, request.version?) {
        ("GET", 1) => Method::GET,
        ("HEAD", 1) => Method::HEAD,
        _ => return None,
    };
    let path = request.path.filter(|path| path.starts_with('/') && path.is_ascii() && !path.contains('#'))?;
    head.uri = Uri::try_from(path).ok()?;
    head.headers.clear();
    let mut hosts = 0;
    for header in request.headers {
        let name = HeaderName::from_bytes(header.name.as_bytes()).ok()?;
        match name {
            HOST if is_plain_host(header.value) => hosts += 1,
            CONNECTION if header.value.eq_ignore_ascii_case(b"keep-alive") => {}
            HOST | CONNECTION | CONTENT_LENGTH | TRANSFER_ENCODING | EXPECT | UPGRADE => return None,
            _ => {}
        }
        head.headers.append(name, HeaderValue::from_bytes(header.value).ok()?);
    }
    (hosts == 1).then_some(length)
}

#[cfg(test)]
mod tests {
    use pingora::protocols::http::v1::server::HttpSession;

    use super::*;

    /// Two parsers that disagreed about a request would let one be smuggled inside another.
    #[tokio::test]
    async fn what_it_takes_pingora_reads_in_the_same_way() {
        let sample =
            b"GET /v2/a/manifests/b?ns=c HTTP/1.1\r\nHost: a.b:1\r\nAccept: x\r\nAccept: y\r\n\r\nNEXT";
        let pieces = [
            "\r\nContent-Length: 4",
            "\r\ntransfer-encoding: chunked",
            "\r\nHost: c",
            "\r\nConnection: close",
        ];
        let pieces =
            [&pieces[..], &["\n", "\r", " ", "\t", "\0", "#", "%", "//", ":", "@", "\"", "é", "0", ""]]
                .concat();
        let (mut random, mut head, mut taken) =
            (fastrand::Rng::with_seed(1), http::Request::new(()).into_parts().0, 0);
        for _ in 0..5000 {
            let mut text = sample.to_vec();
            for _ in 0..random.usize(..3) {
                let at = random.usize(..text.len());
                text.splice(at..at + random.usize(..2), random.choice(&pieces).unwrap().bytes());
            }
            let Some(length) = parse(&text, &mut head) else { continue };
            taken += 1;
            let shown = String::from_utf8_lossy(&text).into_owned();
            let mut session = HttpSession::new(Box::new(std::io::Cursor::new(text)));
            assert_eq!(session.read_request().await.ok(), Some(Some(length)), "{shown:?}");
            assert!(session.is_body_done() && session.will_keepalive(), "{shown:?}");
            let theirs = session.req_header();
            assert_eq!(
                (&theirs.method, &theirs.uri, &theirs.headers),
                (&head.method, &head.uri, &head.headers),
                "{shown:?}"
            );
        }
        assert!((2000..4500).contains(&taken), "{taken}");
    }
}
