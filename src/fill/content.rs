//! The bytes behind a reply, wherever they are.

use std::ops::Range;

use bytes::Bytes;
use futures_util::stream::{BoxStream, try_unfold};

use super::reader::FillReader;
use crate::fs::{OpenFile, Piece};
use crate::oci::Result;

const COPY_STEP: usize = 256 << 10;

pub(crate) enum Content {
    Memory(Bytes),
    File(OpenFile),
    Arriving(Box<FillReader>),
}

impl Content {
    /// `None` while a blob arrives from an upstream that did not state its length.
    pub(crate) fn size(&self) -> Option<u64> {
        match self {
            Self::Memory(bytes) => Some(bytes.len() as u64),
            Self::File(file) => Some(file.size()),
            Self::Arriving(reader) => reader.size(),
        }
    }

    /// Waits for the download to end if nothing else can tell the size.
    pub(crate) async fn await_size(&mut self) -> Result<Option<u64>> {
        if let Self::Arriving(reader) = self {
            reader.await_size().await?;
        }
        Ok(self.size())
    }

    /// Waits until the blob is in the cache, or has turned out not to fit.
    pub(crate) async fn await_end(self) -> Result<()> {
        match self {
            Self::Arriving(mut reader) => reader.await_end().await,
            _ => Ok(()),
        }
    }

    /// Whether spans can be read in any order.
    pub(crate) fn is_seekable(&self) -> bool {
        !matches!(self, Self::Arriving(reader) if reader.is_relayed())
    }

    /// Streams the whole content through memory. The stream ends cleanly only if the content is verified.
    pub(crate) fn into_stream(self) -> BoxStream<'static, Result<Bytes>> {
        let end = self.size().unwrap_or(u64::MAX);
        Box::pin(try_unfold((self, 0), move |(mut content, at)| async move {
            let piece = if at < end { content.read(at..end).await? } else { None };
            let bytes = match piece {
                None => return Ok(None),
                Some(Piece::Memory(bytes)) => bytes,
                Some(Piece::File(span)) => span.head(COPY_STEP).read().await?,
            };
            let next = at + bytes.len() as u64;
            Ok(Some((bytes, (content, next))))
        }))
    }

    /// The start of `span`, as much of it as is ready. `None` is the verified end of the content.
    pub(crate) async fn read(&mut self, span: Range<u64>) -> Result<Option<Piece>> {
        match self {
            Self::Memory(bytes) => {
                Ok(Some(Piece::Memory(bytes.slice(span.start as usize..span.end as usize))))
            }
            Self::File(file) => Ok(Some(Piece::File(file.span(span)))),
            Self::Arriving(reader) => Box::pin(reader.read(span)).await,
        }
    }
}
