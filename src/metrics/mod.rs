//! Prometheus metrics. Every label takes its values from a fixed list or from the configuration.

mod process;
mod register;
mod series;
mod served;

pub(crate) use self::series::{Counted, METRICS, set, sum};
pub(crate) use self::served::{Kind, ServedMeters, Source};
