//! The process as a server: its listeners, its threads and its shutdown.

mod announce;
pub(crate) mod app;
mod departure;
mod http1;
mod http2;
mod listener;
mod pipe;
mod plain_head;
pub(crate) mod preflight;
mod sendfile;
mod tls;
mod upgrade;
mod wire;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use self::announce::{announce, announce_upstreams, peer_url};
pub(crate) use self::app::App;
use self::listener::Listener;
use self::tls::Tls;
use crate::access::{Access, Accounts, Policy};
use crate::api::{Admin, Controls, V2};
use crate::config::Config;
use crate::insight::{AccessLog, Insight};
use crate::oci::Result;
use crate::registry::{Registry, Routes};
use crate::support::{block_on, run_blocking, spawn_task};

/// Threads for blocking work. Each takes memory, and more would only queue at the disk.
const DISK_THREADS: usize = 64;

/// Reads the settings afresh. Blocks.
pub(crate) type Load = Box<dyn Fn() -> anyhow::Result<Config> + Send + Sync>;

/// Serves until SIGTERM or SIGINT.
pub(crate) fn run(config: &Config, load: Load, takes_over: bool) -> anyhow::Result<()> {
    let tls = Tls::start(config)?;
    let mut inherited = Vec::new();
    if takes_over {
        // The settings are checked first, so that a mistake in them does not disturb the running process.
        check(config)?;
        inherited = upgrade::take_over(&config.data_dir()?)?;
    }
    raise_file_limit();
    let threads = config.threads.or_else(|| std::thread::available_parallelism().ok()).map_or(1, usize::from);
    let mut builder = if threads == 1 {
        tokio::runtime::Builder::new_current_thread()
    } else {
        tokio::runtime::Builder::new_multi_thread()
    };
    let runtime = builder
        .worker_threads(threads)
        .max_blocking_threads(DISK_THREADS.max(4 * threads))
        .enable_all()
        .build()
        .context("cannot start threads")?;
    let result = block_on(&runtime, serve(config, load, tls, inherited));
    // Downloads that nobody waits for are dropped here.
    runtime.shutdown_timeout(Duration::from_millis(500));
    result
}

/// Validates the settings by loading the users, certificates and other files that they name.
pub(crate) fn check(config: &Config) -> anyhow::Result<Routes> {
    Policy::new(config, &[0; 32], Accounts::default())?;
    tls::check(config)?;
    crate::webhooks::Webhooks::new(config)?;
    config.access_log.as_deref().map(AccessLog::check).transpose()?;
    Routes::new(config)
}

