//! Finds the newest history in the disks' journal files, and reads its records back.
//!
//! The newest record by epoch and number is the head; the hashes lead from it back to the
//! checkpoint. Whatever is not on that chain is void.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::journal::{file_ids, file_name};
use crate::buffer::Buffer;
use crate::disk::{Disk, Disks, Io, Lane, Replies};
use crate::format::{
    Checkpoint, DiskId, Fragment, Head, Position, Record, RecordCodec, SECTOR_BYTES,
};

const CHUNK_BYTES: usize = 1 << 20;
/// Each short mount leaves a file that is no longer than this.
const FIRST_CHUNK_BYTES: usize = 64 << 10;

/// Where one disk keeps a record.
#[derive(Clone)]
struct Replica {
    disk: Arc<Disk>,
    id: DiskId,
    file: u64,
    bytes: Range<u64>,
}

#[derive(Clone)]
pub struct Link {
    pub head: Head,
    copies: Vec<Replica>,
    /// The chain's last record is kept: it may have too few copies to count on another read.
    kept: Option<Record>,
}

impl Link {
    fn new(head: Head) -> Self {
        Self { head, copies: Vec::new(), kept: None }
    }

    pub fn holders(&self) -> Vec<DiskId> {
        self.copies.iter().map(|copy| copy.id).collect()
    }

    pub fn bytes(&self) -> u64 {
        self.copies[0].bytes.end - self.copies[0].bytes.start
    }
}

pub struct History {
    /// From the checkpoint on, as far as the records reach without a gap.
    pub chain: Vec<Link>,
    /// The end of the chain.
    pub head: Position,
    /// The newest record that was found at all.
    pub newest: Position,
    /// Disks whose journals were read without an error, and those that had errors.
    pub witnesses: Vec<DiskId>,
    pub unclear: Vec<DiskId>,
    /// The most files that one disk has.
    pub files: usize,
}

#[derive(Default)]
struct Scan {
    records: Vec<(Head, u64, Range<u64>)>,
    files: usize,
    had_errors: bool,
}

impl History {
    pub fn find(disks: &[Arc<Disk>], codec: &RecordCodec, checkpoint: &Checkpoint) -> Self {
        let (start, from) = (checkpoint.position, checkpoint.journal_from);
        let mut history = Self {
            chain: Vec::new(),
            head: start,
            newest: start,
            witnesses: Vec::new(),
            unclear: Vec::new(),
            files: 0,
        };
        let mut links: HashMap<u64, Link> = HashMap::new();
        let its_codec = codec.clone();
        let scans = Replies::from_all(disks, Lane::Read, move |io| scan(io, &its_codec, from));
        for reply in scans.wait_for_all() {
            let Some(id) = reply.disk.id() else { continue };
            let Ok(scan) = reply.result else { continue };
            if scan.had_errors {
                history.unclear.push(id);
            } else {
                history.witnesses.push(id);
            }
            history.files = history.files.max(scan.files);
            for (head, file, bytes) in scan.records {
                if head.position > start && head.position.number > start.number {
                    let link = links.entry(head.position.hash).or_insert(Link::new(head));
                    link.copies.push(Replica { disk: reply.disk.clone(), id, file, bytes });
                }
            }
        }
        loop {
            history.chain = newest_unbroken_chain(links.clone(), start);
            let Some(last) = history.chain.last_mut() else { break };
            let read = RecordReader::new(codec).read(last);
            last.kept = read.inspect_err(|error| log::warn!("{error}")).ok();
            if last.kept.is_some() {
                break;
            }
            // Its holders count as absent, so a record that was acknowledged leaves no quorum.
            let holders = last.holders();
            history.witnesses.retain(|disk| !holders.contains(disk));
            history.unclear.retain(|disk| !holders.contains(disk));
            links.remove(&last.head.position.hash);
        }
        history.newest = links.values().map(|link| link.head.position).fold(start, Position::max);
        history.head = history.chain.last().map_or(start, |link| link.head.position);
        history
    }

