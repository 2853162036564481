//! The Range and Content-Range headers.

use std::num::NonZeroUsize;
use std::ops::Range;

use http::StatusCode;
use http_range_header::{SyntacticallyCorrectRange as Spec, parse_range_header_with_max_ranges};

use super::error::{Code, Error, Result};

/// The most ranges in one request: twice what podman's partial pulls send.
pub(crate) const RANGE_LIMIT: usize = 2048;

/// The byte spans that a Range header selects, in the order asked and never merged, because podman
/// expects one part for each range. `None` means that the whole content is the answer.
pub(crate) fn select(header: &str, size: u64) -> Result<Option<Vec<Range<u64>>>> {
    if !header.get(..6).is_some_and(|unit| unit.eq_ignore_ascii_case("bytes=")) {
        return Ok(None);
    }
    if header.matches(',').count() >= RANGE_LIMIT {
        // Lazy pullers retry with fewer ranges after a 400, and give up after a 416.
        let message = format!("a request may ask for at most {RANGE_LIMIT} ranges");
        return Err(Error::new(Code::RangeInvalid, message).with_status(StatusCode::BAD_REQUEST));
    }
    let parsed = parse_range_header_with_max_ranges(header, NonZeroUsize::MAX)
        .map_err(|_| Error::quoting(Code::RangeInvalid, header, "is not a valid range"))?;
    // containerd 2.1 sends `bytes=0-` for everything, empty blobs included.
    if size == 0 {
        return Ok(None);
    }
    let spans: Vec<_> = (parsed.into_ranges().into_iter())
        .map(|spec| match spec {
            Spec::FromStart(first) => first..size,
            Spec::FromLast(length) => size.saturating_sub(length)..size,
            Spec::Indexed(first, last) => first..size.min(last.saturating_add(1)),
        })
        .filter(|span| !span.is_empty())
        .collect();
    if spans.is_empty() {
        return Err(Error::quoting(Code::RangeInvalid, header, &format!("lies outside the {size} bytes")));
    }
    // Overlapping ranges must not multiply the reply.
    let total = spans.iter().fold(0u64, |sum, span| sum.saturating_add(span.end - span.start));
    Ok((total <= size).then_some(spans))
}

/// The Content-Range of a 206 reply.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct ContentRange {
    pub(crate) span: Range<u64>,
    pub(crate) total: Option<u64>,
}

impl ContentRange {
    pub(crate) fn parse(header: &str) -> Option<Self> {
        let (span, total) = header.strip_prefix("bytes ")?.split_once('/')?;
        let (first, last) = span.split_once('-')?;
        let span = first.trim().parse().ok()?..last.trim().parse::<u64>().ok()?.checked_add(1)?;
        Some(Self { span, total: if total == "*" { None } else { Some(total.parse().ok()?) } })
    }

    /// Whether a reply says which range it has. Some servers do so under the status of a whole blob.
    pub(crate) fn is_stated(status: u16, length: Option<u64>, header: Option<&str>) -> bool {
        let fits = |Self { span, total }| {
            total.is_some() && length.is_some() && span.end.checked_sub(span.start) == length
        };
        status == 206 || (status == 200 && header.and_then(Self::parse).is_some_and(fits))
    }

    /// What a reply to a GET holds. Unless it states a range, a 200 starts at the first byte, whatever was asked.
    pub(crate) fn of_reply(status: u16, length: Option<u64>, header: Option<&str>) -> Option<Self> {
        if Self::is_stated(status, length, header) {
            return Self::parse(header?);
        }
        (status == 200).then_some(Self { span: 0..length.unwrap_or(u64::MAX), total: length })
    }
}

/// The Range header for a span, which is open if it ends at `u64::MAX`.
pub(crate) fn asking_for(span: &Range<u64>) -> String {
    match span {
        Range { start, end: u64::MAX } => format!("bytes={start}-"),
        Range { start, end } => format!("bytes={start}-{}", end - 1),
    }
}

/// How many bytes a `Range` header asks for, unless one of its ranges is open-ended.
pub(crate) fn closed_length(header: &str) -> Option<u64> {
    header.strip_prefix("bytes=")?.split(',').try_fold(0, |sum: u64, range| {
        let (first, last) = range.trim().split_once('-')?;
        if first.is_empty() {
            return sum.checked_add(last.parse().ok()?);
        }
        sum.checked_add(last.parse::<u64>().ok()?.checked_sub(first.parse().ok()?)?)?.checked_add(1)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_select_spans() {
        let spans = |header| {
            let spans = select(header, 100).unwrap().unwrap_or_default();
            spans.into_iter().map(|span| (span.start, span.end)).collect::<Vec<_>>()
        };
        assert_eq!(spans("bytes=0-0"), [(0, 1)]);
        assert_eq!(spans("bytes=90-"), [(90, 100)]);
        assert_eq!(spans("bytes=-500"), [(0, 100)]);
        assert_eq!(spans("bytes=5-18446744073709551615"), [(5, 100)]);
        assert_eq!(spans("bytes=50-59, 0-9,10-19,200-"), [(50, 60), (0, 10), (10, 20)]);
        assert_eq!(spans("bytes=0-,0-"), []);
        assert_eq!(spans("lines=1-2"), []);
    }

    #[test]
    fn bad_ranges_are_refused() {
        for header in ["bytes=100-", "bytes=-0", "bytes=9-1", "bytes=", "bytes=a-b"] {
            assert_eq!(select(header, 100).unwrap_err().status, 416, "{header}");
        }
        let ranges = |count| format!("bytes={}", vec!["1-1"; count].join(","));
        assert_eq!(select(&ranges(RANGE_LIMIT), 9999).unwrap().unwrap().len(), RANGE_LIMIT);
        assert_eq!(select(&ranges(RANGE_LIMIT + 1), 9999).unwrap_err().status, 400);
    }

    #[test]
    fn content_ranges_are_read() {
        assert_eq!(ContentRange::parse("bytes 5-9/10"), Some(ContentRange { span: 5..10, total: Some(10) }));
        assert_eq!(ContentRange::parse("bytes 5-9/*"), Some(ContentRange { span: 5..10, total: None }));
        assert_eq!(ContentRange::parse("bytes */10"), None);
        let span = |status, length| Some(ContentRange::of_reply(status, length, Some("bytes 5-9/10"))?.span);
        assert_eq!([span(206, None), span(200, Some(5))], [Some(5..10), Some(5..10)]);
        assert_eq!([span(200, Some(10)), span(416, Some(5))], [Some(0..10), None]);
    }
}
