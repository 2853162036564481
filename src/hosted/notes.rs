//! Notes: small JSON documents of layby's own, which are stored like any pushed content.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::backend::Origin;
use super::front::Hosted;
use super::record::{RecordKey, RecordKind};
use crate::oci::{Algorithm, Descriptor, Digest, Name, Result};
use crate::support::compute;

impl Hosted {
    pub(crate) async fn note<T: DeserializeOwned + Send + 'static>(
        &self,
        repo: &Name,
        kind: RecordKind,
        key: &impl ToString,
    ) -> Result<Option<T>> {
        let Some(record) = self.store().record(RecordKey::new(repo, kind, key)).await? else {
            return Ok(None);
        };
        self.read_note(&record.content).await
    }

    pub(super) async fn read_note<T: DeserializeOwned + Send + 'static>(
        &self,
        content: &Descriptor,
    ) -> Result<Option<T>> {
        // A note whose file is damaged counts as absent, so that pushing again repairs it.
        let Some(bytes) = self.store().read_small(content).await? else { return Ok(None) };
        let note = compute(bytes.len(), move || serde_json::from_slice(&bytes)).await;
        Ok(Some(note.map_err(std::io::Error::other)?))
    }

    /// The caller holds the repository's lock.
    pub(crate) async fn write_note(
        &self,
        repo: &Name,
        kind: RecordKind,
        key: &impl ToString,
        note: &impl Serialize,
    ) -> Result<()> {
        let bytes = serde_json::to_vec(note).map_err(std::io::Error::other)?;
        let (digest, bytes) =
            compute(bytes.len(), move || (Digest::of(Algorithm::Sha256, &bytes), bytes)).await;
        let content = Descriptor::new("application/json", digest, bytes.len() as u64);
        self.store()
            .link(RecordKey::new(repo, kind, key), content.into(), Origin::Memory(bytes.into()))
            .await?;
        Ok(())
    }
}
