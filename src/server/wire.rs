//! Writes a reply to an HTTP/1 stream. pingora's own writer cannot send from a file.

use std::cell::RefCell;
use std::io::{self, Write};
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use pingora::protocols::Stream;
use rustix::net::SendFlags;
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

use super::departure::Departure;
use super::sendfile::{Sender, socket_of};
use crate::access::Peer;
use crate::api::Reply;
use crate::config::Limits;
use crate::fs::Piece;

use crate::support::unix_seconds;

/// How much of a file is read at a time where sendfile cannot be used.
pub(super) const READ_STEP: usize = 128 << 10;
/// Up to this size, copying a piece behind the headers is cheaper than a second system call.
const COPY_LIMIT: u64 = 16 << 10;

#[derive(Clone, Copy)]
pub(super) struct Exchange {
    pub(super) is_head: bool,
    /// Whether the client speaks HTTP/1.1, and so understands chunked encoding.
    pub(super) is_modern: bool,
    pub(super) keep_alive: bool,
    pub(super) is_tls: bool,
    /// How long a write may make no progress before the reply is aborted.
    pub(super) stall: Duration,
}

impl Exchange {
    /// For a reply after which the connection is closed.
    pub(super) fn last(peer: &Peer, limits: Limits) -> Self {
        Self {
            is_head: false,
            is_modern: true,
            keep_alive: false,
            is_tls: peer.is_tls,
            stall: limits.stall_timeout.0,
        }
    }
}

/// Says whether the whole reply was sent. If not, the stream must be dropped.
pub(super) async fn send(stream: &mut Stream, mut reply: Reply, exchange: Exchange) -> bool {
    let has_body = reply.has_length() && !exchange.is_head;
    let ends_by_closing = reply.body.length().is_none() && !exchange.is_modern;
    let mut out = head_of(&reply, exchange);
    let result = match if has_body { reply.body.in_memory(COPY_LIMIT) } else { Some(&[][..]) } {
        Some(body) => {
            out.extend_from_slice(body);
            reply.meter.count(body.len() as u64);
            let sent = send_now(stream, &out, exchange, SendFlags::empty());
            if sent == out.len() {
                return true;
            }
            Box::pin(write(stream, &out[sent..], exchange.stall)).await
        }
        None => Box::pin(write_body(stream, out, &mut reply, exchange)).await,
    };
    if let Err(error) = &result {
        reply.meter.abort();
        tracing::debug!(%error, "reply aborted");
        if ends_by_closing {
            // An orderly close would pass for the end of the body, so make it a reset.
            let _ = rustix::net::sockopt::set_socket_linger(socket_of(stream), Some(Duration::ZERO));
        }
    }
    result.is_ok()
}

/// Sends the body, behind the head that is in `out`.
async fn write_body(
    stream: &mut Stream,
    mut out: Vec<u8>,
    reply: &mut Reply,
    exchange: Exchange,
) -> io::Result<()> {
    let chunked = reply.body.length().is_none() && exchange.is_modern;
    let mut sender = Sender::new(exchange.stall);
    let count = |bytes| reply.meter.count(bytes);
    let departure = reply.body.is_arriving().then(|| Departure::watch(stream));
    loop {
        if departure.is_some() || out.len() as u64 > 4 * COPY_LIMIT {
            flush(stream, &mut out, exchange).await?;
        }
        let next = reply.body.next(if exchange.is_tls { READ_STEP as u64 } else { u64::MAX });
        let next = match &departure {
            None => next.await,
            Some(departure) => tokio::select! {
                biased;
                next = next => next,
                () = departure.wait(stream) => return Err(io::ErrorKind::ConnectionAborted.into()),
            },
        };
        let Some(piece) = next.map_err(io::Error::other)? else { break };
        let length = piece.len();
        if chunked {
            write!(out, "{length:x}\r\n")?;
        }
        let bytes = match piece {
            Piece::File(span) if length > COPY_LIMIT && !exchange.is_tls => {
                // The head leaves in one packet with the file's start.
                out.drain(..send_now(stream, &out, exchange, SendFlags::MORE));
                flush(stream, &mut out, exchange).await?;
                sender.send(stream, span, count).await?;
                Bytes::new()
            }
            Piece::File(span) => span.read().await?,
            Piece::Memory(bytes) => bytes,
        };
        if bytes.len() as u64 > COPY_LIMIT {
            flush(stream, &mut out, exchange).await?;
            write(stream, &bytes, exchange.stall).await?;
        } else {
            out.extend_from_slice(&bytes);
        }
        count(bytes.len() as u64);
        if chunked {
            out.extend(b"\r\n");
        }
    }
    if chunked {
        out.extend(b"0\r\n\r\n");
    }
    flush(stream, &mut out, exchange).await
}

