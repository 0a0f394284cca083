//! The stream that `send` writes and `receive` reads: records in frames, under a chain of checksums.
//!
//! Its bytes are input. The reader checks the frames, and holds at most one; what the records say is
//! for the receiver to check.

use std::fmt;
use std::io::{self, ErrorKind, Read, Write};
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::sector::hash;
use super::{Source, Time, encode};
use crate::buffer::Buffer;

const MAGIC: &[u8; 8] = b"FLEXSEND";
const VERSION: u32 = 1;
/// For a frame's record, and for its data.
pub const MAX_PART_BYTES: usize = 1 << 20;

/// How far a stream has got: all earlier items, and this one's bytes up to an offset.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Place {
    pub item: u64,
    pub offset: u64,
}

impl Place {
    pub const END: Self = Self { item: u64::MAX, offset: 0 };
}

impl fmt::Display for Place {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{:x}-{:x}", self.item, self.offset)
    }
}

impl FromStr for Place {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let number = |digits| u64::from_str_radix(digits, 16).ok();
        let place = |(item, offset)| Some(Self { item: number(item)?, offset: number(offset)? });
        text.trim()
            .split_once('-')
            .and_then(place)
            .ok_or("it is no token that `receive` has printed")
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    pub source: Source,
    /// The base, and what it is a copy of if it was received. None for a full stream.
    pub base: Vec<Source>,
    /// What lies before this is left out.
    pub start: Place,
    /// About how much data follows.
    pub data_bytes: u64,
}

/// A file, as both sides know it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum FileRef {
    /// By a path that it has in the base. The empty one is the top folder, even with no base.
    Old(ByteBuf),
    /// By the order in which the stream makes them, from zero.
    New(u64),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attributes {
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    /// Of a regular file.
    pub size: u64,
    pub device: u32,
    /// Access, modification, change and birth.
    pub times: [Time; 4],
    pub target: ByteBuf,
}

/// The order of the variants is part of the format. Each can be applied twice.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Record {
    Header(Box<Header>),
    /// The records up to the next item are about this file. Keys ascend.
    Item {
        key: u64,
        file: FileRef,
    },
    /// Makes a new file too.
    Attributes(Attributes),
    Xattr {
        name: ByteBuf,
        value: Option<ByteBuf>,
    },
    /// The bytes are the frame's data.
    Write {
        offset: u64,
    },
    Hole {
        offset: u64,
        len: u64,
    },
    Share {
        offset: u64,
        len: u64,
        from: FileRef,
        from_offset: u64,
        /// The bytes are those that the base has, and not those that the stream has left there.
        is_from_base: bool,
    },
    Entry {
        name: ByteBuf,
        file: Option<FileRef>,
    },
    End,
    /// The sender cannot go on, and says why.
    Abort(String),
}

pub struct Frame {
    pub record: Record,
    /// That of a write.
    pub data: Option<Buffer>,
}

#[derive(Debug, thiserror::Error)]
pub enum StreamError {
    #[error("the stream is empty")]
    Empty,
    #[error("this is no stream of `flexfs send`, or it is still compressed")]
    Foreign,
    #[error("the stream has version {0}, and this flexfs reads version {VERSION}")]
    Version(u32),
    #[error("the stream is cut off in the frame at byte {0}")]
    Cut(u64),
    #[error("the stream is damaged in the frame at byte {0}: {1}")]
    Damaged(u64, &'static str),
    #[error("more follows the stream's end, at byte {0}; give each stream a `receive` of its own")]
    Overlong(u64),
    #[error("the stream cannot be read: {0}")]
    Io(io::Error),
}

fn preamble() -> Vec<u8> {
    [&MAGIC[..], &VERSION.to_le_bytes()].concat()
}

pub struct StreamWriter<W> {
    out: W,
    checksum: u64,
}

impl<W: Write> StreamWriter<W> {
    pub fn new(mut out: W) -> io::Result<Self> {
        out.write_all(&preamble())?;
        Ok(Self { out, checksum: hash(0, &preamble()) })
    }

