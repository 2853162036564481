//! Which stretches of a blob are written, which are being fetched, and which come next. No I/O.

use std::ops::Range;

const MIB: u64 = 1 << 20;
/// Blobs from this size on are fetched over several connections.
pub(super) const SPLIT_FROM: u64 = 32 * MIB;
/// The largest part. It bounds how far the connections get ahead of the hash, and of clients that read in order.
const LONGEST_PART: u64 = 64 * MIB;
/// What is asked for first when the size is unknown.
const PROBE: u64 = 8 * MIB;
/// How far ahead of a connection a reader must wait to get one of its own. It is more than a
/// connection holds in memory, so a part is never cut behind what has been read for it.
const FAR: u64 = 4 * MIB;
const URGENT_PART: Range<u64> = MIB..8 * MIB;
const PART_LIMIT: usize = 1024;

/// The length of the part that begins at `start`.
fn part_size(size: u64, connections: u64, start: u64) -> u64 {
    if size < SPLIT_FROM || connections == 1 {
        u64::MAX
    } else if size <= connections * LONGEST_PART {
        size.div_ceil(connections).next_multiple_of(MIB)
    } else {
        // Parts are short at the start, so that hashing begins at once, and at the end, so that connections finish
        // together.
        (start.min(size.saturating_sub(start)) / connections).next_multiple_of(MIB).clamp(PROBE, LONGEST_PART)
    }
}

/// Where the first request ends. Asking for more and hanging up would fetch some bytes twice.
pub(super) fn first_end(likely_size: Option<u64>, connections: u64) -> u64 {
    likely_size
        .map_or(if connections == 1 { u64::MAX } else { PROBE }, |size| part_size(size, connections, 0))
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    Waiting,
    /// Not being fetched yet, and a reader is blocked on it.
    Urgent,
    Taken,
}

/// The bytes `start..end` of a blob, of which `start..filled` are written.
#[derive(Clone, Copy, Debug)]
struct Part {
    start: u64,
    filled: u64,
    end: u64,
    state: State,
}

/// A blob's parts, in order and without gaps. A complete part is merged into the next, so only the last is complete.
#[derive(Default)]
pub(crate) struct Parts {
    list: Vec<Part>,
    size: u64,
    connections: u64,
    takes_ranges: bool,
}

impl Parts {
    pub(crate) fn new(size: Option<u64>, connections: u64) -> Self {
        let whole = Part { start: 0, filled: 0, end: size.unwrap_or(u64::MAX), state: State::Waiting };
        Self { list: vec![whole], size: size.unwrap_or(0), connections, takes_ranges: size.is_some() }
    }

    /// Enters the spans that an earlier download has written. They are in order, and none reaches the blob's end.
    pub(super) fn restore(&mut self, written: &[Range<u64>]) {
        for span in written {
            let last = self.list.len() - 1;
            if self.list[last].filled < span.start {
                self.cut(last, span.start);
            }
            self.advance(span.clone());
        }
    }

    pub(super) fn spans(&self) -> Vec<Range<u64>> {
        self.list.iter().map(|part| part.start..part.filled).filter(|span| !span.is_empty()).collect()
    }

    /// Where a request for the first gap should end.
    pub(super) fn first_gap(&self) -> Range<u64> {
        let Part { filled, end, .. } = self.list[0];
        filled..end.min(filled.saturating_add(part_size(self.size, self.connections, filled)))
    }

    /// Falls back to one connection, for a source that ignores ranges. Parts that are not started are merged.
    pub(super) fn forgo_ranges(&mut self) {
        (self.takes_ranges, self.connections) = (false, 1);
        while let Some(at) = self.list.windows(2).position(|pair| {
            pair[1].filled == pair[1].start && pair.iter().all(|part| part.state != State::Taken)
        }) {
            self.list[at].end = self.list.remove(at + 1).end;
        }
    }

    /// Sizes the parts that are yet to be cut for this many connections.
    pub(super) fn spread_over(&mut self, connections: u64) {
        if self.takes_ranges {
            self.connections = connections;
        }
    }

    pub(super) fn takes_ranges(&self) -> bool {
        self.takes_ranges
    }

    fn index(&self, position: u64) -> usize {
        self.list.partition_point(|part| part.start <= position).saturating_sub(1)
    }

    /// Where the written stretch that includes `position` ends. At most `position` if there is none.
    pub(super) fn written_from(&self, position: u64) -> u64 {
        self.list.get(self.index(position)).map_or(0, |part| part.filled)
    }

    pub(crate) fn written(&self) -> u64 {
        self.list.iter().map(|part| part.filled - part.start).sum()
    }

    /// The end of the part that includes `position`. It moves closer if a reader needs the rest sooner.
    pub(super) fn end_at(&self, position: u64) -> u64 {
        self.list[self.index(position)].end
    }

