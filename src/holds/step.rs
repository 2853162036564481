//! The rule of the minimum age.

use super::board::Waiting;
use crate::oci::Digest;

/// What upstream has said of a tag.
#[derive(Clone, Copy)]
pub(super) enum UpstreamAnswer<'a> {
    Names(&'a Digest),
    Gone,
    /// It could not be asked.
    Unknown,
}

#[derive(Debug, PartialEq)]
pub(super) enum Step {
    /// The tag stays at its digest, and this is what waits.
    Stay(Option<Waiting>),
    /// The tag moves to the digest that upstream names.
    Move,
}

/// `settled` is the digest that the tag is at, and times are in milliseconds. Only upstream's word moves a tag, so a
/// digest that is withdrawn during an outage does not come of age.
pub(super) fn step(
    settled: Option<&Digest>,
    waiting: Option<&Waiting>,
    said: UpstreamAnswer<'_>,
    min_age: u64,
    now: u64,
) -> Step {
    let digest = match said {
        _ if min_age == 0 => return Step::Stay(None),
        UpstreamAnswer::Unknown => return Step::Stay(waiting.cloned()),
        UpstreamAnswer::Names(digest) if settled != Some(digest) => digest,
        UpstreamAnswer::Names(_) | UpstreamAnswer::Gone => return Step::Stay(None),
    };
    match waiting {
        Some(same) if same.digest == *digest && now >= same.since.saturating_add(min_age) => Step::Move,
        Some(same) if same.digest == *digest => Step::Stay(Some(Waiting { min_age, ..same.clone() })),
        other => Step::Stay(Some(Waiting {
            digest: digest.clone(),
            since: now,
            min_age,
            replaced: other.map_or(0, |other| other.replaced.saturating_add(1)),
            began: other.map_or(now, |other| other.began),
        })),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::describe;

    #[test]
    fn a_tag_moves_exactly_when_upstream_has_named_one_digest_for_the_whole_age() {
        let (digests, mut moves) = ([0, 1, 2].map(|id| describe(&[id]).digest), 0);
        for seed in 0..300 {
            let (mut random, mut settled, mut waiting) = (fastrand::Rng::with_seed(seed), &digests[0], None);
            // What upstream names, and since when layby has seen nothing else.
            let (mut named, mut seen) = (Some(&digests[0]), (Some(&digests[0]), 0));
            for now in 1..100 {
                if random.u8(..8) == 0 {
                    named = digests.get(random.usize(..4));
                }
                let is_reached = random.u8(..4) > 0;
                if is_reached && seen.0 != named {
                    seen = (named, now);
                }
                let said = if is_reached {
                    named.map_or(UpstreamAnswer::Gone, UpstreamAnswer::Names)
                } else {
                    UpstreamAnswer::Unknown
                };
                let is_due = is_reached && named.is_some_and(|named| named != settled) && now - seen.1 >= 10;
                match step(Some(settled), waiting.as_ref(), said, 10, now) {
                    Step::Move => {
                        (settled, waiting, moves) = (named.filter(|_| is_due).unwrap(), None, moves + 1)
                    }
                    Step::Stay(next) => {
                        assert!(!is_due, "seed {seed}");
                        waiting = next;
                    }
                }
            }
        }
        assert!(moves > 300);
    }
}
