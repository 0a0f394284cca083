//! All the paths that a daemon watches, and which of the pool's disks it has found at them.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::RwLock;

use super::probe::Probe;
use super::{
    Clock, DescriptorBudget, Disk, Fault, Host, Io, Lane, Quorum, Replies, Uplink, is_far_slower,
    typical,
};
use crate::format::{DiskId, ErrorCounts, Role, Roster};

pub const MAX_DISKS: usize = 256;
/// Disks are compared by the time for a call of about a column.
const COLUMN_SECTORS: usize = 64;

/// What reads and placement must know of the roster.
#[derive(Clone, Debug, Default)]
pub struct Membership {
    /// Disks that get no new shards.
    pub draining: Vec<DiskId>,
    /// Disks that may return while they are away, since nobody has said that they are gone.
    pub expected: Vec<DiskId>,
    pub active: Vec<DiskId>,
    pub buckets: Vec<DiskId>,
}

impl Membership {
    pub fn of(roster: &Roster) -> Self {
        let expected = roster.members.iter().filter(|it| it.is_at_path).map(|it| it.id).collect();
        let (draining, active) = (roster.ids_with(Role::Draining), roster.ids_with(Role::Active));
        Self { draining, expected, active, buckets: roster.buckets().map(|it| it.id).collect() }
    }
}

pub struct Disks {
    pub host: Arc<dyn Host>,
    pub clock: Clock,
    pub uplink: Arc<Uplink>,
    all: RwLock<Vec<Arc<Disk>>>,
    quorum: RwLock<Quorum>,
    membership: RwLock<Membership>,
}

impl Disks {
    pub fn new(host: Arc<dyn Host>, paths: &[PathBuf]) -> Arc<Self> {
        let (uplink, all, quorum, membership) = Default::default();
        let disks = Self { clock: host.clock(), host, uplink, all, quorum, membership };
        paths.iter().for_each(|path| drop(disks.at(path)));
        Arc::new(disks)
    }

    /// The disk at a path, which is watched from now on.
    pub fn at(&self, path: &Path) -> Arc<Disk> {
        let disk = self.candidate(path);
        disk.is_watched.store(true, Relaxed);
        disk
    }

    /// The disk at a path that a command names. It is watched only once it has been attached, since
    /// the command may be refused, and the path be that of another copy of the pool.
    pub fn candidate(&self, path: &Path) -> Arc<Disk> {
        let mut all = self.all.write();
        all.iter().find(|disk| disk.path() == path).cloned().unwrap_or_else(|| {
            let disk = Disk::new(path, &*self.host, &self.uplink);
            all.push(disk.clone());
            let budget = DescriptorBudget::new(self.host.max_descriptors(), all.len());
            for disk in all.iter() {
                disk.open_files.set_capacity(budget.cached_files as u64);
                disk.may_read_inline.store(budget.has_room_for_rings, Relaxed);
            }
            disk
        })
    }

    pub fn descriptor_budget(&self) -> DescriptorBudget {
        DescriptorBudget::new(self.host.max_descriptors(), self.all.read().len())
    }

    pub fn all(&self) -> Vec<Arc<Disk>> {
        self.all.read().clone()
    }

    /// The watched paths at which no disk is attached.
    pub fn vacant(&self) -> Vec<Arc<Disk>> {
        let is_vacant = |disk: &&Arc<Disk>| disk.is_watched.load(Relaxed) && disk.id().is_none();
        self.all.read().iter().filter(is_vacant).cloned().collect()
    }

    /// Without the buckets.
    pub fn attached(&self) -> Vec<Arc<Disk>> {
        self.all
            .read()
            .iter()
            .filter(|disk| disk.id().is_some() && !disk.is_bucket())
            .cloned()
            .collect()
    }

    pub fn attached_buckets(&self) -> Vec<Arc<Disk>> {
        self.all
            .read()
            .iter()
            .filter(|disk| disk.id().is_some() && disk.is_bucket())
            .cloned()
            .collect()
    }

    pub fn has_buckets(&self) -> bool {
        !self.membership.read().buckets.is_empty()
    }

    pub fn is_bucket(&self, id: DiskId) -> bool {
        self.membership.read().buckets.contains(&id)
    }

    /// The active buckets that this mount can write to.
    pub fn writable_buckets(&self) -> Vec<(DiskId, Arc<Disk>)> {
        let (buckets, membership) = (self.attached_buckets(), self.membership.read());
        let active =
            |disk: Arc<Disk>| Some((disk.id().filter(|id| membership.active.contains(id))?, disk));
        buckets.into_iter().filter(|disk| disk.takes_writes()).filter_map(active).collect()
    }

    pub fn attached_ids(&self) -> Vec<DiskId> {
        self.all.read().iter().filter_map(|disk| disk.id()).collect()
    }

    pub fn get(&self, id: DiskId) -> Option<Arc<Disk>> {
        self.all.read().iter().find(|disk| disk.id() == Some(id)).cloned()
    }

    /// Whether a member counts towards the pool's protection: it is attached and not out, or it
    /// may only be spinning up.
    pub fn is_present(&self, id: DiskId) -> bool {
        let has_it = |disk: &Arc<Disk>| match disk.id() {
            Some(its_id) => its_id == id && !disk.is_out(),
            None => disk.is_waking(id),
        };
        self.all.read().iter().any(has_it)
    }

    /// The attached disks that reads can count on.
    pub fn readable(&self) -> Vec<DiskId> {
        self.all.read().iter().filter(|it| it.serves_reads()).filter_map(|it| it.id()).collect()
    }

