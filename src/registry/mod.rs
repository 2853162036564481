//! The entry point to content for every API: pushed content first, then the mirror.

mod attachments;
mod copy;
mod delete;
mod front;
mod immutable;
mod listing;
mod pull;
mod push;
mod repo;
mod router;

pub(crate) use self::attachments::Attachment;
pub(crate) use self::front::Registry;
pub(crate) use self::listing::HeldTag;
pub(crate) use self::pull::{HeadIntent, LONGEST_SILENCE};
pub(crate) use self::repo::{NO_UPSTREAM, Repo};
pub(crate) use self::router::{Router, Routes};
