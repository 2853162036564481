//! Leases by conditional writes. No clocks are compared: one has lapsed when its ETag has stood still.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::client::{Client, unavailable};

const RENEW_EVERY: Duration = Duration::from_secs(2);
/// How long after a renewal its holder still acts on it. Until it lapses, the rest is for requests under way.
const RELIED_ON: Duration = Duration::from_secs(7);
/// How long a lease outlives its work if a delete under it got no answer, and so may yet take effect.
const KEPT_IN_DOUBT: Duration = Duration::from_secs(60);

/// Between two looks at a lease that is held.
pub(super) const LONGEST_PAUSE: Duration = Duration::from_millis(100);

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Stated {
    /// `None` once it has been released.
    pub(super) holder: Option<String>,
    /// Gives every write an ETag of its own.
    nonce: String,
}

fn stated(holder: Option<&str>) -> Bytes {
    let stated = Stated { holder: holder.map(String::from), nonce: uuid::Uuid::new_v4().to_string() };
    serde_json::to_vec(&stated).unwrap_or_default().into()
}

/// Renewed for as long as it lives.
pub(crate) struct Lease {
    pub(super) since: Instant,
    state: Arc<Mutex<State>>,
    _release: DropGuard,
}

struct State {
    good_until: Instant,
    /// Whether its object stays after the release. A delete cannot be made conditional.
    stays: bool,
    doubted: Option<Instant>,
}

pub(crate) enum Attempt {
    Taken(Lease),
    /// What its holder wrote of itself, and the ETag by which it can be taken away.
    Held(String, String),
}

impl Lease {
    pub(crate) const LAPSE: Duration = Duration::from_secs(10);

    /// Takes it if its object has this ETag, or with `None` is absent.
    pub(super) async fn seize(
        client: &Arc<Client>,
        path: &str,
        holder: &str,
        etag: Option<&str>,
    ) -> io::Result<Option<Self>> {
        let sent = Instant::now();
        let Some(mut etag) = client.put_if(path, stated(Some(holder)), etag).await? else { return Ok(None) };
        let (state, released) = (
            Arc::new(Mutex::new(State { good_until: sent + RELIED_ON, stays: true, doubted: None })),
            CancellationToken::new(),
        );
        let lease = Self {
            since: Instant::now(),
            state: Arc::clone(&state),
            _release: released.clone().drop_guard(),
        };
        let (tasks, client, path, holder) =
            (&client.tasks, Arc::clone(client), path.to_owned(), holder.to_owned());
        tasks.spawn(async move {
            loop {
                if released.run_until_cancelled(sleep(RENEW_EVERY)).await.is_none() {
                    if state.lock().doubted.is_none_or(|at| at.elapsed() > KEPT_IN_DOUBT) {
                        break;
                    }
                    sleep(RENEW_EVERY).await;
                }
                let sent = Instant::now();
                match client.put_if(&path, stated(Some(&holder)), Some(&etag)).await {
                    Ok(Some(next)) => (etag, state.lock().good_until) = (next, sent + RELIED_ON),
                    Ok(None) => return state.lock().good_until = sent,
                    Err(_) => {}
                }
            }
            let State { good_until, stays, .. } = *state.lock();
            // If this fails, the lease lapses.
            let _ = match stays || Instant::now() > good_until {
                true => client.put_if(&path, stated(None), Some(&etag)).await.map(drop),
                false => client.delete(&path).await,
            };
        });
        Ok(Some(lease))
    }

    /// `lapsed` is an ETag that is known to be a dead holder's.
    pub(super) async fn attempt(
        client: &Arc<Client>,
        path: &str,
        holder: &str,
        lapsed: Option<&str>,
    ) -> io::Result<Attempt> {
        loop {
            let found = client.get(path).await?;
            let etag = found.as_ref().map(|(_, etag)| &**etag);
            let other =
                found.as_ref().and_then(|(text, _)| serde_json::from_slice::<Stated>(text).ok()?.holder);
            if let Some((other, etag)) = other.zip(etag).filter(|_| etag != lapsed) {
                return Ok(Attempt::Held(other, etag.into()));
            }
            if let Some(lease) = Self::seize(client, path, holder, etag).await? {
                return Ok(Attempt::Taken(lease));
            }
        }
    }

    /// Waits for its release or its lapse, for at most `patience`.
    pub(super) async fn acquire(client: &Arc<Client>, path: &str, patience: Duration) -> io::Result<Self> {
        let (started, mut pause, mut seen) =
            (Instant::now(), Duration::from_millis(5), None::<(String, Instant)>);
        while started.elapsed() < patience {
            let lapsed = seen.as_ref().filter(|(_, at)| at.elapsed() > Self::LAPSE).map(|(etag, _)| &**etag);
            match Self::attempt(client, path, "", lapsed).await? {
                Attempt::Taken(lease) => return Ok(lease),
                Attempt::Held(_, etag) if seen.as_ref().is_some_and(|(known, _)| *known == etag) => {}
                Attempt::Held(_, etag) => seen = Some((etag, Instant::now())),
            }
            sleep(pause).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
        Err(unavailable("another replica is still at work on this"))
    }

    /// To be called before each write that relies on it.
    pub(in crate::store) fn check(&self) -> io::Result<()> {
        let state = self.state.lock();
        if Instant::now() < state.good_until && state.doubted.is_none() {
            Ok(())
        } else {
            Err(unavailable("a lease could not be renewed"))
        }
    }

    /// Deletes an object that the lease covers.
    pub(super) async fn delete(&self, client: &Client, path: &str) -> io::Result<()> {
        self.check().and(client.check_up())?;
        client.delete(path).await.inspect_err(|_| self.state.lock().doubted = Some(Instant::now()))
    }

    pub(super) fn delete_on_release(&self) {
        self.state.lock().stays = false;
    }
}
