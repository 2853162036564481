//! The byte hit ratio that the cache would have at other sizes.
//!
//! An LRU cache holds a blob if the distinct bytes that were used since its last use, its *reuse distance*, fit.
//! Distances are measured on a sample of the blobs, chosen by digest, and scaled up by the sample's share. This is
//! the SHARDS method of Waldspurger and others (FAST 2015).

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

/// The sizes that are estimated, as multiples of the present one.
pub(super) const SCALES: [f64; 4] = [0.5, 1.0, 2.0, 4.0];
const SAMPLE_LIMIT: usize = 16_384;
/// Uses are numbered, and numbered afresh when this many have passed.
const TURNS: usize = 2 * SAMPLE_LIMIT;
/// Old traffic counts half each time that this many times the cache's size has been served.
const HALF_LIFE: f64 = 100.0;

/// Sizes by turn, as a Fenwick tree, so that the sum up to any turn takes a few steps.
#[derive(Default)]
struct Sums(Vec<u64>);

impl Sums {
    fn add(&mut self, turn: usize, bytes: u64) {
        self.0.resize(TURNS + 1, 0);
        let mut at = turn + 1;
        while let Some(sum) = self.0.get_mut(at) {
            *sum = sum.wrapping_add(bytes);
            at += at & at.wrapping_neg();
        }
    }

