//! The command line.

mod archive;
mod check;
mod client;
mod cluster;
mod commands;
mod export;
mod health;
mod holds;
mod import;
mod lists;
mod logging;
mod migrate;
mod output;
mod settings;
mod setup;
mod stand_in;
mod status;
mod tree;
mod verify;

use std::io::{Write, stdout};

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use self::client::Server;
#[cfg(any(test, fuzzing))]
pub(crate) use self::lists::fuzz as fuzz_list;
use self::lists::{Aim, Images};
use self::settings::Settings;
use crate::config::Span;

#[derive(Parser)]
#[command(name = "layby", version, about)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the registry
    Serve {
        #[command(flatten)]
        settings: Settings,
        /// Take over from the layby that runs on the same data directory, without refusing a connection
        #[arg(long)]
        upgrade: bool,
    },
    /// Validate the settings, and try the data directory, the listeners, the bucket and each upstream
    Check {
        #[command(flatten)]
        settings: Settings,
        /// Print JSON and not a table
        #[arg(long)]
        json: bool,
    },
    /// Succeed if the layby with these settings is ready
    Health(Settings),
    /// Point this machine's Docker, containerd, podman, BuildKit or k3s at a mirror
    Setup(setup::Setup),
    /// Show savings, how large the cache should be, upstreams and running downloads
    Status(Server),
    /// List the images and clients with the most bytes served, bytes fetched or misses
    Top(status::Top),
    /// List recent pulls, with their duration and the reason for each miss
    Pulls(status::Pulls),
    /// List the images that are pushed, cached or pinned, and which platforms are whole
    Ls {
        /// Only repositories whose name contains this
        search: Option<String>,
        #[command(flatten)]
        server: Server,
    },
    /// Fetch images into the cache
    Warm {
        #[command(flatten)]
        images: Images,
        /// Only this platform, such as linux/amd64; repeatable [default: all]
        #[arg(long, value_delimiter = ',')]
        platform: Vec<String>,
        /// Keep them from eviction
        #[arg(long)]
        pin: bool,
        /// Keep them from eviction for this long, such as 7d
        #[arg(long, value_name = "DURATION")]
        pin_for: Option<Span>,
        #[command(flatten)]
        server: Server,
    },
    /// Let pinned images be evicted again
    Unpin {
        #[command(flatten)]
        images: Images,
        #[command(flatten)]
        server: Server,
    },
    /// Drop images from the cache; with no tag, a whole repository
    Evict {
        #[command(flatten)]
        images: Images,
        #[command(flatten)]
        server: Server,
    },
    #[command(flatten)]
    Holds(holds::Command),
    /// Apply retention rules and free the pushed blobs that no manifest needs
    Gc {
        /// Only say what would go
        #[arg(long)]
        dry_run: bool,
        #[command(flatten)]
        server: Server,
    },
    /// Hash everything stored, fetch damaged cached files again, and name damaged pushed images
    Verify(verify::Verify),
    /// Write images with their signatures as an OCI layout, which `docker load` takes too
    Export(export::Export),
    /// Take in the images of an OCI layout, of `docker save`, or of a distribution registry's data directory
    Import(import::Import),
    /// Copy a stopped layby's data directory into the bucket of --storage; it can be run again
    Migrate {
        #[command(flatten)]
        settings: Settings,
        /// Print JSON and not text
        #[arg(long)]
        json: bool,
    },
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Print the man page
    Man,
}

/// Runs the `layby` command with this process's arguments, or under the name `registry` distribution's.
pub fn main() -> ExitCode {
    match if stand_in::is_called() { stand_in::main() } else { run(Cli::parse().command) } {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(std::io::stderr(), "layby: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn for_images(server: &Server, images: &Images, call: &str, order: &serde_json::Value) -> anyhow::Result<()> {
    let client = server.connect()?;
    images.apply(&client, if call == "warm" { Aim::Warm } else { Aim::Release }, &|images| {
        commands::for_images(&client, call, images, order)
    })
}

fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Serve { settings, upgrade } => {
            let config = settings.load()?;
            let _logging = logging::start(config.log_format, config.log_level);
            settings.warnings(&config).iter().for_each(|warning| tracing::warn!("{warning}"));
            crate::server::run(&config, Box::new(move || settings.load()), upgrade)
        }
        Command::Check { settings, json } => check::run(&settings, json),
        Command::Health(settings) => health::run(&settings.load()?),
        Command::Setup(setup) => setup.run(),
        Command::Migrate { settings, json } => {
            let config = settings.load()?;
            if let Some(flags) = settings.only_for_serving() {
                output::note(&format!("migrate only checks {flags}; pass that to `layby serve` too"));
            }
            migrate::run(config, json)
        }
        Command::Status(server) => status::status(&server.connect()?),
        Command::Top(top) => top.run(),
        Command::Pulls(pulls) => pulls.run(),
        Command::Ls { search, server } => commands::list(&server.connect()?, &search.unwrap_or_default()),
        Command::Warm { images, platform, pin, pin_for, server } => {
            let mut order = serde_json::json!({ "platforms": platform, "pin": pin });
            if let Some(life) = pin_for {
                order["pin_for"] = format!("{}s", life.0.as_secs()).into();
                if pin {
                    output::note("--pin has no effect beside --pin-for");
                }
            }
            for_images(&server, &images, "warm", &order)
        }
        Command::Unpin { images, server } => for_images(&server, &images, "unpin", &serde_json::json!({})),
        Command::Evict { images, server } => for_images(&server, &images, "evict", &serde_json::json!({})),
        Command::Gc { dry_run, server } => commands::collect(&server.connect()?, dry_run),
        Command::Holds(command) => command.run(),
        Command::Verify(verify) => verify.run(),
        Command::Export(export) => export.run(),
        Command::Import(import) => import.run(),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "layby", &mut script);
            Ok(stdout().write_all(&script)?)
        }
        Command::Man => {
            let (top, mut out) = (Cli::command(), stdout());
            clap_mangen::Man::new(top.clone()).render(&mut out)?;
            // One page for everything, so each subcommand's options follow.
            for command in top.get_subcommands().filter(|command| command.get_arguments().next().is_some()) {
                let mut options = Vec::new();
                clap_mangen::Man::new(command.clone()).render_options_section(&mut options)?;
                let heading = format!(".SH \"LAYBY {}\"", command.get_name().to_uppercase());
                out.write_all(String::from_utf8_lossy(&options).replace(".SH OPTIONS", &heading).as_bytes())?;
            }
            Ok(())
        }
    }
}

/// Reads the input as an archive to import. Says whether it is one.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(input: &[u8]) -> bool {
    let read = || {
        let mut file = tempfile::NamedTempFile::new()?;
        file.write_all(input)?;
        let (archive, items) = archive::Archive::open(file.path())?;
        for archive::Item { repo, tag, content } in items {
            let names = repo.iter().map(|repo| repo.path()).chain(tag.map(|tag| tag.to_string()));
            names.for_each(|name| crate::fuzz::assert_safe_in_a_path(&name));
            let _ = content.map(|content| archive.manifest(&content));
        }
        anyhow::Ok(())
    };
    read().is_ok()
}
