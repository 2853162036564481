//! Reading a layer as a tar, for tarsums and for V1.

use std::io::Read;

use tokio::sync::Semaphore;

use crate::fs::{OpenFile, blocking};
use crate::oci::Result;

const LAYERS_AT_ONCE: usize = 2;

pub(crate) struct LayerReader {
    turns: Semaphore,
    expanded_limit: u64,
}

impl LayerReader {
    pub(crate) fn new(expanded_limit: u64) -> Self {
        Self { turns: Semaphore::new(LAYERS_AT_ONCE), expanded_limit }
    }

    /// Runs `read` off the event loop with a layer and the limit on its expansion. Few run at a time.
    pub(crate) async fn read<T: Send + 'static>(
        &self,
        file: OpenFile,
        read: impl FnOnce(&mut dyn Read, u64) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (_turn, limit) = (self.turns.acquire().await, self.expanded_limit);
        blocking(move || Ok(read(&mut file.span(0..file.size()), limit))).await?
    }
}
