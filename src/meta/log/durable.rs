//! How the metadata stands on the disks as of the last commit. Asking never waits for a commit.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use itertools::Itertools;

use super::CheckpointKind;
use crate::disk::{Membership, Quorum};
use crate::format::{DiskId, Features, Roster};
use crate::lock::{Rank, Ranked, RankedMutex};
use crate::store::{Segment, Store};

/// A mount reads all of the journal, so a checkpoint is due once that is longer.
const MAX_JOURNAL_BYTES: u64 = 32 << 20;

pub struct Durable {
    store: Arc<Store>,
    state: RankedMutex<State>,
}

struct State {
    roster: Roster,
    /// The full one first.
    checkpoints: Vec<Arc<Segment>>,
    features: Features,
    /// Each set of disks that holds a record since the checkpoint, and the last such record.
    holders: HashMap<Vec<DiskId>, u64>,
    /// Of one copy of the records since the checkpoint.
    journal_bytes: u64,
    /// The same since the mount.
    recorded_bytes: u64,
}

impl Durable {
    pub fn new(
        store: Arc<Store>,
        roster: Roster,
        checkpoints: Vec<Arc<Segment>>,
        features: Features,
        journal_bytes: u64,
    ) -> Self {
        let state = State {
            roster,
            checkpoints,
            features,
            holders: HashMap::new(),
            journal_bytes,
            recorded_bytes: 0,
        };
        Self { store, state: Ranked::new(Rank::Durable, state) }
    }

    pub fn roster(&self) -> Roster {
        self.state.lock().roster.clone()
    }

    /// The full one first.
    pub fn checkpoints(&self) -> Vec<Arc<Segment>> {
        self.state.lock().checkpoints.clone()
    }

    /// Those that enough labels bear.
    pub fn features(&self) -> Features {
        self.state.lock().features.clone()
    }

    pub(super) fn add_features(&self, features: &Features) {
        let known = &mut self.state.lock().features;
        *known = known.union(features);
    }

    pub(super) fn journal_bytes(&self) -> u64 {
        self.state.lock().journal_bytes
    }

    /// It grows with each commit.
    pub fn recorded_bytes(&self) -> u64 {
        self.state.lock().recorded_bytes
    }

    pub(in crate::meta) fn note_record(&self, number: u64, holders: Vec<DiskId>, bytes: u64) {
        let mut state = self.state.lock();
        state.holders.insert(holders.into_iter().sorted().dedup().collect(), number);
        state.journal_bytes += bytes;
        state.recorded_bytes += bytes;
        self.store.wakeup.ring();
    }

    pub(super) fn set_roster(&self, roster: Roster) -> io::Result<()> {
        self.store.disks.set_quorum(Quorum::of(&roster));
        self.store.configure(roster.spec()?, Membership::of(&roster));
        self.state.lock().roster = roster;
        Ok(())
    }

    /// It follows the first `kept`, includes the commit `number`, and stands for so much of the
    /// journal. Returns those that it replaces.
    pub(super) fn add_checkpoint(
        &self,
        kept: usize,
        new: Arc<Segment>,
        number: u64,
        bytes: u64,
    ) -> Vec<Arc<Segment>> {
        let mut state = self.state.lock();
        state.holders.retain(|_, last| *last > number);
        state.journal_bytes = state.journal_bytes.saturating_sub(bytes);
        state.recorded_bytes += 1;
        state.checkpoints.splice(kept.., [new]).collect()
    }

    /// Whether the journal has outgrown its limit, or its share of the disks.
    pub fn is_checkpoint_due(&self) -> bool {
        self.journal_bytes() > MAX_JOURNAL_BYTES.min(self.store.space.max_shard_bytes())
    }

    /// The checkpoint that would protect the metadata better, if any. Disks that `stays` does not
    /// admit must hold none of it.
    pub fn needed_checkpoint(&self, stays: impl Fn(DiskId) -> bool) -> Option<CheckpointKind> {
        let Store { disks, damage, space, .. } = &*self.store;
        let (copies, state) =
            (disks.quorum().copies().min(space.candidates().len()), self.state.lock());
        // One that still bears as much as a record does is not written again for an absent disk.
        let is_weak = |it: &Arc<Segment>| {
            !it.disks.iter().all(|id| stays(*id))
                || damage.margin(it) + 1 < copies as isize
                || !damage.of(it.id).is_empty()
        };
        let lacks_copies = |holders: &Vec<DiskId>| {
            holders.iter().filter(|id| stays(**id) && disks.is_present(**id)).count() < copies
        };
        if state.checkpoints.iter().any(is_weak) {
            return Some(CheckpointKind::Full);
        }
        state.holders.keys().any(lacks_copies).then_some(CheckpointKind::Cheapest)
    }

    /// How many more disks can go before a checkpoint is lost, and before a record is.
    pub fn margins(&self) -> (isize, isize) {
        let state = self.state.lock();
        let present =
            |ids: &[DiskId]| ids.iter().filter(|it| self.store.disks.is_present(**it)).count();
        let checkpoints = state.checkpoints.iter().map(|it| self.store.damage.margin(it));
        let records = state.holders.keys().map(|holders| present(holders) as isize - 1);
        (checkpoints.fold(isize::MAX, isize::min), records.fold(isize::MAX, isize::min))
    }

    /// How many more local disks can go, whichever they are, before data is lost or a mount fails.
    pub fn can_lose(&self) -> isize {
        let Store { catalog, damage, space, .. } = &*self.store;
        let (classes, roster) = (space.classes(), self.roster());
        let voters = roster.voters().filter(|it| classes.of(it.id).is_default()).count();
        let code = classes.spec.narrowed(voters).tolerance() as isize;
        damage
            .margins(catalog)
            .into_iter()
            .filter(|it| !classes.is_remote(&it.0.class))
            .map(|it| it.1)
            .fold(self.metadata_can_lose().min(code), isize::min)
    }

    /// The same for the metadata alone.
    pub fn metadata_can_lose(&self) -> isize {
        let disks = &self.store.disks;
        let (quorum, (checkpoints, records)) = (disks.quorum(), self.margins());
        let present = quorum.voters.iter().filter(|id| disks.is_present(**id)).count() as isize;
        checkpoints.min(records).min(present - quorum.to_read() as isize)
    }
}
