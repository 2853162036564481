//! The limit on logins that a client may have layby try at upstreams, so that layby is no way to guess passwords.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::metrics::METRICS;
use crate::oci::{Code, Digest, Error, RepoKey, Result};
use crate::support::{LruMap, Seen};

const WINDOW: Duration = Duration::from_secs(60);
const CLIENT_LIMIT: u64 = 20_000;

/// One client's tries within a window.
struct Tries {
    /// A try holds a permit while it runs, and keeps it if its login is not proved. So guesses that are sent all at once
    /// are not all tried, and good logins merely wait for each other.
    permits: Arc<Semaphore>,
    /// The logins that were not proved, each with its number of refusals.
    failed: Mutex<HashMap<Digest, u32>>,
}

pub(super) struct Guesses {
    tries: LruMap<IpAddr, Arc<Tries>>,
    limit: u32,
    /// Who has proved which login at which upstream, and in which repository. The limit spares them, whatever their
    /// neighbours behind the same address do. Anyone else meets it even with a login that is proved, or a hit would tell
    /// a right guess.
    vouched: Seen,
}

/// One client's use of one login in one repository.
pub(crate) struct Guess<'a> {
    pub(super) guesses: &'a Guesses,
    pub(super) client: IpAddr,
    pub(super) login: &'a Digest,
    pub(super) repo: &'a RepoKey,
}

/// A try that is under way. It counts as failed unless it is [`Self::proved`], even if its client leaves.
pub(crate) struct Attempt<'a> {
    guess: &'a Guess<'a>,
    tries: Arc<Tries>,
    permit: Option<OwnedSemaphorePermit>,
}

impl Guesses {
    pub(super) fn new(limit: u32) -> Self {
        Self { tries: LruMap::expiring(CLIENT_LIMIT, WINDOW), limit, vouched: Seen::new() }
    }
}

impl Guess<'_> {
    fn tries(&self) -> Arc<Tries> {
        // One IPv6 machine commonly has a whole /64.
        let network = match self.client {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        };
        let permits = || Arc::new(Semaphore::new(self.guesses.limit as usize));
        self.guesses
            .tries
            .get_or_insert_with(&network, || Arc::new(Tries { permits: permits(), failed: Mutex::default() }))
    }

    fn mark(&self, place: &str, is_proved: bool) {
        self.guesses.vouched.insert((self.client, self.login, place), is_proved.into());
    }

    fn is_marked(&self, place: &str) -> bool {
        self.guesses.vouched.contains((self.client, self.login, place), true.into())
    }

    /// Whether this client has proved this login in this very repository.
    pub(crate) fn is_vouched(&self) -> bool {
        self.is_marked(self.repo.as_str())
    }

    pub(crate) async fn begin(&self) -> Result<Attempt<'_>> {
        let (tries, limit) = (self.tries(), self.guesses.limit);
        let too_many = || {
            let message = format!("{} has had {limit} failed logins within a minute", self.client);
            Error::new(Code::TooManyRequests, message).retry_after(WINDOW)
        };
        let refusals = tries.failed.lock().get(self.login).copied();
        let permit = match refusals {
            _ if self.is_vouched() || self.is_marked(self.repo.upstream()) => None,
            Some(refusals) if refusals < limit => None,
            None if limit > 0 => {
                Some(Arc::clone(&tries.permits).acquire_owned().await.map_err(|_| too_many())?)
            }
            _ => return Err(too_many()),
        };
        Ok(Attempt { guess: self, tries, permit })
    }
}

impl Attempt<'_> {
    pub(crate) fn proved(mut self) {
        self.permit = None;
        [self.guess.repo.as_str(), self.guess.repo.upstream()]
            .into_iter()
            .for_each(|place| self.guess.mark(place, true));
    }

    pub(crate) fn refused(self) {
        METRICS.failed_logins.inc();
        self.guess.mark(self.guess.repo.as_str(), false);
        self.tries.failed.lock().entry(self.guess.login.clone()).and_modify(|refusals| *refusals += 1);
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        let mut failed = self.tries.failed.lock();
        if let Some(permit) = self.permit.take()
            && !failed.contains_key(self.guess.login)
        {
            permit.forget();
            failed.insert(self.guess.login.clone(), 1);
            if failed.len() >= self.guess.guesses.limit as usize {
                self.tries.permits.close();
            }
        }
    }
}