    fn cut(&mut self, index: usize, at: u64) {
        let part = &mut self.list[index];
        if at < part.end {
            let rest = Part { start: at, filled: at, end: part.end, state: State::Waiting };
            part.end = at;
            self.list.insert(index + 1, rest);
        }
    }

    fn is_open(part: &Part) -> bool {
        part.state != State::Taken && part.filled < part.end
    }

    /// Where the first part that nobody fetches begins.
    pub(crate) fn next(&self) -> Option<u64> {
        self.list.iter().find(|part| Self::is_open(part)).map(|part| part.filled)
    }

    pub(super) fn next_urgent(&self) -> Option<u64> {
        self.list
            .iter()
            .find(|part| part.state == State::Urgent && Self::is_open(part))
            .map(|part| part.filled)
    }

    /// Takes the part that begins at `start`, if nobody has. `reach` is the end of a reply already open.
    pub(crate) fn take(&mut self, start: u64, reach: Option<u64>) -> Option<Range<u64>> {
        let index = self.index(start);
        self.list.get(index).filter(|part| part.filled == start && Self::is_open(part))?;
        self.cut(index, reach.unwrap_or(start.saturating_add(part_size(self.size, self.connections, start))));
        self.list[index].state = State::Taken;
        Some(start..self.list[index].end)
    }

    /// Gives back the part whose connection stopped at `position`, before its end.
    pub(crate) fn release(&mut self, position: u64) {
        let index = self.index(position);
        self.list[index].state = State::Waiting;
    }

    pub(crate) fn advance(&mut self, written: Range<u64>) {
        let index = self.index(written.start);
        self.list[index].filled = written.end;
        if self.list[index].end == written.end && index + 1 < self.list.len() {
            self.list[index].start = self.list.remove(index).start;
        }
    }

    pub(super) fn is_far(&self, position: u64) -> bool {
        let is_beyond = |part: &Part| match part.state {
            State::Waiting => position >= part.filled && position >= self.written_from(0) + FAR,
            State::Urgent | State::Taken => position >= part.filled + FAR,
        };
        self.takes_ranges && self.list.len() < PART_LIMIT && is_beyond(&self.list[self.index(position)])
    }

    /// Makes the start of `span` a part of its own, if no connection will get there soon.
    pub(super) fn urge(&mut self, span: &Range<u64>) {
        if self.is_far(span.start) {
            let mut index = self.index(span.start);
            if self.list[index].filled < span.start {
                self.cut(index, span.start);
                index += 1;
            }
            self.cut(index, span.start + (span.end - span.start).clamp(URGENT_PART.start, URGENT_PART.end));
            self.list[index].state = State::Urgent;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_are_bounded() {
        for (size, start, expected) in
            [(32, 0, 8), (64, 16, 16), (1024, 0, 8), (1024, 500, 64), (1024, 984, 10)]
        {
            assert_eq!(part_size(size * MIB, 4, start * MIB), expected * MIB);
        }
        assert_eq!([first_end(Some(SPLIT_FROM - 1), 4), first_end(Some(1 << 40), 1)], [u64::MAX; 2]);
        assert_eq!(first_end(Some(u64::MAX), 255), PROBE);
    }

    #[test]
    fn every_byte_is_written_once_whatever_the_order() {
        const UNIT: u64 = MIB / 4;
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let units = random.u64(1..600);
            let (mut parts, mut written) = (Parts::new(Some(units * UNIT), 4), vec![false; units as usize]);
            let mut running = Vec::new();
            while parts.written_from(0) < units * UNIT {
                let position = random.u64(..units) * UNIT;
                assert_eq!(parts.written_from(position) > position, written[(position / UNIT) as usize]);
                match random.u32(..100) {
                    0..5 => parts.urge(&(position..position + 1)),
                    5..15 => running
                        .extend(parts.next_urgent().or(parts.next()).and_then(|at| parts.take(at, None))),
                    16 if running.len() < 2 && parts.written_from(units * UNIT - 1) < units * UNIT => {
                        let spans = parts.spans();
                        (parts, running) = (Parts::new(Some(units * UNIT), 4), Vec::new());
                        parts.restore(&spans);
                        assert_eq!(parts.spans(), spans);
                    }
                    15 if seed % 10 == 0 => parts.forgo_ranges(),
                    _ if running.is_empty() => {}
                    choice => {
                        let Range { start, end } = running.swap_remove(random.usize(..running.len()));
                        let end = end.min(parts.end_at(start));
                        if choice < 18 {
                            parts.release(start);
                            continue;
                        }
                        assert!(
                            !std::mem::replace(&mut written[(start / UNIT) as usize], true),
                            "seed {seed}"
                        );
                        parts.advance(start..start + UNIT);
                        running.extend(Some(start + UNIT..end).filter(|rest| !rest.is_empty()));
                    }
                }
            }
            assert!(written.iter().all(|unit| *unit) && parts.next().is_none() && running.is_empty());
        }
    }
}
