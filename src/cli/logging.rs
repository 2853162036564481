//! Logs go to standard error, from a thread of their own so that a slow reader stalls nothing.

use std::io::IsTerminal;

use tracing::level_filters::LevelFilter;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::config::{LogFormat, LogLevel};

/// Lines past this many unwritten ones are dropped.
const BACKLOG: usize = 16_384;

/// Starts logging. Dropping the guard flushes the lines that are still buffered.
pub(super) fn start(format: LogFormat, level: LogLevel) -> WorkerGuard {
    let level = match level {
        LogLevel::Error => LevelFilter::ERROR,
        LogLevel::Warn => LevelFilter::WARN,
        LogLevel::Info => LevelFilter::INFO,
        LogLevel::Debug => LevelFilter::DEBUG,
    };
    // Libraries stay at errors, because pingora's lower levels print headers.
    let filter = Targets::new().with_target("layby", level).with_default(LevelFilter::ERROR);
    // The pool reports a lost idle connection as an error, though the request just dials anew.
    let filter = filter.with_target("pingora_core::connectors", LevelFilter::OFF);
    let (writer, guard) =
        NonBlockingBuilder::default().buffered_lines_limit(BACKLOG).finish(std::io::stderr());
    let lines = tracing_subscriber::fmt::layer().with_writer(writer).with_target(false);
    let lines = match format {
        LogFormat::Text => lines.with_ansi(std::io::stderr().is_terminal()).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(lines).with(filter).init();
    // Otherwise each of pingora's debug lines would be built only to be filtered out.
    log::set_max_level(log::LevelFilter::Error);
    guard
}
