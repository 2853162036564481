//! One HTTP/1 connection. `plain_head` or pingora parses each request, and `wire` writes each reply.

use std::pin::pin;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use futures_util::TryStreamExt;
use futures_util::stream::{self, BoxStream};
use http::header::EXPECT;
use http::{Method, StatusCode, Version};
use pingora::protocols::Stream;
use pingora::protocols::http::v1::server::HttpSession;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::plain_head;
use super::sendfile::socket_of;
use super::wire::{self, Exchange};
use crate::access::Peer;
use crate::api::{Handler, Reply, Request};
use crate::config::Limits;
use crate::oci::{Code, Error, Result};

/// At shutdown, how long a request that may already be on its way is waited for.
pub(super) const LAST_CALL: Duration = Duration::from_millis(250);
const LINGER: Duration = Duration::from_secs(2);

pub(super) async fn serve(
    mut stream: Stream,
    peer: &Peer,
    handler: &dyn Handler,
    limits: Limits,
    stopping: &CancellationToken,
) {
    let (mut stopped, mut idle) = (pin!(stopping.cancelled()), pin!(sleep(limits.idle_timeout.0)));
    let (mut received, mut head) = (BytesMut::new(), http::Request::new(()).into_parts().0);
    let (last, mut has_asked) = (Exchange::last(peer, limits), false);
    loop {
        skip_blank_lines(&mut received);
        if received.is_empty() {
            received.reserve(1000);
            // Blank lines must not keep a connection open.
            if std::mem::take(&mut has_asked) {
                idle.as_mut().reset(Instant::now() + limits.idle_timeout.0);
            }
            tokio::select! {
                biased;
                read = stream.read_buf(&mut received) => if !matches!(read, Ok(1..)) { return },
                () = &mut stopped => if !matches!(timeout(LAST_CALL, stream.read_buf(&mut received)).await, Ok(Ok(1..))) { return },
                () = &mut idle => return,
            }
            if matches!(received[0], b'\r' | b'\n') {
                continue;
            }
        } else {
            // A client that pipelines must not keep the thread to itself.
            tokio::task::coop::consume_budget().await;
        }
        has_asked = true;
        let allowed = received.len().min(usize::try_from(limits.header_size.0).unwrap_or(usize::MAX));
        let Some(length) = plain_head::parse(&received[..allowed], &mut head) else {
            let answered = Box::pin(answer_any(stream, received, peer, handler, limits, stopping)).await;
            let Some(kept) = answered else { return };
            (stream, received) = kept;
            continue;
        };
        received.advance(length);
        let reply = handler.handle(Request { head: &head, peer, body: None.into() }).await;
        let exchange =
            Exchange { is_head: head.method == Method::HEAD, keep_alive: !stopping.is_cancelled(), ..last };
        if !wire::send(&mut stream, reply, exchange).await {
            return;
        }
        if !exchange.keep_alive {
            return Box::pin(close(stream, true)).await;
        }
    }
}

/// Reads and answers a request of any kind. Returns the connection and what has arrived after that, if it stays open.
async fn answer_any(
    mut stream: Stream,
    mut received: BytesMut,
    peer: &Peer,
    handler: &dyn Handler,
    limits: Limits,
    stopping: &CancellationToken,
) -> Option<(Stream, BytesMut)> {
    let last = Exchange::last(peer, limits);
    if let Err(error) = read_head(&mut stream, &mut received, limits).await {
        refuse(stream, error, last).await;
        return None;
    }
    let mut session = HttpSession::new(stream);
    session.set_pipelining_enabled(true);
    session.set_pipelined_prefix(received);
    // pingora's error is not shown, because it quotes the request, credentials included.
    if !matches!(session.read_request().await, Ok(Some(_))) {
        refuse(session.into_inner(), malformed(), last).await;
        return None;
    }

    let head = session.req_header().as_owned_parts();
    let (is_head, is_modern) = (head.method == Method::HEAD, head.version == Version::HTTP_11);
    session.set_read_timeout(Some(limits.stall_timeout.0));
    let expects_continue = is_modern && head.headers.contains_key(EXPECT);
    let body = (!session.is_body_done()).then(|| body(&mut session, expects_continue)).into();
    let reply = handler.handle(Request { head: &head, peer, body }).await;

    let is_read = session.is_body_done();
    let is_framed = is_modern || reply.body.length().is_some();
    let keep_alive = is_read && is_framed && session.will_keepalive() && !stopping.is_cancelled();
    let exchange = Exchange { is_head, is_modern, keep_alive, ..last };
    if !keep_alive {
        let mut stream = session.into_inner();
        if wire::send(&mut stream, reply, exchange).await {
            close(stream, is_read).await;
        }
        return None;
    }
    let (mut stream, pipelined) = session.reuse().await.ok()??.into_parts();
    wire::send(&mut stream, reply, exchange).await.then(|| (stream, pipelined.unwrap_or_default()))
}

