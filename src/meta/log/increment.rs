//! Writes an incremental checkpoint: the last change of each row that the journal has touched.
//!
//! It is made from the records on the disks, and owes nothing to the working copy. Short increments
//! are joined to the new one, so that a root names few.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::checkpoint_segment::{self, ChangeWriter, for_each_change};
use super::history::RecordReader;
use super::spool::Spool;
use super::{History, Log};
use crate::format::{Change, Checkpoints, Key, Position, RecordCodec, encode, sector};
use crate::store::{Segment, read_segment};

/// How much of the changes is sorted at a time, and what each counts for beyond its bytes.
const WINDOW_BYTES: usize = 24 << 20;
const OVERHEAD_BYTES: usize = 128;
/// Increments of one tier are about as long, and so many of them are joined.
const JOINED: usize = 4;
const LOWEST_TIER_BYTES: u64 = 1 << 20;

/// Returns its segment, and how many of the increments `before` it stay. None if nothing has been
/// committed since those.
pub fn write(
    log: &Log,
    before: &Checkpoints,
    until: Position,
) -> io::Result<Option<(Arc<Segment>, usize)>> {
    if before.last().position == until {
        return Ok(None);
    }
    let gives_up = || log.is_stopping.load(Relaxed);
    let mut spool = ChangeWriter::new(Spool::new(log.store.key()));
    condense_journal(log, before, until, |change| spool.write(change))?;
    let ChangeWriter { out: mut spool, bytes, hash } = spool;

    let lengths: Vec<u64> = before.increments.iter().map(|it| it.segment.length).collect();
    let kept = kept(&lengths, bytes);
    let bytes = bytes + lengths[kept..].iter().sum::<u64>();
    let segment = checkpoint_segment::write(&log.store, bytes, &gives_up, |each| {
        for joined in &before.increments[kept..] {
            let segment = log.store.catalog.load(joined.segment.clone())?;
            for_each_change(read_segment(&log.store.stripes, &segment), &mut *each)?;
        }
        if for_each_change(spool.read_back()?, each)? != hash {
            return Err(io::Error::other("a temporary file does not read back"));
        }
        Ok(())
    })?;
    Ok(Some((segment, kept)))
}

/// Hands over changes that do what the journal does from one commit to another. There is at least one.
fn condense_journal(
    log: &Log,
    before: &Checkpoints,
    until: Position,
    mut each: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let codec = RecordCodec::new(log.pool, log.store.key());
    let history = History::until(&log.store.disks, &codec, before.last(), until)?;
    let (mut reader, mut window) = (RecordReader::new(&codec), Window::default());
    for link in &history.chain {
        let record = reader.read(link)?;
        let mut rest = record.changes();
        while !rest.is_empty() {
            if window.bytes > WINDOW_BYTES {
                window.drain(&mut each)?;
            }
            let from = rest;
            let target = Change::take(&mut rest)?.target();
            window.add(target, &from[..from.len() - rest.len()]);
        }
    }
    // A segment cannot be empty. This erases a row that never exists.
    let nothing = Change::Erase(0, Key::Counters((0,)));
    window.add(nothing.target(), &encode(&nothing));
    window.drain(&mut each)
}

/// A change, with its hash against bad memory: the journal goes once it is written.
type Hashed = (Box<[u8]>, u64);

/// The last change of each row, in the order of the tables and their keys.
#[derive(Default)]
struct Window {
    changes: BTreeMap<(Key, u32), Hashed>,
    bytes: usize,
}

impl Window {
    fn add(&mut self, target: (Key, u32), change: &[u8]) {
        self.bytes += change.len() + OVERHEAD_BYTES;
        if let Some((old, _)) =
            self.changes.insert(target, (change.into(), sector::hash(0, change)))
        {
            self.bytes -= old.len() + OVERHEAD_BYTES;
        }
    }

    fn drain(&mut self, each: &mut impl FnMut(&[u8]) -> io::Result<()>) -> io::Result<()> {
        std::mem::take(self).changes.into_values().try_for_each(|(change, hash)| {
            if sector::hash(0, &change) != hash {
                return Err(io::Error::other("a change was damaged in memory"));
            }
            each(&change)
        })
    }
}

/// How many of the increments of these lengths stay as they are when a new one comes.
fn kept(lengths: &[u64], mut new: u64) -> usize {
    let tier = |bytes: u64| (bytes / LOWEST_TIER_BYTES).max(1).ilog(JOINED as u64);
    let mut kept = lengths.len();
    loop {
        let peers = lengths[..kept].iter().rev().take_while(|it| tier(**it) <= tier(new)).count();
        if peers + 1 < JOINED {
            return kept;
        }
        new += lengths[kept - peers..kept].iter().sum::<u64>();
        kept -= peers;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_that_is_damaged_while_it_waits_is_not_written() {
        let (mut window, change) = (Window::default(), Change::Erase(0, Key::Counters((0,))));
        window.add(change.target(), &encode(&change));
        window.changes.values_mut().for_each(|(bytes, _)| bytes[1] ^= 1);
        assert!(window.drain(&mut |_| Ok(())).is_err());
    }

    #[test]
    fn increments_of_any_lengths_stay_few_and_each_byte_is_written_only_a_few_times() {
        for (seed, most_bits) in (0..40).zip([10, 16, 22, 25].into_iter().cycle()) {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut lengths, mut changed, mut written) = (Vec::new(), 0, 0);
            for _ in 0..3000 {
                let new = 1 << rng.u32(8..=most_bits);
                let joined = lengths.drain(kept(&lengths, new)..).sum::<u64>() + new;
                lengths.push(joined);
                (changed, written) = (changed + new, written + joined);
                assert!(lengths.len() <= 24, "{lengths:?}");
            }
            assert!(written < 8 * changed + 3000 * 2 * LOWEST_TIER_BYTES, "{written} {changed}");
        }
    }
}
