//! Fills from a source that follows a script, on a paused clock.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::checkpoints::Mark;
use super::content::Content;
use super::fills::Fills;
use super::reader::FillReader;
use super::source::BlobSource;
use super::state::Fill;
use super::task::FillRequest;
use super::window::{Cursor, Window};
use crate::oci::range::ContentRange;
use crate::oci::{Algorithm, Digest, Hasher, RepoKey};
use crate::testing::{Node, Store, describe};
use crate::upstream::{BlobReply, Cause, Failure, FailureLog, Schedule, Slots};

const BLOB: &[u8] = b"0123456789";

/// What a source does with one connection.
enum Step {
    /// Sends these bytes, and breaks off unless they reach the end.
    Send(&'static [u8]),
    Refuse(Cause),
    /// Sends this many mebibytes of zeros, ten a second.
    Zeros(usize),
    /// Sends its part of a gibibyte of zeros at once, but nothing from this mebibyte on.
    StallsAt(u64),
    /// Sends all of this blob at once, whatever is asked for.
    Whole(Bytes),
}

struct Scripted {
    digest: Digest,
    repo: RepoKey,
    slots: Slots,
    failures: FailureLog,
    steps: Mutex<std::vec::IntoIter<Step>>,
    started: Instant,
    /// Each connection's first byte, and its time in milliseconds.
    opened: Mutex<Vec<(u64, u128)>>,
}

impl BlobSource for Scripted {
    fn digest(&self) -> &Digest {
        &self.digest
    }

    fn repo(&self) -> &RepoKey {
        &self.repo
    }

    fn slots(&self) -> &Slots {
        &self.slots
    }

    fn failures(&self) -> &FailureLog {
        &self.failures
    }

    fn open(&self, span: Range<u64>, _: bool) -> BoxFuture<'_, Result<BlobReply, Failure>> {
        Box::pin(async move {
            self.opened.lock().push((span.start, self.started.elapsed().as_millis()));
            let bytes = match self.steps.lock().next().unwrap_or(Step::Refuse(Cause::ServerError)) {
                Step::Send(bytes) => Bytes::from_static(bytes),
                Step::Refuse(cause) => return Err(cause.because("the script says so")),
                Step::StallsAt(stall) => {
                    let (span, zeros) = (span.start..span.end.min(1 << 30), Bytes::from(vec![0; 1 << 20]));
                    let chunks = stream::iter(span.start >> 20..stall.min(span.end >> 20))
                        .map(move |_| Ok(zeros.clone()));
                    let stall = stream::pending().take(usize::from(span.end >> 20 > stall));
                    let range = ContentRange { span, total: Some(1 << 30) };
                    return Ok(BlobReply { range, is_ranged: true, chunks: chunks.chain(stall).boxed() });
                }
                Step::Whole(blob) => {
                    let range = ContentRange { span: 0..blob.len() as u64, total: Some(blob.len() as u64) };
                    return Ok(BlobReply {
                        range,
                        is_ranged: false,
                        chunks: stream::iter([Ok(blob)]).boxed(),
                    });
                }
                Step::Zeros(count) => {
                    let paced = async |_| {
                        tokio::time::sleep(Duration::from_millis(100)).await;
                        Ok(Bytes::from(vec![0; 1 << 20]))
                    };
                    let range =
                        ContentRange { span: 0..(count << 20) as u64, total: Some((count << 20) as u64) };
                    return Ok(BlobReply {
                        range,
                        is_ranged: true,
                        chunks: stream::iter(0..count).then(paced).boxed(),
                    });
                }
            };
            let total = BLOB.len() as u64;
            let range = ContentRange { span: span.start..total, total: Some(total) };
            Ok(BlobReply { range, is_ranged: true, chunks: stream::iter([Ok(bytes)]).boxed() })
        })
    }
}

/// What each of three clients got, and whether its reply ended cleanly.
type Replies = Vec<(Vec<u8>, bool)>;

struct Outcome {
    replies: Replies,
    opened: Vec<(u64, u128)>,
    is_cached: bool,
}

async fn read(fill: &Arc<Fill>) -> (Vec<u8>, bool) {
    let Ok(reader) = FillReader::new(Arc::clone(fill), None).await else { return (Vec::new(), false) };
    let chunks: Vec<_> = Content::Arriving(Box::new(reader)).into_stream().collect().await;
    (
        chunks.iter().flatten().map(|chunk| &chunk[..]).collect::<Vec<_>>().concat(),
        chunks.iter().all(Result::is_ok),
    )
}

fn scripted(blob: &[u8], steps: Vec<Step>) -> Arc<Scripted> {
    Arc::new(Scripted {
        digest: describe(blob).digest,
        repo: RepoKey::new("scripted", &"app".parse().unwrap()),
        slots: Slots::new(&Default::default(), Schedule::new()),
        failures: FailureLog::new("scripted"),
        steps: Mutex::new(steps.into_iter()),
        started: Instant::now(),
        opened: Mutex::default(),
    })
}

async fn run(steps: Vec<Step>) -> Outcome {
    fill_from(scripted(BLOB, steps)).await
}

