//! Small tools that know nothing of registries: the clock, bounded maps, name look-ups and heavy computation.

mod clock;
mod dns;
mod lru_map;
mod offload;
mod parallel;
mod plain_text;
mod seen;
mod shared_loads;
mod sockets;
mod start;
mod tasks;

pub(crate) use self::clock::{age_of, micros, unix_seconds, wall_clock};
pub(crate) use self::dns::{Resolver, lookup_clients_host, lookup_host};
pub(crate) use self::lru_map::LruMap;
pub(crate) use self::offload::{compute, has_digest};
pub(crate) use self::parallel::try_each;
pub(crate) use self::plain_text::plain_text;
pub(crate) use self::seen::Seen;
pub(crate) use self::shared_loads::SharedLoads;
pub(crate) use self::sockets::set_socket_option;
pub(crate) use self::start::Start;
pub(crate) use self::tasks::{block_on, run_blocking, spawn_task};
