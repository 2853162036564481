//! Image names whose tag may be a pattern, such as `alpine:3.*`.

use std::cmp::Ordering;
use std::fmt;
use std::num::NonZeroUsize;
use std::str::FromStr;

use globset::{Glob, GlobMatcher};

use super::error::{Code, Error, Result};
use super::image::ImageName;
use super::name::{Reference, subject_of_tag};

/// How many of a pattern's tags are taken unless a limit is given.
const USUAL_NEWEST: usize = 5;

#[derive(Clone, Debug)]
pub(crate) struct ImagePattern {
    /// With a pattern, it has no reference.
    pub(crate) image: ImageName,
    tags: Option<GlobMatcher>,
}

/// One step of a tag in the order of versions.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Step<'a> {
    /// Text that is no plain dot. It sorts first, so that `1.2-rc1` is older than `1.2`.
    Text(&'a [u8]),
    End,
    Dot,
    /// A number, by its count of digits and then by those.
    Number(usize, &'a [u8]),
}

fn step(run: &[u8]) -> Step<'_> {
    match run {
        [b'.'] => Step::Dot,
        [b'0'..=b'9', ..] => {
            let digits = &run[run.iter().take_while(|digit| **digit == b'0').count()..];
            Step::Number(digits.len(), digits)
        }
        _ => Step::Text(run),
    }
}

fn steps(tag: &str) -> impl Iterator<Item = Step<'_>> {
    let runs = tag.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
    runs.map(step).chain([Step::End])
}

fn by_version(a: &str, b: &str) -> Ordering {
    steps(a).cmp(steps(b)).then_with(|| a.cmp(b))
}

impl ImagePattern {
    pub(crate) fn is_pattern(&self) -> bool {
        self.tags.is_some()
    }

    /// The images of the highest versions among the `tags` that match. Signatures' tags never do.
    pub(crate) fn newest(&self, mut tags: Vec<String>, limit: Option<NonZeroUsize>) -> Vec<ImageName> {
        tags.retain(|tag| {
            self.tags.as_ref().is_some_and(|glob| glob.is_match(tag)) && subject_of_tag(tag).is_none()
        });
        tags.sort_unstable_by(|a, b| by_version(b, a));
        let tags =
            tags.iter().filter_map(|tag| tag.parse().ok()).take(limit.map_or(USUAL_NEWEST, usize::from));
        tags.map(|tag| ImageName { reference: Some(Reference::Tag(tag)), ..self.image.clone() }).collect()
    }
}

impl FromStr for ImagePattern {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let is_glob = |tag: &str| {
            tag.contains(['*', '?', '[', '{']) && !tag.contains(['/', '$', ' ']) && !text.contains('@')
        };
        let Some((name, tags)) = text.trim().rsplit_once(':').filter(|(_, tag)| is_glob(tag)) else {
            return Ok(Self { image: text.parse()?, tags: None });
        };
        let invalid = || Error::quoting(Code::TagInvalid, tags, "is not a pattern of tags");
        let image =
            Some(name.parse::<ImageName>()?).filter(|image| image.reference.is_none()).ok_or_else(invalid)?;
        Ok(Self { image, tags: Some(Glob::new(tags).map_err(|_| invalid())?.compile_matcher()) })
    }
}

impl fmt::Display for ImagePattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.image)?;
        self.tags.iter().try_for_each(|tags| write!(f, ":{}", tags.glob()))
    }
}

impl<'de> serde::Deserialize<'de> for ImagePattern {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        String::deserialize(input)?.parse().map_err(serde::de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_highest_versions_come_first() {
        let expected = ["3.100", "3.20.1", "3.20.0", "3.20.0-rc10", "3.20.0-rc2", "3.20", "3.9", "3.08"];
        let signature = format!("sha256-{}.sig", "3".repeat(64));
        let mut tags: Vec<_> =
            expected.iter().chain(&["latest", "4.0", &signature]).map(|tag| tag.to_string()).collect();
        tags.sort();
        let newest = |pattern: &str, limit| {
            let images =
                pattern.parse::<ImagePattern>().unwrap().newest(tags.clone(), NonZeroUsize::new(limit));
            images.iter().map(|image| image.reference_or_latest().to_string()).collect::<Vec<_>>()
        };
        assert_eq!(newest("host:5000/app:3.*", 20), expected);
        assert_eq!(newest("app:3.*", 0), expected[..5]);
        assert_eq!(newest("app:*", 20).len(), 10);
        assert!(
            ["app:[", "app:v1:*", "app*:1", "app:{{ .Tag }}"]
                .iter()
                .all(|text| text.parse::<ImagePattern>().is_err())
        );
    }
}
