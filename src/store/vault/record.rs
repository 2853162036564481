//! What a pushed repository holds is told by records, each under a key on one of its shelves.

use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::oci::legacy::{ImageId, Tarsum};
use crate::oci::{Descriptor, Digest, Name, Tag};
use crate::store::micros;

/// One kind of record in a repository. Its keys are digests unless it says otherwise.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Shelf {
    Blobs,
    Manifests,
    /// By tag.
    Tags,
    /// The manifests whose subject is this digest.
    Referrers(Digest),
    /// By tarsum, the blob that has it.
    Tarsums,
    /// By id, the note on a V1 image.
    Images,
    /// By tag, the note on the V1 client that set it.
    TagNotes,
    /// By a word, the notes on the repository as a whole.
    Marks,
}

/// The mark that closes a repository to anonymous readers.
pub(crate) const PRIVATE_MARK: &str = "private";

impl Shelf {
    /// The shelves whose content is a JSON document that no client knows by its digest.
    pub(crate) const NOTES: [Self; 3] = [Self::Images, Self::TagNotes, Self::Marks];

    /// The shelf whose content this one gives second names to.
    pub(crate) fn names(&self) -> Option<Self> {
        match self {
            Self::Tags => Some(Self::Manifests),
            Self::Tarsums => Some(Self::Blobs),
            _ => None,
        }
    }

    pub(in crate::store) fn folder(&self) -> String {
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

    /// False for a stray, such as an editor's backup.
    pub(in crate::store) fn takes(&self, key: &str) -> bool {
        match self {
            Self::Tags | Self::TagNotes | Self::Marks => key.parse::<Tag>().is_ok(),
            Self::Tarsums => key.parse::<Tarsum>().is_ok(),
            Self::Images => key.parse::<ImageId>().is_ok(),
            _ => key.parse::<Digest>().is_ok(),
        }
    }
}

/// Which record. The key comes from a parsed tag or digest, or from a listing.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Key {
    pub(in crate::store) repo: Name,
    pub(in crate::store) shelf: Shelf,
    pub(in crate::store) item: String,
}

impl Key {
    pub(crate) fn damaged(&self, cause: &dyn std::fmt::Display) -> io::Error {
        let Self { repo, item, .. } = self;
        let message = format!(
            "the record of {item} in {repo} is damaged, which `layby verify --repair` mends: {cause}"
        );
        io::Error::new(io::ErrorKind::InvalidData, message)
    }

    pub(in crate::store) fn is_private_mark(&self) -> bool {
        self.shelf == Shelf::Marks && self.item == PRIVATE_MARK
    }

    /// A referrer carries annotations of any size, so memory keeps none.
    pub(in crate::store) fn is_worth_remembering(&self) -> bool {
        !matches!(self.shelf, Shelf::Referrers(_))
    }

    pub(super) fn is_legacy(&self) -> bool {
        self.shelf == Shelf::Tarsums || Shelf::NOTES.contains(&self.shelf)
    }

    pub(crate) fn new(repo: &Name, shelf: Shelf, item: &impl ToString) -> Self {
        Self { repo: repo.clone(), shelf, item: item.to_string() }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Record {
    pub(crate) content: Descriptor,
    /// Microseconds since 1970. Not the file's own time, which a copy or a restore would change.
    written: u64,
    /// For a referrer's manifest, or a tag that is named after another manifest: where that subject lives.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) subject_home: Option<SubjectHome>,
    /// For an immutable tag whose pattern matched only an alias of its repository: that alias.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) immutable_as: Option<Box<str>>,
}

/// The one registry whose word can show that an attachment's subject is gone.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum SubjectHome {
    /// It was pushed to this layby.
    Here,
    /// It was mirrored from there.
    Upstream(Arc<Location>),
    /// It had not been seen, and clients would have got it from there.
    Expected(Arc<Location>),
}

/// A repository of another registry, in terms that outlast the names and the order of the upstreams.
#[derive(Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Location {
    /// The registry's URL, with `v2/` and any path prefix.
    pub(crate) url: String,
    pub(crate) repository: String,
    /// Some registries answer 404 to a stranger for what they do have.
    pub(crate) with_login: bool,
}

impl From<Descriptor> for Record {
    fn from(content: Descriptor) -> Self {
        Self { content, written: micros(SystemTime::now()), subject_home: None, immutable_as: None }
    }
}

impl Record {
    /// The same record, as if it were written now.
    pub(crate) fn renewed(self) -> Self {
        Self { written: micros(SystemTime::now()), ..self }
    }

    pub(crate) fn parse(key: &Key, text: &[u8]) -> io::Result<Self> {
        let record: Self = serde_json::from_slice(text).map_err(|error| key.damaged(&error))?;
        let is_by_digest = matches!(key.shelf, Shelf::Blobs | Shelf::Manifests | Shelf::Referrers(_));
        if is_by_digest && record.content.digest.to_string() != key.item {
            Err(key.damaged(&"it has another digest"))
        } else {
            Ok(record)
        }
    }

    /// What it takes in memory, in usual records. Its annotations are a manifest's signatures.
    pub(in crate::store) fn weight(&self) -> usize {
        if self.content.annotations.is_some() { 64 } else { 1 }
    }

    pub(crate) fn written(&self) -> SystemTime {
        UNIX_EPOCH + Duration::from_micros(self.written)
    }
}
