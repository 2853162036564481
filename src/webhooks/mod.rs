//! Telling other services what has happened, in distribution's format.

mod event;
mod front;
mod receiver;

pub(crate) use self::event::{Event, Requester};
pub(crate) use self::front::Webhooks;
