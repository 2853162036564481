//! Uploads on the local disk. Each is a data file and a note of its repository, so it survives a restart. The disk
//! backend keeps its open uploads here, and the bucket backend the request that it is working on.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedMutexGuard, watch};
use tokio::time::timeout;

use crate::cache::Cache;
use crate::config::Limits;
use crate::fs::{
    DataDir, OpenFile, Pumped, Sink, Stopped, blocking, hash_span, if_found, pump, start_writeback,
};
use crate::metrics;
use crate::metrics::METRICS;
use crate::oci::{Algorithm, Digest, Hasher, Name, Result};
use crate::s3::Multipart;
use crate::support::{age_of, wall_clock};

/// How long an earlier request on the same upload gets to end by itself.
const TURN_WAIT: Duration = Duration::from_secs(1);
/// Written data is handed to the disk in stretches of this size, so the final sync has little left to do.
const WRITEBACK_STEP: u64 = 8 << 20;

pub(super) type UploadId = uuid::Uuid;

pub(crate) struct Spool {
    pub(crate) limits: Limits,
    /// The cache evicts to make room for uploads when the disk is short.
    cache: Arc<Cache>,
    root: PathBuf,
    sessions: Mutex<HashMap<UploadId, Arc<OpenUpload>>>,
}

struct OpenUpload {
    id: UploadId,
    repo: Name,
    size: watch::Sender<u64>,
    state: Arc<tokio::sync::Mutex<State>>,
    /// Tells the request that holds `state` to give way.
    interrupt: Notify,
}

struct State {
    /// The hash of the file so far. `None` after a restart or a truncation, and the file is then hashed at the end.
    hasher: Option<Hasher>,
    active: SystemTime,
    ended: bool,
    is_for_bucket: bool,
    sent: Option<Multipart>,
}

impl Spool {
    pub(crate) fn open(data: &DataDir, cache: Arc<Cache>, limits: Limits) -> io::Result<Arc<Self>> {
        let root = data.path().join("pushed/uploads");
        fs::create_dir_all(&root)?;
        let uploads = Self { limits, cache, root, sessions: Mutex::default() };
        for entry in fs::read_dir(&uploads.root)? {
            let path = entry?.path();
            // A crash while an upload starts or ends can leave only one of its two files.
            if !path.is_dir() && !uploads.load(&path)? {
                fs::remove_file(&path)?;
            }
        }
        Ok(Arc::new(uploads))
    }

    fn load(&self, path: &std::path::Path) -> io::Result<bool> {
        let Some(id) = path.file_stem().and_then(|id| id.to_str()?.parse().ok()) else { return Ok(false) };
        let (data, note) =
            (if_found(fs::metadata(self.data_path(id)))?, if_found(fs::read(self.note_path(id)))?);
        let repo = note.and_then(|note| Name::stored(str::from_utf8(&note).ok()?));
        let Some((data, repo)) = data.zip(repo) else { return Ok(false) };
        self.insert(id, repo, data.len(), None, data.modified()?);
        Ok(true)
    }

    fn data_path(&self, id: UploadId) -> PathBuf {
        self.root.join(format!("{id}.data"))
    }

    fn note_path(&self, id: UploadId) -> PathBuf {
        self.root.join(format!("{id}.repository"))
    }

    fn insert(
        &self,
        id: UploadId,
        repo: Name,
        size: u64,
        hasher: Option<Hasher>,
        active: SystemTime,
    ) -> Arc<OpenUpload> {
        let state = Arc::new(State { hasher, active, ended: false, is_for_bucket: false, sent: None }.into());
        let session = Arc::new(OpenUpload {
            id,
            repo,
            size: watch::Sender::new(size),
            state,
            interrupt: Notify::new(),
        });
        let mut sessions = self.sessions.lock();
        sessions.insert(id, Arc::clone(&session));
        metrics::set(&METRICS.uploads, sessions.len() as u64);
        session
    }

    pub(crate) fn count(&self) -> usize {
        self.sessions.lock().len()
    }

