//! A reply's body: text and spans of some content, handed to the server piece by piece.

use std::ops::Range;

use bytes::Bytes;

use crate::fill::Content;
use crate::fs::Piece;
use crate::oci::Result;

pub(super) enum Part {
    Text(Bytes),
    Span(Range<u64>),
}

pub(crate) struct Body {
    length: Option<u64>,
    content: Content,
    /// What is left of the current span.
    span: Range<u64>,
    parts: std::vec::IntoIter<Part>,
}

impl Body {
    pub(crate) fn bytes(bytes: Bytes) -> Self {
        Self::whole(Content::Memory(bytes))
    }

    pub(super) fn whole(content: Content) -> Self {
        let length = content.size();
        Self { length, content, span: 0..length.unwrap_or(u64::MAX), parts: Default::default() }
    }

    /// The body of a reply to a HEAD: it has a length, and nothing to send.
    pub(super) fn described(length: Option<u64>) -> Self {
        Self { length, ..Self::bytes(Bytes::new()) }
    }

    pub(super) fn parts(content: Content, parts: Vec<Part>) -> Self {
        let length = parts.iter().fold(0, |sum: u64, part| match part {
            Part::Text(text) => sum.saturating_add(text.len() as u64),
            Part::Span(span) => sum.saturating_add(span.end - span.start),
        });
        Self { length: Some(length), content, span: 0..0, parts: parts.into_iter() }
    }

    pub(crate) fn length(&self) -> Option<u64> {
        self.length
    }

    /// All of the body, if it is in memory and no longer than `limit`.
    pub(crate) fn in_memory(&self, limit: u64) -> Option<&[u8]> {
        let Content::Memory(bytes) = &self.content else { return None };
        (self.span == (0..bytes.len() as u64) && self.parts.len() == 0 && self.span.end <= limit)
            .then_some(bytes)
    }

    /// Whether `next` may have to wait, so that what is already written should be sent first.
    pub(crate) fn is_arriving(&self) -> bool {
        matches!(self.content, Content::Arriving(_))
    }

    /// The next piece, or `None` at the end. After an error the reply must be aborted, or it could pass for complete.
    pub(crate) async fn next(&mut self, most_from_file: u64) -> Result<Option<Piece>> {
        while self.span.is_empty() {
            match self.parts.next() {
                Some(Part::Text(text)) => return Ok(Some(Piece::Memory(text))),
                Some(Part::Span(span)) => self.span = span,
                None => return Ok(None),
            }
        }
        let mut piece = self.content.read(self.span.clone()).await?;
        if let Some(Piece::File(span)) = &mut piece {
            span.range.end = span.range.start + span.len().min(most_from_file);
        }
        Ok(piece.inspect(|piece| self.span.start += piece.len()))
    }
}