    pub fn get_all(&self, ids: &[DiskId]) -> Vec<Option<Arc<Disk>>> {
        let all = self.all.read();
        ids.iter().map(|id| all.iter().find(|disk| disk.id() == Some(*id)).cloned()).collect()
    }

    /// Since the mount, at whatever paths the disk has been.
    pub fn errors_of(&self, id: DiskId) -> ErrorCounts {
        let all = self.all.read();
        let counts = all.iter().filter_map(|disk| disk.errors.lock().get(&id).copied());
        counts.fold(ErrorCounts::default(), ErrorCounts::plus)
    }

    /// The disks that write far more slowly than the others.
    pub fn slow_writers(&self) -> Vec<DiskId> {
        self.all.read().iter().filter(|disk| disk.lags()).filter_map(|disk| disk.id()).collect()
    }

    /// Whether hard disks set the pool's pace. One slow disk among many quick ones does not.
    pub fn seek(&self) -> bool {
        let all = self.all.read();
        let attached = || all.iter().filter(|disk| disk.id().is_some() && !disk.is_bucket());
        attached().filter(|disk| disk.seeks()).count() * 3 > attached().count()
    }

    /// Whether a disk reads or writes far more slowly than those that `is_peer` admits.
    pub fn is_slow(&self, disk: &Disk, is_peer: impl Fn(DiskId) -> bool) -> bool {
        let mut peers = self.all();
        peers.retain(|it| it.id().is_some_and(&is_peer));
        let reads_slowly = |sectors: usize| {
            let usual = typical(peers.iter().map(|it| it.read_estimate().of(sectors)));
            is_far_slower(disk.read_estimate().of(sectors), usual, sectors)
        };
        reads_slowly(1) || reads_slowly(COLUMN_SECTORS) || disk.lags()
    }

    /// Whether enough voters are attached for a mount to write.
    pub fn has_majority(&self) -> bool {
        let quorum = self.quorum();
        quorum.count(self.attached_ids()) >= quorum.to_start_writing()
    }

    pub fn quorum(&self) -> Quorum {
        self.quorum.read().clone()
    }

    pub fn set_quorum(&self, quorum: Quorum) {
        *self.quorum.write() = quorum;
    }

    pub fn set_membership(&self, membership: Membership) {
        *self.membership.write() = membership;
    }

    pub fn is_draining(&self, disk: DiskId) -> bool {
        self.membership.read().draining.contains(&disk)
    }

    /// Whether what a disk holds may yet be read, even if it cannot be now.
    pub fn may_return(&self, disk: DiskId) -> bool {
        self.membership.read().expected.contains(&disk) || self.get(disk).is_some()
    }

    /// The voters that take writes, with their identities.
    pub fn writable(&self) -> Vec<(DiskId, Arc<Disk>)> {
        self.writable_in(&[&self.quorum.read()])
    }

    /// The same, for the voters of any of these quorums.
    pub fn writable_in(&self, quorums: &[&Quorum]) -> Vec<(DiskId, Arc<Disk>)> {
        let votes = |id: &DiskId| quorums.iter().any(|quorum| quorum.voters.contains(id));
        let voter = |disk: &Arc<Disk>| {
            Some((disk.id().filter(|id| votes(id) && disk.takes_writes())?, disk.clone()))
        };
        self.all.read().iter().filter_map(voter).collect()
    }

    /// Whether enough voters are there, and take writes, for a commit.
    pub fn can_commit(&self) -> bool {
        let (quorum, all) = (self.quorum.read(), self.all.read());
        let count = |admits: fn(&Disk) -> bool| {
            quorum.count(all.iter().filter(|disk| admits(disk)).filter_map(|disk| disk.id()))
        };
        let writable = count(Disk::takes_writes);
        writable >= quorum.fewest_copies()
            && (writable >= quorum.to_keep_writing()
                || count(Disk::serves_reads) >= quorum.to_keep_writing())
    }

    /// Looks at each attached disk: its space, whether it is still there, and whether it hangs.
    /// Disks with a fault get a chance to come back.
    pub fn probe(&self, may_write: bool) {
        let mut disks = self.attached();
        disks.iter().for_each(|disk| disk.check_for_hang());
        let quorum = self.quorum();
        let is_urgent = self.writable().len() < quorum.copies().max(quorum.to_keep_writing());
        disks.retain(|disk| !disk.is_stalled(Lane::Admin));
        let probe = move |io: &Io| {
            Probe { may_write, is_urgent }.run(io);
            Ok(())
        };
        Replies::from_all(&disks, Lane::Admin, probe).wait_for_most();
    }

    /// Tests the disks that hung and have answered since, without waiting for the next probe.
    /// Returns whether any is back.
    pub fn revive(&self) -> bool {
        let mut disks = self.attached();
        disks.retain(|disk| disk.fault() == Some(Fault::Hung) && !disk.has_stalled());
        let probe = |io: &Io| {
            Probe { may_write: true, is_urgent: true }.run(io);
            Ok(())
        };
        Replies::from_all(&disks, Lane::Admin, probe).wait_for_all();
        disks.iter().any(|disk| disk.takes_writes())
    }

    /// Unlocks every disk, and closes its files. Only one that hangs is not waited for.
    pub fn release(&self) {
        let release = |io: &Io| {
            io.release();
            Ok(())
        };
        let (buckets, folders): (Vec<_>, Vec<_>) =
            self.all().into_iter().partition(|it| it.is_bucket());
        buckets.iter().for_each(Disk::let_go);
        Replies::from_all(&folders, Lane::Admin, release).wait_for_all();
    }
}
