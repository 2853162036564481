//! The flags of `layby serve`, and how they are laid over the file.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use anyhow::{anyhow, bail};
use clap::Args;
use clap::builder::BoolishValueParser;

use crate::config::{
    Address, Anonymous, BucketConfig, Config, Endpoint, LogFormat, LogLevel, Secret, Size, Span,
};
use crate::oci::ImagePattern;

const PASSWORD_VARIABLE: &str = "LAYBY_UPSTREAM_PASSWORD";

/// A flag wins over its variable, which wins over the file.
#[derive(Args)]
pub(super) struct Settings {
    /// TOML file with these settings and the finer ones
    #[arg(long, env = "LAYBY_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// Address of the registry API [default: 127.0.0.1:5000]
    #[arg(long, env = "LAYBY_LISTEN", value_name = "ADDR")]
    listen: Option<Address>,
    /// Address of the status page, the admin API, metrics and health checks [default: 127.0.0.1:5001]
    #[arg(long, env = "LAYBY_ADMIN_LISTEN", value_name = "ADDR")]
    admin_listen: Option<Address>,
    /// Registry to mirror; repeatable, and the first is the default; `none` for no mirror [default: Docker Hub]
    // Parsed later, because clap would echo a bad URL with the password in it.
    #[arg(
        long,
        env = "LAYBY_UPSTREAM",
        value_name = "[NAME=]URL",
        value_delimiter = ',',
        hide_env_values = true
    )]
    upstream: Vec<String>,
    /// Login for the first upstream, with the password in LAYBY_UPSTREAM_PASSWORD
    #[arg(long, env = "LAYBY_UPSTREAM_USERNAME", value_name = "NAME")]
    upstream_username: Option<String>,
    /// Directory for all state [default: ~/.local/share/layby]
    #[arg(long, env = "LAYBY_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// Cap on cached content [default: 20GiB]
    #[arg(long, env = "LAYBY_CACHE_SIZE", value_name = "SIZE")]
    cache_size: Option<Size>,
    /// How long a tag is trusted before upstream is asked again [default: 60s]
    #[arg(long, env = "LAYBY_TAG_TTL", value_name = "DURATION")]
    tag_ttl: Option<Span>,
    /// Serve only what is cached or pushed, and never contact an upstream
    #[arg(long, env = "LAYBY_OFFLINE", value_name = "BOOL", num_args = 0..=1, default_missing_value = "true", value_parser = BoolishValueParser::new())]
    offline: Option<bool>,
    /// Threads that serve requests [default: the usable cores]
    #[arg(long, env = "LAYBY_THREADS", value_name = "N")]
    threads: Option<NonZeroUsize>,
    /// PEM certificate chain; turns on TLS, and is loaded again when it changes
    #[arg(long, env = "LAYBY_TLS_CERT", value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// PEM private key of that certificate
    #[arg(long, env = "LAYBY_TLS_KEY", value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// Users and bcrypt hashes, as `htpasswd -B` writes them
    #[arg(long, env = "LAYBY_HTPASSWD", value_name = "FILE")]
    htpasswd: Option<PathBuf>,
    /// What clients with no login may do. With no login configured, loopback clients may also push [default: pull]
    #[arg(long, env = "LAYBY_ANONYMOUS", value_name = "RIGHT", ignore_case = true)]
    anonymous: Option<Anonymous>,
    /// Give clients on 127.0.0.1 and ::1 the rights of this machine; turn it off behind a sidecar [default: true]
    #[arg(long, env = "LAYBY_TRUST_LOOPBACK", value_name = "BOOL", num_args = 0..=1, default_missing_value = "true", value_parser = BoolishValueParser::new())]
    trust_loopback: Option<bool>,
    /// Serve the V1 image, tag and account routes
    #[arg(long, env = "LAYBY_V1_API", value_name = "BOOL", num_args = 0..=1, default_missing_value = "true", value_parser = BoolishValueParser::new())]
    v1_api: Option<bool>,
    /// Share all state with other replicas through this bucket; the AWS_* variables apply
    // Parsed later, like --upstream.
    #[arg(long, env = "LAYBY_STORAGE", value_name = "s3://BUCKET/PREFIX", hide_env_values = true)]
    storage: Option<String>,
    /// Where other replicas reach this one [default: the address of --listen, or of this host]
    #[arg(long, env = "LAYBY_PEER_URL", value_name = "URL")]
    peer_url: Option<Endpoint>,
    /// Form of the log on standard error [default: text]
    #[arg(long, env = "LAYBY_LOG_FORMAT", value_name = "FORMAT", ignore_case = true)]
    log_format: Option<LogFormat>,
    /// Least level that is logged; debug adds a line for each request [default: info]
    #[arg(long, env = "LAYBY_LOG_LEVEL", value_name = "LEVEL", ignore_case = true)]
    log_level: Option<LogLevel>,
    /// Append a JSON line for each request to this file; `-` is standard output
    #[arg(long, env = "LAYBY_ACCESS_LOG", value_name = "FILE")]
    access_log: Option<PathBuf>,
}

/// A cache that is smaller than this holds no image that anyone would use.
const LEAST_USEFUL_CACHE: Size = Size(1 << 20);

/// The size of the disk that a folder is on, or would be made on.
pub(super) fn disk_size(dir: &Path) -> Option<u64> {
    let disk = std::path::absolute(dir).ok()?.ancestors().find_map(|dir| rustix::fs::statvfs(dir).ok())?;
    Some(disk.f_blocks.saturating_mul(disk.f_frsize)).filter(|size| *size > 0)
}

