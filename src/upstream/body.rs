//! Taking the body of a reply off its connection.

use std::io;
use std::os::fd::RawFd;
use std::time::Duration;

use bytes::buf::Limit;
use bytes::{BufMut, Bytes, BytesMut};
use futures_util::FutureExt;
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use pingora::OrErr;
use pingora::protocols::Stream;
use pingora::protocols::http::v1::client::HttpSession;
use tokio::io::AsyncReadExt;
use tokio::time::timeout;

use crate::support::set_socket_option;

/// The size of a buffer for a long body. Short reads share one.
const BUFFER: usize = 512 << 10;
/// A body is long from this many bytes on, and they are worth waking its reader for.
const PLENTY: usize = 256 << 10;
/// How long bytes may wait in the kernel for plenty more. Waking for each packet would cost more CPU than all else.
const GATHER: Duration = Duration::from_millis(4);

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
            Some(left @ PLENTY..) => {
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
                match gather(stream, buffer.limit(room)).await.or_err(pingora::ReadError, "in a body")? {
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

/// Reads into `room` all that has arrived, waiting for at least a byte. Returns how many, or zero at the stream's end.
async fn gather(stream: &mut Stream, mut room: Limit<&mut BytesMut>) -> io::Result<usize> {
    let mut count = match stream.read_buf(&mut room).now_or_never() {
        Some(read) => read?,
        None => {
            let mark = LowWaterMark::raise(stream.id(), room.remaining_mut().min(PLENTY));
            let read = timeout(GATHER, stream.read_buf(&mut room)).await;
            drop(mark);
            match read {
                Ok(read) => read?,
                Err(_) => stream.read_buf(&mut room).await?,
            }
        }
    };
    // TLS gives one record at a time. A failure is left for the next read, so that the bytes before it are kept.
    while count > 0
        && room.has_remaining_mut()
        && let Some(Ok(more @ 1..)) = stream.read_buf(&mut room).now_or_never()
    {
        count += more;
    }
    Ok(count)
}

/// While this lives, a socket wakes its reader only for many bytes, or for its end.
struct LowWaterMark(RawFd);

impl LowWaterMark {
    fn raise(socket: RawFd, bytes: usize) -> Self {
        set_socket_option(socket, libc::SOL_SOCKET, libc::SO_RCVLOWAT, bytes as libc::c_int);
        Self(socket)
    }
}

impl Drop for LowWaterMark {
    /// The kernel wakes the reader for what has arrived meanwhile.
    fn drop(&mut self) {
        set_socket_option(self.0, libc::SOL_SOCKET, libc::SO_RCVLOWAT, 1);
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncWriteExt;
    use tokio::net::{TcpListener, TcpStream};

    use super::*;

    async fn connected() -> (TcpStream, Stream) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let stream = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        (listener.accept().await.unwrap().0, Box::new(pingora::protocols::l4::stream::Stream::from(stream)))
    }

    #[tokio::test(start_paused = true)]
    async fn packets_that_follow_closely_are_read_together() {
        let ((mut sender, mut stream), mut buffer) = (connected().await, BytesMut::with_capacity(BUFFER));
        sender.set_nodelay(true).unwrap();
        let send = async {
            for _ in 0..2 {
                sender.write_all(&[0; 1000]).await.unwrap();
                tokio::time::sleep(GATHER / 4).await;
            }
        };
        let (read, ()) = tokio::join!(biased; gather(&mut stream, (&mut buffer).limit(BUFFER)), send);
        assert_eq!(read.unwrap(), 2000);
    }

    #[tokio::test]
    async fn a_few_bytes_are_not_left_waiting_for_more_even_after_a_read_was_dropped() {
        let (mut sender, mut stream) = connected().await;
        let (mut buffer, ever) = (BytesMut::with_capacity(BUFFER), Duration::from_secs(60));

        let read = timeout(ever, gather(&mut stream, (&mut buffer).limit(BUFFER)));
        let (read, _) = tokio::join!(biased; read, sender.write_all(b"few"));
        assert_eq!(read.unwrap().unwrap(), 3);

        assert!(gather(&mut stream, (&mut buffer).limit(BUFFER)).now_or_never().is_none());
        let (read, _) = tokio::join!(biased; timeout(ever, stream.read_u8()), sender.write_all(b"!"));
        assert_eq!(read.unwrap().unwrap(), b'!');
    }
}