    /// The records from a checkpoint up to a commit that is known to be durable.
    pub fn until(
        disks: &Disks,
        codec: &RecordCodec,
        from: &Checkpoint,
        last: Position,
    ) -> io::Result<Self> {
        let mut history = Self::find(&disks.attached(), codec, from);
        if !history.includes(last) {
            return Err(io::Error::other("the journal on the disks at hand is incomplete"));
        }
        history.chain.retain(|link| link.head.position <= last);
        history.head = last;
        Ok(history)
    }

    /// Takes a disk's word for less, since some of it could not be read.
    pub fn doubt(&mut self, disk: DiskId) {
        self.unclear.extend(self.witnesses.extract_if(.., |witness| *witness == disk));
    }

    /// Whether a commit is on the chain, as far as the checkpoint lets one tell.
    pub fn includes(&self, position: Position) -> bool {
        let start = self.head.number - self.chain.len() as u64;
        match position.number.checked_sub(start + 1) {
            Some(at) => self.chain.get(at as usize).is_some_and(|it| it.head.position == position),
            None => position <= self.head,
        }
    }
}

fn newest_unbroken_chain(mut links: HashMap<u64, Link>, start: Position) -> Vec<Link> {
    let mut heads: Vec<Head> = links.values().map(|link| link.head).collect();
    heads.sort_by_key(|head| head.position.number);
    let mut reached = HashMap::from([(start.hash, start)]);
    for head in heads {
        if reached.get(&head.previous).is_some_and(|it| it.number + 1 == head.position.number) {
            reached.insert(head.position.hash, head.position);
        }
    }
    let mut hash = reached.into_values().max().unwrap_or(start).hash;
    let mut chain = Vec::new();
    while let Some(link) = links.remove(&hash) {
        hash = link.head.previous;
        chain.push(link);
    }
    chain.reverse();
    chain
}

/// The whole records in one disk's files.
fn scan(io: &Io, codec: &RecordCodec, from: u64) -> io::Result<Scan> {
    let (mut scan, mut chunk) = (Scan::default(), Buffer::dirty(CHUNK_BYTES));
    for file in file_ids(io)?.into_iter().filter(|&id| id >= from) {
        scan.files += 1;
        let name = file_name(file);
        // The record whose sectors have all been good so far, and where it starts.
        let mut open: Option<(Head, u64)> = None;
        let mut offset = 0;
        loop {
            let chunk = &mut chunk[..if offset == 0 { FIRST_CHUNK_BYTES } else { CHUNK_BYTES }];
            let len = io.read(&name, offset, chunk).unwrap_or_else(|_| {
                let (len, had_errors) = read_one_by_one(io, &name, offset, chunk);
                scan.had_errors |= had_errors;
                len
            });
            for sector in chunk[..len].chunks_exact(SECTOR_BYTES) {
                let fragment = Fragment::parse(codec, sector);
                io.count_checksum_errors((fragment.is_none() && codec.is_forgery(sector)).into());
                open = fragment.as_ref().and_then(|fragment| {
                    let continues = |(head, start): &(Head, u64)| {
                        let index = (offset - start) as usize / SECTOR_BYTES;
                        head.position.hash == fragment.hash && fragment.index == index
                    };
                    fragment.head().map(|head| (head, offset)).or(open.filter(continues))
                });
                offset += SECTOR_BYTES as u64;
                if let Some((head, start)) =
                    open.take_if(|_| fragment.is_some_and(|it| it.is_last()))
                {
                    scan.records.push((head, file, start..offset));
                }
            }
            if len < chunk.len() {
                break;
            }
        }
    }
    Ok(scan)
}

