//! Compressed bytes: frames, and the addresses by which extents name what is in them.
//!
//! A compressed span has two ranges of offsets. Its segments, tails and losses count the stored
//! bytes from zero on. Its extents count files' bytes from [`FIRST_FRAMED_OFFSET`] on, and rows of
//! frames lead from those to the former.

use std::cell::RefCell;
use std::ops::Range;
use std::str::FromStr;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::{fmt, io};

use serde::{Deserialize, Serialize};

use super::Address;
use super::sector::{self, HASH_BYTES};

pub const FIRST_FRAMED_OFFSET: u64 = 1 << 43;
/// The most that a compressed frame holds. Two of them, for a read across their border, stay below
/// 128 KiB on the disks.
pub const FRAME_BYTES: usize = 64 << 10;
/// A frame that shrinks by less than this part is stored as it is.
const LEAST_GAIN_SHARE: usize = 8;
const USUAL_ZSTD_LEVEL: u8 = 3;
const MAX_ZSTD_LEVEL: u8 = 19;
/// So many runs of so many bytes are looked at to tell noise from data that may shrink.
const SAMPLES: usize = 64;
const SAMPLE_BYTES: usize = 32;
/// Even among frames that do not shrink, one in so many is tried whole.
const TRIED_ONE_IN: u32 = 32;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Compression {
    #[default]
    Off,
    Lz4,
    Zstd(u8),
}

/// `short_by` is what a compressed frame holds less than [`FRAME_BYTES`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Frame {
    /// So many bytes as they are.
    Plain(u32),
    Lz4 {
        short_by: u16,
        stored: u16,
    },
    Zstd {
        short_by: u16,
        stored: u16,
    },
}

/// A frame with its place in a span.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrameAt {
    /// The address of the first byte in it.
    pub start: Address,
    /// Where it is stored.
    pub offset: u64,
    pub frame: Frame,
}

thread_local! {
    static ZSTD_COMPRESSOR: RefCell<zstd::bulk::Compressor<'static>> = RefCell::default();
    static ZSTD_DECOMPRESSOR: RefCell<zstd::bulk::Decompressor<'static>> = RefCell::default();
}

impl Address {
    pub fn is_framed(self) -> bool {
        self.offset >= FIRST_FRAMED_OFFSET
    }
}

impl Compression {
    /// A frame of the bytes that have this address. None if they do not shrink.
    pub fn pack(self, start: Address, bytes: &[u8]) -> Option<(Frame, Vec<u8>)> {
        let short_by = u16::try_from(FRAME_BYTES.checked_sub(bytes.len())?).ok()?;
        let mut packed = vec![0; bytes.len() - bytes.len() / LEAST_GAIN_SHARE];
        let room = packed.len().checked_sub(HASH_BYTES)?;
        // Both fail once the room is used up.
        let len = match self {
            Self::Off => return None,
            Self::Lz4 => lz4::block::compress_to_buffer(bytes, None, false, &mut packed[..room]),
            Self::Zstd(level) => ZSTD_COMPRESSOR.with_borrow_mut(|zstd| {
                zstd.set_compression_level(level.into())?;
                zstd.compress_to_buffer(bytes, &mut packed[..room])
            }),
        };
        packed.truncate(len.ok()?);
        packed.extend(checksum(start, bytes));
        let stored = packed.len() as u16;
        let frame = match self {
            Self::Lz4 => Frame::Lz4 { short_by, stored },
            _ => Frame::Zstd { short_by, stored },
        };
        Some((frame, packed))
    }
}

fn checksum(start: Address, bytes: &[u8]) -> [u8; HASH_BYTES] {
    sector::hash(sector::seed(&[start.span, start.offset]), bytes).to_le_bytes()
}

/// Tells cheaply which frames of one span are worth compressing.
#[derive(Default)]
pub struct Screen {
    /// How many frames have come since the last that shrank, once one has not.
    misses: AtomicU32,
}

impl Screen {
    /// After a frame that did not shrink, most are judged by a sample.
    pub fn admits(&self, compression: Compression, bytes: &[u8]) -> bool {
        if looks_like_noise(bytes) {
            return false;
        } else if self.misses.load(Relaxed) == 0
            || self.misses.fetch_add(1, Relaxed).is_multiple_of(TRIED_ONE_IN)
        {
            return true;
        }
        let quickest =
            if compression == Compression::Lz4 { compression } else { Compression::Zstd(1) };
        let sample =
            bytes.chunks(SAMPLES * SAMPLE_BYTES).nth(bytes.len() / 2 / SAMPLES / SAMPLE_BYTES);
        quickest.pack(Address::default(), sample.unwrap_or(bytes)).is_some()
    }

