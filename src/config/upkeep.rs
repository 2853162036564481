//! The settings of work in the background: collection, scrubbing and warming.

use std::num::NonZeroUsize;

use serde::Deserialize;

use super::patterns::Patterns;
use super::values::{Size, Span};
use crate::oci::ImagePattern;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Gc {
    /// The pause between collections. Zero turns collection off.
    pub(crate) interval: Span,
    /// How long new content is safe without a manifest that needs it, which must outlast a push.
    pub(crate) grace: Span,
}

impl Default for Gc {
    fn default() -> Self {
        Self { interval: Span::seconds(3600), grace: Span::seconds(6 * 3600) }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Retention {
    pub(crate) repositories: Patterns,
    pub(crate) untagged_after: Option<Span>,
    pub(crate) keep_tags: Option<NonZeroUsize>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Scrub {
    /// The pause between the end of one pass and the start of the next. Zero turns scrubbing off.
    pub(crate) interval: Span,
    /// How many bytes a second the scrub reads.
    pub(crate) rate: Size,
}

impl Default for Scrub {
    fn default() -> Self {
        Self { interval: Span::seconds(7 * 86_400), rate: Size(20 << 20) }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Warm {
    pub(crate) images: Vec<ImagePattern>,
    /// How many of each pattern's tags are taken.
    pub(crate) newest: Option<NonZeroUsize>,
    pub(crate) every: Span,
    #[serde(default)]
    pub(crate) platforms: Vec<String>,
    #[serde(default)]
    pub(crate) pin: bool,
}
