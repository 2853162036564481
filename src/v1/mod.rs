//! V1's images and repositories, built on `registry`. An image id means something only within one repository.

mod bridge;
mod files;
mod images;
mod repositories;
mod state;

pub(crate) use self::images::SearchScope;
pub(crate) use self::repositories::TagFacts;
pub(crate) use self::state::V1;
