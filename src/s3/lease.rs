//! Leases by conditional writes. No clocks are compared: a lease has lapsed when its ETag has stopped changing.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};
use tokio::sync::{oneshot, watch};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::client::{Client, despite_outage, waits_out_outage};
use super::errors::no_answer;
use crate::fs::{StorageResult, unavailable};

const RENEW_EVERY: Duration = Duration::from_secs(2);
/// How long after a renewal the holder still starts writes. The rest of the lease's life lets those writes land.
const RELIED_ON: Duration = Duration::from_secs(7);
/// How long a write waits for a renewal that is overdue.
const RENEWAL_WAIT: Duration = Duration::from_secs(15);
/// How long a lease outlives its work if a delete under it got no answer, and so may yet take effect.
const KEPT_IN_DOUBT: Duration = Duration::from_secs(60);

const SLOW_DELETE: Duration = Duration::from_millis(500);
const SLOW_WRITE: Duration = Duration::from_millis(250);

/// The longest pause between two looks at a lease that another replica holds, in the first half minute.
pub(crate) const LONGEST_PAUSE: Duration = Duration::from_millis(100);

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct LeaseObject {
    /// `None` once it has been released.
    pub(crate) holder: Option<String>,
    /// The holder's random id and a count, which give every write an ETag of its own.
    nonce: String,
}

/// A lease that this replica holds. It is renewed until it is dropped.
pub(crate) struct Lease {
    pub(crate) since: Instant,
    state: watch::Sender<State>,
    _release: DropGuard,
}

#[derive(Clone, Copy)]
struct State {
    /// `None` once another replica has taken the lease.
    good_until: Option<Instant>,
    /// Whether a release rewrites the lease's object instead of deleting it. That is safer, as a delete is
    /// unconditional.
    stays: bool,
    doubted: Option<Instant>,
}

impl State {
    fn is_good(&self) -> bool {
        Some(Instant::now()) < self.good_until && self.doubted.is_none()
    }
}

pub(crate) enum Attempt {
    Taken(Lease),
    Held {
        /// What the holder wrote of itself.
        holder: String,
        /// The ETag by which the lease can be taken away.
        etag: String,
    },
}

/// The task that takes, renews and releases a lease. It runs by itself, so that a request which is dropped halfway
/// leaves no lease behind.
struct Keeper {
    client: Arc<Client>,
    path: String,
    holder: String,
    etag: Option<String>,
    id: String,
    writes: u64,
    state: watch::Sender<State>,
}

impl Keeper {
    /// Writes the lease as held or as released. False if it is another's.
    async fn write(&mut self, is_held: bool) -> StorageResult<bool> {
        self.writes += 1;
        let nonce = format!("{}-{}", self.id, self.writes);
        let object = LeaseObject { holder: is_held.then(|| self.holder.clone()), nonce };
        let (text, sent) = (Bytes::from(serde_json::to_vec(&object)?), Instant::now());
        let is_own = |stored: &[u8]| memchr::memmem::find(stored, self.id.as_bytes()).is_some();
        let found = self.client.put_or_find(&self.path, text.clone(), self.etag.as_deref(), &is_own).await?;
        let Some((stored, etag)) = found else {
            self.state.send_modify(|state| state.good_until = None);
            return Ok(false);
        };
        self.etag = Some(etag);
        // It can also be an earlier renewal that seemed to fail, which says nothing of the time.
        if stored == text {
            self.state.send_modify(|state| state.good_until = Some(sent + RELIED_ON));
        }
        Ok(true)
    }

    async fn run(mut self, taken: oneshot::Sender<StorageResult<Option<Lease>>>) {
        let (outcome, released) = (self.write(true).await, CancellationToken::new());
        let lease = Lease {
            since: Instant::now(),
            state: self.state.clone(),
            _release: released.clone().drop_guard(),
        };
        let is_held = matches!(outcome, Ok(true));
        let _ = taken.send(outcome.map(|is_held| is_held.then_some(lease)));
        if !is_held {
            return;
        }
        loop {
            if released.run_until_cancelled(sleep(RENEW_EVERY)).await.is_none() {
                if self.state.borrow().doubted.is_none_or(|at| at.elapsed() > KEPT_IN_DOUBT) {
                    break;
                }
                sleep(RENEW_EVERY).await;
            }
            if matches!(self.write(true).await, Ok(false)) {
                return;
            }
        }
        let state = *self.state.borrow();
        // If this fails, the lease lapses. A delete is not tried for longer than the lease is certain to last.
        match state.good_until.filter(|_| !state.stays && state.is_good()) {
            Some(until) => _ = tokio::time::timeout_at(until, self.client.delete(&self.path)).await,
            None => _ = self.write(false).await,
        }
    }
}

/// What a replica that waits for a lease has seen of its holder.
#[derive(Default)]
struct Watch {
    /// The ETag, and since when it has been the same.
    seen: Option<(String, Instant)>,
    has_changed: bool,
}

