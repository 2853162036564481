//! Writes a reply to an HTTP/1 stream. pingora's own writer cannot send from a file.

use std::cell::RefCell;
use std::io::{self, Write};
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use pingora::protocols::Stream;
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

use super::sendfile::Sender;
use crate::api::Reply;
use crate::fs::Piece;
use crate::metrics::METRICS;
use crate::support::wall_clock;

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

/// Says whether the whole reply was sent. If not, the stream must be dropped.
pub(super) async fn send(stream: &mut Stream, reply: Reply, exchange: Exchange) -> bool {
    let ends_by_closing = reply.body.length().is_none() && !exchange.is_modern;
    let result = write_reply(stream, reply, exchange).await;
    if let Err(error) = &result {
        METRICS.aborted_replies.inc();
        tracing::debug!(%error, "reply aborted");
        if ends_by_closing {
            // An orderly close would pass for the end of the body, so make it a reset.
            let _ = rustix::net::sockopt::set_socket_linger(
                super::sendfile::socket_of(stream),
                Some(Duration::ZERO),
            );
        }
    }
    result.is_ok()
}

async fn write_reply(stream: &mut Stream, mut reply: Reply, exchange: Exchange) -> io::Result<()> {
    let has_length = reply.has_length();
    let has_body = has_length && !exchange.is_head;
    let chunked = has_body && reply.body.length().is_none() && exchange.is_modern;
    let mut out = Vec::with_capacity(
        512 + reply.body.length().filter(|length| *length <= COPY_LIMIT).unwrap_or(0) as usize,
    );
    write_head(&mut out, &reply, exchange);
    match reply.body.length() {
        Some(length) if has_length => write!(out, "Content-Length: {length}\r\n")?,
        None if chunked => out.extend(b"Transfer-Encoding: chunked\r\n"),
        _ => {}
    }
    out.extend(b"\r\n");
    if !has_body {
        return flush(stream, &mut out, exchange.stall).await;
    }

    let mut sender = Sender::new(exchange.stall);
    let count = |bytes| reply.meter.iter().for_each(|meter| meter.inc_by(bytes));
    loop {
        if reply.body.is_arriving() || out.len() as u64 > 4 * COPY_LIMIT {
            flush(stream, &mut out, exchange.stall).await?;
        }
        let Some(piece) = reply
            .body
            .next(if exchange.is_tls { READ_STEP as u64 } else { u64::MAX })
            .await
            .map_err(io::Error::other)?
        else {
            break;
        };
        let length = piece.len();
        if chunked {
            write!(out, "{length:x}\r\n")?;
        }
        let bytes = match piece {
            Piece::File(span) if length > COPY_LIMIT && !exchange.is_tls => {
                flush(stream, &mut out, exchange.stall).await?;
                sender.send(stream, span, count).await?;
                Bytes::new()
            }
            Piece::File(span) => span.read().await?,
            Piece::Memory(bytes) => bytes,
        };
        if bytes.len() as u64 > COPY_LIMIT {
            flush(stream, &mut out, exchange.stall).await?;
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
    flush(stream, &mut out, exchange.stall).await
}

fn write_head(out: &mut Vec<u8>, reply: &Reply, exchange: Exchange) {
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
    for (name, value) in &reply.headers {
        for part in [name.as_bytes(), b": ", value.as_bytes(), b"\r\n"] {
            out.extend_from_slice(part);
        }
    }
}

/// The Date header, formatted once a second.
fn with_date(use_date: impl FnOnce(&str)) {
    thread_local!(static DATE: RefCell<(u64, String)> = const { RefCell::new((u64::MAX, String::new())) });
    let second = wall_clock().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    DATE.with_borrow_mut(|date| {
        if date.0 != second {
            *date = (second, httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(second)));
        }
        use_date(&date.1);
    });
}

async fn flush(stream: &mut Stream, out: &mut Vec<u8>, stall: Duration) -> io::Result<()> {
    write(stream, out, stall).await?;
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