    pub fn write(&mut self, record: &Record, data: &[u8]) -> io::Result<()> {
        let record = encode(record);
        if record.len().max(data.len()) > MAX_PART_BYTES {
            return Err(io::Error::other("a path is longer than the 1 MiB that a stream takes"));
        }
        let lengths = [record.len(), data.len()].map(|len| (len as u32).to_le_bytes());
        let head = [lengths.as_flattened(), &record].concat();
        self.checksum = hash(hash(self.checksum, &head), data);
        [&head, data, &self.checksum.to_le_bytes()].iter().try_for_each(|it| self.out.write_all(it))
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

pub struct StreamReader<R> {
    input: R,
    checksum: u64,
    /// Where the next frame begins.
    offset: u64,
}

impl<R: Read> StreamReader<R> {
    pub fn new(mut input: R) -> Result<Self, StreamError> {
        let (expected, mut found) = (preamble(), Vec::new());
        (&mut input)
            .take(expected.len() as u64)
            .read_to_end(&mut found)
            .map_err(StreamError::Io)?;
        match found.strip_prefix(MAGIC).and_then(|version| version.try_into().ok()) {
            _ if found.is_empty() => Err(StreamError::Empty),
            _ if found == expected => {
                Ok(Self { input, checksum: hash(0, &found), offset: found.len() as u64 })
            }
            Some(version) => Err(StreamError::Version(u32::from_le_bytes(version))),
            None if expected.starts_with(&found) => Err(StreamError::Cut(0)),
            None => Err(StreamError::Foreign),
        }
    }

    /// It gives [`Record::End`] only once the input has ended too.
    pub fn read(&mut self) -> Result<Frame, StreamError> {
        let (start, mut lengths, mut checksum) = (self.offset, [[0; 4]; 2], [0; 8]);
        let damaged = |why| StreamError::Damaged(start, why);
        self.fill(lengths.as_flattened_mut())?;
        let [record_len, data_len] = lengths.map(|len| u32::from_le_bytes(len) as usize);
        if record_len.max(data_len) > MAX_PART_BYTES {
            return Err(damaged("it claims more than the 1 MiB that a frame's parts may have"));
        }
        let mut head = lengths.concat();
        head.resize(8 + record_len, 0);
        self.fill(&mut head[8..])?;
        let mut data = (data_len > 0).then(|| Buffer::dirty(data_len));
        self.fill(data.as_deref_mut().unwrap_or_default())?;
        self.fill(&mut checksum)?;
        self.checksum = hash(hash(self.checksum, &head), data.as_deref().unwrap_or_default());
        if self.checksum != u64::from_le_bytes(checksum) {
            return Err(damaged("its checksum is wrong"));
        }
        let record = match postcard::take_from_bytes(&head[8..]) {
            Ok((record, [])) if matches!(record, Record::Write { .. }) == data.is_some() => record,
            _ => return Err(damaged("its record makes no sense")),
        };
        self.offset += (head.len() + data_len + checksum.len()) as u64;
        if record == Record::End {
            match self.fill(&mut [0]) {
                Err(StreamError::Cut(_)) => {}
                more => return Err(more.err().unwrap_or(StreamError::Overlong(self.offset))),
            }
        }
        Ok(Frame { record, data })
    }

    fn fill(&mut self, bytes: &mut [u8]) -> Result<(), StreamError> {
        self.input.read_exact(bytes).map_err(|error| match error.kind() {
            ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset => StreamError::Cut(self.offset),
            _ => StreamError::Io(error),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Written = Vec<(Record, Vec<u8>)>;

    fn bytes(rng: &mut fastrand::Rng, most: usize) -> Vec<u8> {
        (0..rng.usize(1..=most)).map(|_| rng.u8(..)).collect()
    }

    fn records(rng: &mut fastrand::Rng) -> Written {
        let mut draw = || {
            let (offset, len, name) = (rng.u64(..), rng.u64(..99), bytes(rng, 20).into());
            match rng.u32(..5) {
                0 => (Record::Item { key: offset, file: FileRef::Old(name) }, vec![]),
                1 => (Record::Xattr { name, value: Some(bytes(rng, 9).into()) }, vec![]),
                2 => (Record::Hole { offset, len }, vec![]),
                3 => (Record::Entry { name, file: Some(FileRef::New(len)) }, vec![]),
                _ => (Record::Write { offset }, bytes(rng, 60)),
            }
        };
        (0..8).map(|_| draw()).chain([(Record::End, vec![])]).collect()
    }

    fn written(records: &Written) -> Vec<u8> {
        let mut writer = StreamWriter::new(Vec::new()).unwrap();
        records.iter().for_each(|(record, data)| writer.write(record, data).unwrap());
        writer.out
    }

    /// The frames that it gives, and how it ends.
    fn read(bytes: &[u8]) -> (Written, Result<(), StreamError>) {
        let mut found = Written::new();
        let outcome = StreamReader::new(bytes).and_then(|mut reader| {
            while found.last().is_none_or(|last| last.0 != Record::End) {
                let Frame { record, data } = reader.read()?;
                found.push((record, data.map_or(vec![], |it| it.to_vec())));
            }
            Ok(())
        });
        (found, outcome)
    }

    #[test]
    fn a_stream_is_read_whole_or_refused_after_frames_that_are_right() {
        for seed in 0..20 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let records = records(rng);
            let whole = written(&records);
            assert!(matches!(read(&whole), (found, Ok(())) if found == records), "seed {seed}");
            for at in 1..whole.len() {
                assert!(matches!(read(&whole[..at]).1, Err(StreamError::Cut(_))), "seed {seed}");
                let (mut flipped, other) = (whole.clone(), rng.usize(at + 1..=whole.len()));
                flipped[at] ^= 1 << rng.u32(..8);
                let gapped = [&whole[..at], &whole[other..]].concat();
                let doubled = [&whole[..other], &whole[at..]].concat();
                for (found, outcome) in [flipped, gapped, doubled].map(|it| read(&it)) {
                    assert!(outcome.is_err() && records.starts_with(&found), "seed {seed} at {at}");
                }
            }
        }
    }

    #[test]
    fn noise_under_a_right_checksum_is_a_record_or_an_error() {
        let (rng, mut records) = (&mut fastrand::Rng::with_seed(0), 0);
        for _ in 0..20_000 {
            let mut record = bytes(rng, 12);
            record[0] %= 11;
            let head = [&(record.len() as u32).to_le_bytes()[..], &[0; 4], &record].concat();
            let checksum = hash(hash(hash(0, &preamble()), &head), &[]);
            let (found, outcome) =
                read(&[&preamble()[..], &head, &checksum.to_le_bytes()].concat());
            assert!(!found.is_empty() || matches!(outcome, Err(StreamError::Damaged(12, _))));
            records += found.len();
        }
        assert!(records > 100);
    }

    #[test]
    fn other_versions_other_files_and_oversized_frames_are_named() {
        let why = |bytes: &[u8]| read(bytes).1.unwrap_err().to_string();
        assert!(why(b"FLEXSEND\x02\0\0\0").contains("version 2"));
        assert!(why(b"#!/bin/sh\nexit 0\n").contains("no stream"));
        assert!(why(b"").contains("empty"));
        assert!(why(&[&preamble()[..], &[0xFF; 8]].concat()).contains("1 MiB"));
    }
}