impl Settings {
    /// The settings that are allowed, and probably do not do what was meant.
    pub(super) fn warnings(&self, config: &Config) -> Vec<String> {
        let mut warnings = Vec::new();
        for (name, size) in
            [("--cache-size", config.cache_size), ("`cache_size` in [bucket]", config.bucket.cache_size)]
        {
            // Nobody writes 0 by mistake: it turns the cache off.
            if (1..LEAST_USEFUL_CACHE.0).contains(&size.0) {
                warnings.push(format!("{name} is {size}, which is less than any image; a bare number is bytes, so write it like 50GiB"));
            }
        }
        if let Some(disk) =
            config.data_dir().ok().and_then(|dir| disk_size(&dir)).filter(|disk| config.cache_size.0 > *disk)
        {
            warnings.push(format!(
                "--cache-size is {}, and its disk has only {}",
                config.cache_size,
                Size(disk)
            ));
        }
        let upstreams: Vec<_> = config.upstream.all().collect();
        let has_login = self.upstream_username.is_some() || std::env::var_os(PASSWORD_VARIABLE).is_some();
        let idle = [
            ("--peer-url", "there is no --storage", config.peer_url.is_some() && config.storage.is_none()),
            (
                "[bucket]",
                "there is no --storage",
                config.bucket != BucketConfig::default() && config.storage.is_none(),
            ),
            ("the upstream's login", "there is no upstream", has_login && config.upstream.listed.is_empty()),
            (
                "--tag-ttl",
                "no upstream that is online takes its `tag_ttl` from it",
                self.tag_ttl.is_some()
                    && upstreams.iter().all(|upstream| upstream.offline || upstream.tag_ttl != self.tag_ttl),
            ),
            (
                "--offline=false",
                "an upstream has `offline = true` of its own",
                self.offline == Some(false) && upstreams.iter().any(|upstream| upstream.offline),
            ),
            (
                "`newest` in [[warm]]",
                "none of its tags is a pattern",
                config
                    .warm
                    .iter()
                    .any(|list| list.newest.is_some() && !list.images.iter().any(ImagePattern::is_pattern)),
            ),
        ];
        let idle = idle.into_iter().filter(|(.., is_idle)| *is_idle);
        warnings.extend(idle.map(|(setting, reason, _)| format!("{setting} has no effect, since {reason}")));
        warnings
    }

    /// Those of the given flags that only a running server acts on.
    pub(super) fn only_for_serving(&self) -> Option<String> {
        macro_rules! given {
            ($($field:ident),*) => { [$(self.$field.is_some().then_some(stringify!($field))),*] };
        }
        let fields = given!(
            listen,
            admin_listen,
            upstream_username,
            cache_size,
            tag_ttl,
            offline,
            threads,
            tls_cert,
            tls_key,
            htpasswd,
            anonymous,
            trust_loopback,
            v1_api,
            peer_url,
            log_format,
            log_level,
            access_log
        );
        let flags: Vec<_> =
            fields.into_iter().flatten().map(|field| format!("--{}", field.replace('_', "-"))).collect();
        (!flags.is_empty()).then(|| flags.join(", "))
    }

    pub(super) fn load(&self) -> anyhow::Result<Config> {
        let config = self.config.as_deref().map_or_else(|| Ok(Config::default()), Config::load)?;
        self.lay_over(config)
    }

    pub(super) fn file(&self) -> Option<&Path> {
        self.config.as_deref()
    }

    /// Lays the flags and variables over the file's settings, and checks the whole.
    pub(super) fn lay_over(&self, mut config: Config) -> anyhow::Result<Config> {
        macro_rules! lay_over {
            ($($field:ident),*) => {$(
                if let Some(value) = self.$field.clone() {
                    config.$field = value.into();
                }
            )*};
        }
        lay_over!(
            listen,
            admin_listen,
            data_dir,
            cache_size,
            tag_ttl,
            offline,
            threads,
            tls_cert,
            tls_key,
            htpasswd,
            anonymous,
            trust_loopback,
            v1_api,
            peer_url,
            log_format,
            log_level,
            access_log
        );
        if let Some(storage) = &self.storage {
            config.storage = Some(storage.parse().map_err(|cause| anyhow!("--storage: {cause}"))?);
        }
        if !self.upstream.is_empty() {
            config.upstream =
                config.upstream.replace(&self.upstream).map_err(|cause| anyhow!("--upstream: {cause}"))?;
        }
        if let Some(first) = config.upstream.listed.first_mut() {
            let password = std::env::var(PASSWORD_VARIABLE).ok().map(Secret::new);
            if password.is_some() || self.upstream_username.is_some() {
                first.username = self.upstream_username.clone().or(first.username.take());
                first.password = password.or(first.password.take());
                if first.username.is_none() || !first.has_password() {
                    bail!("--upstream-username and {PASSWORD_VARIABLE} go together");
                }
            }
        }
        for upstream in config.upstream.all_mut() {
            upstream.offline |= config.offline;
            upstream.tag_ttl.get_or_insert(config.tag_ttl);
            upstream.complete_images.get_or_insert(config.complete_images);
            upstream.serve_last_whole.get_or_insert(config.serve_last_whole);
        }
        config.check()?;
        Ok(config)
    }
}
