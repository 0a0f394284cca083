//! `flexfs recover`: starts a new history from what the disks at hand hold.

use std::path::PathBuf;

use super::create::start_history;
use super::load::{Loaded, State};
use super::{Access, Discovery, OpenOptions, Refusal};
use crate::disk::{Quorum, random_id};
use crate::format::{ClassRow, Member, Position, Roster};
use crate::meta::db::{copy, scratch_tables};
use crate::store::Tuning;

/// Absent disks may have seen a few later epochs; a recovered history starts well clear of them.
const EPOCH_LEAP: u32 = 1024;

/// What `flexfs recover` would do to a pool, and the means to do it.
pub struct Recovery {
    loaded: Loaded,
    roster: Roster,
    /// The disks that would be shut out.
    pub absent: Vec<PathBuf>,
    /// Commits that are known to have been made, and are not in what is left.
    pub lost_commits: u64,
    /// Whether the absent disks may hold later commits that no other knows of.
    pub may_lose_more: bool,
    /// The payload of the segments that the disks at hand cannot decode whole.
    pub unreadable_bytes: u64,
    /// Whether a mount could write without it.
    pub is_needless: bool,
}

impl Recovery {
    /// Changes nothing.
    pub fn plan(
        discovery: Discovery,
        working_copy: Option<PathBuf>,
        tuning: Tuning,
    ) -> Result<Self, Refusal> {
        if discovery.is_of_buckets() {
            return Err(Refusal::OnlyBuckets);
        }
        let options =
            OpenOptions { access: Access::Salvage, working_copy, accept_rollback: true, tuning };
        let loaded = Loaded::new(discovery, &options)?;
        let Loaded { discovery, state: State { store, history, head, tables, .. }, .. } = &loaded;
        let mut roster = discovery.relocated(tables.roster().map_err(Refusal::MetadataLost)?);
        let (quorum, members) = (Quorum::of(&roster), roster.ids());
        let is_absent =
            |member: &mut Member| store.disks.get(member.id).is_none() && !member.is_bucket();
        let absent = roster.members.extract_if(.., is_absent).map(|it| it.path().into()).collect();
        let known = history.newest.max(discovery.root.mark);
        let at_hand = roster.ids();
        let unreadable_bytes = store.catalog.unreadable_on(&at_hand).map(|it| it.length).sum();
        // Beyond what any mount mends, a salvage drops the segments that make no sense.
        let has_left_out_rows = loaded.state.left_out_segments > 0;
        let witnesses = quorum.count(history.witnesses.iter().copied());
        Ok(Self {
            absent,
            lost_commits: if known > *head {
                known.number.saturating_sub(head.number).max(1)
            } else {
                0
            },
            may_lose_more: witnesses < quorum.to_start_writing(),
            unreadable_bytes,
            is_needless: witnesses >= quorum.to_start_writing()
                && history.head >= known
                && store.awaiting_disks(&at_hand, &members).is_none()
                && !has_left_out_rows
                && Quorum::of(&discovery.root.roster) == quorum,
            roster,
            loaded,
        })
    }

    /// Starts a new history on the disks at hand.
    pub fn carry_out(self) -> Result<(), Refusal> {
        let Loaded { discovery, state: State { store, history, head, tables, .. }, .. } =
            self.loaded;
        let carry_out = || {
            // The rows may be the working copy, which is to stay as it is until this is done.
            let mut tables = copy(&tables, scratch_tables(store.key())?)?;
            for class in tables.all::<ClassRow>()? {
                if class.disks.0.iter().all(|disk| self.roster.member(*disk).is_none()) {
                    tables.delete(&class)?;
                }
            }
            tables.set_roster(self.roster)?;
            let epoch = discovery.root.epoch.max(history.newest.epoch).max(head.epoch) + EPOCH_LEAP;
            let number = head.number.max(history.newest.number).max(discovery.root.mark.number) + 1;
            let position = Position { epoch, number, hash: random_id() };
            start_history(
                &store,
                &tables,
                (
                    discovery.root.pool,
                    discovery.root.features.clone(),
                    discovery.root.keyring.clone(),
                ),
                discovery.root.lineage.recoveries + 1,
                position,
            )
        };
        carry_out().map_err(Refusal::Unwritable)
    }
}
