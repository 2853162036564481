//! Host name look-ups, on threads of their own. The system's resolver blocks and cannot be cancelled, so on the
//! shared blocking threads a silent name server would starve the disk.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::LazyLock;

use parking_lot::Mutex;
use tokio::sync::watch;

use crate::oci::Result;

/// The most names that are looked up at once.
const THREAD_LIMIT: usize = 64;

type Answer = Result<Vec<IpAddr>, String>;

/// Callers share the look-up of a name, so one that hangs costs one thread however often it is wanted.
static RUNNING: LazyLock<Mutex<HashMap<String, watch::Receiver<Option<Answer>>>>> =
    LazyLock::new(Mutex::default);

/// The addresses of a host, in the resolver's order. The caller sets the time-out.
pub(crate) async fn lookup_host(host: &str) -> io::Result<Vec<IpAddr>> {
    look_up(host, THREAD_LIMIT).await
}

/// Looks up a name that a client has chosen. Such names leave half of the threads to the configured ones.
pub(crate) async fn lookup_clients_host(host: &str) -> io::Result<Vec<IpAddr>> {
    look_up(host, THREAD_LIMIT / 2).await
}

async fn look_up(host: &str, limit: usize) -> io::Result<Vec<IpAddr>> {
    if let Ok(address) = host.parse() {
        return Ok(vec![address]);
    }
    let mut running = join(host, limit)?;
    let answer = running.wait_for(Option::is_some).await.map_err(io::Error::other)?.clone();
    answer.unwrap_or(Ok(Vec::new())).map_err(io::Error::other)
}

fn join(host: &str, limit: usize) -> io::Result<watch::Receiver<Option<Answer>>> {
    let mut running = RUNNING.lock();
    if let Some(answer) = running.get(host) {
        return Ok(answer.clone());
    }
    if running.len() >= limit {
        return Err(io::Error::other(format!("{limit} other look-ups are waiting for the resolver")));
    }
    let (name, (sender, answer)) = (host.to_owned(), watch::channel(None));
    std::thread::Builder::new().name("dns".into()).spawn(move || {
        let found = (name.as_str(), 0).to_socket_addrs().map_err(|error| error.to_string());
        RUNNING.lock().remove(&name);
        sender.send_replace(Some(found.map(|all| all.map(|address| address.ip()).collect())));
    })?;
    running.insert(host.into(), answer.clone());
    Ok(answer)
}

/// [`lookup_host`] for the HTTP clients of the bucket and of other replicas.
#[derive(Debug)]
pub(crate) struct Resolver;

impl reqwest::dns::Resolve for Resolver {
    fn resolve(&self, name: reqwest::dns::Name) -> reqwest::dns::Resolving {
        Box::pin(async move {
            let addresses =
                lookup_host(name.as_str()).await?.into_iter().map(|address| SocketAddr::new(address, 0));
            Ok(Box::new(addresses) as reqwest::dns::Addrs)
        })
    }
}

impl object_store::client::DnsResolver for Resolver {
    fn resolve(&self, host: &str) -> object_store::client::DnsFuture {
        let host = host.to_owned();
        Box::pin(async move {
            let mut addresses = lookup_host(&host).await?;
            // S3 expects its clients to spread their connections over its addresses.
            let start = getrandom::u32().unwrap_or(0) as usize % addresses.len().max(1);
            addresses.rotate_left(start);
            Ok(addresses)
        })
    }
}
