//! layby beside nginx and distribution. Servers run on one core and the load on another.
//!
//! Arguments select benchmarks by part of their name. docs/performance.md explains the method.

#![allow(clippy::unwrap_used, clippy::disallowed_methods)]

mod cold;
mod fleet;
mod link;
mod load;
mod peers;
mod push;
mod replay;
mod report;
mod scale;
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../../tests/it/support/mod.rs"]
mod support;
mod wan;
mod warm;

use std::process::Command;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

fn main() {
    // `cargo test --all-targets` runs this too, and without this flag.
    if !std::env::args().any(|arg| arg == "--bench") {
        return;
    }
    provide_tools();
    let wanted: Vec<String> = std::env::args().skip(1).filter(|arg| !arg.starts_with("--")).collect();
    let benchmarks: &[(&str, fn())] = &[
        ("warm-blob", warm::blob),
        ("warm-tls", warm::tls),
        ("warm-small", warm::small),
        ("warm-disk", warm::beside_disk_reads),
        ("warm-login", warm::login),
        ("warm-log", warm::access_log),
        ("cold-throttled", cold::throttled),
        ("cold-image", cold::image),
        ("cold-unthrottled", cold::unthrottled),
        ("cold-crowd", cold::crowd),
        ("cold-memory", cold::memory),
        ("cold-interrupted", cold::interrupted),
        ("wan-slow", wan::slow),
        ("wan-fast", wan::fast),
        ("scale-entries", scale::entries),
        ("scale-downloads", scale::downloads),
        ("replay-ci", replay::hit_ratio),
        ("replay-estimates", replay::estimates),
        ("replay-nodes", replay::with_nodes),
        ("push-blob", push::blob),
        ("tag-page", push::tag_page),
        ("fleet-crowd", fleet::crowd),
        ("fleet-warm", fleet::warm),
        ("fleet-transfers", fleet::transfers),
        ("fleet-requests", fleet::requests),
        ("fleet-idle", fleet::idle),
        ("fleet-collection", fleet::collection),
    ];
    peers::use_load_core();
    let files = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: files, maximum: files }).unwrap();
    for (name, run) in benchmarks {
        if wanted.is_empty() || wanted.iter().any(|part| name.contains(part)) {
            println!("\n== {name}");
            // The link brings its own networks, and a real one has the system's congestion control.
            if name.starts_with("wan") { run() } else { peers::with_equal_congestion_control(*run) }
        }
    }
}

fn provide_tools() {
    let script = r#"source scripts/setup && need_packages docker-registry docker.io containerd nginx wrk nghttp2-client iproute2 && need_seaweedfs && echo "$PATH" && echo "$LD_LIBRARY_PATH""#;
    let output = support::daemons::run(Command::new("bash").args(["-ec", script]));
    for (value, name) in output.lines().rev().zip(["LD_LIBRARY_PATH", "PATH"]) {
        // SAFETY: no other thread has been started yet.
        unsafe { std::env::set_var(name, value) };
    }
}
