//! Tells bytes that are lost from those that only wait for a disk.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use crate::store::read::{State, StripeReader, decodes};
use crate::store::{Sectors, Segment};

/// Offsets in a span. Lost padding is an empty range at its segment's end.
pub type Lost = Vec<Range<u64>>;

/// What could not be read of a segment.
#[derive(Debug, Default)]
pub struct Gaps {
    /// No disk that may return could bring these back.
    pub lost: Lost,
    /// These wait for disks that are away, fail or hang.
    pub unavailable: Lost,
}

impl Gaps {
    /// Reads a stripe's payload anew, and says what cannot be had.
    pub fn find(reader: &StripeReader, segment: &Arc<Segment>, stripe: u64) -> Self {
        let layout = &segment.layout;
        let payload = layout.payload_runs(0..segment.stripe_bytes() as usize);
        let sectors = &reader.read(Sectors::new(segment, stripe), payload);
        let may_return = |column: usize| reader.disks.may_return(segment.disks[column]);
        let missing: Vec<usize> =
            (0..layout.data_sectors()).filter(|&it| !sectors.has(layout.data_sector(it))).collect();
        let awaits_disks =
            !sectors.awaited.is_empty() || sectors.unavailable.iter().any(|&it| may_return(it));
        let (unavailable, lost) = if awaits_disks {
            let is_hopeful = |sector: usize| match sectors.states[sector] {
                State::Good(_) => true,
                _ if sectors.awaited.contains(&layout.column_of(sector)) => true,
                State::Bad => false,
                _ => may_return(layout.column_of(sector)),
            };
            let wanted = layout.runs(missing.iter().map(|&it| layout.data_sector(it)));
            let decodes = decodes(layout, &wanted, is_hopeful);
            let is_in_reach = |sector: usize| {
                is_hopeful(sector) || decodes.iter().any(|it| it.computes(layout, sector))
            };
            missing.into_iter().partition(|&it| is_in_reach(layout.data_sector(it)))
        } else {
            (Vec::new(), missing)
        };
        Self { lost: offsets(sectors, &lost), unavailable: offsets(sectors, &unavailable) }
    }

    pub fn is_empty(&self) -> bool {
        self.lost.is_empty() && self.unavailable.is_empty()
    }

    pub fn extend(&mut self, more: Self) {
        self.lost.extend(more.lost);
        self.unavailable.extend(more.unavailable);
    }

    /// Fails if another try may get further.
    pub fn require_available(&self) -> io::Result<()> {
        if self.unavailable.is_empty() { Ok(()) } else { Err(Self::awaits_disks()) }
    }

    pub fn awaits_disks() -> io::Error {
        io::Error::other("some data cannot be read without the disks that are away")
    }
}

/// The offsets that some of a stripe's data sectors hold.
fn offsets(Sectors { segment, stripe, .. }: &Sectors, indexes: &[usize]) -> Lost {
    let first = segment.start.offset + stripe * segment.stripe_bytes();
    let (end, mut offsets) = (segment.offsets().end, Lost::new());
    let each = segment.layout.sector_payload_bytes();
    for index in indexes {
        let start = (first + (index * each) as u64).min(end);
        let range = start..(start + each as u64).min(end);
        match offsets.last_mut() {
            Some(last) if last.end == range.start => last.end = range.end,
            _ => offsets.push(range),
        }
    }
    offsets
}
