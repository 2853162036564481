//! What a start would refuse, found out without changing anything.

use std::net::SocketAddr;

use anyhow::{Context, ensure};

use super::listener::Listener;
use crate::config::Config;
use crate::fs::DataDir;
use crate::hosted::DiskBackend;

/// Says whether a layby is running on the directory.
pub(crate) fn data_dir(config: &Config) -> anyhow::Result<bool> {
    let dir = config.data_dir()?;
    let inspect = || {
        let (is_in_use, has_pushed) = (DataDir::inspect(&dir)?, DiskBackend::inspect(&dir)?);
        if let Some(storage) = config.storage.as_ref().filter(|_| has_pushed) {
            let is_migrated = DataDir::migrated(&dir)? == Some(storage.to_string());
            ensure!(
                is_migrated,
                "it holds pushed content that is not in {storage}; run `layby migrate` first"
            );
        }
        anyhow::Ok(is_in_use)
    };
    inspect().with_context(|| format!("cannot use the data directory {}", dir.display()))
}

fn clash(a: SocketAddr, b: SocketAddr) -> bool {
    let covers = |wide: SocketAddr, other: SocketAddr| {
        wide.ip().is_unspecified() && (wide.is_ipv6() || other.is_ipv4())
    };
    a.port() != 0 && a.port() == b.port() && (a.ip() == b.ip() || covers(a, b) || covers(b, a))
}

/// Binds each listener for a moment. A port in use is no fault if a layby `is_running`, since it may be that one's.
pub(crate) fn listeners(config: &Config, is_running: bool) -> anyhow::Result<()> {
    let mut wanted = vec![("--listen", config.listen.0), ("--admin-listen", config.admin_listen.0)];
    wanted.extend(config.metrics_listen.map(|address| ("metrics_listen", address.0)));
    for (at, (flag, address)) in wanted.iter().enumerate() {
        for (other, earlier) in &wanted[..at] {
            ensure!(!clash(*address, *earlier), "{other} and {flag} both have the port {}", address.port());
        }
    }
    let is_taken = |error: &anyhow::Error| {
        error
            .downcast_ref::<std::io::Error>()
            .is_some_and(|error| error.kind() == std::io::ErrorKind::AddrInUse)
    };
    for (flag, address) in wanted {
        match Listener::bind(address, flag, &mut Vec::new()) {
            Err(error) if !(is_running && is_taken(&error)) => return Err(error),
            _ => {}
        }
    }
    Ok(())
}
