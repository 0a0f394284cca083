//! Reads bytes that may be compressed: fetches each frame once, and unpacks it.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use itertools::Itertools;
use quick_cache::sync::Cache;

use crate::buffer::Buffer;
use crate::format::{Address, FrameAt};

/// Frames of which only a part was read are kept, for the next small file or the next read.
const CACHED_FRAMES: usize = 128;
/// Tiny pieces of many frames take no more memory than this at a time.
const MAX_FETCHED_BYTES: u64 = 8 << 20;

/// Where some consecutive bytes of a file are to be had.
pub enum Stretch {
    /// So many are stored as they are.
    Stored(Address, u64),
    /// These offsets of a compressed frame.
    Packed(FrameAt, Range<u64>),
    /// They have yet to be compressed.
    InMemory(Box<[u8]>),
}

/// Buffers, each with the address of the stored bytes that it is to get.
pub type Reads<'a> = Vec<(Address, &'a mut [u8])>;

impl Stretch {
    /// What a frame holds of some offsets, which it must overlap.
    pub fn of(at: &FrameAt, offsets: &Range<u64>) -> Self {
        let part = offsets.start.max(at.offsets().start)..offsets.end.min(at.offsets().end);
        match at.frame.is_plain() {
            true => {
                let offset = at.share_of(&part).start;
                Self::Stored(Address { offset, ..at.start }, part.end - part.start)
            }
            false => Self::Packed(*at, part),
        }
    }

    pub fn len(&self) -> u64 {
        match self {
            Self::Stored(_, len) => *len,
            Self::Packed(_, offsets) => offsets.end - offsets.start,
            Self::InMemory(bytes) => bytes.len() as u64,
        }
    }

    /// The stored bytes that stand for it. Those of a frame's parts add up to the frame.
    pub fn share(&self) -> Option<(Address, u64)> {
        self.stored_by(FrameAt::share_of)
    }

    /// The stored bytes without which it cannot be read.
    pub fn needs(&self) -> Option<(Address, u64)> {
        self.stored_by(FrameAt::needed_for)
    }

    fn stored_by(&self, part: fn(&FrameAt, &Range<u64>) -> Range<u64>) -> Option<(Address, u64)> {
        match self {
            Self::Stored(address, len) => Some((*address, *len)),
            Self::Packed(at, offsets) => {
                let Range { start, end } = part(at, offsets);
                Some((Address { offset: start, ..at.start }, end - start))
            }
            Self::InMemory(_) => None,
        }
    }
}

/// Joins stored bytes that continue each other.
pub fn joined(all: impl Iterator<Item = (Address, u64)>) -> impl Iterator<Item = (Address, u64)> {
    all.coalesce(|one, next| match one.0.plus(one.1) == next.0 {
        true => Ok((one.0, one.1 + next.1)),
        false => Err((one, next)),
    })
}

/// A frame, and the buffers that want its bytes from some index on.
type Wanted<'a> = (FrameAt, Vec<(usize, &'a mut [u8])>);

pub struct Unpacker(Cache<Address, Arc<[u8]>>);

impl Default for Unpacker {
    fn default() -> Self {
        Self(Cache::new(CACHED_FRAMES))
    }
}

impl Unpacker {
    /// Fills each buffer from its stretch. `fetch` does that for stored bytes.
    pub fn read<'a>(
        &self,
        stretches: impl IntoIterator<Item = (&'a Stretch, &'a mut [u8])>,
        fetch: impl Fn(Reads) -> io::Result<()>,
    ) -> io::Result<()> {
        let (mut plain, mut frames) = (Vec::new(), BTreeMap::<Address, Wanted>::new());
        for (stretch, into) in stretches {
            match stretch {
                Stretch::Stored(address, _) => plain.push((*address, into)),
                Stretch::InMemory(bytes) => into.copy_from_slice(bytes),
                Stretch::Packed(at, offsets) => {
                    let skip = (offsets.start - at.start.offset) as usize;
                    match self.0.get(&at.start) {
                        Some(bytes) => into.copy_from_slice(&bytes[skip..][..into.len()]),
                        None => {
                            frames.entry(at.start).or_insert((*at, vec![])).1.push((skip, into))
                        }
                    }
                }
            }
        }
        while !frames.is_empty() {
            let (mut batch, mut bytes) = (Vec::new(), 0);
            while bytes < MAX_FETCHED_BYTES
                && let Some((_, wanted)) = frames.pop_first()
            {
                bytes += wanted.0.frame.stored_len();
                batch.push(wanted);
            }
            let mut stored = Buffer::dirty(bytes as usize);
            let (mut rest, mut reads) = (&mut stored[..], std::mem::take(&mut plain));
            let place = |(at, _): &Wanted| {
                (Address { offset: at.offset, ..at.start }, at.frame.stored_len())
            };
            for (address, len) in joined(batch.iter().map(place)) {
                reads.push((address, rest.split_off_mut(..len as usize).expect("it was counted")));
            }
            fetch(reads)?;
            let mut rest = &stored[..];
            for wanted in batch {
                let its = rest.split_off(..wanted.0.frame.stored_len() as usize);
                self.unpack(its.expect("it was counted"), wanted)?;
            }
        }
        if plain.is_empty() { Ok(()) } else { fetch(plain) }
    }

    fn unpack(&self, stored: &[u8], (at, mut buffers): Wanted) -> io::Result<()> {
        let len = at.frame.len() as usize;
        if let [(_, into)] = &mut buffers[..]
            && into.len() == len
        {
            return at.unpack(stored, into);
        }
        let mut bytes: Arc<[u8]> = std::iter::repeat_n(0, len).collect();
        at.unpack(stored, Arc::get_mut(&mut bytes).expect("it is new"))?;
        for (skip, into) in buffers {
            into.copy_from_slice(&bytes[skip..][..into.len()]);
        }
        self.0.insert(at.start, bytes);
        Ok(())
    }
}