impl Watch {
    async fn attempt(&mut self, client: &Arc<Client>, path: &str) -> StorageResult<Option<Lease>> {
        let lapsed =
            self.seen.as_ref().filter(|(_, at)| at.elapsed() > Lease::LAPSE).map(|(etag, _)| &**etag);
        match Lease::attempt(client, path, "", lapsed).await? {
            Attempt::Taken(lease) => return Ok(Some(lease)),
            Attempt::Held { etag, .. } if self.seen.as_ref().is_some_and(|(known, _)| *known == etag) => {}
            Attempt::Held { etag, .. } => {
                self.has_changed = self.seen.replace((etag, Instant::now())).is_some()
            }
        }
        Ok(None)
    }
}

impl Lease {
    pub(crate) const LAPSE: Duration = Duration::from_secs(10);

    /// Takes the lease if its object has this ETag, or with `None` is absent.
    pub(crate) fn seize<'a>(
        client: &'a Arc<Client>,
        path: &'a str,
        holder: &'a str,
        etag: Option<&'a str>,
    ) -> BoxFuture<'a, StorageResult<Option<Self>>> {
        Box::pin(async move {
            if !waits_out_outage() {
                client.check_up()?;
            }
            let keeper = Keeper {
                client: Arc::clone(client),
                path: path.into(),
                holder: holder.into(),
                etag: etag.map(String::from),
                id: uuid::Uuid::new_v4().to_string(),
                writes: 0,
                state: watch::Sender::new(State { good_until: None, stays: true, doubted: None }),
            };
            let (taken, outcome) = oneshot::channel();
            client.spawn(Box::pin(despite_outage(Box::pin(keeper.run(taken)))));
            client.call(outcome).await?.map_err(|_| no_answer())?
        })
    }

    /// Takes the lease if it is free, and otherwise says who holds it. `lapsed` is an ETag known to be a dead holder's.
    pub(crate) async fn attempt(
        client: &Arc<Client>,
        path: &str,
        holder: &str,
        lapsed: Option<&str>,
    ) -> StorageResult<Attempt> {
        let look = || async {
            let Some((text, etag)) = client.get(path).await? else { return Ok((None, None)) };
            let other = serde_json::from_slice::<LeaseObject>(&text).ok().and_then(|lease| lease.holder);
            StorageResult::Ok((other.filter(|_| Some(&*etag) != lapsed), Some(etag)))
        };
        // Some stores keep the loser of a race waiting for seconds, while a read shows the winner at once.
        let winner = || async {
            loop {
                sleep(SLOW_WRITE).await;
                if let Ok((Some(other), Some(etag))) = look().await
                    && other != holder
                {
                    return Attempt::Held { holder: other, etag };
                }
            }
        };
        loop {
            let etag = match look().await? {
                (Some(holder), Some(etag)) => return Ok(Attempt::Held { holder, etag }),
                (_, etag) => etag,
            };
            tokio::select! {
                biased;
                seized = Self::seize(client, path, holder, etag.as_deref()) => {
                    if let Some(lease) = seized? {
                        return Ok(Attempt::Taken(lease));
                    }
                }
                // Only holders with names can be told apart.
                held = Box::pin(winner()), if !holder.is_empty() => return Ok(held),
            }
        }
    }

    /// Takes the lease, waiting at most `longest_wait` for its holder to release it or for it to lapse.
    pub(crate) fn acquire<'a>(
        client: &'a Arc<Client>,
        path: &'a str,
        longest_wait: Duration,
    ) -> BoxFuture<'a, StorageResult<Self>> {
        Box::pin(async move {
            let (started, mut pause, mut watch) =
                (Instant::now(), Duration::from_millis(5), Watch::default());
            while started.elapsed() < longest_wait {
                if let Some(lease) = watch.attempt(client, path).await? {
                    return Ok(lease);
                }
                sleep(pause).await;
                pause = (pause * 2).min(LONGEST_PAUSE.max(started.elapsed() / 300));
            }
            Err(unavailable("another replica is still at work on this"))
        })
    }

    /// Like [`Self::acquire`], and a request cheaper, for a lease that has probably never been taken.
    pub(crate) async fn acquire_new(
        client: &Arc<Client>,
        path: &str,
        longest_wait: Duration,
    ) -> StorageResult<Self> {
        match Self::seize(client, path, "", None).await? {
            Some(lease) => Ok(lease),
            None => Self::acquire(client, path, longest_wait).await,
        }
    }

    /// Takes the lease unless a live replica holds it. A dead one's is waited out.
    pub(super) async fn acquire_unless_busy(client: &Arc<Client>, path: &str) -> StorageResult<Option<Self>> {
        let mut watch = Watch::default();
        loop {
            match watch.attempt(client, path).await? {
                None if !watch.has_changed => sleep(RENEW_EVERY / 2).await,
                outcome => return Ok(outcome),
            }
        }
    }

    pub(crate) fn is_good(&self) -> bool {
        self.state.borrow().is_good()
    }

    /// Fails if the lease may have been lost. Call it before each write that relies on the lease.
    ///
    /// It waits for a renewal that is overdue, since one that succeeds proves that nobody else has had the lease.
    pub(crate) async fn check(&self) -> StorageResult<()> {
        let is_decided =
            |state: &State| state.is_good() || state.good_until.is_none() || state.doubted.is_some();
        if !self.is_good() {
            let _ = timeout(RENEWAL_WAIT, self.state.subscribe().wait_for(is_decided)).await;
        }
        if self.is_good() { Ok(()) } else { Err(unavailable("a lease could not be renewed")) }
    }

    /// Runs a request, and ends its retries as soon as the lease may have been lost. `None` if it did.
    pub(crate) async fn during<T>(&self, request: BoxFuture<'_, T>) -> Option<T> {
        let mut request = std::pin::pin!(despite_outage(request));
        loop {
            match timeout(LONGEST_PAUSE, &mut request).await {
                Ok(outcome) => return Some(outcome),
                Err(_) if self.is_good() => {}
                Err(_) => return None,
            }
        }
    }

    /// Deletes an object that the lease covers, and that exists.
    pub(crate) async fn delete(&self, client: &Client, path: &str) -> StorageResult<()> {
        self.check().await?;
        // If only the answer is slow, the object's absence shows that the delete has arrived.
        let has_gone = async {
            sleep(SLOW_DELETE).await;
            while !matches!(client.size(path).await, Ok(None)) {
                sleep(SLOW_DELETE).await;
            }
        };
        let delete = async {
            tokio::select! {
                deleted = client.delete(path) => deleted,
                () = has_gone => Ok(()),
            }
        };
        let deleted = self.during(Box::pin(delete)).await.unwrap_or_else(|| Err(no_answer()));
        deleted.inspect_err(|_| self.state.send_modify(|state| state.doubted = Some(Instant::now())))
    }

    pub(crate) fn delete_on_release(&self) {
        self.state.send_modify(|state| state.stays = false);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);

    fn two_replicas() -> (Arc<Client>, Arc<Client>) {
        let objects = Arc::default();
        (Client::in_memory(&objects), Client::in_memory(&objects))
    }

    #[tokio::test(start_paused = true)]
    async fn a_lease_is_kept_for_as_long_as_it_is_held_and_free_at_once_afterwards() {
        let (first, second) = two_replicas();
        let held = Lease::acquire(&first, "lease", MINUTE).await.unwrap();
        assert!(Lease::acquire(&second, "lease", 10 * MINUTE).await.is_err());
        held.check().await.unwrap();

        drop(held);
        let released = Instant::now();
        Lease::acquire(&second, "lease", MINUTE).await.unwrap();
        assert!(released.elapsed() <= LONGEST_PAUSE);
    }

    #[tokio::test(start_paused = true)]
    async fn a_holder_that_is_cut_off_stops_writing_before_another_takes_over() {
        let (first, second) = two_replicas();
        let held = Lease::acquire(&first, "lease", MINUTE).await.unwrap();
        first.is_cut.send_replace(true);
        let cut = Instant::now();
        let stops = async {
            while held.is_good() {
                sleep(LONGEST_PAUSE).await;
            }
            cut.elapsed()
        };
        let (stopped, taken) = tokio::join!(stops, Lease::acquire(&second, "lease", MINUTE));
        assert!(stopped <= RELIED_ON + LONGEST_PAUSE && cut.elapsed() > Lease::LAPSE);

        first.is_cut.send_replace(false);
        sleep(MINUTE).await;
        assert!(held.check().await.is_err() && taken.unwrap().is_good());
    }

    #[tokio::test(start_paused = true)]
    async fn a_lease_that_nobody_took_during_an_outage_is_still_held() {
        let (client, _) = two_replicas();
        let held = Lease::acquire(&client, "lease", MINUTE).await.unwrap();
        client.is_cut.send_replace(true);
        sleep(Lease::LAPSE).await;
        assert!(!held.is_good());
        let recover = async {
            sleep(RENEW_EVERY).await;
            client.is_cut.send_replace(false);
        };
        tokio::join!(held.check(), recover).0.unwrap();
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_dead_holder_is_waited_out_by_one_who_has_other_things_to_do() {
        let (first, second) = two_replicas();
        let _held = Lease::acquire(&first, "lease", MINUTE).await.unwrap();
        assert!(Lease::acquire_unless_busy(&second, "lease").await.unwrap().is_none());
        first.is_cut.send_replace(true);
        assert!(Lease::acquire_unless_busy(&second, "lease").await.unwrap().is_some());
    }

    #[tokio::test(start_paused = true)]
    async fn an_old_etag_takes_no_lease() {
        let (first, second) = two_replicas();
        let _held = Lease::seize(&first, "lease", "first", None).await.unwrap();
        let Attempt::Held { holder, etag } = Lease::attempt(&second, "lease", "", None).await.unwrap() else {
            panic!("a held lease was taken");
        };
        assert_eq!(holder, "first");
        sleep(RENEW_EVERY + LONGEST_PAUSE).await;
        assert!(Lease::seize(&second, "lease", "", Some(&etag)).await.unwrap().is_none());
    }
}
