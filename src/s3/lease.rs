//! Leases by conditional writes. No clocks are compared: a lease has lapsed when its ETag has stopped changing.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::client::Client;
use crate::fs::{StorageResult, unavailable};

const RENEW_EVERY: Duration = Duration::from_secs(2);
/// How long after a renewal the holder still starts writes. The rest of the lease's life lets those writes land.
const RELIED_ON: Duration = Duration::from_secs(7);
/// How long a lease outlives its work if a delete under it got no answer, and so may yet take effect.
const KEPT_IN_DOUBT: Duration = Duration::from_secs(60);

/// The longest pause between two looks at a lease that another replica holds.
pub(crate) const LONGEST_PAUSE: Duration = Duration::from_millis(100);

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct LeaseObject {
    /// `None` once it has been released.
    pub(crate) holder: Option<String>,
    /// Gives every write an ETag of its own.
    nonce: String,
}

fn lease_object(holder: Option<&str>) -> Bytes {
    let lease_object =
        LeaseObject { holder: holder.map(String::from), nonce: uuid::Uuid::new_v4().to_string() };
    serde_json::to_vec(&lease_object).unwrap_or_default().into()
}

/// A lease that this replica holds. It is renewed until it is dropped.
pub(crate) struct Lease {
    pub(crate) since: Instant,
    state: Arc<Mutex<State>>,
    _release: DropGuard,
}

struct State {
    good_until: Instant,
    /// Whether a release rewrites the lease's object instead of deleting it. That is safer, as a delete is
    /// unconditional.
    stays: bool,
    doubted: Option<Instant>,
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

impl Lease {
    pub(crate) const LAPSE: Duration = Duration::from_secs(10);

    /// Takes the lease if its object has this ETag, or with `None` is absent.
    pub(crate) async fn seize(
        client: &Arc<Client>,
        path: &str,
        holder: &str,
        etag: Option<&str>,
    ) -> StorageResult<Option<Self>> {
        let sent = Instant::now();
        let Some(mut etag) = client.put_if(path, lease_object(Some(holder)), etag).await? else {
            return Ok(None);
        };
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
                match client.put_if(&path, lease_object(Some(&holder)), Some(&etag)).await {
                    Ok(Some(next)) => (etag, state.lock().good_until) = (next, sent + RELIED_ON),
                    Ok(None) => return state.lock().good_until = sent,
                    Err(_) => {}
                }
            }
            let State { good_until, stays, .. } = *state.lock();
            // If this fails, the lease lapses.
            let _ = match stays || Instant::now() > good_until {
                true => client.put_if(&path, lease_object(None), Some(&etag)).await.map(drop),
                false => client.delete(&path).await,
            };
        });
        Ok(Some(lease))
    }

    /// Takes the lease if it is free, and otherwise says who holds it. `lapsed` is an ETag known to be a dead holder's.
    pub(crate) async fn attempt(
        client: &Arc<Client>,
        path: &str,
        holder: &str,
        lapsed: Option<&str>,
    ) -> StorageResult<Attempt> {
        loop {
            let found = client.get(path).await?;
            let etag = found.as_ref().map(|(_, etag)| &**etag);
            let other =
                found.as_ref().and_then(|(text, _)| serde_json::from_slice::<LeaseObject>(text).ok()?.holder);
            if let Some((other, etag)) = other.zip(etag).filter(|_| etag != lapsed) {
                return Ok(Attempt::Held { holder: other, etag: etag.into() });
            }
            if let Some(lease) = Self::seize(client, path, holder, etag).await? {
                return Ok(Attempt::Taken(lease));
            }
        }
    }

    /// Takes the lease, waiting at most `longest_wait` for its holder to release it or for it to lapse.
    pub(crate) async fn acquire(
        client: &Arc<Client>,
        path: &str,
        longest_wait: Duration,
    ) -> StorageResult<Self> {
        let (started, mut pause, mut seen) =
            (Instant::now(), Duration::from_millis(5), None::<(String, Instant)>);
        while started.elapsed() < longest_wait {
            let lapsed = seen.as_ref().filter(|(_, at)| at.elapsed() > Self::LAPSE).map(|(etag, _)| &**etag);
            match Self::attempt(client, path, "", lapsed).await? {
                Attempt::Taken(lease) => return Ok(lease),
                Attempt::Held { etag, .. } if seen.as_ref().is_some_and(|(known, _)| *known == etag) => {}
                Attempt::Held { etag, .. } => seen = Some((etag, Instant::now())),
            }
            sleep(pause).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
        Err(unavailable("another replica is still at work on this"))
    }

    /// Fails if the lease may have been lost. Call it before each write that relies on the lease.
    pub(crate) fn check(&self) -> StorageResult<()> {
        let state = self.state.lock();
        if Instant::now() < state.good_until && state.doubted.is_none() {
            Ok(())
        } else {
            Err(unavailable("a lease could not be renewed"))
        }
    }

    /// Deletes an object that the lease covers.
    pub(crate) async fn delete(&self, client: &Client, path: &str) -> StorageResult<()> {
        self.check().and(client.check_up())?;
        client.delete(path).await.inspect_err(|_| self.state.lock().doubted = Some(Instant::now()))
    }

    pub(crate) fn delete_on_release(&self) {
        self.state.lock().stays = false;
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
        held.check().unwrap();

        drop(held);
        let released = Instant::now();
        Lease::acquire(&second, "lease", MINUTE).await.unwrap();
        assert!(released.elapsed() <= LONGEST_PAUSE);
    }

    #[tokio::test(start_paused = true)]
    async fn a_holder_that_is_cut_off_stops_writing_before_another_takes_over() {
        let (first, second) = two_replicas();
        let held = Lease::acquire(&first, "lease", MINUTE).await.unwrap();
        first.is_down.send_replace(true);
        let cut = Instant::now();
        let stops = async {
            while held.check().is_ok() {
                sleep(LONGEST_PAUSE).await;
            }
            cut.elapsed()
        };
        let (stopped, taken) = tokio::join!(stops, Lease::acquire(&second, "lease", MINUTE));
        assert!(stopped <= RELIED_ON + LONGEST_PAUSE && cut.elapsed() > Lease::LAPSE);

        first.is_down.send_replace(false);
        sleep(MINUTE).await;
        assert!(held.check().is_err() && taken.unwrap().check().is_ok());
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
