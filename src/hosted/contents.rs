//! One listing of all of a repository's records, from which a collection works.

use std::collections::{BTreeMap, HashMap};

use super::record::RecordKind;
use crate::oci::{Algorithm, Hasher};

/// Each item has a version, which changes when its record does. It is empty in a store that tells no versions.
pub(crate) type Items = BTreeMap<String, String>;

/// V1's accounts by name. Storage does not look into them.
pub(crate) type AccountMap = BTreeMap<String, serde_json::Value>;

#[derive(Clone, Default)]
pub(crate) struct Contents {
    kinds: HashMap<RecordKind, Items>,
    /// Whether the repository has anything else, such as a referrer's record or a stray.
    pub(super) has_others: bool,
}

impl Contents {
    /// The kinds that are listed.
    pub(super) const KINDS: [RecordKind; 7] = [
        RecordKind::Blobs,
        RecordKind::Manifests,
        RecordKind::Tags,
        RecordKind::Tarsums,
        RecordKind::Images,
        RecordKind::TagNotes,
        RecordKind::Marks,
    ];

    pub(super) fn insert(&mut self, kind: RecordKind, item: String, version: String) {
        self.kinds.entry(kind).or_default().insert(item, version);
    }

    /// Adds an object by its path below the repository's folder.
    pub(super) fn add_path(&mut self, path: &str, version: String) {
        let (folder, item) = path.split_once('/').unwrap_or_default();
        match Self::KINDS.into_iter().find(|kind| kind.folder() == folder && kind.takes(item)) {
            Some(kind) => self.insert(kind, item.into(), version),
            None => self.has_others = true,
        }
    }

    pub(crate) fn of(&self, kind: &RecordKind) -> &Items {
        static NONE: Items = Items::new();
        self.kinds.get(kind).unwrap_or(&NONE)
    }

    pub(crate) fn has(&self, kind: &RecordKind, item: &impl ToString) -> bool {
        self.of(kind).contains_key(&item.to_string())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.kinds.is_empty() && !self.has_others
    }

    pub(crate) fn count(&self) -> usize {
        self.kinds.values().map(Items::len).sum()
    }

    /// A short text that changes with any record, and with the `context`.
    pub(crate) fn fingerprint(&self, context: &str) -> String {
        let mut hasher = Hasher::new(Algorithm::Sha256);
        hasher.update(context.as_bytes());
        for kind in &Self::KINDS {
            hasher.update(b"\n");
            for (item, version) in self.of(kind) {
                [item, " ", version, " "].iter().for_each(|part| hasher.update(part.as_bytes()));
            }
        }
        hasher.finish().with_hex(|hex| hex[..24].to_owned())
    }
}