    pub(super) async fn create_file(
        self: &Arc<Self>,
        repo: &Name,
        algorithm: Algorithm,
    ) -> io::Result<SpoolFile> {
        let (uploads, repo) = (Arc::clone(self), repo.clone());
        blocking(move || {
            let id = UploadId::new_v4();
            let made = File::create(uploads.data_path(id))
                .and_then(|_| fs::write(uploads.note_path(id), repo.as_str()));
            let session = uploads.insert(id, repo, 0, Some(Hasher::new(algorithm)), wall_clock());
            let upload = SpoolFile {
                state: Arc::clone(&session.state).blocking_lock_owned(),
                session,
                spool: uploads,
            };
            match made {
                Ok(()) => Ok(upload),
                Err(error) => {
                    let _ = upload.delete();
                    Err(error)
                }
            }
        })
        .await
    }

    fn session(&self, id: UploadId) -> Option<Arc<OpenUpload>> {
        self.sessions.lock().get(&id).cloned()
    }

    pub(crate) fn repo(&self, id: UploadId) -> Option<Name> {
        Some(self.session(id)?.repo.clone())
    }

    /// The bytes received so far.
    pub(crate) async fn size(&self, id: UploadId) -> Option<u64> {
        let session = self.session(id)?;
        // What a dropped connection had sent may still be on its way to the file.
        drop(timeout(TURN_WAIT, session.state.lock()).await);
        Some(*session.size.borrow())
    }

    /// Locks an upload for one request. An earlier request that does not end in time is interrupted, since its client
    /// has given up that connection.
    pub(crate) async fn take(self: &Arc<Self>, id: UploadId) -> Option<SpoolFile> {
        let session = self.session(id)?;
        let mut state = loop {
            match timeout(TURN_WAIT, Arc::clone(&session.state).lock_owned()).await {
                Ok(state) => break state,
                Err(_) => session.interrupt.notify_waiters(),
            }
        };
        state.active = wall_clock();
        (!state.ended).then(|| SpoolFile { state, session, spool: Arc::clone(self) })
    }

    /// Deletes what is left of an upload, if anything is.
    pub(crate) async fn discard(self: &Arc<Self>, id: UploadId) -> io::Result<()> {
        match self.take(id).await {
            Some(file) => file.cancel().await,
            None => Ok(()),
        }
    }

    /// Deletes the uploads that no request has used for `ttl`.
    pub(crate) async fn expire(self: &Arc<Self>, ttl: Duration) -> io::Result<()> {
        let sessions: Vec<_> = self.sessions.lock().values().cloned().collect();
        for session in sessions {
            if let Ok(state) = Arc::clone(&session.state).try_lock_owned()
                && age_of(state.active).is_some_and(|idle| idle >= ttl)
            {
                SpoolFile { state, session, spool: Arc::clone(self) }.cancel().await?;
            }
        }
        Ok(())
    }
}

/// An upload that one request has to itself.
pub(crate) struct SpoolFile {
    spool: Arc<Spool>,
    session: Arc<OpenUpload>,
    state: OwnedMutexGuard<State>,
}

struct Appender {
    upload: SpoolFile,
    /// Opened by the first write, off the event loop.
    file: Option<File>,
}

impl Sink for Appender {
    fn position(&self) -> u64 {
        self.upload.size()
    }

    fn write(&mut self, batch: &[Bytes]) -> io::Result<()> {
        let file = match &self.file {
            Some(file) => file,
            None => self.file.insert(File::options().write(true).open(self.upload.path())?),
        };
        self.upload.spool.cache.make_room(batch.iter().map(|chunk| chunk.len() as u64).sum())?;
        let before = self.upload.size();
        for chunk in batch {
            // Write at an offset, so that the remains of a failed write are overwritten by the next.
            file.write_all_at(chunk, self.upload.size())?;
            self.upload.state.hasher.iter_mut().for_each(|hasher| hasher.update(chunk));
            self.upload.session.size.send_modify(|size| *size += chunk.len() as u64);
        }
        if !self.upload.state.is_for_bucket && self.upload.size() / WRITEBACK_STEP > before / WRITEBACK_STEP {
            start_writeback(file);
        }
        Ok(())
    }
}

impl SpoolFile {
    pub(crate) fn limits(&self) -> Limits {
        self.spool.limits
    }