    /// [`Compression::pack`], for a frame that was admitted.
    pub fn pack(
        &self,
        compression: Compression,
        start: Address,
        bytes: &[u8],
    ) -> Option<(Frame, Vec<u8>)> {
        let packed = compression.pack(start, bytes);
        match packed {
            Some(_) => self.misses.store(0, Relaxed),
            None => _ = self.misses.fetch_max(1, Relaxed),
        }
        packed
    }
}

/// Whether all values are about equally frequent in a sample, as in what is compressed already.
pub fn looks_like_noise(bytes: &[u8]) -> bool {
    if bytes.len() < SAMPLES * SAMPLE_BYTES {
        return false;
    }
    let mut counts = [0usize; 256];
    let samples = bytes.chunks_exact(bytes.len() / SAMPLES).take(SAMPLES);
    for byte in samples.flat_map(|part| &part[..SAMPLE_BYTES]) {
        counts[usize::from(*byte)] += 1;
    }
    let (total, equal_pairs) =
        (SAMPLES * SAMPLE_BYTES, counts.iter().map(|it| it * it.saturating_sub(1)).sum::<usize>());
    equal_pairs * 256 < total * total / 8 * 9
}

impl Frame {
    /// How many of the files' bytes it holds.
    pub fn len(self) -> u64 {
        match self {
            Self::Plain(len) => len.into(),
            Self::Lz4 { short_by, .. } | Self::Zstd { short_by, .. } => {
                FRAME_BYTES as u64 - u64::from(short_by)
            }
        }
    }

    pub fn stored_len(self) -> u64 {
        match self {
            Self::Plain(len) => len.into(),
            Self::Lz4 { stored, .. } | Self::Zstd { stored, .. } => stored.into(),
        }
    }

    pub fn is_plain(self) -> bool {
        matches!(self, Self::Plain(_))
    }
}

impl FrameAt {
    /// Adds a frame to all those of a span. Plain ones that follow each other become one.
    pub fn push(frames: &mut Vec<Self>, span: u64, frame: Frame) {
        let first = Self { start: Address { span, offset: FIRST_FRAMED_OFFSET }, offset: 0, frame };
        match (frames.last_mut(), frame) {
            (Some(Self { frame: Frame::Plain(len), .. }), Frame::Plain(more))
                if len.checked_add(more).is_some() =>
            {
                *len += more;
            }
            (last, _) => {
                let next = last.map_or(first, |last| last.followed_by(frame));
                frames.push(next);
            }
        }
    }

    pub fn followed_by(&self, frame: Frame) -> Self {
        Self { start: self.start.plus(self.frame.len()), offset: self.stored().end, frame }
    }

    /// Of the bytes in it.
    pub fn offsets(&self) -> Range<u64> {
        self.start.offset..self.start.offset + self.frame.len()
    }

    pub fn stored(&self) -> Range<u64> {
        self.offset..self.offset + self.frame.stored_len()
    }

    /// The stored bytes without which some of those in it cannot be read.
    pub fn needed_for(&self, offsets: &Range<u64>) -> Range<u64> {
        if self.frame.is_plain() { self.share_of(offsets) } else { self.stored() }
    }

    /// The part of its stored bytes that stands for some of those in it, by proportion.
    pub fn share_of(&self, offsets: &Range<u64>) -> Range<u64> {
        let (len, stored_len) = (self.frame.len(), self.frame.stored_len());
        let at = |offset: u64| {
            self.offset + offset.saturating_sub(self.start.offset).min(len) * stored_len / len
        };
        at(offsets.start)..at(offsets.end)
    }

    /// Those in it that go with some stored bytes, which must overlap its own.
    pub fn depending_on(&self, stored: &Range<u64>) -> Range<u64> {
        let at = |it: u64| self.start.offset + it.saturating_sub(self.offset).min(self.frame.len());
        if self.frame.is_plain() { at(stored.start)..at(stored.end) } else { self.offsets() }
    }

    /// Fills `into`, which is as long as what the compressed frame holds. It allocates nothing.
    pub fn unpack(&self, stored: &[u8], into: &mut [u8]) -> io::Result<()> {
        let mut unpack = || {
            let (packed, sum) = stored.split_last_chunk()?;
            let len = match self.frame {
                Frame::Plain(_) => return None,
                Frame::Lz4 { .. } => {
                    lz4::block::decompress_to_buffer(packed, Some(into.len() as i32), into)
                }
                Frame::Zstd { .. } => ZSTD_DECOMPRESSOR
                    .with_borrow_mut(|zstd| zstd.decompress_to_buffer(packed, &mut *into)),
            };
            (len.ok()? == into.len() && checksum(self.start, into) == *sum).then_some(())
        };
        unpack().ok_or_else(|| {
            let (offset, span) = (self.offset, self.start.span);
            io::Error::other(format!("the frame at byte {offset} of span {span:016x} is damaged"))
        })
    }
}

