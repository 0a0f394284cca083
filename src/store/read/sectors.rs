//! The sectors of one stripe that are at hand, and the decoding of others from them.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::decode::Decode;
use crate::buffer::Buffer;
use crate::format::{BODY_BYTES, PAYLOAD_BYTES, SECTOR_BYTES, sector};
use crate::store::Segment;

/// Stands for the run of the sectors that a shortened code does not store.
const ZEROS: u32 = u32::MAX;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    Unasked,
    Asked,
    /// Verified, and in the run with this index.
    Good(u32),
    /// It was part of a read that failed, and may yet be read on its own.
    Suspect,
    Bad,
}

struct Run {
    first: usize,
    bytes: Buffer,
}

pub struct Sectors {
    pub segment: Arc<Segment>,
    pub stripe: u64,
    pub states: Vec<State>,
    /// The columns whose disks were absent, or failed or hung as a whole.
    pub unavailable: Vec<usize>,
    /// The parked columns whose carriers wait for disks that may return.
    pub awaited: Vec<usize>,
    runs: Vec<Run>,
}

impl Sectors {
    pub fn new(segment: &Arc<Segment>, stripe: u64) -> Self {
        let mut states = vec![State::Unasked; segment.layout.sectors()];
        segment.layout.unstored().for_each(|run| states[run].fill(State::Good(ZEROS)));
        let (unavailable, awaited, runs) = Default::default();
        Self { segment: segment.clone(), stripe, states, unavailable, awaited, runs }
    }

    pub fn has(&self, sector: usize) -> bool {
        matches!(self.states[sector], State::Good(_))
    }

    /// A sector's coded bytes.
    pub fn get(&self, sector: usize) -> Option<&[u8]> {
        let run = match self.states[sector] {
            State::Good(ZEROS) => return Some(&[0; BODY_BYTES]),
            State::Good(run) => &self.runs[run as usize],
            _ => return None,
        };
        Some(&run.bytes[(sector - run.first) * SECTOR_BYTES..][..BODY_BYTES])
    }

    pub fn add(&mut self, first: usize, bytes: Buffer) {
        self.states[first..][..bytes.len() / SECTOR_BYTES]
            .fill(State::Good(self.runs.len() as u32));
        self.runs.push(Run { first, bytes });
    }

    /// A run of one file's sectors, which must be at hand, as that file holds them.
    pub fn as_stored(&self, run: Range<usize>) -> Buffer {
        let part = self.segment.part_of(run.start);
        let mut bytes = Buffer::dirty(run.len() * SECTOR_BYTES);
        for (sector, into) in run.zip(bytes.chunks_mut(SECTOR_BYTES)) {
            into[..BODY_BYTES].copy_from_slice(self.get(sector).expect("it is at hand"));
            sector::set_checksum(into, part.seed(part.number(self.stripe, sector)));
        }
        bytes
    }

    pub fn has_all(&self, runs: &[Range<usize>]) -> bool {
        runs.iter().cloned().flatten().all(|sector| self.has(sector))
    }

    /// Whether a data sector's payload is the one that was written there. Parity has no such proof.
    pub fn is_genuine(&self, sector: usize, coded: &[u8]) -> bool {
        let (segment, layout) = (&self.segment, &self.segment.layout);
        layout.data_index(sector).is_none_or(|index| {
            let number = self.stripe * layout.data_sectors() as u64 + index as u64;
            sector::has_checksum(coded, segment.payload_seed().wrapping_add(number))
        })
    }

    pub fn decode(&mut self, decode: &Decode, wanted: &[Range<usize>]) {
        let segment = self.segment.clone();
        let layout = &segment.layout;
        let width = decode.slices.len();
        let mut scratch = Buffer::dirty(layout.sectors() / layout.slices * width * SECTOR_BYTES);
        let place = |sector: usize| {
            let at = sector / layout.slices * width + sector % layout.slices - decode.slices.start;
            at * SECTOR_BYTES..at * SECTOR_BYTES + BODY_BYTES
        };
        for sector in decode.reads(layout) {
            let Some(coded) = self.get(sector) else { return };
            scratch[place(sector)].copy_from_slice(coded);
        }
        decode.plan.run(&mut scratch, width * SECTOR_BYTES);

        let is_new = |&sector: &usize| decode.computes(layout, sector) && !self.has(sector);
        let decoded: Vec<usize> = wanted.iter().cloned().flatten().filter(is_new).collect();
        if !decoded.iter().all(|&sector| self.is_genuine(sector, &scratch[place(sector)])) {
            let id = segment.id;
            return log::error!("stripe {} of segment {id:016x} has wrong parity", self.stripe);
        }
        for run in layout.runs(decoded) {
            let mut bytes = Buffer::dirty(run.len() * SECTOR_BYTES);
            for (sector, into) in run.clone().zip(bytes.chunks_mut(SECTOR_BYTES)) {
                into[..BODY_BYTES].copy_from_slice(&scratch[place(sector)]);
            }
            self.add(run.start, bytes);
        }
    }

    /// Copies payload from `offset` within the stripe.
    pub fn copy_payload(&self, mut offset: usize, mut into: &mut [u8]) -> io::Result<()> {
        while !into.is_empty() {
            let (index, at) = (offset / PAYLOAD_BYTES, offset % PAYLOAD_BYTES);
            let coded =
                self.get(self.segment.layout.data_sector(index)).ok_or_else(|| self.loss())?;
            let (piece, rest) = into.split_at_mut(into.len().min(PAYLOAD_BYTES - at));
            piece.copy_from_slice(&coded[at..][..piece.len()]);
            offset += piece.len();
            into = rest;
        }
        Ok(())
    }

    pub fn loss(&self) -> io::Error {
        let (stripe, id) = (self.stripe, self.segment.id);
        io::Error::other(format!("too little is left of stripe {stripe} of segment {id:016x}"))
    }
}
