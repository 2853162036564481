//! Noticing that an HTTP/1 client has gone while there is nothing to send it.
//!
//! A layer may wait long for its turn. If its client were missed only at the next write, it would get that turn.

use std::time::Duration;

use pingora::protocols::Stream;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::sendfile::socket_of;

const LOOK_EVERY: Duration = Duration::from_millis(250);

pub(super) struct Departure {
    signs: PollFlags,
}

/// What has happened to the connection. pingora offers no readiness that leaves pipelined requests unread.
fn events(stream: &Stream) -> PollFlags {
    let socket = socket_of(stream);
    let mut watched = [PollFd::new(&socket, PollFlags::RDHUP)];
    poll(&mut watched, Some(&Timespec::default())).map_or(PollFlags::empty(), |_| watched[0].revents())
}

impl Departure {
    /// Comes before a reply is sent. A client that has closed its side by then may still be reading. If it is not, the
    /// reply's head draws a reset.
    pub(super) fn watch(stream: &Stream) -> Self {
        Self { signs: PollFlags::ERR | PollFlags::HUP | (PollFlags::RDHUP - events(stream)) }
    }

    pub(super) async fn wait(&self, stream: &Stream) {
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            if events(stream).intersects(self.signs) {
                return;
            }
        }
    }
}
