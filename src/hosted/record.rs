//! Records: the small JSON objects that say what a pushed repository holds.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::fs::{StorageError, StorageResult};
use crate::oci::legacy::{ImageId, Tarsum};
use crate::oci::{Descriptor, Digest, Name, Tag};
use crate::support::{micros, wall_clock};

/// One kind of record in a repository. Its keys are digests unless it says otherwise.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum RecordKind {
    Blobs,
    Manifests,
    /// The manifest that a tag names, keyed by tag.
    Tags,
    /// The manifests whose subject is this digest.
    Referrers(Digest),
    /// The blob that has a tarsum, keyed by tarsum.
    Tarsums,
    /// The note on a V1 image, keyed by image id.
    Images,
    /// The note on the V1 client that set a tag, keyed by tag.
    TagNotes,
    /// Notes on the repository as a whole, keyed by a word such as [`PRIVATE_MARK`].
    Marks,
}

/// The mark that closes a repository to anonymous readers.
pub(crate) const PRIVATE_MARK: &str = "private";

impl RecordKind {
    /// The kinds whose content is a note: a JSON document of layby's own, which no client knows by its digest.
    pub(crate) const NOTES: [Self; 3] = [Self::Images, Self::TagNotes, Self::Marks];

    /// The kind of record that this kind points at: tags name manifests, and tarsums name blobs.
    pub(crate) fn names(&self) -> Option<Self> {
        match self {
            Self::Tags => Some(Self::Manifests),
            Self::Tarsums => Some(Self::Blobs),
            _ => None,
        }
    }

    pub(crate) fn folder(&self) -> String {
        match self {
            Self::Blobs => "blobs".into(),
            Self::Manifests => "manifests".into(),
            Self::Tags => "tags".into(),
            Self::Tarsums => "tarsums".into(),
            Self::Images => "images".into(),
            Self::TagNotes => "tag-notes".into(),
            Self::Marks => "marks".into(),
            Self::Referrers(subject) => format!("referrers/{subject}"),
        }
    }

    /// Whether a file or object of this name is a record, and not a stray such as an editor's backup.
    pub(crate) fn takes(&self, key: &str) -> bool {
        match self {
            Self::Tags | Self::TagNotes | Self::Marks => key.parse::<Tag>().is_ok(),
            Self::Tarsums => key.parse::<Tarsum>().is_ok(),
            Self::Images => key.parse::<ImageId>().is_ok(),
            _ => key.parse::<Digest>().is_ok(),
        }
    }
}

/// Names one record. The item comes from a parsed tag or digest, or from a listing, so it is safe in a path.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct RecordKey {
    pub(crate) repo: Name,
    pub(crate) kind: RecordKind,
    pub(crate) item: String,
}

impl RecordKey {
    pub(crate) fn damaged(&self, cause: &dyn std::fmt::Display) -> StorageError {
        let Self { repo, item, .. } = self;
        let message = format!(
            "the record of {item} in {repo} is damaged, which `layby verify --repair` mends: {cause}"
        );
        StorageError::Damaged(message)
    }

    pub(super) fn is_private_mark(&self) -> bool {
        self.kind == RecordKind::Marks && self.item == PRIVATE_MARK
    }

    /// Whether the record may be cached in memory. A referrer's may not, since its annotations can have any size.
    pub(super) fn is_worth_remembering(&self) -> bool {
        !matches!(self.kind, RecordKind::Referrers(_))
    }

    /// Whether storing it needs format 2 of the data directory.
    pub(super) fn is_legacy(&self) -> bool {
        self.kind == RecordKind::Tarsums || RecordKind::NOTES.contains(&self.kind)
    }

    pub(crate) fn new(repo: &Name, kind: RecordKind, item: &impl ToString) -> Self {
        Self { repo: repo.clone(), kind, item: item.to_string() }
    }
}

/// What a backend's memory says of a record.
pub(crate) enum CachedRecord {
    Unknown,
    /// The record, or that there is none.
    Known(Option<Arc<Record>>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Record {
    pub(crate) content: Descriptor,
    /// When it was written, in microseconds since 1970. The file's own time would change with a copy or a restore.
    written: u64,
    /// For a referrer's manifest, or a tag that is named after another manifest: where that subject lives.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) subject_home: Option<SubjectHome>,
    /// For an immutable tag whose pattern matched only an alias of its repository: that alias.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) immutable_as: Option<Box<str>>,
}

/// Where an attachment's subject lives. Only that registry's answer can show that the subject is gone.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum SubjectHome {
    /// The subject was pushed to this layby, and upstream did not have it.
    Here,
    /// The subject was mirrored from this location.
    Upstream(Arc<Location>),
    /// The subject had not been seen, but clients would have pulled it from this location.
    Expected(Arc<Location>),
    /// The subject was pushed to this layby and has been removed. Whether this location has it is not known.
    Removed(Arc<Location>),
}

/// A repository of another registry, in terms that outlast the names and the order of the upstreams.
#[derive(Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Location {
    /// The registry's URL, with `v2/` and any path prefix.
    pub(crate) url: String,
    pub(crate) repository: String,
    /// Whether layby had a login for it. Some registries answer 404 to anonymous callers for what they do have.
    pub(crate) with_login: bool,
}

impl From<Descriptor> for Record {
    fn from(content: Descriptor) -> Self {
        Self { content, written: micros(wall_clock()), subject_home: None, immutable_as: None }
    }
}

impl Record {
    /// A record in place of a damaged one. An immutable tag keeps its alias if that is still legible.
    pub(crate) fn salvaged(content: Descriptor, remains: &[u8]) -> Self {
        let text = String::from_utf8_lossy(remains);
        let alias = text.split_once(r#""immutable_as":""#).and_then(|(_, rest)| rest.split('"').next());
        Self { immutable_as: alias.map(Into::into), ..content.into() }
    }

    /// The same record, as if it were written now.
    pub(crate) fn renewed(self) -> Self {
        Self { written: micros(wall_clock()), ..self }
    }

    pub(crate) fn parse(key: &RecordKey, text: &[u8]) -> StorageResult<Self> {
        let record: Self = serde_json::from_slice(text).map_err(|error| key.damaged(&error))?;
        let is_by_digest =
            matches!(key.kind, RecordKind::Blobs | RecordKind::Manifests | RecordKind::Referrers(_));
        if is_by_digest && record.content.digest.to_string() != key.item {
            Err(key.damaged(&"it has another digest"))
        } else {
            Ok(record)
        }
    }

    /// Its size in memory, as a multiple of a usual record's. One with annotations holds a manifest's signatures.
    pub(crate) fn weight(&self) -> usize {
        if self.content.annotations.is_some() { 64 } else { 1 }
    }

    pub(crate) fn written(&self) -> SystemTime {
        UNIX_EPOCH + Duration::from_micros(self.written)
    }
}
