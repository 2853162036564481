//! The stored state: the board, and for each tag with a minimum age the digests that it has settled at.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use arc_swap::ArcSwap;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, MutexGuard, Notify};

use super::board::{Board, TagKey};
use super::documents::Documents;
use crate::cluster::Cluster;
use crate::fs::StorageResult;
use crate::metrics::METRICS;
use crate::oci::{Algorithm, Digest};
use crate::support::{LruMap, compute};

const BOARD: &str = "board.json";
/// The board is written whole at each change.
const BOARD_LIMIT: usize = 5000;
const VERSIONS_KEPT: usize = 16;
const TAGS_IN_MEMORY: u64 = 100_000;
const LOCKS: usize = 64;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Version {
    pub(super) digest: Digest,
    /// Milliseconds since 1970.
    pub(super) first_seen: u64,
}

/// The digests that a tag has settled at, the latest first.
pub(super) type Settled = Arc<Vec<Version>>;

#[derive(Serialize, Deserialize)]
struct Record {
    tag: TagKey,
    settled: Vec<Version>,
}

pub(super) struct Ledger {
    documents: Documents,
    pub(super) board: ArcSwap<Board>,
    /// Whether the board has anything on it, which every request asks.
    is_in_use: AtomicBool,
    /// Counts up whenever an answer may have changed.
    generation: AtomicU64,
    /// One more than the count of the other replicas' changes that the board includes.
    caught_up: AtomicU64,
    /// Whether there is a change that the other replicas have yet to hear of.
    is_untold: AtomicBool,
    board_turn: Mutex<()>,
    tag_turns: [Mutex<()>; LOCKS],
    /// Each with the generation that it was read in.
    records: LruMap<TagKey, (u64, Settled)>,
    pub(super) changed: Notify,
}

fn name_of(key: &TagKey) -> String {
    Digest::of(Algorithm::Sha256, key.0.as_bytes()).with_hex(|hex| format!("{hex}.json"))
}

fn parse_board(text: Option<&[u8]>) -> StorageResult<Board> {
    let damaged = |error| {
        io::Error::other(format!(
            "holds/{BOARD} is damaged ({error}); restore it, or write {{}} into it to lift every hold and block"
        ))
    };
    Ok(text.map_or(Ok(Board::default()), serde_json::from_slice).map_err(damaged)?)
}

fn parse_record(text: &[u8]) -> Option<Vec<Version>> {
    let record = serde_json::from_slice::<Record>(text);
    record
        .inspect_err(|error| METRICS.storage_failed("read a tag's first sightings", error))
        .ok()
        .map(|record| record.settled)
}

impl Ledger {
    pub(super) async fn open(data: &Path, cluster: Option<Arc<Cluster>>) -> StorageResult<Self> {
        let ledger = Self {
            documents: Documents::new(data, cluster),
            board: ArcSwap::default(),
            is_in_use: false.into(),
            generation: 0.into(),
            caught_up: 0.into(),
            is_untold: false.into(),
            board_turn: Mutex::default(),
            tag_turns: std::array::from_fn(|_| Mutex::default()),
            records: LruMap::new(TAGS_IN_MEMORY),
            changed: Notify::new(),
        };
        ledger.install(ledger.documents.read_here(BOARD).await?).await?;
        Ok(ledger)
    }

    pub(super) fn is_in_use(&self) -> bool {
        self.is_in_use.load(SeqCst)
    }

    pub(super) fn generation(&self) -> u64 {
        self.generation.load(SeqCst)
    }

    pub(super) fn note_change(&self) {
        self.generation.fetch_add(1, SeqCst);
        self.changed.notify_one();
    }

    async fn install(&self, text: Option<Bytes>) -> StorageResult<()> {
        let board =
            compute(text.as_ref().map_or(0, Bytes::len), move || parse_board(text.as_deref())).await?;
        board.set_gauges();
        if board == **self.board.load() {
            return Ok(());
        }
        let is_in_use = !board.is_empty();
        self.board.store(Arc::new(board));
        self.is_in_use.store(is_in_use, SeqCst);
        self.note_change();
        Ok(())
    }

    /// Whether changes can be stored at present.
    pub(super) fn is_writable(&self) -> bool {
        self.documents.shared().is_none_or(|shared| shared.is_up())
    }

    pub(super) fn is_behind(&self) -> bool {
        self.documents
            .shared()
            .is_some_and(|shared| shared.hold_changes() >= self.caught_up.load(SeqCst) && shared.is_up())
    }

    /// Reads the board again if another replica has changed it. If that fails, the last one stays in force.
    pub(super) async fn catch_up(&self) {
        let _turn = self.board_turn.lock().await;
        let Some(changes) =
            self.documents.shared().filter(|_| self.is_behind()).map(|shared| shared.hold_changes())
        else {
            return;
        };
        if let Ok(text) = self.documents.read(BOARD).await {
            self.install(text).await.unwrap_or_else(|error| METRICS.storage_failed("read the holds", &error));
            // A tag may have waited and settled between two readings.
            self.note_change();
            self.caught_up.store(changes + 1, SeqCst);
        }
    }