    pub(crate) fn id(&self) -> UploadId {
        self.session.id
    }

    pub(crate) fn size(&self) -> u64 {
        *self.session.size.borrow()
    }

    /// Follows the file's size as it is written.
    pub(super) fn growth(&self) -> watch::Receiver<u64> {
        self.session.size.subscribe()
    }

    /// Marks a file whose bytes go on to a bucket, so that they need never reach this disk.
    pub(super) fn for_bucket(mut self) -> Self {
        self.state.is_for_bucket = true;
        self
    }

    /// The parts that were sent to the bucket while the file was written.
    pub(super) fn sent(&mut self) -> &mut Option<Multipart> {
        &mut self.state.sent
    }

    fn path(&self) -> PathBuf {
        self.spool.data_path(self.id())
    }

    /// Chooses the hash of an upload that has no bytes yet, so that they need not be read again at its end.
    pub(super) fn hashed_by(mut self, algorithm: Algorithm) -> Self {
        if self.size() == 0 {
            self.state.hasher = Some(Hasher::new(algorithm));
        }
        self
    }

    /// Fails early if `bytes` more would not fit on the disk even with the cache empty.
    pub(crate) async fn expect(&self, bytes: u64) -> io::Result<()> {
        let uploads = Arc::clone(&self.spool);
        blocking(move || uploads.cache.check_room(bytes)).await
    }

    /// Appends until the source ends, fails or is interrupted. What was written stays, for a resume.
    pub(crate) async fn append<E>(
        self,
        source: impl Stream<Item = Result<Bytes, E>>,
        interrupted: impl FnOnce() -> E,
    ) -> io::Result<Pumped<Self, E>> {
        let session = Arc::clone(&self.session);
        let interrupt = std::pin::pin!(session.interrupt.notified());
        let mut source = Box::pin(source).take_until(interrupt);
        let Pumped { sink: Appender { mut upload, .. }, stopped } =
            pump(&mut source, Appender { upload: self, file: None }).await?;
        upload.state.active = wall_clock();
        let was_interrupted = source.take_result().is_some();
        Ok(Pumped {
            sink: upload,
            stopped: if was_interrupted { Some(Stopped::Source(interrupted())) } else { stopped },
        })
    }

    /// Takes back what was appended after `size`.
    pub(crate) async fn truncate(mut self, size: u64) -> io::Result<()> {
        blocking(move || {
            File::options().write(true).open(self.path())?.set_len(size)?;
            self.session.size.send_replace(size);
            self.state.hasher = None;
            Ok(())
        })
        .await
    }

    pub(crate) async fn digest(&self, algorithm: Algorithm) -> io::Result<Digest> {
        if let Some(digest) =
            self.state.hasher.as_ref().map(Hasher::finish).filter(|digest| digest.algorithm() == algorithm)
        {
            return Ok(digest);
        }
        Ok(hash_span(Hasher::new(algorithm), self.open().await?.span(0..self.size())).await?.finish())
    }

    /// What has been received, without the remains of a failed write.
    pub(crate) async fn open(&self) -> io::Result<OpenFile> {
        let (path, size) = (self.path(), self.size());
        blocking(move || {
            let file = File::options().read(true).write(true).open(path)?;
            file.set_len(size)?;
            OpenFile::new(file)
        })
        .await
    }

    /// Cuts off the remains of any failed write, syncs the file and returns its path. Blocks.
    pub(crate) fn sync(&self) -> io::Result<PathBuf> {
        let file = File::options().write(true).open(self.path())?;
        file.set_len(self.size())?;
        file.sync_data()?;
        Ok(self.path())
    }

    pub(crate) async fn cancel(self) -> io::Result<()> {
        blocking(move || self.delete()).await
    }

    pub(crate) fn delete(mut self) -> io::Result<()> {
        self.state.ended = true;
        let mut sessions = self.spool.sessions.lock();
        sessions.remove(&self.id());
        metrics::set(&METRICS.uploads, sessions.len() as u64);
        drop(sessions);
        [self.spool.note_path(self.id()), self.path()]
            .iter()
            .try_for_each(|path| if_found(fs::remove_file(path)).map(drop))
    }
}
