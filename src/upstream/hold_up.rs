//! A client's pull that cannot begin. dockerd downloads three layers at a time for all of its pulls together, so a new
//! pull waits until layers of an older one end. It then helps most to deliver the shortest of those first.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::oci::Digest;

/// From when until when after its manifest a pull that has asked for no layer counts as held up.
const HELD_UP: std::ops::Range<Duration> = Duration::from_millis(200)..Duration::from_secs(60);

/// The manifest of one client's latest pull, until that asks for a layer.
#[derive(Default)]
pub(crate) struct HoldUp(Mutex<Option<(Digest, Instant)>>);

impl HoldUp {
    pub(crate) fn begin(&self, manifest: &Digest) {
        *self.0.lock() = Some((manifest.clone(), Instant::now()));
    }

    pub(crate) fn end(&self, manifest: &Digest) {
        self.0.lock().take_if(|(waiting, _)| waiting == manifest);
    }

    /// Waits until a pull that has just begun can count as held up.
    pub(crate) async fn settled(&self) {
        tokio::time::sleep(HELD_UP.start).await;
    }

    pub(super) fn is_on(&self) -> bool {
        self.0.lock().as_ref().is_some_and(|(_, since)| HELD_UP.contains(&since.elapsed()))
    }
}