/// Reads what it can of a chunk. A run of errors ends the file.
fn read_one_by_one(io: &Io, name: &str, offset: u64, chunk: &mut [u8]) -> (usize, bool) {
    const MAX_ERRORS: usize = 16;
    let mut errors = 0;
    for (index, sector) in chunk.chunks_mut(SECTOR_BYTES).enumerate() {
        let at = index * SECTOR_BYTES;
        match io.read(name, offset + at as u64, sector) {
            Ok(SECTOR_BYTES) => {}
            Err(_) if errors < MAX_ERRORS => {
                errors += 1;
                sector.fill(0);
            }
            _ => return (at, errors > 0),
        }
    }
    (chunk.len(), errors > 0)
}

/// Reads records, a chunk of their file at a time.
pub struct RecordReader {
    codec: RecordCodec,
    chunks: HashMap<DiskId, (u64, Range<u64>, Buffer)>,
}

impl RecordReader {
    pub fn new(codec: &RecordCodec) -> Self {
        Self { codec: codec.clone(), chunks: HashMap::new() }
    }

    pub fn read(&mut self, link: &Link) -> io::Result<Record> {
        if let Some(record) = &link.kept {
            return Ok(record.clone());
        }
        let mut copies: Vec<&Replica> = link.copies.iter().collect();
        copies.sort_by_key(|copy| self.cached(copy).is_none());
        for copy in copies {
            // The chunk may reach into a part that cannot be read.
            for least_bytes in [CHUNK_BYTES, 0] {
                if self.cached(copy).is_none() {
                    self.load(copy, least_bytes);
                }
            }
            let record = self.cached(copy).and_then(|it| Record::from_sectors(&self.codec, it));
            if let Some(record) = record.filter(|record| record.head == link.head) {
                return Ok(record);
            }
        }
        Err(io::Error::other(format!(
            "journal record {} cannot be read",
            link.head.position.number
        )))
    }

    fn cached(&self, copy: &Replica) -> Option<&[u8]> {
        let (_, bytes, chunk) = self.chunks.get(&copy.id).filter(|it| it.0 == copy.file)?;
        let start = copy.bytes.start.checked_sub(bytes.start)?;
        (copy.bytes.end <= bytes.end)
            .then(|| &chunk[start as usize..(copy.bytes.end - bytes.start) as usize])
    }

    fn load(&mut self, copy: &Replica, least_bytes: usize) {
        let (name, start) = (file_name(copy.file), copy.bytes.start);
        let mut chunk = Buffer::dirty(least_bytes.max((copy.bytes.end - start) as usize));
        let read = move |io: &Io| Ok((io.read(&name, start, &mut chunk)? as u64, chunk));
        self.chunks.retain(|_, (_, _, chunk)| chunk.len() <= CHUNK_BYTES);
        if let Ok((len, chunk)) = Replies::call(&copy.disk, Lane::Read, read) {
            self.chunks.insert(copy.id, (copy.file, start..start + len, chunk));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: Position = Position { epoch: 1, number: 10, hash: 100 };

    /// Records as (epoch, number, hash, previous); returns the hashes on the chain.
    fn chain(records: &[(u32, u64, u64, u64)]) -> Vec<u64> {
        let link = |&(epoch, number, hash, previous)| {
            let head = Head { position: Position { epoch, number, hash }, previous, sum: 0 };
            (hash, Link::new(head))
        };
        let chain = newest_unbroken_chain(records.iter().map(link).collect(), START);
        chain.iter().map(|link| link.head.position.hash).collect()
    }

    #[test]
    fn a_later_epoch_voids_the_records_that_it_did_not_see() {
        assert_eq!(chain(&[(1, 11, 1, 100), (1, 12, 2, 1), (1, 13, 3, 2), (2, 12, 4, 1)]), [1, 4]);
    }

    #[test]
    fn the_chain_ends_at_a_gap() {
        assert_eq!(chain(&[(1, 11, 1, 100), (1, 13, 3, 2)]), [1]);
    }
}
