//! How the metadata stands on the disks as of the last commit. Asking never waits for a commit.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use itertools::Itertools;

use crate::disk::{Membership, Quorum};
use crate::format::{DiskId, Roster};
use crate::lock::{Rank, Ranked, RankedMutex};
use crate::store::{Segment, Store};

/// A journal may grow to the checkpoint's size, but at least to this.
const MIN_JOURNAL_BYTES: u64 = 32 << 20;

pub struct Durable {
    store: Arc<Store>,
    state: RankedMutex<State>,
}

struct State {
    roster: Roster,
    checkpoint: Arc<Segment>,
    /// Each set of disks that holds a record since the checkpoint, and the last such record.
    holders: HashMap<Vec<DiskId>, u64>,
    /// Of one copy of the records since the checkpoint.
    journal_bytes: u64,
}

impl Durable {
    pub fn new(
        store: Arc<Store>,
        roster: Roster,
        checkpoint: Arc<Segment>,
        journal_bytes: u64,
    ) -> Self {
        let state = State { roster, checkpoint, holders: HashMap::new(), journal_bytes };
        Self { store, state: Ranked::new(Rank::Durable, state) }
    }

    pub fn roster(&self) -> Roster {
        self.state.lock().roster.clone()
    }

    pub fn checkpoint(&self) -> Arc<Segment> {
        self.state.lock().checkpoint.clone()
    }

    pub(super) fn journal_bytes(&self) -> u64 {
        self.state.lock().journal_bytes
    }

    pub(in crate::meta) fn note_record(&self, number: u64, holders: Vec<DiskId>, bytes: u64) {
        let mut state = self.state.lock();
        state.holders.insert(holders.into_iter().sorted().dedup().collect(), number);
        state.journal_bytes += bytes;
    }

    pub(super) fn set_roster(&self, roster: Roster) -> io::Result<()> {
        self.store.disks.set_quorum(Quorum::of(&roster));
        self.store.configure(roster.spec()?, Membership::of(&roster));
        self.state.lock().roster = roster;
        Ok(())
    }

    /// It includes the commit `number`, and stands for so much of the journal. Returns the old one.
    pub(super) fn set_checkpoint(
        &self,
        new: Arc<Segment>,
        number: u64,
        bytes: u64,
    ) -> Arc<Segment> {
        let mut state = self.state.lock();
        state.holders.retain(|_, last| *last > number);
        state.journal_bytes = state.journal_bytes.saturating_sub(bytes);
        std::mem::replace(&mut state.checkpoint, new)
    }

    /// Whether the journal has outgrown the checkpoint, or its share of the disks.
    pub fn is_checkpoint_due(&self) -> bool {
        let least = MIN_JOURNAL_BYTES.min(self.store.space.max_shard_bytes());
        let state = self.state.lock();
        state.journal_bytes > least.max(state.checkpoint.length)
    }

    /// Whether one is worth its time at unmount, to make the next mount quick and the disks tidy.
    pub fn is_checkpoint_welcome(&self) -> bool {
        let state = self.state.lock();
        state.journal_bytes > (state.checkpoint.length / 4).max(1 << 20)
    }

    /// Whether a new checkpoint would protect the metadata better, counting only the disks that
    /// `stays` admits.
    pub fn is_checkpoint_needed(&self, stays: impl Fn(DiskId) -> bool) -> bool {
        let copies = self.store.disks.quorum().copies().min(self.store.space.candidates().len());
        let state = self.state.lock();
        let lacking = |disks: &[DiskId]| disks.iter().filter(|id| !stays(**id)).count();
        let checkpoint = &state.checkpoint;
        lacking(&checkpoint.disks) > 0
            || checkpoint.spec().tolerance() + 1 < copies
            || state.holders.keys().any(|holders| holders.len() - lacking(holders) < copies)
    }

    /// How many more disks can go, whichever they are, before data is lost or a mount fails.
    pub fn can_lose(&self) -> isize {
        let Store { disks, catalog, damage, .. } = &*self.store;
        let (segments, quorum, state) = (catalog.all(), disks.quorum(), self.state.lock());
        let present =
            |ids: &[DiskId]| ids.iter().filter(|id| disks.is_present(**id)).count() as isize;
        let (columns, bears) = (&state.checkpoint.disks, state.checkpoint.spec().tolerance());
        let checkpoint = present(columns) - (columns.len() - bears) as isize;
        let voters = present(&quorum.voters) - quorum.to_read() as isize;
        let code = self.store.spec().narrowed(state.roster.voters().count()).tolerance() as isize;
        let records = state.holders.keys().map(|holders| present(holders) - 1);
        let least = records.fold(checkpoint.min(voters).min(code), isize::min);
        drop(state);
        segments.iter().map(|it| damage.margin(it)).fold(least, isize::min)
    }
}
