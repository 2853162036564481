//! The upstreams that tables of `hosts` admit. Each is made when a client first names it.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::Context;
use parking_lot::RwLock;

use super::client::{Upstream, introduce};
use super::failure_log::FailureLog;
use super::host::Host;
use super::limits::Limits;
use super::transport::Transport;
use crate::config::{HostName, UpstreamConfig};

/// A host that is pushed out loses its tokens and its health, and nothing that is cached.
const HOST_LIMIT: usize = 256;

struct Table {
    config: UpstreamConfig,
    transport: Transport,
    failures: FailureLog,
}

struct Known {
    upstream: Arc<Upstream>,
    /// The value of `AnyHost::made` at its latest use.
    used: AtomicU64,
}

pub(crate) struct AnyHost {
    tables: Vec<Table>,
    known: RwLock<HashMap<String, Known>>,
    /// How many upstreams have been made, which serves as a clock that a hit need not advance.
    made: AtomicU64,
}

impl AnyHost {
    pub(crate) fn new(tables: &[UpstreamConfig]) -> anyhow::Result<Self> {
        let open = |config: &UpstreamConfig| {
            introduce(config);
            let transport = Transport::new(config, None, Arc::new(Limits::new(config)))
                .with_context(|| format!("upstream {}", config.name))?;
            Ok(Table { config: config.clone(), transport, failures: FailureLog::new(&config.label) })
        };
        let tables = tables.iter().map(open).collect::<anyhow::Result<_>>()?;
        Ok(Self { tables, known: RwLock::default(), made: AtomicU64::new(0) })
    }

    pub(crate) fn is_off(&self) -> bool {
        self.tables.is_empty()
    }

    pub(crate) fn patterns(&self) -> Vec<String> {
        self.tables.iter().flat_map(|table| table.config.hosts.texts()).cloned().collect()
    }

    pub(crate) fn in_use(&self) -> Vec<Arc<Upstream>> {
        let mut all: Vec<_> = self.known.read().values().map(|known| Arc::clone(&known.upstream)).collect();
        all.sort_by(|a, b| a.name().cmp(b.name()));
        all
    }

    fn table_of(&self, host: &HostName) -> Option<&Table> {
        self.tables.iter().find(|table| host.is_among(&table.config.hosts))
    }

    pub(crate) fn admits(&self, host: &HostName) -> bool {
        self.table_of(host).is_some()
    }

    /// The upstream of exactly this name, if it is in use.
    pub(crate) fn find(&self, name: &str) -> Option<Arc<Upstream>> {
        let (all, now) = (self.known.read(), self.made.load(Relaxed));
        let known = all.get(name)?;
        if known.used.load(Relaxed) != now {
            known.used.store(now, Relaxed);
        }
        Some(Arc::clone(&known.upstream))
    }

    pub(crate) fn get(&self, host: &HostName) -> Option<Arc<Upstream>> {
        if let Some(upstream) = self.find(host.as_str()) {
            return Some(upstream);
        }
        let table = self.table_of(host)?;
        let config = table.config.for_host(host)?;
        let limits = Arc::new(Limits::new(&config));
        let hosts = config.urls().map(|(endpoint, login)| {
            Host::new(&config, endpoint, login, table.transport.sibling(&config, Arc::clone(&limits)))
        });
        let hosts = hosts.collect();
        let upstream = Upstream::assemble(config, hosts, limits, &table.failures);
        let mut all = self.known.write();
        if all.len() >= HOST_LIMIT {
            // Made-up hosts never answer, so they push out each other and not the real ones.
            let worth = |known: &Known| (known.upstream.has_answered(), known.used.load(Relaxed));
            let least = all.iter().min_by_key(|(_, known)| worth(known)).map(|(name, _)| name.clone());
            least.inspect(|name| _ = all.remove(name));
        }
        let used = AtomicU64::new(self.made.fetch_add(1, Relaxed) + 1);
        Some(Arc::clone(&all.entry(host.as_str().into()).or_insert(Known { upstream, used }).upstream))
    }
}