    fn before(&self, mut turn: usize) -> u64 {
        let mut total: u64 = 0;
        while turn > 0 {
            total = total.wrapping_add(self.0[turn]);
            turn &= turn - 1;
        }
        total
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Sample {
    /// Only one blob in two to this power is sampled.
    thinning: u32,
    /// The fingerprint and the size of each sampled blob, in the order of use.
    blobs: Vec<(u32, u64)>,
    /// The size of the cache that the figures below are for.
    limit: u64,
    served: f64,
    missed: [f64; 4],
}

#[derive(Default)]
pub(super) struct Reuse {
    /// Its `blobs` also has the earlier uses of each, until the next renumbering.
    sample: Sample,
    /// Each sampled blob's latest turn.
    turns: HashMap<u32, usize>,
    sums: Sums,
}

impl Reuse {
    pub(super) fn new(mut sample: Sample, limit: u64) -> Self {
        if sample.limit != limit {
            (sample.limit, sample.served, sample.missed) = (limit, 0.0, [0.0; 4]);
        }
        let blobs = std::mem::take(&mut sample.blobs);
        let mut reuse = Self { sample, ..Self::default() };
        blobs.into_iter().for_each(|(fingerprint, size)| _ = reuse.touch(fingerprint, size));
        reuse
    }

    pub(super) fn is_empty(&self) -> bool {
        self.turns.is_empty()
    }

    pub(super) fn sample(&self) -> Sample {
        let is_live =
            |(turn, (fingerprint, _)): &(usize, (u32, u64))| self.turns.get(fingerprint) == Some(turn);
        let blobs = self.sample.blobs.iter().copied().enumerate().filter(is_live).map(|(_, blob)| blob);
        Sample { blobs: blobs.collect(), ..self.sample }
    }

    /// How many blobs each sampled one stands for.
    fn weight(&self) -> f64 {
        f64::from(self.sample.thinning).exp2()
    }

    /// Drops the blobs that even the largest cache would have evicted, and thins the sample if it is still large.
    fn renumber(&mut self) {
        let (mut sample, mut room) = (self.sample(), SCALES[3] * self.sample.limit as f64 / self.weight());
        let fitting = sample.blobs.iter().rev().take_while(|(_, size)| {
            room -= *size as f64;
            room >= 0.0
        });
        let beyond = sample.blobs.len() - fitting.count();
        sample.blobs.drain(..beyond);
        while sample.blobs.len() > SAMPLE_LIMIT {
            sample.thinning += 1;
            sample.blobs.retain(|(fingerprint, _)| fingerprint.trailing_zeros() >= sample.thinning);
        }
        *self = Self::new(sample, self.sample.limit);
    }

    /// Notes a use. Returns the reuse distance, which is infinite for a first use, or `None` if the blob is not sampled.
    pub(super) fn touch(&mut self, fingerprint: u32, size: u64) -> Option<f64> {
        if self.sample.blobs.len() == TURNS {
            self.renumber();
        }
        if fingerprint.trailing_zeros() < self.sample.thinning {
            return None;
        }
        let (turn, mut distance) = (self.sample.blobs.len(), f64::INFINITY);
        // A blob that no cache could hold pushes nothing out.
        if size as f64 > SCALES[3] * self.sample.limit as f64 {
            return Some(distance);
        }
        if let Some(last) = self.turns.insert(fingerprint, turn) {
            let between = self.sums.before(turn).wrapping_sub(self.sums.before(last + 1));
            distance = between as f64 * self.weight() + size as f64;
            self.sums.add(last, self.sample.blobs[last].1.wrapping_neg());
        }
        self.sums.add(turn, size);
        self.sample.blobs.push((fingerprint, size));
        Some(distance)
    }

    /// Counts a reply. All replies add to the bytes served, so a popular blob weighs the same in or out of the sample.
    /// Pins take their `pinned` bytes from a cache of any size.
    pub(super) fn record(&mut self, fingerprint: u32, size: u64, sent: u64, is_pinned: bool, pinned: u64) {
        let distance = if is_pinned { None } else { self.touch(fingerprint, size) };
        let (weight, Sample { limit, served, missed, .. }) = (self.weight(), &mut self.sample);
        *served += sent as f64;
        for (missed, scale) in missed.iter_mut().zip(SCALES) {
            if distance > Some((scale * *limit as f64 - pinned as f64).max(0.0)) {
                *missed += size as f64 * weight;
            }
        }
        if *served > 2.0 * HALF_LIFE * *limit as f64 {
            (*served, *missed) = (*served / 2.0, missed.map(|bytes| bytes / 2.0));
        }
    }

    /// For each of [`SCALES`]. `None` until something has been served.
    pub(super) fn hit_ratios(&self) -> Option<[f64; 4]> {
        let Sample { served, missed, .. } = self.sample;
        (served > 0.0).then(|| missed.map(|missed| (1.0 - missed / served).max(0.0)))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    fn real_hit_ratio(uses: &[(u32, u64)], limit: u64) -> f64 {
        let (mut order, mut turns, mut held, mut hit) = (BTreeMap::new(), HashMap::new(), 0, 0);
        for (turn, &(blob, size)) in uses.iter().enumerate() {
            match turns.insert(blob, turn).and_then(|last| order.remove(&last)) {
                Some(_) => hit += size,
                None => held += size,
            }
            order.insert(turn, size);
            while held > limit {
                held -= order.pop_first().unwrap().1;
            }
        }
        hit as f64 / uses.iter().map(|(_, size)| size).sum::<u64>() as f64
    }

    #[test]
    fn estimates_are_exact_for_few_blobs_and_close_for_many_across_a_restart() {
        for (count, length, tolerance) in [(2000, 70_000, 1e-9), (80_000, 150_000, 0.02)] {
            let mut random = fastrand::Rng::with_seed(1);
            let blobs: Vec<_> = (0..count).map(|_| (random.u32(..), random.u64(1..1000))).collect();
            let uses: Vec<_> =
                (0..length).map(|_| blobs[(random.f64().powi(3) * count as f64) as usize]).collect();
            let limit = count as u64 * 100;
            let mut reuse = Reuse::new(Sample::default(), limit);
            for part in uses.chunks(50_000) {
                reuse = Reuse::new(reuse.sample(), limit);
                part.iter().for_each(|&(blob, size)| reuse.record(blob, size, size, false, 0));
            }
            assert_eq!(reuse.sample.thinning > 0, count > SAMPLE_LIMIT);
            for (estimate, scale) in reuse.hit_ratios().unwrap().into_iter().zip(SCALES) {
                let real = real_hit_ratio(&uses, (limit as f64 * scale) as u64);
                assert!(
                    (estimate - real).abs() < tolerance,
                    "{count} blobs, at {scale}: {estimate} and {real}"
                );
            }
        }
    }
}
