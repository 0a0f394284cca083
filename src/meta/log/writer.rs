//! Writes records and roots, for one thread at a time.
//!
//! A record that fails is tried again, byte for byte, before any other, so a running daemon never
//! forks history.

use std::io;
use std::sync::Arc;

use super::history::RecordReader;
use super::root_writer::{Audience, SentRoot};
use super::{Durable, Journal, Link, RootWriter};
use crate::disk::Quorum;
use crate::format::{Checkpoints, DiskId, Position, Record, RecordCodec, Roster};
use crate::store::{Segment, Store};

pub struct LogWriter {
    pub store: Arc<Store>,
    pub durable: Arc<Durable>,
    pub codec: RecordCodec,
    pub journal: Journal,
    /// The last durable commit.
    pub head: Position,
    /// A commit that was cut and is not durable yet, with the roster as of it.
    pub unwritten: Option<(Unwritten, Roster)>,
    pub roots: RootWriter,
}

pub enum Unwritten {
    /// With the disks that have taken it so far.
    Record(Record, Vec<DiskId>),
    /// The root names a checkpoint as of this commit, and has yet to reach the disks.
    Checkpoint(Position),
}

impl LogWriter {
    pub fn write_unwritten(&mut self) -> io::Result<()> {
        let Some((unwritten, roster)) = &mut self.unwritten else { return Ok(()) };
        if !self.store.disks.can_commit() {
            return Err(io::Error::other("too many disks are away"));
        }
        let next = (*roster != self.durable.roster()).then(|| roster.clone());
        let next_quorum = next.as_ref().map(Quorum::of);
        match unwritten {
            Unwritten::Record(record, holders) => {
                let sectors = record.to_sectors(&self.codec);
                let bytes = sectors.len() as u64;
                self.journal.write(&self.store, sectors, next_quorum.as_ref(), holders)?;
                self.head = record.head.position;
                self.durable.note_record(self.head.number, std::mem::take(holders), bytes);
                self.unwritten = None;
                // Until the roots have it, a mount needs the old quorum as well as the new.
                if let Some(roster) = next {
                    self.durable.set_roster(roster)?;
                    self.spread_root(None).unwrap_or_else(|error| log::warn!("{error}"));
                }
            }
            &mut Unwritten::Checkpoint(position) => {
                // A mark must be durable before any root bears it, so the roots go out twice. The
                // second time keeps a mount from falling back on the checkpoint before.
                self.spread_root(next_quorum.as_ref())?;
                self.head = position;
                next.map_or(Ok(()), |roster| self.durable.set_roster(roster))?;
                self.spread_root(None)?;
                self.unwritten = None;
            }
        }
        Ok(())
    }

    /// Sends a root that marks the last commit.
    pub fn send_root(&mut self, audience: Audience) -> SentRoot {
        self.roots.root.features = self.durable.features();
        self.roots.send(self.head, self.durable.roster(), audience)
    }

    /// The same, and waits for it. With `next`, it must reach that quorum too.
    pub fn spread_root(&mut self, next: Option<&Quorum>) -> io::Result<()> {
        let sent = self.send_root(next.map_or(Audience::All, Audience::Both));
        self.roots.conclude(sent.wait())
    }

    /// Gives records that a mount has found all their copies.
    pub fn write_again(&mut self, links: &[&Link], other: Option<&Quorum>) -> io::Result<()> {
        let mut reader = RecordReader::new(&self.codec);
        for link in links {
            let (sectors, mut holders) = (reader.read(link)?.to_sectors(&self.codec), Vec::new());
            self.journal.write(&self.store, sectors, other, &mut holders)?;
            self.durable.note_record(link.head.position.number, holders, link.bytes());
        }
        Ok(())
    }

    /// Has the next root name these checkpoints, the last of which is new, and lies in `segment`.
    /// That one stands for so much of the journal.
    pub fn adopt(&mut self, checkpoints: Checkpoints, segment: Arc<Segment>, journal_bytes: u64) {
        let (kept, number) = (checkpoints.increments.len(), checkpoints.last().position.number);
        let superseded = self.durable.add_checkpoint(kept, segment, number, journal_bytes);
        self.roots.adopt(checkpoints, superseded);
    }
}
