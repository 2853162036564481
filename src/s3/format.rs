//! What a bucket must be for layby to use it: of this format, and able to take conditional writes.

use anyhow::{Context, bail, ensure};
use bytes::Bytes;

use super::client::Client;
use crate::fs::{StorageResult, unavailable};

const FORMAT: &str = "1";

/// Refuses a store that holds another format or cannot keep replicas apart. An empty one is given this format.
pub(crate) async fn check_format(client: &Client) -> anyhow::Result<()> {
    let format = match client.get("format").await? {
        Some((format, _)) => format,
        None => {
            check_conditions(client).await?;
            create_or_get(client, "format", format!("{FORMAT}\n").into()).await?
        }
    };
    let format = String::from_utf8_lossy(&format);
    if format.trim() != FORMAT {
        bail!("it has format {:.20?}, and this layby reads format {FORMAT}; upgrade layby", format.trim());
    }
    check_conditions(client).await?;
    Ok(())
}

async fn check_conditions(client: &Client) -> anyhow::Result<()> {
    let path = format!("probes/{}", uuid::Uuid::new_v4());
    let steps = async {
        let first = client.put_if(&path, "1".into(), None).await?;
        let again = client.put_if(&path, "2".into(), None).await?;
        let second = client.put_if(&path, "3".into(), first.as_deref()).await?;
        let late = client.put_if(&path, "4".into(), first.as_deref()).await?;
        StorageResult::Ok(first.is_some() && again.is_none() && second.is_some() && late.is_none())
    };
    let problem = "it does not take conditional writes (If-None-Match and If-Match), without which replicas would overwrite each other";
    let honoured = steps.await;
    let _ = client.delete(&path).await;
    ensure!(honoured.context("it cannot be written to, or takes no conditional writes")?, problem);
    Ok(())
}

/// Returns the object's content, which is `content` unless another replica came first.
pub(super) async fn create_or_get(client: &Client, path: &str, content: Bytes) -> StorageResult<Bytes> {
    client.put_if(path, content, None).await?;
    Ok(client.get(path).await?.ok_or_else(|| unavailable("it lost what was just written"))?.0)
}
