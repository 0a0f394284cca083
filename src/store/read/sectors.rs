//! The sectors of one stripe that are at hand, and the decoding of others from them.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::decode::Decode;
use crate::buffer::Buffer;
use crate::format::{BODY_BYTES, PayloadCodec, SECTOR_BYTES, encode_stripe_from};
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
    /// Whether the tags of encrypted sectors are tested as these come in. Otherwise that is left to
    /// [`Self::copy_payload`], so that each is decrypted only once.
    pub checks_tags: bool,
    /// A decode has given a sector that is not genuine.
    has_misdecoded: bool,
    codec: PayloadCodec,
    runs: Vec<Run>,
}

impl Sectors {
    pub fn new(segment: &Arc<Segment>, stripe: u64) -> Self {
        let mut states = vec![State::Unasked; segment.layout.sectors()];
        segment.layout.unstored().for_each(|run| states[run].fill(State::Good(ZEROS)));
        Self {
            segment: segment.clone(),
            stripe,
            states,
            unavailable: Vec::new(),
            awaited: Vec::new(),
            checks_tags: false,
            has_misdecoded: false,
            codec: segment.payload_codec(),
            runs: Vec::new(),
        }
    }

    pub fn checking_tags(self) -> Self {
        Self { checks_tags: true, ..self }
    }

    fn leaves_tags_unchecked(&self) -> bool {
        !self.checks_tags && self.segment.layout.key.is_some()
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
        let checksums = self.segment.checksums_of(run.start);
        let mut bytes = Buffer::dirty(run.len() * SECTOR_BYTES);
        for (sector, into) in run.zip(bytes.chunks_mut(SECTOR_BYTES)) {
            into[..BODY_BYTES].copy_from_slice(self.get(sector).expect("it is at hand"));
            checksums.set(self.stripe, sector, into);
        }
        bytes
    }

    pub fn has_all(&self, runs: &[Range<usize>]) -> bool {
        runs.iter().cloned().flatten().all(|sector| self.has(sector))
    }

    /// Whether a data sector's payload is the one that was written there. Parity has no such proof.
    pub fn is_genuine(&self, sector: usize, coded: &[u8]) -> bool {
        let layout = &self.segment.layout;
        let number = layout.data_index(sector).map(|index| layout.data_number(self.stripe, index));
        number.is_none_or(|number| self.codec.is_genuine(number, coded))
    }

    /// The stripe under a description with the same data sectors, all of which must be at hand.
    pub fn encode_as(&self, segment: &Segment) -> Buffer {
        encode_stripe_from(segment, &segment.layout, self.stripe, |index, body| {
            let sector = self.segment.layout.data_sector(index);
            body.copy_from_slice(self.get(sector).expect("it is at hand"));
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
            self.has_misdecoded = true;
            if !self.leaves_tags_unchecked() {
                log::error!(
                    "stripe {} of segment {:016x} has wrong parity",
                    self.stripe,
                    segment.id
                );
            }
            return;
        }
        for run in layout.runs(decoded) {
            let mut bytes = Buffer::dirty(run.len() * SECTOR_BYTES);
            for (sector, into) in run.clone().zip(bytes.chunks_mut(SECTOR_BYTES)) {
                into[..BODY_BYTES].copy_from_slice(&scratch[place(sector)]);
            }
            self.add(run.start, bytes);
        }
    }

    /// Copies payload from `offset` within the stripe. `InvalidData` means that some sector is not
    /// genuine, and that a read which checks tags may do without it.
    pub fn copy_payload(&self, mut offset: usize, mut into: &mut [u8]) -> io::Result<()> {
        let layout = &self.segment.layout;
        let (each, first) = (layout.sector_payload_bytes(), layout.data_number(self.stripe, 0));
        let not_genuine = || io::Error::new(io::ErrorKind::InvalidData, self.loss());
        while !into.is_empty() {
            let (index, at) = (offset / each, offset % each);
            let Some(coded) = self.get(layout.data_sector(index)) else {
                let may_be_forged = self.has_misdecoded && self.leaves_tags_unchecked();
                return Err(if may_be_forged { not_genuine() } else { self.loss() });
            };
            let (piece, rest) = into.split_at_mut(into.len().min(each - at));
            if !self.codec.copy(first + index as u64, coded, at, piece) {
                return Err(not_genuine());
            }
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
