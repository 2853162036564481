//! Attempts to break the promises. Each has a quick form, and with LAYBY_SOAK set a long one.

mod crashes;
mod damage;
mod disk;
mod extremes;
mod image_model;
mod model;
mod network;
mod power;
mod races;
mod soak;
mod syscalls;

use crate::support::*;

fn is_long() -> bool {
    std::env::var_os("LAYBY_SOAK").is_some()
}

fn quick_or_long<T>(quick: T, long: T) -> T {
    if is_long() { long } else { quick }
}

fn random() -> fastrand::Rng {
    fastrand::Rng::with_seed(std::env::var("LAYBY_SEED").map_or(1, |seed| seed.parse().unwrap()))
}

fn bytes_in(dir: &std::path::Path) -> u64 {
    files(dir).iter().filter_map(|file| Some(file.metadata().ok()?.len())).sum()
}
