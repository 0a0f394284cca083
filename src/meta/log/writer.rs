//! Writes records and roots, for one thread at a time.
//!
//! A record that fails is tried again, byte for byte, before any other, so a running daemon never
//! forks history.

use std::io;
use std::sync::Arc;

use super::history::RecordReader;
use super::journal::{file_ids, file_name};
use super::{Durable, Journal, Link, roots};
use crate::disk::{Answer, Io, Lane, Quorum};
use crate::format::{Checkpoint, DiskId, Position, Record, Root, Roster};
use crate::store::{Segment, Store};

pub struct LogWriter {
    pub store: Arc<Store>,
    pub durable: Arc<Durable>,
    /// Of the pool's records.
    pub seed: u64,
    pub journal: Journal,
    /// The last durable commit.
    pub head: Position,
    /// A commit that was cut and is not durable yet, with the roster as of it.
    pub unwritten: Option<(Unwritten, Roster)>,
    /// The last root, and the disks that are known to hold it.
    pub root: Root,
    pub root_holders: Vec<DiskId>,
    /// Checkpoints that a root may still point to, though there is a newer one.
    pub superseded: Vec<Arc<Segment>>,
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
                let sectors = record.to_sectors(self.seed);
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

    /// With `next`, the root must reach that quorum too.
    pub fn spread_root(&mut self, next: Option<&Quorum>) -> io::Result<()> {
        let quorum = self.store.disks.quorum();
        let quorums: Vec<&Quorum> = [&quorum].into_iter().chain(next).collect();
        self.root.serial += 1;
        self.root.mark = self.head;
        self.root.roster = self.durable.roster();
        let usual = quorum.to_keep_writing().max(quorum.copies());
        let enough = next.map_or(usual, |_| usize::MAX);
        let answers = roots::spread(&self.root, &self.store.disks, &quorums, enough);
        self.root_holders = Answer::holders(&answers);
        if !quorums.iter().all(|quorum| quorum.is_met(&answers)) {
            return Err(Quorum::shortfall(&answers, "the root"));
        }
        if !self.superseded.is_empty() {
            // Enough roots point to the newer checkpoint now.
            self.superseded.drain(..).for_each(|segment| self.store.discard(&segment));
            self.drop_old_journals();
        }
        Ok(())
    }

    /// Gives records that a mount has found all their copies.
    pub fn write_again(&mut self, links: &[&Link], other: Option<&Quorum>) -> io::Result<()> {
        let mut reader = RecordReader::new(self.seed);
        for link in links {
            let (sectors, mut holders) = (reader.read(link)?.to_sectors(self.seed), Vec::new());
            self.journal.write(&self.store, sectors, other, &mut holders)?;
            self.durable.note_record(link.head.position.number, holders, link.bytes());
        }
        Ok(())
    }

    pub fn drop_old_journals(&self) {
        let from = self.root.checkpoint.journal_from;
        let drop_files = move |io: &Io| {
            let old = file_ids(io)?.into_iter().filter(|&id| id < from);
            old.map(file_name).try_for_each(|name| io.remove(&name))
        };
        for disk in self.root_holders.iter().filter_map(|id| self.store.disks.get(*id)) {
            // What stays behind goes with the next checkpoint.
            disk.submit(Lane::Admin, move |io| drop(drop_files(io)));
        }
    }

    /// Has the next root name a checkpoint, which stands for so much of the journal.
    pub fn adopt(&mut self, checkpoint: Checkpoint, segment: Arc<Segment>, journal_bytes: u64) {
        let old = self.durable.set_checkpoint(segment, checkpoint.position.number, journal_bytes);
        self.superseded.push(old);
        self.root.checkpoint = checkpoint;
    }
}
