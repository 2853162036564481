//! The limit on logins that a client may have layby try at upstreams, so that layby is no way to guess passwords.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::metrics::METRICS;
use crate::oci::{Code, Digest, Error, RepoKey, Result};
use crate::support::{LruMap, Seen};

const WINDOW: Duration = Duration::from_secs(60);
const CLIENT_LIMIT: u64 = 20_000;

/// The logins that one client has tried and not proved, each with its number of refusals.
type Tries = Arc<Mutex<HashMap<Digest, u32>>>;

pub(super) struct Guesses {
    tries: LruMap<IpAddr, Tries>,
    limit: u32,
    /// Who has proved which login in which repository. The limit spares them, whatever their neighbours behind the same
    /// address do. Anyone else meets it even with a login that is proved, or a hit would tell a right guess.
    vouched: Seen,
}

/// One client's use of one login in one repository.
pub(crate) struct Guess<'a> {
    pub(super) guesses: &'a Guesses,
    pub(super) client: IpAddr,
    pub(super) login: &'a Digest,
    pub(super) repo: &'a RepoKey,
}

impl Guesses {
    pub(super) fn new(limit: u32) -> Self {
        Self { tries: LruMap::expiring(CLIENT_LIMIT, WINDOW), limit, vouched: Seen::new() }
    }
}

impl Guess<'_> {
    fn tries(&self) -> Tries {
        // One IPv6 machine commonly has a whole /64.
        let network = match self.client {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        };
        self.guesses.tries.get_or_insert_with(&network, Arc::default)
    }

    pub(crate) fn is_vouched(&self) -> bool {
        self.guesses.vouched.contains((self.client, self.login, self.repo), 0)
    }

    /// Counts the login before it is tried, or guesses sent all at once would all be tried.
    pub(crate) fn begin(&self) -> Result<()> {
        if self.is_vouched() {
            return Ok(());
        }
        let (tries, limit) = (self.tries(), self.guesses.limit);
        let mut tries = tries.lock();
        if tries.get(self.login).copied().unwrap_or(tries.len() as u32) >= limit {
            let message = format!("{} has had {limit} failed logins within a minute", self.client);
            return Err(Error::new(Code::TooManyRequests, message).retry_after(WINDOW));
        }
        tries.entry(self.login.clone()).or_default();
        Ok(())
    }

    /// A login that was refused elsewhere stays counted: a public repository accepts any login.
    pub(crate) fn proved(&self) {
        if self.guesses.vouched.insert((self.client, self.login, self.repo), 0) {
            self.tries().lock().retain(|login, refusals| login != self.login || *refusals > 0);
        }
    }

    pub(crate) fn refused(&self) {
        METRICS.failed_logins.inc();
        self.guesses.vouched.insert((self.client, self.login, self.repo), 1);
        self.tries().lock().entry(self.login.clone()).and_modify(|refusals| *refusals += 1);
    }
}
