//! Lets concurrent requests share one upstream call, which runs to its end even if they all leave.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;
use tokio::time::Instant;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;

use crate::fill::overloaded;
use crate::metrics::{Counted, METRICS};
use crate::oci::{Code, Error, Result};
use crate::support::spawn_task;

const FLIGHT_LIMIT: usize = 10_000;

#[derive(Clone)]
pub(super) struct Flight<V> {
    pub(crate) started: Instant,
    result: Shared<BoxFuture<'static, Result<V>>>,
}

impl<V: Clone> Flight<V> {
    pub(crate) async fn wait(self) -> Result<V> {
        let _waiting = Counted::new(&METRICS.upstream_waiters);
        self.result.await
    }
}

pub(super) struct SingleFlight<K, V>(Arc<Mutex<HashMap<K, Flight<V>>>>);

impl<K, V> Default for SingleFlight<K, V> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<K: Clone + Eq + Hash + Send + 'static, V: Clone + Send + Sync + 'static> SingleFlight<K, V> {
    /// Starts `call`, or drops it if one with this key is running.
    pub(crate) fn join(&self, key: K, call: BoxFuture<'static, Result<V>>) -> Flight<V> {
        let (mut running, started) = (self.0.lock(), Instant::now());
        if let Some(flight) = running.get(&key) {
            return flight.clone();
        }
        if running.len() >= FLIGHT_LIMIT {
            let refusal = std::future::ready(Err(overloaded("upstream look-ups", FLIGHT_LIMIT)));
            return Flight { started, result: refusal.boxed().shared() };
        }
        let (all, own_key) = (Arc::clone(&self.0), key.clone());
        let (sender, answer) = tokio::sync::oneshot::channel();
        spawn_task(async move {
            let result = call.await;
            all.lock().remove(&own_key);
            let _ = sender.send(result);
        });
        let stopped = |_| Err(Error::new(Code::Unavailable, "the upstream look-up was stopped"));
        let flight = Flight {
            started,
            result: answer.map(move |answer| answer.unwrap_or_else(stopped)).boxed().shared(),
        };
        running.insert(key, flight.clone());
        flight
    }
}
