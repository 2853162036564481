//! Taking the body of a reply off its connection.

use bytes::{BufMut, Bytes, BytesMut};
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use pingora::OrErr;
use pingora::protocols::Stream;
use pingora::protocols::http::v1::client::HttpSession;
use tokio::io::AsyncReadExt;

/// The size of a buffer for a long body. Short reads share one.
const BUFFER: usize = 256 << 10;

#[expect(clippy::large_enum_variant, reason = "there is one for each reply, and never a list of them")]
pub(super) enum Body {
    /// pingora reads it, 64 KiB at a time, and each piece is copied out of its buffer.
    Framed(HttpSession),
    /// The rest of a long body of stated length, which is read straight into the pieces that are handed on.
    Direct { stream: Stream, left: usize, buffer: BytesMut, keeps_alive: bool },
}

impl Body {
    /// Changes to direct reads where they pay. pingora holds no more of a body once it has given its first piece.
    pub(super) fn streamlined(self) -> Self {
        let Self::Framed(mut session) = self else { return self };
        let (received, is_chunked) =
            (session.body_bytes_received(), session.get_header(TRANSFER_ENCODING).is_some());
        let length = session.get_header(CONTENT_LENGTH).filter(|_| received > 0 && !is_chunked);
        let left =
            length.and_then(|length| length.to_str().ok()?.parse::<usize>().ok()?.checked_sub(received));
        match left {
            Some(left @ BUFFER..) => {
                session.respect_keepalive();
                let keeps_alive = session.will_keepalive();
                Self::Direct { stream: session.into_inner(), left, buffer: BytesMut::new(), keeps_alive }
            }
            _ => Self::Framed(session),
        }
    }

    pub(super) async fn read(&mut self) -> pingora::Result<Option<Bytes>> {
        match self {
            Self::Framed(session) => session.read_body_bytes().await,
            Self::Direct { left: 0, .. } => Ok(None),
            Self::Direct { stream, left, buffer, .. } => {
                if buffer.capacity() == 0 {
                    *buffer = BytesMut::with_capacity(BUFFER.min(*left));
                }
                let room = buffer.capacity().min(*left);
                match stream
                    .read_buf(&mut buffer.limit(room))
                    .await
                    .or_err(pingora::ReadError, "in a body")?
                {
                    0 => Err(pingora::Error::new(pingora::ConnectionClosed)),
                    count => {
                        *left -= count;
                        Ok(Some(buffer.split().freeze()))
                    }
                }
            }
        }
    }

    pub(super) fn is_done(&mut self) -> bool {
        match self {
            Self::Framed(session) => session.is_body_done(),
            Self::Direct { left, .. } => *left == 0,
        }
    }

    /// The connection of a body that is done, if it may carry another request.
    pub(super) async fn reuse(self) -> Option<Stream> {
        match self {
            Self::Framed(mut session) => {
                session.respect_keepalive();
                session.reuse().await
            }
            Self::Direct { stream, keeps_alive, .. } => keeps_alive.then_some(stream),
        }
    }
}