    /// Changes the board durably. Says whether this changed anything.
    pub(super) async fn change_board(&self, change: &(dyn Fn(&mut Board) + Sync)) -> StorageResult<bool> {
        let (_turn, mut is_changed) = (self.board_turn.lock().await, false);
        let mut rewrite = |text: Option<&[u8]>| {
            let old = parse_board(text)?;
            let mut new = old.clone();
            change(&mut new);
            // An operator's hold still has room when waiting tags have used up theirs.
            let sizes = |board: &Board| {
                let holds = board.tags.values().filter(|entry| entry.hold.is_some()).count();
                [holds, board.tags.len() - holds, board.blocks.len()]
            };
            if sizes(&new).into_iter().zip(sizes(&old)).any(|(new, old)| new > old.max(BOARD_LIMIT)) {
                return Err(io::Error::other(format!(
                    "there may be only {BOARD_LIMIT} each of holds, waiting tags and blocks"
                ))
                .into());
            }
            is_changed = new != old;
            Ok(is_changed.then(|| serde_json::to_vec(&new)).transpose()?)
        };
        let text = self.documents.change(BOARD, &mut rewrite).await?;
        self.is_untold.fetch_or(is_changed, SeqCst);
        self.install(text).await.map(|()| is_changed)
    }

    /// Returns when the other replicas will heed what has been changed. With `insists`, even if that is being seen to.
    pub(super) async fn tell(&self, insists: bool) -> StorageResult<()> {
        match self.documents.shared() {
            Some(shared) if self.is_untold.swap(false, SeqCst) || insists => {
                Box::pin(shared.announce_hold()).await.inspect_err(|_| self.is_untold.store(true, SeqCst))
            }
            _ => Ok(()),
        }
    }

    /// The right to read or change a tag's record.
    pub(super) async fn turn(&self, key: &TagKey) -> MutexGuard<'_, ()> {
        let hash = key.0.bytes().fold(0usize, |hash, byte| hash.wrapping_mul(31).wrapping_add(byte.into()));
        self.tag_turns[hash % LOCKS].lock().await
    }

    /// A tag's record from memory, and whether it is up to date.
    pub(super) fn remembered(&self, key: &TagKey) -> Option<(Settled, bool)> {
        let (generation, settled) = self.records.get(key)?;
        Some((settled, generation == self.generation()))
    }

    /// A tag's record, or in an outage this replica's copy of it. The caller has the tag's turn.
    pub(super) async fn settled(&self, key: &TagKey) -> StorageResult<Option<Settled>> {
        let (name, generation) = (name_of(key), self.generation());
        let text = match self.documents.read(&name).await {
            Ok(text) => text,
            Err(error) => Some(self.documents.read_here(&name).await?.ok_or(error)?),
        };
        let settled = text.and_then(|text| parse_record(&text)).map(Arc::new);
        settled
            .iter()
            .for_each(|settled| self.records.insert(key.clone(), (generation, Arc::clone(settled))));
        Ok(settled)
    }

    /// Makes a tag's record from `first` if it has none, and then puts `next` in front. The caller has the tag's turn.
    pub(super) async fn settle(
        &self,
        key: &TagKey,
        first: &[Version],
        next: Option<&Version>,
    ) -> StorageResult<Settled> {
        let (generation, mut settled) = (self.generation(), Vec::new());
        let mut rewrite = |text: Option<&[u8]>| {
            settled = text.and_then(parse_record).unwrap_or_else(|| first.to_vec());
            if let Some(next) = next {
                settled.retain(|version| version.digest != next.digest);
                settled.insert(0, next.clone());
            }
            settled.truncate(VERSIONS_KEPT);
            Ok(Some(serde_json::to_vec(&Record { tag: key.clone(), settled: settled.clone() })?))
        };
        self.documents.change(&name_of(key), &mut rewrite).await?;
        let settled = Arc::new(settled);
        self.records.insert(key.clone(), (generation, Arc::clone(&settled)));
        Ok(settled)
    }

    /// Copies the data directory's state into the bucket, beside what that has. It comes before any `catch_up`.
    pub(super) async fn share(&self) -> StorageResult<()> {
        let own = self.board.load_full();
        for name in
            self.documents.names_here().await?.iter().filter(|name| name.ends_with(".json") && *name != BOARD)
        {
            self.documents.read(name).await?;
        }
        let merge = |board: &mut Board| {
            own.tags
                .iter()
                .for_each(|(key, entry)| _ = board.tags.entry(key.clone()).or_insert_with(|| entry.clone()));
            board.blocks.extend(own.blocks.clone());
        };
        if own.is_empty() { Ok(()) } else { self.change_board(&merge).await.and(self.tell(true).await) }
    }
}
