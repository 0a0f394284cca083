//! Leads from the addresses of compressed bytes to where they are stored, and back.

use std::io;
use std::ops::{ControlFlow, Range};

use rusqlite::Connection;

use super::Tables;
use super::queries::signed;
use super::stored_row::scan;
use crate::format::{Address, FrameAt, FramesRow, Invariants};
use crate::store::{Store, Stretch};

pub struct FrameIndex<'a>(pub(super) &'a Tables);

impl FrameIndex<'_> {
    /// Adds the stretches that hold so many bytes from an extent's address on.
    pub fn locate(
        &self,
        store: &Store,
        (address, len): (Address, u64),
        stretches: &mut Vec<Stretch>,
    ) -> io::Result<()> {
        let (known, offsets) = (stretches.len(), address.offset..address.offset + len);
        if !address.is_framed() {
            stretches.push(Stretch::Stored(address, len));
        } else if !store.reader.locate_open(address, len, stretches) {
            let frames = self.0.checked(overlapping(&self.0.db, address.span, &offsets))?;
            stretches.extend(frames.iter().map(|frame| Stretch::of(frame, &offsets)));
        }
        if stretches[known..].iter().map(Stretch::len).sum::<u64>() != len {
            let span = address.span;
            return Err(io::Error::other(format!(
                "no frames hold {offsets:?} of span {span:016x}"
            )));
        }
        Ok(())
    }

    /// The same for one extent alone.
    pub fn stretches(&self, store: &Store, bytes: (Address, u64)) -> io::Result<Vec<Stretch>> {
        let mut stretches = Vec::new();
        self.locate(store, bytes, &mut stretches).map(|()| stretches)
    }

    /// Up to `limit` rows of a span, from an offset on.
    pub fn rows(&self, span: u64, from: u64, limit: usize) -> io::Result<Vec<FramesRow>> {
        let (condition, values) = ("WHERE span = ? AND start >= ? ORDER BY start", [span, from]);
        let rows = self.0.versions::<FramesRow>(condition, values.map(signed), limit)?;
        Ok(rows.into_iter().map(|(_, row)| row).collect())
    }
}

/// The frames that hold some of these offsets.
pub fn overlapping(
    db: &Connection,
    span: u64,
    offsets: &Range<u64>,
) -> rusqlite::Result<Vec<FrameAt>> {
    let sql = "SELECT * FROM frames WHERE span = ?1 AND start < ?3 AND start >= coalesce(
        (SELECT max(start) FROM frames WHERE span = ?1 AND start <= ?2), 0) ORDER BY start";
    let mut found = Vec::new();
    scan(db, sql, [span, offsets.start, offsets.end].map(signed), |_, row: FramesRow| {
        let frames = row.is_plausible().then(|| row.frames()).into_iter().flatten();
        let frames = frames.skip_while(|it| it.offsets().end <= offsets.start);
        found.extend(frames.take_while(|it| it.start.offset < offsets.end));
        ControlFlow::Continue(())
    })?;
    Ok(found)
}

/// What some offsets take less than their length, in frames that follow each other. Within a frame
/// it goes by proportion, so that the figures of neighbours add up exactly.
pub fn saved_bytes(frames: &[FrameAt], offsets: Range<u64>) -> i64 {
    let rest = &frames[frames.partition_point(|it| it.offsets().end <= offsets.start)..];
    let saved = |frame: &FrameAt| {
        let (its, stored) = (frame.offsets(), frame.share_of(&offsets));
        its.end.min(offsets.end) - its.start.max(offsets.start) - (stored.end - stored.start)
    };
    rest.iter().take_while(|it| it.start.offset < offsets.end).map(saved).sum::<u64>() as i64
}
