//! Rebuilds sectors and columns: where they are, or on another disk.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Upkeep;
use super::census::Census;
use super::pace::Pacer;
use crate::disk::{DiskId, Io, Lane, Replies, Trouble};
use crate::store::{Address, Damage, Stored};

impl Upkeep {
    /// A segment as it is now that no writer adds to it any more.
    fn at_rest(&self, start: Address) -> io::Result<Option<Arc<Stored>>> {
        if self.store.catalog.find(start).is_some_and(|stored| stored.is_growing()) {
            self.close(start.span)?;
        }
        // Its last description is in the catalog before it stops growing, so it is looked up again.
        Ok(self.store.catalog.find(start))
    }

    /// The damage that is on disks which take writes.
    fn mendable(&self, stored: &Stored) -> Vec<Damage> {
        let mut damage = self.store.damage.of(stored.segment.id);
        damage.retain(|damage| {
            let disk = self.store.disks.get(stored.segment.disks[damage.column(stored)]);
            disk.is_some_and(|disk| disk.trouble().is_none())
        });
        damage
    }

    /// None if there is nothing to mend now.
    pub(super) fn bytes_to_mend(&self, stored: &Stored) -> Option<u64> {
        let bytes = |damage: &Damage| match damage {
            Damage::Shard { .. } => stored.segment.length,
            Damage::Sectors { .. } => 0,
        };
        self.mendable(stored).iter().map(bytes).max()
    }

    pub(super) fn mend(&self, start: Address, pacer: &Pacer) -> io::Result<()> {
        let (mut tried, mut is_whole) = (BTreeSet::new(), true);
        // It is looked up each time, since a reader may meet damage in a stripe that is newer.
        while let Some(stored) = self.store.catalog.find(start) {
            let mut damage = self.mendable(&stored);
            damage.retain(|damage| !tried.contains(damage));
            match damage.first() {
                // Each try at a stripe that is beyond the code finds the rest of its damage again.
                None if !is_whole => {
                    tried.iter().for_each(|it| self.store.damage.mended(&stored, *it));
                    break;
                }
                None => break,
                Some(Damage::Shard { .. }) => {
                    damage.retain(|damage| matches!(damage, Damage::Shard { .. }));
                    let stored = self.at_rest(start)?.unwrap_or(stored);
                    let columns = damage.iter().map(|damage| damage.column(&stored));
                    let columns: Vec<_> =
                        columns.map(|it| (it, stored.segment.disks[it])).collect();
                    is_whole &= self.rebuild(&stored, &columns, pacer)?;
                    tried.extend(damage);
                }
                Some(&damage @ Damage::Sectors { stripe, first, end }) => {
                    let lost = self.store.mend(&stored, stripe, first..end)?;
                    self.mended.fetch_add(u64::from(lost.is_empty()), Relaxed);
                    is_whole &= lost.is_empty();
                    self.add_losses(start.span, lost)?;
                    self.store.damage.mended(&stored, damage);
                    tried.insert(damage);
                    pacer.done(0)?;
                }
            }
        }
        Ok(())
    }

    /// Returns whether the shards are complete.
    fn rebuild(
        &self,
        stored: &Arc<Stored>,
        columns: &[(usize, DiskId)],
        pacer: &Pacer,
    ) -> io::Result<bool> {
        let lost = self.store.rebuild(stored, columns, &|bytes| pacer.done(bytes))?;
        let is_complete = lost.is_empty();
        self.add_losses(stored.segment.start.span, lost)?;
        for &(column, disk) in columns.iter().filter(|it| stored.segment.disks[it.0] == it.1) {
            log::info!("rebuilt a shard on {}", self.name_of(disk));
            self.store.damage.mended(stored, Damage::Shard { column });
            self.mended.fetch_add(u64::from(is_complete), Relaxed);
        }
        Ok(is_complete)
    }

    pub(super) fn rehome(&self, start: Address, census: &Census, pacer: &Pacer) -> io::Result<()> {
        let Some(stored) = self.at_rest(start)? else { return Ok(()) };
        let mut columns = census.leaving_columns(&stored);
        // With too few homes, those that cannot be read any more come first.
        columns.sort_by_key(|&column| self.is_present(stored.segment.disks[column]));
        let homes = census.homes(&stored).into_iter().map(|home| home.id);
        self.move_columns(&stored, &columns.into_iter().zip(homes).collect::<Vec<_>>(), pacer)
    }

    pub(super) fn shift(
        &self,
        start: Address,
        column: usize,
        to: DiskId,
        pacer: &Pacer,
    ) -> io::Result<()> {
        match self.at_rest(start)? {
            Some(stored) if !stored.segment.disks.contains(&to) => {
                self.move_columns(&stored, &[(column, to)], pacer)
            }
            _ => Ok(()),
        }
    }

    fn move_columns(
        &self,
        stored: &Arc<Stored>,
        columns: &[(usize, DiskId)],
        pacer: &Pacer,
    ) -> io::Result<()> {
        let (old, roster) = (&stored.segment.disks, self.meta.roster());
        // What a disk that is away holds may be all that is left of a stripe.
        let may_return = |disk: DiskId| {
            !self.is_present(disk) && roster.member(disk).is_some_and(|member| member.is_at_path)
        };
        if !self.rebuild(stored, columns, pacer)? && old.iter().any(|disk| may_return(*disk)) {
            return Err(io::Error::other(
                "some data cannot be read without the disks that are away",
            ));
        }
        let moved =
            columns.iter().fold(stored.clone(), |it, (column, to)| it.with_disk(*column, *to));
        self.store.catalog.install(moved);
        for &(column, _) in columns {
            self.store.damage.mended(stored, Damage::Shard { column });
        }
        self.fs.commit()?;
        for &(column, _) in columns {
            let name = stored.segment.shard_name(column);
            if let Some(disk) = self.store.disks.get(old[column]) {
                // Waiting keeps the removal from overtaking a later move back to this disk.
                let remove = move |io: &Io| io.remove(&name).and_then(|()| io.survey());
                if disk.trouble().is_some_and(|it| it != Trouble::Full)
                    || Replies::call(&disk, Lane::Care, remove).is_err()
                {
                    self.unswept.lock().insert(old[column]);
                }
            }
        }
        Ok(())
    }
}