/// Some clients send a line end after a body.
fn skip_blank_lines(received: &mut BytesMut) {
    received.advance(received.iter().take_while(|byte| matches!(byte, b'\r' | b'\n')).count());
}

fn body(session: &mut HttpSession, expects_continue: bool) -> BoxStream<'_, Result<Bytes, Error>> {
    let chunks = stream::try_unfold((session, expects_continue), async |(session, must_invite)| {
        if must_invite {
            session.write_continue_response().await?;
        }
        Ok(session.read_body_bytes().await?.map(|chunk| (chunk, (session, false))))
    });
    Box::pin(chunks.map_err(|error: pingora::BError| broken_body(&error)))
}

pub(super) fn broken_body(error: &pingora::Error) -> Error {
    Error::new(Code::BlobUploadInvalid, format!("the request's body broke off: {}", error.etype.as_str()))
}

fn refusal(status: StatusCode, message: String) -> Error {
    Error::new(Code::Unsupported, message).with_status(status)
}

fn malformed() -> Error {
    refusal(StatusCode::BAD_REQUEST, "the request is not valid HTTP/1.1".into())
}

/// Reads until `received` holds a whole request head, within the limits of size and time.
async fn read_head(stream: &mut Stream, received: &mut BytesMut, limits: Limits) -> Result<(), Error> {
    let most = usize::try_from(limits.header_size.0).unwrap_or(usize::MAX);
    let (mut searched, mut deadline) = (0, None);
    loop {
        // Clients try TLS first on an insecure registry, and wait for this refusal.
        if received.first().is_some_and(|first| !first.is_ascii_alphabetic()) {
            return Err(malformed());
        }
        let unsearched = &received[searched..received.len().min(most)];
        if memchr::memchr_iter(b'\n', unsearched)
            .any(|at| matches!(unsearched[at + 1..], [b'\n', ..] | [b'\r', b'\n', ..]))
        {
            return Ok(());
        }
        if received.len() >= most {
            let message = format!("a request's headers may take at most {most} bytes");
            return Err(refusal(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, message));
        }
        searched = received.len().saturating_sub(2);
        received.reserve(4096);
        let deadline = *deadline.get_or_insert_with(|| Instant::now() + limits.header_timeout.0);
        match tokio::time::timeout_at(deadline, stream.read_buf(received)).await {
            Ok(Ok(1..)) => {}
            Ok(_) => return Err(malformed()),
            Err(_) => {
                let message = format!("a request's headers must arrive within {:?}", limits.header_timeout.0);
                return Err(refusal(StatusCode::REQUEST_TIMEOUT, message));
            }
        }
    }
}

async fn refuse(mut stream: Stream, error: Error, exchange: Exchange) {
    if wire::send(&mut stream, Reply::from(error), exchange).await {
        close(stream, false).await;
    }
}

/// Closes the connection, draining unread input first. Otherwise the kernel sends a reset, which can destroy the
/// reply before the client reads it.
async fn close(mut stream: Stream, is_read: bool) {
    let _ = timeout(LINGER, async {
        AsyncWriteExt::shutdown(&mut stream).await?;
        // A client that pipelines has sent requests that will not be answered.
        if !is_read || rustix::io::ioctl_fionread(socket_of(&stream)).is_ok_and(|unread| unread > 0) {
            tokio::io::copy(&mut stream, &mut tokio::io::sink()).await?;
        }
        std::io::Result::Ok(())
    })
    .await;
}