fn head_of(reply: &Reply, exchange: Exchange) -> Vec<u8> {
    let (headers, length) = (reply.headers.as_lines(), reply.body.length());
    let mut out = Vec::with_capacity(
        160 + headers.len() + length.filter(|length| *length <= COPY_LIMIT).unwrap_or(0) as usize,
    );
    let reason = reply.status.canonical_reason().unwrap_or_default();
    for part in ["HTTP/1.1 ", reply.status.as_str(), " ", reason, "\r\nDate: "] {
        out.extend_from_slice(part.as_bytes());
    }
    with_date(|date| out.extend_from_slice(date.as_bytes()));
    out.extend_from_slice(match exchange {
        Exchange { keep_alive: false, .. } => b"\r\nConnection: close\r\n",
        Exchange { is_modern: false, .. } => b"\r\nConnection: keep-alive\r\n",
        _ => b"\r\n",
    });
    out.extend_from_slice(headers.as_bytes());
    match length {
        _ if !reply.has_length() => {}
        Some(length) => {
            out.extend_from_slice(b"Content-Length: ");
            out.extend_from_slice(itoa::Buffer::new().format(length).as_bytes());
            out.extend_from_slice(b"\r\n");
        }
        None if exchange.is_modern && !exchange.is_head => {
            out.extend_from_slice(b"Transfer-Encoding: chunked\r\n")
        }
        None => {}
    }
    out.extend_from_slice(b"\r\n");
    out
}

/// The Date header, formatted once a second.
fn with_date(use_date: impl FnOnce(&str)) {
    thread_local!(static DATE: RefCell<(u64, String)> = const { RefCell::new((u64::MAX, String::new())) });
    let second = unix_seconds();
    DATE.with_borrow_mut(|date| {
        if date.0 != second {
            *date = (second, httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(second)));
        }
        use_date(&date.1);
    });
}

/// Hands a plain socket what it takes at once, which needs no timer. Returns how much that was. An error is met
/// again by the write that follows.
fn send_now(stream: &Stream, bytes: &[u8], exchange: Exchange, flags: SendFlags) -> usize {
    if exchange.is_tls || bytes.is_empty() {
        return 0;
    }
    rustix::net::send(socket_of(stream), bytes, flags | SendFlags::NOSIGNAL).unwrap_or(0)
}

async fn flush(stream: &mut Stream, out: &mut Vec<u8>, exchange: Exchange) -> io::Result<()> {
    let sent = send_now(stream, out, exchange, SendFlags::empty());
    if sent < out.len() {
        write(stream, &out[sent..], exchange.stall).await?;
    }
    out.clear();
    Ok(())
}

async fn write(stream: &mut Stream, mut bytes: &[u8], stall: Duration) -> io::Result<()> {
    while !bytes.is_empty() {
        if timeout(stall, stream.write_buf(&mut bytes)).await?? == 0 {
            return Err(io::ErrorKind::WriteZero.into());
        }
    }
    // The TLS layer may still have bytes buffered.
    timeout(stall, stream.flush()).await?
}
