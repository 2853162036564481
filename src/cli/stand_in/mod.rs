//! layby under the name `registry`, where it takes distribution's commands and settings.

mod imported;
mod keys;
mod listeners;
mod notifications;
mod storage;
mod translate;
mod volume;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use clap::{Args, FromArgMatches, Parser, Subcommand};

use self::keys::Keys;
use self::translate::{Translated, translate};
use super::logging;
use super::settings::Settings;
use crate::config::{Anonymous, Config, Upstreams, text};

/// Where the images of versions 3 and 2 have their file.
const USUAL_FILES: [&str; 2] = ["/etc/distribution/config.yml", "/etc/docker/registry/config.yml"];
const NAMES: [&str; 3] = ["registry", "docker-registry", "entrypoint.sh"];

#[derive(Parser)]
#[command(name = "registry", version = concat!("layby ", env!("CARGO_PKG_VERSION")), disable_version_flag = true)]
#[command(about = "layby, standing in for the distribution registry", arg_required_else_help = true)]
struct Cli {
    /// Print the version
    #[arg(short, long, action = clap::ArgAction::Version)]
    version: (),
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Import what is new of distribution's content, and run the registry
    Serve { config: Option<PathBuf> },
    /// Import ahead of time, while distribution still serves
    Import { config: Option<PathBuf> },
    /// Do nothing, since layby collects garbage while it serves
    GarbageCollect {
        config: Option<PathBuf>,
        #[arg(short = 'm', long, num_args = 0..=1, require_equals = true, default_missing_value = "true")]
        delete_untagged: Option<bool>,
        #[arg(short, long)]
        dry_run: bool,
        #[arg(short, long)]
        quiet: bool,
    },
}

fn is_own_name(program: &OsString) -> bool {
    Path::new(program).file_name().is_some_and(|name| NAMES.iter().any(|known| name == *known))
}

pub(super) fn is_called() -> bool {
    std::env::args_os().next().as_ref().is_some_and(is_own_name)
}

/// The arguments as the registry image's entry point takes them: a command may repeat the program, and a file alone
/// means `serve`.
fn arguments() -> Vec<OsString> {
    let mut arguments: Vec<_> = std::env::args_os().skip_while(is_own_name).collect();
    let is_file =
        |first: &OsString| Path::new(first).extension().is_some_and(|end| end == "yml" || end == "yaml");
    if arguments.first().is_some_and(is_file) {
        arguments.insert(0, "serve".into());
    }
    arguments.insert(0, "registry".into());
    arguments
}

pub(super) fn main() -> anyhow::Result<()> {
    let (file, serves) = match Cli::parse_from(arguments()).command {
        Command::Serve { config } => (config, true),
        Command::Import { config } => (config, false),
        Command::GarbageCollect { delete_untagged: Some(true), .. } => {
            bail!(
                "--delete-untagged cannot be honoured; put a [[retention]] rule with `untagged_after` in the server's LAYBY_CONFIG"
            )
        }
        Command::GarbageCollect { .. } => {
            super::output::note("there is nothing to do, since the server collects garbage every hour");
            return Ok(());
        }
    };
    let file = find_file(file)?;
    // layby's own variables go on top. It has no flags here.
    let matches = Settings::augment_args(clap::Command::new("registry")).get_matches_from(["registry"]);
    let settings = Settings::from_arg_matches(&matches)?;
    let Translated { config, warnings, source } = load(file.as_deref(), &settings)?;
    let _logging = logging::start(config.log_format, config.log_level);
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let shown = file.as_ref().map_or("no file".into(), |file| file.display().to_string());
    tracing::info!(
        "standing in for distribution, with the settings of {shown} and of the REGISTRY_* variables"
    );
    if config.anonymous == Anonymous::Push && !config.read_only {
        tracing::warn!("there is no `auth`, so anyone who can connect may push");
    }
    crate::server::check(&config)?;
    if !volume::import(&config, &source)? || !serves {
        return Ok(());
    }
    config.htpasswd.clone().map(reload_on_change).transpose()?;
    crate::server::run(&config, Box::new(move || Ok(load(file.as_deref(), &settings)?.config)), false)
}

/// The image has no file of its own, but an empty folder at each usual place. A file that is mounted at either is found.
/// A named file that is missing is an error elsewhere, since doing without it could leave the registry open.
fn find_file(given: Option<PathBuf>) -> anyhow::Result<Option<PathBuf>> {
    let is_unused = |path: &Path| {
        let folder = path.parent().and_then(|folder| folder.read_dir().ok());
        USUAL_FILES.iter().any(|usual| path == Path::new(usual))
            && folder.is_some_and(|mut folder| folder.next().is_none())
    };
    let named =
        std::env::var_os("REGISTRY_CONFIGURATION_PATH").filter(|path| !path.is_empty()).map(PathBuf::from);
    if let Some(path) = given.filter(|path| !is_unused(path)).or(named) {
        return Ok(Some(path));
    }
    let is_mounted = |path: &PathBuf| path.parent().is_some_and(Path::exists) && !is_unused(path);
    let found: Vec<_> = USUAL_FILES.iter().map(PathBuf::from).filter(is_mounted).collect();
    ensure!(found.len() < 2, "there are files beside both {}; name one", USUAL_FILES.join(" and "));
    Ok(found.into_iter().next())
}

fn load(file: Option<&Path>, settings: &Settings) -> anyhow::Result<Translated> {
    let mut base = Config {
        upstream: Upstreams::none(),
        admin_listen: "0".parse().map_err(anyhow::Error::msg)?,
        ..Config::default()
    };
    let mut own_keys = toml::Table::new();
    if let Some(path) = settings.file() {
        let given = Config::load(path)?;
        own_keys = text::read(path)?.parse().ok().context("LAYBY_CONFIG has changed")?;
        let has = |key| own_keys.contains_key(key);
        let admin_listen = if has("admin_listen") { given.admin_listen } else { base.admin_listen };
        base = if has("upstream") {
            Config { admin_listen, ..given }
        } else {
            Config { admin_listen, upstream: base.upstream, ..given }
        };
    }
    let variables = std::env::vars_os()
        .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)));
    let mut translated = translate(Keys::load(file, variables)?, base, &|key| own_keys.contains_key(key))?;
    translated.config = settings.lay_over(translated.config)?;
    Ok(translated)
}

/// distribution reads its users again when their file changes.
fn reload_on_change(path: PathBuf) -> std::io::Result<()> {
    let mut seen = std::fs::read(&path).ok();
    // Until the server listens for it, the signal would end the process.
    // SAFETY: ignoring a signal installs no handler, and no other thread deals with signals yet.
    unsafe { libc::signal(libc::SIGHUP, libc::SIG_IGN) };
    let watch = move || {
        loop {
            std::thread::sleep(Duration::from_secs(1));
            if std::mem::replace(&mut seen, std::fs::read(&path).ok()) != seen {
                let _ =
                    rustix::process::kill_process(rustix::process::getpid(), rustix::process::Signal::HUP);
            }
        }
    };
    std::thread::Builder::new().name("users".into()).spawn(watch).map(drop)
}
