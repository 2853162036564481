//! One HTTP/2 connection, through pingora's sessions.

use std::io;
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{TryStreamExt, stream};
use http::Method;
use pingora::http::ResponseHeader;
use pingora::protocols::Stream;
use pingora::protocols::http::v2::server::{H2Accept, HttpSession, default_h2_options, handshake};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::http1::broken_body;
use super::wire::READ_STEP;
use crate::access::Peer;
use crate::api::{Handler, Reply, Request};
use crate::config::Limits;
use crate::fs::Piece;

/// How much of an upload may be in flight. HTTP/2's 64 KiB would throttle pushes.
const WINDOW: u32 = 1 << 20;

/// The most handlers on one connection. HTTP/2's own stream limit is not enough, because a stream that the client
/// resets stops counting while its handler runs on.
const HANDLER_LIMIT: usize = 500;

/// At shutdown, how long the last frames of ended replies get to leave.
const CLOSING_TIME: std::time::Duration = std::time::Duration::from_secs(10);

pub(super) async fn serve(
    stream: Stream,
    peer: Peer,
    handler: &Arc<dyn Handler>,
    limits: Limits,
    stopping: &CancellationToken,
) {
    let mut options = default_h2_options();
    options.max_header_list_size(limits.header_size.0.try_into().unwrap_or(u32::MAX));
    options.initial_window_size(WINDOW).initial_connection_window_size(4 * WINDOW).max_frame_size(64 << 10);
    let Ok(Ok(mut connection)) = timeout(limits.header_timeout.0, handshake(stream, Some(options))).await
    else {
        return;
    };
    let (digest, mut replies) = (Arc::default(), JoinSet::new());
    let (mut stopped, mut is_closing) = (pin!(stopping.cancelled()), false);
    loop {
        let wait_limit = if is_closing { CLOSING_TIME } else { limits.idle_timeout.0 };
        tokio::select! {
            accepted = HttpSession::from_h2_conn(&mut connection, Arc::clone(&digest)) => match accepted {
                Ok(Some(H2Accept::Session(mut session))) if replies.len() >= HANDLER_LIMIT => session.shutdown(),
                Ok(Some(H2Accept::Session(session))) => drop(replies.spawn(answer(session, peer.clone(), Arc::clone(handler), limits))),
                Ok(Some(H2Accept::Rejected)) => {}
                _ => break,
            },
            Some(_) = replies.join_next() => {}
            () = &mut stopped, if !is_closing => {
                is_closing = true;
                connection.graceful_shutdown();
            }
            () = sleep(wait_limit), if replies.is_empty() => break,
        }
    }
    drop(connection);
    // Handlers are never cancelled, so that none stops half-way through a change.
    replies.join_all().await;
}

async fn answer(mut session: HttpSession, peer: Peer, handler: Arc<dyn Handler>, limits: Limits) {
    let head = session.req_header().as_owned_parts();
    let chunks = stream::try_unfold(&mut session, async |session| {
        let chunk = timeout(limits.stall_timeout.0, session.read_body_bytes()).await;
        Ok(chunk.map_err(|_| pingora::Error::new(pingora::ReadTimedout))??.map(|chunk| (chunk, session)))
    });
    let body = Some(Box::pin(chunks.map_err(|error: pingora::BError| broken_body(&error))) as _).into();
    let mut reply = handler.handle(Request { head: &head, peer: &peer, body }).await;
    session.set_write_timeout(Some(limits.stall_timeout.0));
    if let Err(error) = send(&mut session, &mut reply, head.method == Method::HEAD).await {
        reply.meter.abort();
        tracing::debug!(%error, "reply aborted");
        session.shutdown();
    }
}

async fn send(session: &mut HttpSession, reply: &mut Reply, is_head: bool) -> io::Result<()> {
    let has_length = reply.has_length();
    let mut head = ResponseHeader::build_no_case(reply.status, None).map_err(io::Error::other)?;
    let length = reply.body.length().filter(|_| has_length).map(|length| length.to_string());
    for (name, value) in
        reply.headers.iter().chain(length.as_deref().map(|length| ("content-length", length)))
    {
        head.append_header(name.to_owned(), value).map_err(io::Error::other)?;
    }
    let mut left = if is_head || !has_length { Some(0) } else { reply.body.length() };
    session.write_response_header(Box::new(head), left == Some(0)).map_err(io::Error::other)?;
    while left != Some(0) {
        // A layer that waits for its turn must not be given it after its client has gone.
        let next = tokio::select! {
            biased;
            next = reply.body.next(READ_STEP as u64) => next,
            _ = session.idle() => return Err(io::ErrorKind::ConnectionAborted.into()),
        };
        let bytes = match next.map_err(io::Error::other)? {
            Some(Piece::Memory(bytes)) => bytes,
            Some(Piece::File(span)) => span.read().await?,
            None => return session.write_body(Bytes::new(), true).await.map_err(io::Error::other),
        };
        let count = bytes.len() as u64;
        left = left.map(|left| left.saturating_sub(count));
        session.write_body(bytes, left == Some(0)).await.map_err(io::Error::other)?;
        reply.meter.count(count);
    }
    Ok(())
}
