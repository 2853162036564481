//! From distribution's settings to layby's, with distribution's defaults.

use anyhow::{anyhow, bail, ensure};

use super::keys::{IsOwn, Keys};
use super::listeners::listeners;
use super::notifications::notifications;
use super::storage::{Source, storage};
use crate::config::{Anonymous, Config, LogFormat, LogLevel, Secret, Span, TokenServer};

/// What is left over in these sections bears on security or on storage, and is refused.
const GUARDED: [&str; 9] = [
    "auth",
    "http.tls",
    "http.debug.tls",
    "http.net",
    "middleware",
    "policy",
    "proxy.exec",
    "storage",
    "validation",
];

/// Settings whose purpose layby meets by itself.
const NEEDLESS: [&str; 11] = [
    "compatibility.schema1.enabled",
    "health.storagedriver",
    "http.relativeurls",
    "http.secret",
    "storage.cache",
    "storage.filesystem.maxthreads",
    "storage.maintenance.uploadpurging.interval",
    "storage.tag",
    "validation.disabled",
    "validation.enabled",
    "proxy.exec.lifetime",
];

pub(super) struct Translated {
    pub(super) config: Config,
    pub(super) warnings: Vec<String>,
    pub(super) source: Source,
}

pub(super) fn translate(mut keys: Keys, mut config: Config, is_own: IsOwn<'_>) -> anyhow::Result<Translated> {
    keys.allow("version", &["0.1"]);
    if keys.flag("validation.disabled")? == Some(true) {
        keys.skip(&["validation"]);
    }
    keys.skip(&NEEDLESS);
    config.ignore_unknown_ns |= !is_own("ignore_unknown_ns");
    let mut warnings = Vec::new();
    log(&mut keys, &mut config, is_own)?;
    listeners(&mut keys, &mut config, is_own)?;
    auth(&mut keys, &mut config, is_own)?;
    notifications(&mut keys, &mut config)?;
    let source = storage(&mut keys, &mut config, &mut warnings, is_own)?;
    let source = Source { is_proxy: proxy(&mut keys, &mut config, is_own)?, ..source };

    let (refused, ignored): (Vec<_>, Vec<_>) = keys.left(&GUARDED).partition(|(is_guarded, _)| *is_guarded);
    let refused: Vec<_> = refused.into_iter().map(|(_, name)| name).collect();
    ensure!(
        refused.is_empty(),
        "layby cannot honour these settings, which bear on security or storage: {}",
        refused.join(", ")
    );
    warnings.extend(ignored.iter().map(|(_, name)| format!("{name} has no effect in layby")));
    Ok(Translated { config, warnings, source })
}

fn log(keys: &mut Keys, config: &mut Config, is_own: IsOwn<'_>) -> anyhow::Result<()> {
    let level = |text: &str| {
        <LogLevel as clap::ValueEnum>::from_str(text, true)
            .map_err(|_| "expected error, warn, info or debug".into())
    };
    let older = keys.read("loglevel", &level)?;
    config.log_level = keys.read("log.level", &level)?.or(older).unwrap_or(config.log_level);
    let format = keys.read("log.formatter", &|text| match text {
        "text" => Ok(LogFormat::Text),
        "json" | "logstash" => Ok(LogFormat::Json),
        _ => Err("expected text, json or logstash".into()),
    });
    config.log_format = format?.unwrap_or(config.log_format);
    if keys.flag("log.accesslog.disabled")? != Some(true) && !is_own("access_log") {
        config.access_log = Some("-".into());
    }
    Ok(())
}

fn auth(keys: &mut Keys, config: &mut Config, is_own: IsOwn<'_>) -> anyhow::Result<()> {
    let mut kinds = keys.names("auth");
    kinds.extend(keys.text("auth").filter(|kind| !kinds.contains(kind)));
    // Logins from layby's own settings close the registry too.
    let has_own_logins = config.htpasswd.is_some()
        || !config.oidc.is_empty()
        || config.token_server.is_some()
        || std::env::var_os("LAYBY_HTPASSWD").is_some();
    let mut anonymous = Anonymous::None;
    match kinds.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [] | ["none"] if has_own_logins => {}
        [] | ["none"] => anonymous = Anonymous::Push,
        ["htpasswd"] => {
            config.htpasswd = Some(keys.required("auth.htpasswd.path")?.into());
            config.basic_realm = Some(keys.required("auth.htpasswd.realm")?);
        }
        ["token"] => {
            keys.allow("auth.token.autoredirect", &["false"]);
            let (realm, service, issuer) = (
                keys.required("auth.token.realm")?,
                keys.required("auth.token.service")?,
                keys.required("auth.token.issuer")?,
            );
            ensure!(
                keys.text("auth.token.jwks").is_none(),
                "layby cannot honour auth.token.jwks; give the signers' certificates in auth.token.rootcertbundle"
            );
            let certificates = keys.required("auth.token.rootcertbundle")?.into();
            config.token_server = Some(TokenServer { realm, service, issuer, certificates });
        }
        [other] => bail!("layby cannot honour auth.{other:.40}; it has htpasswd and token"),
        _ => bail!("`auth` may have only one kind, and has auth.{}", kinds.join(" and auth.")),
    }
    if !is_own("anonymous") {
        config.anonymous = anonymous;
    }
    // distribution treats its own machine like any other.
    config.trust_loopback &= is_own("trust_loopback");
    ensure!(
        anonymous == Anonymous::Push || config.tls_client_ca.is_none() || is_own("tls_client_ca"),
        "layby cannot honour http.tls.clientcas beside `auth`, since it takes a client's certificate for a login"
    );
    Ok(())
}

/// Says whether there is a proxy.
fn proxy(keys: &mut Keys, config: &mut Config, is_own: IsOwn<'_>) -> anyhow::Result<bool> {
    let Some(url) = keys.text("proxy.remoteurl") else { return Ok(false) };
    let mut first = config
        .upstream
        .replace(&[url])
        .map_err(|cause| anyhow!("proxy.remoteurl: {cause}"))?
        .listed
        .pop()
        .ok_or_else(|| anyhow!("proxy.remoteurl is not a URL"))?;
    if let Some(username) = keys.text("proxy.username") {
        (first.username, first.password) =
            (Some(username), Some(Secret::new(keys.text("proxy.password").unwrap_or_default())));
    }
    let helper = keys.read("proxy.exec.command", &|command| {
        let name = command.strip_prefix("docker-credential-").filter(|name| !name.contains('/'));
        name.map(String::from)
            .ok_or_else(|| "layby runs only a docker-credential-NAME that is on PATH".into())
    });
    first.credential_helper = helper?.or(first.credential_helper);
    // distribution shows all its clients what its login can read, and goes on serving a tag that upstream lacks.
    (first.public, first.keep_deleted_tags) = (true, true);
    config.upstream.listed.retain(|other| other.name != first.name);
    config.upstream.listed.insert(0, first);
    // It also asks upstream about a tag at every pull, and takes no pushes.
    if !is_own("tag_ttl") {
        config.tag_ttl = Span::seconds(0);
    }
    config.read_only |= !is_own("read_only");
    Ok(true)
}
