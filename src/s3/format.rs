//! What a bucket must be for layby to use it: of this format, and able to take conditional writes.

use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, bail, ensure};
use bytes::Bytes;

use super::client::Client;
use crate::fs::{StorageResult, unavailable};

pub(super) const FORMAT_PATH: &str = "format";
const FORMAT: &str = "1";

fn check_text(format: &[u8]) -> anyhow::Result<()> {
    let format = String::from_utf8_lossy(format);
    if format.trim() != FORMAT {
        bail!("it has format {:.20?}, and this layby reads format {FORMAT}; upgrade layby", format.trim());
    }
    Ok(())
}

/// Refuses a store that holds another format or cannot keep replicas apart. `format` is the content of [`FORMAT_PATH`].
pub(super) async fn check_store(client: &Client, format: Option<&[u8]>) -> anyhow::Result<()> {
    format.map(check_text).transpose()?;
    probe(client).await
}

/// Like [`check_store`], and gives an empty store this format.
pub(super) async fn check_format(client: &Client, format: Option<Bytes>) -> anyhow::Result<()> {
    check_store(client, format.as_deref()).await?;
    if format.is_none() {
        check_text(&create_or_get(client, FORMAT_PATH, format!("{FORMAT}\n").into()).await?)?;
    }
    Ok(())
}

/// Tries conditional writes, and notes the store's quirks in the client.
async fn probe(client: &Client) -> anyhow::Result<()> {
    let paths = [(); 2].map(|()| format!("probes/{}", uuid::Uuid::new_v4()));
    let flaw = find_flaw(client, &paths).await;
    // A store may answer a request that it does not know with a 200, so the object's absence is what counts.
    let batches = matches!(client.delete_batch(&paths).await, Ok(true))
        && matches!(client.size(&paths[0]).await, Ok(None));
    client.quirks.deletes_in_batches.store(batches, Relaxed);
    if !batches {
        let _ = client.delete_all(&paths).await;
    }
    let flaw = flaw.context("it cannot be written to, or takes no conditional writes")?;
    ensure!(
        flaw.is_none(),
        "it does not take conditional writes, without which replicas would overwrite each other: it {}",
        flaw.unwrap_or_default()
    );
    Ok(())
}

async fn find_flaw(client: &Client, [path, missing]: &[String; 2]) -> StorageResult<Option<&'static str>> {
    let Some(first) = client.put_if(path, "1".into(), None).await? else {
        return Ok(Some("refuses If-None-Match for a new key"));
    };
    if client.put_if(path, "2".into(), None).await?.is_some() {
        return Ok(Some("ignores If-None-Match"));
    }
    let mut second = None;
    for is_bare in [false, true] {
        if second.is_none() {
            client.quirks.wants_bare_etags.store(is_bare, Relaxed);
            second = client.put_if(path, "3".into(), Some(&first)).await?;
        }
    }
    Ok(if second.is_none() {
        Some("refuses If-Match with the right ETag")
    } else if client.put_if(path, "4".into(), Some(&first)).await?.is_some() {
        Some("ignores If-Match")
    } else {
        client.put_if(missing, "5".into(), Some(&first)).await?.map(|_| "accepts If-Match for a missing key")
    })
}

/// Returns the object's content, which is `content` unless another replica came first.
pub(super) async fn create_or_get(client: &Client, path: &str, content: Bytes) -> StorageResult<Bytes> {
    let stored = client.put_or_find(path, content, None, &|_| true).await?;
    Ok(stored.ok_or_else(|| unavailable("it lost what was just written"))?.0)
}
