//! Sending a request's body on to the bucket while it arrives.
//!
//! The client is slowed to the bucket's rate, so that only a few parts are left to send after its last byte.

use std::sync::Arc;

use futures_util::{FutureExt, StreamExt};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::hosted::chunk::Chunk;
use crate::hosted::spool::SpoolFile;
use crate::oci::Result;
use crate::s3::{Client, Multipart, PARTS_OF_ONE_AT_ONCE, part_size};

/// Where a body goes.
pub(super) struct Target<'a> {
    pub(super) client: &'a Arc<Client>,
    pub(super) path: &'a str,
    /// The upload's bytes before this body.
    pub(super) base: u64,
    /// Whether what a broken request has brought is of any use.
    pub(super) keeps_broken: bool,
}

impl Target<'_> {
    /// Writes a body to an empty scratch file, and sends its parts meanwhile. There are none if the body is small, if
    /// the bucket has the object already, or if sending has failed. The file then still has all the bytes.
    pub(super) async fn receive(
        &self,
        scratch: SpoolFile,
        chunk: Chunk<'_>,
    ) -> (Result<SpoolFile>, Option<Multipart>) {
        let (scratch, Chunk { span, length, bytes }) = (scratch.for_bucket(), chunk);
        let step = part_size(length.unwrap_or(scratch.limits().blob_size.0));
        let file = match scratch.open().await {
            Ok(file) => file,
            Err(error) => return (Err(error.into()), None),
        };
        let (growth, ended, sent) = (scratch.growth(), CancellationToken::new(), watch::Sender::new(0));
        let available = |wanted: u64| {
            let (mut growth, ended) = (growth.clone(), &ended);
            async move {
                let grown = async { _ = growth.wait_for(|size| *size >= wanted).await };
                ended.run_until_cancelled(grown).await;
                wanted.min(*growth.borrow())
            }
            .boxed()
        };
        let send = async {
            let is_needed =
                available(step + 1).await > step && matches!(self.client.size(self.path).await, Ok(None));
            let on_sent = |size| _ = sent.send_replace(size);
            let parts = match is_needed {
                true => Multipart::send(self.client, self.path, &file, step, &available, &on_sent).await.ok(),
                false => None,
            };
            on_sent(u64::MAX);
            parts
        };

        // The next part is begun while the others are on their way.
        let (lead, mut received) = (step * PARTS_OF_ONE_AT_ONCE as u64 + step / 2, 0_u64);
        let paced = bytes.then(|bytes| {
            let (behind, mut sent) = (received.saturating_sub(lead), sent.subscribe());
            received += bytes.as_ref().map_or(0, |bytes| bytes.len() as u64);
            async move { (drop(sent.wait_for(|sent| *sent >= behind).await), bytes).1 }
        });
        let abandoned = CancellationToken::new();
        let write = async {
            let written = scratch.append_chunk(Chunk { span, length, bytes: paced.boxed() }, self.base).await;
            if written.is_err() && !self.keeps_broken {
                abandoned.cancel();
            }
            ended.cancel();
            written
        };
        let (written, parts) = tokio::join!(write.boxed(), abandoned.run_until_cancelled(send.boxed()));
        (written, parts.flatten())
    }
}
