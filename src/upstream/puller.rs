//! What the schedule knows of one client.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::oci::Digest;

/// From when until when after its manifest a pull that has asked for no layer counts as held up.
const HELD_UP: std::ops::Range<Duration> = Duration::from_millis(200)..Duration::from_secs(60);
const REQUESTS_REMEMBERED: usize = 128;

#[derive(Default)]
pub(crate) struct Puller {
    /// The manifest of its latest pull, until that asks for a layer.
    beginning: Mutex<Option<(Digest, Instant)>>,
    /// The first bytes of the digests that it has lately lacked.
    asked: Mutex<VecDeque<[u8; 8]>>,
}

fn prefix(blob: &Digest) -> [u8; 8] {
    blob.as_bytes().first_chunk().copied().unwrap_or_default()
}

impl Puller {
    pub(crate) fn note_manifest(&self, manifest: &Digest) {
        *self.beginning.lock() = Some((manifest.clone(), Instant::now()));
    }

    pub(crate) fn note_layer_of(&self, manifest: &Digest) {
        self.beginning.lock().take_if(|(waiting, _)| waiting == manifest);
    }

    pub(crate) fn note_miss(&self, blob: &Digest) {
        let mut asked = self.asked.lock();
        asked.truncate(REQUESTS_REMEMBERED - 1);
        asked.push_front(prefix(blob));
    }

    pub(super) fn has_asked_for(&self, blob: &Digest) -> bool {
        self.asked.lock().contains(&prefix(blob))
    }

    /// Waits until a pull that has just begun can count as held up.
    pub(crate) async fn settled(&self) {
        tokio::time::sleep(HELD_UP.start).await;
    }

    /// Whether it has a pull that cannot begin. dockerd downloads three layers at a time for all of its pulls together,
    /// so a new pull waits until layers of an older one end. It then helps most to deliver the shortest of those first.
    pub(super) fn is_held_up(&self) -> bool {
        self.beginning.lock().as_ref().is_some_and(|(_, since)| HELD_UP.contains(&since.elapsed()))
    }
}
