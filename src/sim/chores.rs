//! Commits and jobs: work that changes nothing that a user sees, done between calls or beside them.

use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result};

use super::life::Life;
use super::run::Run;
use super::skewed;
use super::workload::any_of_kind;
use crate::fs::{self, Node};
use crate::meta::ROOT_INO;
use crate::upkeep::{Kind, Upkeep};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Chore {
    Fsync(u64),
    Sync,
    Commit,
    Checkpoint,
    Mark,
    Flush,
    CloseSpans,
    Watch,
    Order(Kind),
    /// At most so many of the tasks that there are.
    Work(usize),
}

impl Chore {
    /// Returns how many tasks it has done.
    fn perform(self, upkeep: &Upkeep) -> fs::Result<usize> {
        let fs = &upkeep.fs;
        match self {
            Self::Fsync(ino) => fs.fsync(&[Node(ino)])?,
            Self::Sync => fs.sync()?,
            Self::Commit => fs.commit()?,
            Self::Checkpoint => fs.checkpoint()?,
            Self::Mark => fs.meta.mark()?,
            Self::Flush => fs.store.flush()?,
            Self::CloseSpans => fs.store.close_spans()?,
            Self::Watch => upkeep.watch(),
            Self::Order(kind) => upkeep.order(kind)?,
            Self::Work(most) => return Ok((0..most).take_while(|_| upkeep.step()).count()),
        }
        Ok(0)
    }
}

impl Life<'_, '_> {
    pub fn chore(&mut self) -> Result<()> {
        use Chore::{Checkpoint, CloseSpans, Commit, Flush, Fsync, Mark, Order, Sync, Watch, Work};
        let Run { rng, history, shape, .. } = &mut self.run;
        let file = Fsync(any_of_kind(rng, &history.now().live, libc::S_IFREG).unwrap_or(ROOT_INO));
        let kinds = [Kind::Repair, Kind::Compact, Kind::Compact, Kind::Rebalance, Kind::Scrub];
        let (order, work) = (Order(kinds[rng.usize(..kinds.len())]), Work(1 + skewed(rng, 60)));
        let commits = [file, file, file, Sync, Commit, Checkpoint, Mark, Flush, CloseSpans];
        let chore = rng.choice([&commits[..], &[Watch, order, work, work]].concat());
        let chore = chore.expect("there are some");
        // The count of lost disks must be up to date when a repair takes their votes.
        if shape.is_concurrent && rng.bool() && chore != Order(Kind::Repair) {
            self.run.note(format!("{chore:?}, in the background"));
            let upkeep = self.daemon.upkeep.clone();
            self.daemon.in_background(move || drop(chore.perform(&upkeep)));
            return Ok(());
        }
        self.perform(chore).map(drop)
    }

    /// Returns whether it was acknowledged.
    pub fn perform(&mut self, chore: Chore) -> Result<bool> {
        self.run.note(format!("{chore:?}"));
        if chore == Chore::Order(Kind::Repair) {
            self.run.faults.behind = self.run.faults.lost();
        }
        let count = |tasks: usize| _ = self.run.tally.tasks.fetch_add(tasks as u64, Relaxed);
        let outcome = chore.perform(&self.daemon.upkeep).map(count);
        let is_done = self.is_acknowledged(outcome).with_context(|| format!("{chore:?}"))?;
        match chore {
            Chore::Fsync(ino) if is_done => self.run.history.acknowledge([ino]),
            Chore::Sync if is_done => self.acknowledge_all(),
            Chore::Commit | Chore::Checkpoint if is_done => self.run.history.acknowledge([]),
            _ => {}
        }
        Ok(is_done)
    }
}