async fn serve(
    config: &Config,
    load: Load,
    tls: Option<Arc<Tls>>,
    mut inherited: Vec<(String, std::net::TcpListener)>,
) -> anyhow::Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut stop_signal = async || {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    };
    let (mut hangup, mut quit) = (signal(SignalKind::hangup())?, signal(SignalKind::quit())?);
    let app = App::open(config).await?;
    let registry = Arc::clone(&app.registry);
    registry.router().warn_of_aliases(config);
    let key = app.signing_key;
    let accounts = Accounts(Some(Arc::clone(&app.backend)));
    let policy = move |config: &Config| Policy::new(config, &key, accounts.clone());
    let access = Arc::new(Access::from_pointee(policy(config)?));
    let access_log = config.access_log.as_deref().map(AccessLog::start).transpose()?;
    let insight = Insight::open(app.data.path(), Arc::clone(&registry), Arc::clone(&app.cache));
    let limits = config.limits;
    let api = Listener::bind(config.listen.0, "--listen", &mut inherited)?;
    let admin = Listener::bind(config.admin_listen.0, "--admin-listen", &mut inherited)?;
    let metrics = config
        .metrics_listen
        .map(|address| Listener::bind(address.0, "metrics_listen", &mut inherited))
        .transpose()?;
    drop(inherited);
    let roles =
        [("--listen", Some(&api)), ("--admin-listen", Some(&admin)), ("metrics_listen", metrics.as_ref())];
    let spares = roles
        .into_iter()
        .filter_map(|(role, listener)| Some(listener?.socket.try_clone().map(|socket| (role, socket))));
    let spares = Arc::new(spares.collect::<Result<Vec<_>, _>>()?);
    let is_on_loopback = admin.address.ip().is_loopback();
    // Admin passwords must not cross the network in the clear.
    let admin_tls = tls.clone().filter(|_| !is_on_loopback);

    if let Some(storage) = &config.storage {
        let url = peer_url(config, api.address).await;
        tracing::info!(%storage, peer_url = url, "sharing state with other replicas");
        let certificate =
            tls.as_ref().map_or_else(|| watch::channel(None).1, |tls| tls.certificate.subscribe());
        app.join_replicas(url, certificate).await;
    }
    let registry_url = announce(config, &api, (&admin, admin_tls.is_some()), metrics.as_ref())?;
    let reload = reloader(load, Arc::clone(&registry), Arc::clone(&access), access_log.clone(), policy);
    let v2 =
        V2::new(Arc::clone(&registry), Arc::clone(&access), Arc::clone(&insight), access_log.clone(), config);
    let controls = Some(Controls {
        registry: Arc::clone(&registry),
        maintenance: Arc::clone(&app.maintenance),
        v2: v2.clone(),
        access,
        insight: Arc::clone(&insight),
        registry_url,
        is_on_loopback,
        reload: Arc::clone(&reload),
    });
    spawn_task(async move {
        while hangup.recv().await.is_some() {
            let reload = Arc::clone(&reload);
            let _ = run_blocking(move || reload()).await;
        }
    });
    let (stopping, replaced) = (CancellationToken::new(), CancellationToken::new());
    // The admin and metrics listeners go on answering while the registry drains, unless a new process takes over.
    let admin = spawn_task(admin.serve(
        Arc::new(Admin { stopping: stopping.clone(), controls }),
        admin_tls,
        limits,
        replaced.clone(),
    ));
    if let Some(metrics) = metrics {
        spawn_task(metrics.serve(
            Arc::new(Admin { stopping: stopping.clone(), controls: None }),
            None,
            limits,
            replaced.clone(),
        ));
    }
    let replies = spawn_task(api.serve(Arc::new(v2), tls, limits, stopping.clone()));
    let handed_over = async {
        loop {
            quit.recv().await;
            let (dir, spares) = (app.data.path().to_owned(), Arc::clone(&spares));
            let attempt = async {
                let frozen = tokio::time::timeout(upgrade::PUSH_WAIT, registry.hosted().end_changes())
                    .await
                    .context("a push or collection is still running")?;
                run_blocking(move || upgrade::hand_over(&dir, &spares)).await?.map(|()| frozen)
            };
            match attempt.await {
                Ok(frozen) => return frozen,
                Err(error) => tracing::error!("the upgrade is off, and this process goes on: {error:#}"),
            }
        }
    };
    let frozen = tokio::select! {
        _ = async { tokio::join!(app.maintain(config), insight.maintain()) } => None,
        () = stop_signal() => None,
        frozen = handed_over => Some(frozen),
    };
    drop(spares);
    stopping.cancel();
    tracing::info!("stopping when running replies end; a second signal stops at once");
    if frozen.is_some() {
        replaced.cancel();
        insight.close().await;
        app.close().await;
        app.data.release()?;
    }
    let drained = async {
        let _ = (replies.await, if frozen.is_some() { admin.await.ok() } else { None });
        app.commits.finish_sharing().await;
    };
    tokio::select! {
        () = drained => {}
        () = stop_signal() => {}
    }
    tokio::join!(insight.close(), app.close(), registry.webhooks().close());
    if let Some(log) = access_log {
        let _ = run_blocking(move || log.finish()).await;
    }
    if frozen.is_none()
        && let Err(error) = app.cache.seal_partials().await
    {
        crate::metrics::METRICS.storage_failed("sync the partial downloads", &error);
    }
    Ok(())
}

/// Makes the call that puts new users, rules and upstreams in force: all of them, or none.
fn reloader(
    load: Load,
    registry: Arc<Registry>,
    access: Arc<Access>,
    access_log: Option<Arc<AccessLog>>,
    policy: impl Fn(&Config) -> anyhow::Result<Policy> + Send + Sync + 'static,
) -> Arc<dyn Fn() -> anyhow::Result<()> + Send + Sync> {
    let one_at_a_time = parking_lot::Mutex::new(());
    Arc::new(move || {
        let _turn = one_at_a_time.lock();
        // The log is rotated even if the settings turn out to be wrong.
        access_log.iter().for_each(|log| log.reopen());
        let prepared = load().and_then(|config| Ok((policy(&config)?, Routes::new(&config)?, config)));
        let (policy, routes, config) =
            prepared.inspect_err(|error| tracing::error!("keeping the old settings: {error:#}"))?;
        access.store(Arc::new(policy));
        registry.reload(routes, &config);
        registry.router().warn_of_aliases(&config);
        announce_upstreams(&config);
        tracing::info!("reloaded users, rules and upstreams");
        Ok(())
    })
}

/// Each download takes a socket and a file, and the usual soft limit is 1,024.
fn raise_file_limit() {
    let hard = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: hard, maximum: hard }) {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
}
