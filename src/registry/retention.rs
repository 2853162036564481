//! Which tags and manifests of a repository stay. Pure decisions; `collect` carries them out.

use std::collections::{HashMap, HashSet};

use crate::oci::Digest;
use crate::oci::legacy::{BlobName, ImageId};
use crate::store::Record;

/// What a manifest is tied to.
#[derive(Clone, Default)]
pub(super) struct Ties {
    pub(super) blobs: Vec<Digest>,
    pub(super) children: Vec<Digest>,
    pub(super) subject: Option<Digest>,
    pub(super) legacy: Vec<BlobName>,
    pub(super) v1_source: Option<ImageId>,
}

/// The manifest that a tag such as cosign's `sha256-<hex>.sig` is attached to.
pub(super) fn attached_to(tag: &str) -> Option<Digest> {
    tag.split('.').next()?.replacen('-', ":", 1).parse().ok()
}

/// The tags beyond the `keep` most recently pushed. Attached tags are not counted.
pub(super) fn surplus_tags(tags: &[(String, Record)], keep: usize) -> Vec<&str> {
    let mut counted: Vec<_> = tags.iter().filter(|(tag, _)| attached_to(tag).is_none()).collect();
    counted.sort_by_key(|(_, record)| std::cmp::Reverse(record.written()));
    counted.into_iter().skip(keep).map(|(tag, _)| tag.as_str()).collect()
}

/// The `roots`, and all that they keep: an index its children, and a subject its referrers and the
/// manifests that tags attach to it.
pub(super) fn reachable<'a>(
    manifests: &'a HashMap<Digest, Ties>,
    attachments: &'a [(Digest, Digest)],
    roots: Vec<&'a Digest>,
) -> HashSet<&'a Digest> {
    let mut keeps: HashMap<&Digest, Vec<&Digest>> = HashMap::new();
    for (digest, ties) in manifests {
        keeps.entry(digest).or_default().extend(&ties.children);
        ties.subject.iter().for_each(|subject| keeps.entry(subject).or_default().push(digest));
    }
    attachments.iter().for_each(|(subject, attached)| keeps.entry(subject).or_default().push(attached));
    let (mut kept, mut queue) = (HashSet::new(), roots);
    while let Some(digest) = queue.pop() {
        if kept.insert(digest) {
            queue.extend(keeps.get(digest).into_iter().flatten());
        }
    }
    kept
}
