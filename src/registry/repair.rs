//! Writing damaged records of pushed content again, from their names and the files.

use std::io::ErrorKind;

use super::{Registry, Repo};
use crate::oci::{Descriptor, Digest, Document, MANIFEST_LIMIT, Result};
use crate::store::{Key, PRIVATE_MARK, Shelf};

#[derive(Default, serde::Serialize)]
pub(super) struct Repairs {
    rewritten: Vec<String>,
    /// Records that nothing was left to work out from, and that have been removed.
    lost: Vec<String>,
}

impl Registry {
    pub(super) async fn repair(&self) -> Result<Repairs> {
        let (_change, mut repairs) = (self.begin_change()?, Repairs::default());
        for name in self.vault.repositories() {
            let (_lock, repo) = (self.lock(&name).write().await, self.resolve_pushed(&name));
            // Tags come after the manifests that they are worked out from.
            for shelf in
                [Shelf::Blobs, Shelf::Manifests, Shelf::Tags, Shelf::Tarsums].into_iter().chain(Shelf::NOTES)
            {
                for item in self.vault.keys(&name, shelf.clone()).await? {
                    let key = Key::new(&name, shelf.clone(), &item);
                    let Some(remains) = self.vault.remains(key.clone()).await? else { continue };
                    let what = format!("{name}{}{item}", if shelf == Shelf::Tags { ':' } else { '@' });
                    if shelf == Shelf::Marks && item == PRIVATE_MARK {
                        // Removing it would open the repository.
                        self.write_note(&repo, shelf.clone(), &item, &true).await?;
                        repairs.rewritten.push(what);
                        continue;
                    }
                    match self.work_out(&repo, &shelf, &item, &remains).await? {
                        Some(content) => {
                            self.vault.write(key, content).await.map(|()| repairs.rewritten.push(what))?
                        }
                        None => self.vault.remove(key).await.map(|_| repairs.lost.push(what))?,
                    }
                }
            }
            for (digest, record) in self.vault.scan(&name, Shelf::Manifests).await? {
                let Ok(manifest) = self.read_manifest(&record.content).await else { continue };
                let Ok(outline) = super::push::parse(&manifest).await else { continue };
                let Some(subject) = &outline.subject else { continue };
                let key = Key::new(&name, Shelf::Referrers(subject.digest.clone()), &digest);
                match self.vault.record(key.clone()).await {
                    Ok(Some(_)) => {}
                    Err(error) if error.kind() != ErrorKind::InvalidData => return Err(error.into()),
                    _ => {
                        self.vault.write(key, outline.as_referrer(&manifest)).await?;
                        repairs.rewritten.push(format!("{name}@{digest} as a referrer"));
                    }
                }
            }
        }
        Ok(repairs)
    }

    async fn work_out(
        &self,
        repo: &Repo,
        shelf: &Shelf,
        item: &str,
        remains: &[u8],
    ) -> Result<Option<Descriptor>> {
        if *shelf == Shelf::Tags {
            // Damage cannot turn one manifest's digest into another's.
            let manifests = self.pushed_manifests(repo).await?.into_values();
            let is_named = |content: &Descriptor| {
                content.digest.with_hex(|hex| memchr::memmem::find(remains, hex.as_bytes()).is_some())
            };
            return Ok(manifests.into_iter().find(is_named));
        }
        let Some(digest) = item.parse::<Digest>().ok() else { return Ok(None) };
        let Some(file) = self.vault.file(&digest).await? else { return Ok(None) };
        Ok(match shelf {
            Shelf::Blobs => Some(Descriptor::new("", digest, file.size())),
            _ if file.size() > MANIFEST_LIMIT as u64 => None,
            _ => Document::pushed_manifest(file.span(0..file.size()).read().await?, None, Some(digest))
                .ok()
                .map(|manifest| manifest.descriptor()),
        })
    }
}
