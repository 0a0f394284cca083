//! Gives up on a disk that is out, and chooses what takes its place.

use std::io;
use std::sync::Arc;

use super::classes::ClassChange;
use super::roster::RosterEditor;
use crate::disk::{Disk, Io, Lane};
use crate::format::{DiskId, Member, Role};
use crate::fs::{Event, EventKind, Fs};
use crate::meta::{PathState, add_member};
use crate::text::printable;

/// How the pool goes on without a disk.
pub enum Replacement {
    /// A new disk in its folder.
    InPlace(Arc<Disk>),
    Spare(DiskId),
    /// The other disks are enough for the code.
    Others,
    /// Its columns are parked on them.
    Parking,
}

impl Replacement {
    /// Where the disk's share is rebuilt, in words.
    pub fn place(&self) -> &'static str {
        match self {
            Self::InPlace(_) => "in place",
            Self::Spare(_) => "on a spare",
            Self::Others => "on the other disks",
            Self::Parking => "on the other disks, by parking",
        }
    }
}

pub struct Failover {
    pub fs: Arc<Fs>,
    pub roster: Arc<RosterEditor>,
}

impl Failover {
    /// The member's path, if nothing is there and it leads to the file system that the disk was on.
    fn empty_place(&self, member: &Member) -> Option<(Arc<Disk>, PathState, bool)> {
        let (state, is_steady) = self.roster.probed.lock().paths.get(member.path())?.clone();
        let disk = self.fs.store.disks.at(member.path());
        let is_its_place = member.is_at_path
            && self.fs.store.disks.get(member.id).is_none()
            && disk.id().is_none()
            && disk.fs_info().is(member.file_system);
        (is_its_place && matches!(state, PathState::Vacant | PathState::Remains))
            .then_some((disk, state, is_steady))
    }

    /// Whether the disk will never be back: its folder was emptied, or deleted under this mount.
    pub fn is_wiped(&self, member: &Member) -> bool {
        self.empty_place(member).is_some_and(|(disk, state, is_steady)| {
            is_steady
                && (disk.was_wiped() || (state == PathState::Vacant && disk.fs_info().has_folder))
        })
    }

    pub fn replacement(&self, member: &Member) -> io::Result<Option<Replacement>> {
        if let Some((disk, ..)) = self.empty_place(member) {
            return Ok(Some(Replacement::InPlace(disk)));
        }
        let (roster, disks) = (self.fs.meta.roster(), &self.fs.store.disks);
        let classes = self.fs.store.space.classes();
        let class = classes.of(member.id);
        let is_peer = |id: DiskId| classes.of(id) == class;
        let readable = disks.readable();
        // Giving up on a bucket would bring nothing back.
        if member.is_bucket()
            && self
                .fs
                .store
                .catalog
                .has(|it| it.kind.class == class && it.margin(&|id| readable.contains(&id)) < 0)
        {
            return Ok(None);
        }
        let is_ready =
            |id: &DiskId| is_peer(*id) && disks.get(*id).is_some_and(|it| it.takes_writes());
        let width = classes.code(&class).map_or(classes.size(&class), |code| code.nodes());
        let voters =
            roster.members.iter().filter(|it| it.is_in_service() && is_peer(it.id)).count();
        let is_needed = member.role != Role::Away || voters < width;
        if let Some(spare) =
            roster.ids_with(Role::Spare).into_iter().find(is_ready).filter(|_| is_needed)
        {
            return Ok(Some(Replacement::Spare(spare)));
        }
        let ready = || roster.ids_with(Role::Active).into_iter().filter(is_ready).count();
        Ok(match member.role {
            Role::Away => None,
            _ if ready() >= width => Some(Replacement::Others),
            // Their data does not spill over.
            _ if member.is_bucket()
                && classes.code(&class).is_none_or(|code| ready() <= code.tolerance()) =>
            {
                None
            }
            _ => {
                let census = self.fs.maintenance.usage.census()?;
                census.of_class(&class).fits_narrower().then_some(Replacement::Parking)
            }
        })
    }

    pub fn go_on_without(&self, member: &Member) -> io::Result<()> {
        if member.role == Role::Draining {
            return Ok(());
        }
        let Some(replacement) = self.replacement(member)? else { return Ok(()) };
        let (id, mut added, mut promoted) = (member.id, None, None);
        match &replacement {
            Replacement::Parking | Replacement::Others => {}
            Replacement::Spare(spare) => promoted = Some(*spare),
            Replacement::InPlace(disk) => {
                self.roster.probed.lock().paths.remove(disk.path());
                match add_member(&self.fs.meta, disk, Role::Active) {
                    Ok(member) => added = Some(member),
                    Err(error) => {
                        disk.submit(Lane::Admin, |io: &Io| io.release());
                        log::debug!("cannot rebuild {disk} in place: {error}");
                        // With its place forgotten, the next best replacement is found.
                        return self.go_on_without(member);
                    }
                }
            }
        }
        self.announce(member, &replacement);
        self.roster.probed.lock().replacements.extend(promoted.or(added.as_ref().map(|it| it.id)));
        let joins = added.as_ref().map(|it| (it.id, self.fs.store.space.classes().of(id)));
        self.roster.edit_with(&ClassChange { joins, shrinks: None }, |roster| {
            for member in &mut roster.members {
                if member.id == id {
                    member.role = Role::Away;
                    member.is_at_path &= added.is_none();
                } else if Some(member.id) == promoted {
                    member.role = Role::Active;
                }
            }
            roster.members.extend(added.clone());
        })
    }

    fn announce(&self, member: &Member, replacement: &Replacement) {
        let (kind, place) = match replacement {
            Replacement::Spare(spare) => {
                let spare = self.fs.meta.roster().name_of(*spare);
                (EventKind::SpareUsed, format!("on the spare {spare}"))
            }
            other => (EventKind::DiskGivenUp, other.place().into()),
        };
        let path = member.path().to_string_lossy();
        let disk = self.roster.records.get(member.id).identity.describe(&path);
        let message = format!("gave up on {disk}; rebuilding it {place}");
        log::warn!("{}", printable(&message));
        self.fs.maintenance.events.record(Event { kind, message, disk: Some(path.into()) });
    }
}