async fn fill_from(source: Arc<Scripted>) -> Outcome {
    let node = Node::open(&Store::Disk, "").await;
    let fills = Fills::new(Arc::clone(&node.app.cache), Arc::clone(&node.app.commits));
    let request =
        FillRequest { source: Arc::clone(&source) as _, likely_size: None, slot: None, observer: None };
    let started = fills.start(&mut fills.lock(), request).unwrap();
    let replies = futures_util::future::join_all((0..3).map(|_| read(&started.fill))).await;
    started.task.await.unwrap();
    assert!(fills.statuses().is_empty());
    let opened = source.opened.lock().clone();
    Outcome { replies, opened, is_cached: node.app.cache.contains(&source.digest) }
}

fn none_completes(outcome: &Outcome) -> bool {
    !outcome.is_cached
        && outcome.replies.iter().all(|(bytes, is_clean)| !is_clean && bytes.len() < BLOB.len())
}

#[tokio::test(start_paused = true)]
async fn clients_share_one_download_that_resumes_where_it_broke() {
    let outcome = run(vec![Step::Send(b"012"), Step::Send(b"3456"), Step::Send(b"789")]).await;
    assert_eq!(outcome.replies, vec![(BLOB.to_vec(), true); 3]);
    assert_eq!(outcome.opened.iter().map(|(at, _)| *at).collect::<Vec<_>>(), [0, 3, 7]);
    assert!(outcome.is_cached);
}

#[tokio::test(start_paused = true)]
async fn wrong_bytes_complete_no_reply_and_are_not_cached() {
    assert!(none_completes(&run(vec![Step::Send(b"012345678x")]).await));
}

#[tokio::test(start_paused = true)]
async fn a_source_that_outruns_the_disk_is_verified_in_every_byte() {
    let blob: Vec<u8> = (0..160u8).map(|piece| vec![piece; 260_000]).collect::<Vec<_>>().concat();
    for wrong in [None, Some(1), Some(20 << 20), Some(blob.len() - 1)] {
        let mut sent = blob.clone();
        wrong.into_iter().for_each(|at| sent[at] ^= 1);
        let Outcome { replies, is_cached, .. } =
            fill_from(scripted(&blob, vec![Step::Whole(sent.into())])).await;
        assert_eq!(is_cached, wrong.is_none());
        for (bytes, is_clean) in replies {
            assert!(if is_cached {
                is_clean && bytes == blob
            } else {
                !is_clean && bytes.len() < blob.len()
            });
        }
    }
}

#[tokio::test(start_paused = true)]
async fn attempts_that_bring_nothing_back_off_and_then_end() {
    let outcome = run(vec![Step::Send(b"012")]).await;
    let pauses: Vec<_> = outcome.opened.windows(2).map(|pair| (pair[1].1 - pair[0].1) / 100).collect();
    assert_eq!(pauses, [0, 1, 3, 9, 27]);
    assert!(none_completes(&outcome));
}

#[tokio::test(start_paused = true)]
async fn a_short_rate_limit_is_sat_out_and_a_long_one_is_not() {
    let limited = |seconds| {
        let refusal = Step::Refuse(Cause::RateLimited(Duration::from_secs(seconds)));
        run(vec![Step::Send(b"012"), refusal, Step::Send(b"3456789")])
    };
    let patient = limited(20).await;
    assert!(patient.is_cached && patient.opened[2].1 / 1000 == 20);
    assert!(none_completes(&limited(600).await));
}

#[tokio::test(start_paused = true)]
async fn a_stalled_reader_of_a_window_is_waited_for_only_once() {
    let source: Arc<dyn BlobSource> = scripted(&vec![0; 80 << 20], vec![Step::Zeros(80)]);
    let origin = Mark { position: 0, hasher: Hasher::new(Algorithm::Sha256) };
    let (window, started) =
        (Window::new(Arc::clone(&source), Some(80 << 20), origin, true, Arc::default()), Instant::now());
    let [mut reader, _stalled] = [(); 2].map(|()| Cursor::new(Arc::clone(&window), Arc::clone(&source)));
    let read = async {
        let mut position = 0;
        while let Some(bytes) = reader.read(position).await.unwrap() {
            position += bytes.len() as u64;
        }
        position
    };
    assert_eq!(tokio::join!(read, window.run(None, || {})).0, 80 << 20);
    // Eight seconds of download, and about one of waiting.
    assert_eq!(started.elapsed().as_secs(), 9);
}

#[tokio::test(start_paused = true)]
async fn a_source_that_outruns_the_disk_gets_further_connections_only_once_it_stops() {
    let source = scripted(BLOB, (0..20).map(|_| Step::StallsAt(60)).collect());
    let node = Node::open(&Store::Disk, "").await;
    let fills = Fills::new(Arc::clone(&node.app.cache), Arc::clone(&node.app.commits));
    let request =
        FillRequest { source: source.clone(), likely_size: Some(1 << 30), slot: None, observer: None };
    let _started = fills.start(&mut fills.lock(), request).unwrap();
    tokio::time::sleep(Duration::from_secs(1)).await;
    let opened = source.opened.lock();
    let beyond: Vec<_> =
        opened.iter().filter(|(start, _)| *start > 60 << 20).map(|(_, time)| time - opened[0].1).collect();
    assert_eq!(beyond, [200; 3], "{opened:?}");
}