impl fmt::Display for Compression {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Off => write!(out, "off"),
            Self::Lz4 => write!(out, "lz4"),
            Self::Zstd(USUAL_ZSTD_LEVEL) => write!(out, "zstd"),
            Self::Zstd(level) => write!(out, "zstd:{level}"),
        }
    }
}

impl FromStr for Compression {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lower = text.to_lowercase();
        let (name, level) = lower.split_once(':').map_or((&*lower, None), |it| (it.0, Some(it.1)));
        let nearest = match (name, level.map(str::parse::<i64>)) {
            ("off", None) => return Ok(Self::Off),
            ("lz4", None) => return Ok(Self::Lz4),
            ("zstd", None) => return Ok(Self::Zstd(USUAL_ZSTD_LEVEL)),
            ("zstd", Some(Ok(level))) => match level.clamp(1, MAX_ZSTD_LEVEL.into()) {
                allowed if allowed == level => return Ok(Self::Zstd(level as u8)),
                allowed => format!("zstd:{allowed}"),
            },
            ("none" | "no" | "false", _) => "off".into(),
            ("on" | "yes" | "true", _) => "zstd".into(),
            _ => crate::text::nearest(name, ["off", "lz4", "zstd"]).into(),
        };
        Err(format!(
            "there is no compression {text:?}; the nearest is `{nearest}`, of off, lz4, zstd and \
             zstd:1 to zstd:{MAX_ZSTD_LEVEL}"
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: Address = Address { span: 7, offset: FIRST_FRAMED_OFFSET };

    fn text(len: usize) -> Vec<u8> {
        (0..).flat_map(|line| format!("line {line} of a text\n").into_bytes()).take(len).collect()
    }

    #[test]
    fn a_frame_gives_back_its_bytes_and_any_damage_or_other_address_is_an_error() {
        let mut rng = fastrand::Rng::with_seed(1);
        for (how, len) in itertools::iproduct!(
            [Compression::Lz4, Compression::Zstd(1), Compression::Zstd(19)],
            [500, FRAME_BYTES]
        ) {
            let (bytes, mut into) = (text(len), vec![0; len]);
            let (frame, stored) = how.pack(START, &bytes).unwrap();
            let at = FrameAt { start: START, offset: 0, frame };
            assert_eq!((frame.len(), frame.stored_len()), (len as u64, stored.len() as u64));
            at.unpack(&stored, &mut into).unwrap();
            assert_eq!(into, bytes);
            assert!(FrameAt { start: START.plus(1), ..at }.unpack(&stored, &mut into).is_err());
            for _ in 0..300 {
                let mut damaged = stored.clone();
                damaged[rng.usize(..stored.len())] ^= rng.u8(1..);
                damaged.truncate(if rng.bool() { rng.usize(..stored.len()) } else { usize::MAX });
                assert!(at.unpack(&damaged, &mut into).is_err() || into == bytes);
            }
        }
    }

    #[test]
    fn a_frame_that_claims_to_hold_far_more_is_an_error() {
        let mut bomb = zstd::bulk::compress(&vec![0; 64 << 20], 1).unwrap();
        bomb.extend(checksum(START, &[0; FRAME_BYTES]));
        let frame = Frame::Zstd { short_by: 0, stored: bomb.len() as u16 };
        let at = FrameAt { start: START, offset: 0, frame };
        assert!(at.unpack(&bomb, &mut [0; FRAME_BYTES]).is_err());
    }

    #[test]
    fn after_a_frame_that_does_not_shrink_few_of_its_like_are_tried_and_text_is_at_once() {
        let mut rng = fastrand::Rng::with_seed(1);
        let skewed = (0..FRAME_BYTES).map(|at| if at % 16 == 0 { 0 } else { rng.u8(..) });
        let (skewed, screen) = (Vec::from_iter(skewed), Screen::default());
        let is_tried = |bytes: &[u8]| {
            let pack = || screen.pack(Compression::Lz4, Address::default(), bytes);
            screen.admits(Compression::Lz4, bytes).then(pack).is_some()
        };
        assert_eq!((0..100).filter(|_| is_tried(&skewed)).count(), 4);
        assert!(is_tried(&text(FRAME_BYTES)));
    }

    #[test]
    fn noise_is_noticed_and_left_as_it_is_but_not_with_a_quarter_of_text() {
        for seed in 0..100 {
            let mut bytes = vec![0; FRAME_BYTES];
            fastrand::Rng::with_seed(seed).fill(&mut bytes);
            assert!(looks_like_noise(&bytes) && Compression::Lz4.pack(START, &bytes).is_none());
            bytes[..FRAME_BYTES / 4].copy_from_slice(&text(FRAME_BYTES / 4));
            assert!(!looks_like_noise(&bytes));
        }
    }
}
