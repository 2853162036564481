//! Feeds the parser that LAYBY_PARSER names, and puts its sample into the folder LAYBY_CORPUS.

#![no_main]

use std::sync::LazyLock;

use layby::fuzz::TARGETS;

static RUN: LazyLock<fn(&[u8]) -> bool> = LazyLock::new(|| {
    let name = std::env::var("LAYBY_PARSER").expect("LAYBY_PARSER names a parser");
    let target = TARGETS.iter().find(|target| target.name == name).expect("a known parser");
    let corpus = std::env::var("LAYBY_CORPUS").expect("LAYBY_CORPUS names a folder");
    std::fs::write(format!("{corpus}/sample"), (target.sample)()).expect("the corpus can be written");
    target.run
});

libfuzzer_sys::fuzz_target!(init: { LazyLock::force(&RUN); }, |input: &[u8]| {
    RUN(input);
});
