//! Keeps the disks' roots up to date, and deletes what only older ones name.

use std::io;
use std::sync::Arc;

use super::journal::{file_ids, file_name};
use super::roots::Spread;
use crate::crypto::Keyring;
use crate::disk::{Answer, Io, Lane, Quorum};
use crate::format::{Checkpoints, DiskId, Position, Root, Roster};
use crate::store::{Segment, Store};

/// A root that brings nothing but a later mark goes to so many disks, or to twice as many as a record.
const MARKED_DISKS: usize = 16;

pub struct RootWriter {
    store: Arc<Store>,
    /// The last one that was sent.
    pub root: Root,
    /// The disks that are known to hold it, or one that differs only by an earlier mark.
    pub holders: Vec<DiskId>,
    /// Whether it has reached a quorum.
    is_durable: bool,
    /// While a root may still name older checkpoints: those of their segments that it does not.
    superseded: Option<Vec<Arc<Segment>>>,
}

/// Which disks a root is for.
#[derive(Clone, Copy)]
pub enum Audience<'a> {
    /// Those that are behind, and enough others that any mount meets several of them.
    Enough,
    All,
    /// The voters of the next quorum too.
    Both(&'a Quorum),
}

/// A root that has been sent. No lock is needed to wait for it.
pub struct SentRoot {
    serial: u64,
    spread: Spread,
    quorums: Vec<Quorum>,
    enough: usize,
}

pub struct RootAnswers {
    serial: u64,
    pub holders: Vec<DiskId>,
    outcome: io::Result<()>,
}

impl SentRoot {
    pub fn wait(self) -> RootAnswers {
        let answers = self.spread.wait(self.enough);
        let is_met = self.quorums.iter().all(|quorum| quorum.is_met(&answers));
        let outcome = if is_met { Ok(()) } else { Err(Quorum::shortfall(&answers, "the root")) };
        RootAnswers { serial: self.serial, holders: Answer::holders(&answers), outcome }
    }
}

impl RootWriter {
    pub fn new(store: Arc<Store>, root: Root) -> Self {
        Self { store, root, holders: Vec::new(), is_durable: false, superseded: None }
    }

    pub fn is_behind(&self, head: Position) -> bool {
        let lacks_it = |(id, _): &(DiskId, _)| !self.holders.contains(id);
        self.root.mark != head
            || !self.is_durable
            || self.store.disks.writable().iter().any(lacks_it)
    }

    pub fn send(&mut self, mark: Position, roster: Roster, audience: Audience) -> SentRoot {
        let mut quorums = vec![self.store.disks.quorum()];
        quorums.extend(if let Audience::Both(next) = audience { Some(next.clone()) } else { None });
        let (quorum, mut disks) =
            (&quorums[0], self.store.disks.writable_in(&Vec::from_iter(&quorums)));
        let mut enough = quorum.to_keep_writing().max(quorum.copies());
        let marked = MARKED_DISKS.max(2 * quorum.copies());
        let behind = disks.iter().filter(|(id, _)| !self.holders.contains(id)).count();
        match audience {
            Audience::Enough if self.is_durable && self.root.roster == roster => {
                // They take turns.
                let turn = self.root.serial as usize * marked % disks.len().max(1);
                disks.rotate_left(turn);
                disks.sort_by_key(|(id, disk)| (self.holders.contains(id), disk.is_late()));
                disks.truncate(behind + marked);
                enough = enough.min(marked - quorum.tolerance);
            }
            Audience::Both(_) => enough = usize::MAX,
            _ => {}
        }
        self.holders.retain(|holder| disks.iter().all(|(id, _)| id != holder));
        if self.root.roster != roster {
            self.holders.clear();
        }
        (self.root.mark, self.root.roster, self.is_durable) = (mark, roster, false);
        self.root.serial += 1;
        let spread = Spread::start(&self.root, self.store.key(), &disks);
        SentRoot { serial: self.root.serial, spread, quorums, enough }
    }

    /// Takes in the answers, unless a later root has been sent meanwhile.
    pub fn conclude(&mut self, answers: RootAnswers) -> io::Result<()> {
        if answers.serial == self.root.serial {
            self.holders.extend(answers.holders);
            self.is_durable = answers.outcome.is_ok();
            if let Some(superseded) = self.superseded.take_if(|_| self.is_durable) {
                superseded.into_iter().for_each(|segment| self.store.discard(&segment));
                self.drop_old_journals();
            }
        }
        answers.outcome
    }

    /// Has the next root name other checkpoints. `superseded` are the segments that they lack.
    pub fn adopt(&mut self, checkpoints: Checkpoints, superseded: Vec<Arc<Segment>>) {
        self.superseded.get_or_insert_default().extend(superseded);
        self.root.checkpoints = checkpoints;
        self.note_change();
    }

    /// Has the next root hold another keyring.
    pub fn set_keyring(&mut self, keyring: Keyring) {
        self.root.keyring = Some(keyring);
        self.note_change();
    }

    fn note_change(&mut self) {
        self.is_durable = false;
        // Answers that are still out are about the root before.
        self.root.serial += 1;
        self.holders.clear();
    }

    /// Unless a root may still lead to them.
    pub fn drop_old_journals(&self) {
        if self.superseded.is_some() {
            return;
        }
        let from = self.root.checkpoints.last().journal_from;
        let drop_files = move |io: &Io| {
            let old = file_ids(io)?.into_iter().filter(|&id| id < from);
            old.map(file_name).try_for_each(|name| io.remove(&name))
        };
        for disk in self.holders.iter().filter_map(|id| self.store.disks.get(*id)) {
            // What stays behind goes with the next checkpoint.
            disk.submit(Lane::Admin, move |io| drop(drop_files(io)));
        }
    }
}
