//! All the paths that a daemon watches, and which of the pool's disks it has found at them.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::RwLock;

use super::latency::{is_far_slower, typical};
use super::sector::SECTOR_BYTES;
use super::{Buffer, Disk, DiskId, Host, Io, Lane, Quorum, Replies};

pub const MAX_DISKS: usize = 256;
/// Disks are compared by the time for a call of about a column.
const COLUMN_SECTORS: usize = 64;
/// A disk that has had no writes for this long gets another chance.
const LAG_EXPIRES_AFTER: Duration = Duration::from_secs(30);
const TEST_FILE: &str = "probe";
const TEST_BYTES: usize = 64 * SECTOR_BYTES;

pub struct Disks {
    host: Host,
    all: RwLock<Vec<Arc<Disk>>>,
    quorum: RwLock<Quorum>,
}

impl Disks {
    pub fn new(host: Host, paths: &[PathBuf]) -> Arc<Self> {
        let disks = Self { host, all: RwLock::default(), quorum: RwLock::default() };
        paths.iter().for_each(|path| drop(disks.at(path)));
        Arc::new(disks)
    }

    /// The disk at a path, which is watched from now on.
    pub fn at(&self, path: &Path) -> Arc<Disk> {
        let mut all = self.all.write();
        all.iter().find(|disk| disk.path() == path).cloned().unwrap_or_else(|| {
            let disk = Disk::new(path, (self.host)(path));
            all.push(disk.clone());
            disk
        })
    }

    pub fn all(&self) -> Vec<Arc<Disk>> {
        self.all.read().clone()
    }

    pub fn attached(&self) -> Vec<Arc<Disk>> {
        self.all.read().iter().filter(|disk| disk.id().is_some()).cloned().collect()
    }

    pub fn get(&self, id: DiskId) -> Option<Arc<Disk>> {
        self.all.read().iter().find(|disk| disk.id() == Some(id)).cloned()
    }

    pub fn get_all(&self, ids: &[DiskId]) -> Vec<Option<Arc<Disk>>> {
        let all = self.all.read();
        ids.iter().map(|id| all.iter().find(|disk| disk.id() == Some(*id)).cloned()).collect()
    }

    /// The disks that write far more slowly than the others.
    pub fn laggards(&self) -> Vec<DiskId> {
        let time = |disk: &Arc<Disk>| {
            let writes = disk.latency.lock().writes;
            let is_recent = writes.last_end.is_some_and(|at| at.elapsed() < LAG_EXPIRES_AFTER);
            disk.id().filter(|_| is_recent).map(|id| (id, writes.estimate.of(COLUMN_SECTORS)))
        };
        let times: Vec<_> = self.all.read().iter().filter_map(time).collect();
        let usual = typical(times.iter().map(|(_, time)| *time));
        times
            .into_iter()
            .filter(|(_, time)| is_far_slower(*time, usual, COLUMN_SECTORS))
            .map(|it| it.0)
            .collect()
    }

    /// Whether a disk reads or writes far more slowly than the others.
    pub fn is_slow(&self, disk: &Disk) -> bool {
        let reads_slowly = |sectors: usize| {
            let usual = typical(self.attached().iter().map(|it| it.read_estimate().of(sectors)));
            is_far_slower(disk.read_estimate().of(sectors), usual, sectors)
        };
        reads_slowly(1)
            || reads_slowly(COLUMN_SECTORS)
            || disk.id().is_some_and(|id| self.laggards().contains(&id))
    }

    /// Whether enough voters are attached for a mount to write.
    pub fn has_majority(&self) -> bool {
        let quorum = self.quorum();
        quorum.count(self.attached().iter().filter_map(|disk| disk.id()))
            >= quorum.to_start_writing()
    }

    pub fn quorum(&self) -> Quorum {
        self.quorum.read().clone()
    }

    pub fn set_quorum(&self, quorum: Quorum) {
        *self.quorum.write() = quorum;
    }

    /// The voters that take writes, with their identities.
    pub fn writable(&self) -> Vec<(DiskId, Arc<Disk>)> {
        let quorum = self.quorum.read();
        let voter = |disk: &Arc<Disk>| {
            let id = disk.id().filter(|id| quorum.voters.contains(id) && disk.takes_writes())?;
            Some((id, disk.clone()))
        };
        self.all.read().iter().filter_map(voter).collect()
    }

    /// Whether enough voters are there, and take writes, for a commit.
    pub fn can_commit(&self) -> bool {
        let (quorum, all) = (self.quorum.read(), self.all.read());
        let writable = all.iter().filter(|disk| disk.takes_writes());
        quorum.count(all.iter().filter_map(|disk| disk.id())) >= quorum.to_keep_writing()
            && quorum.count(writable.filter_map(|disk| disk.id())) >= quorum.fewest_copies()
    }

    /// Looks at each attached disk: its space, and whether it is still there. With `test_writes`,
    /// disks that were barred get a chance to come back.
    pub fn probe(&self, test_writes: bool) {
        // A pool that cannot commit has nothing to lose by asking early.
        let urgent = !self.can_commit();
        let mut disks = self.attached();
        disks.retain(|disk| !disk.is_stalled(Lane::Care));
        let probe = move |io: &Io| {
            if let Err(error) = io.confirm().and_then(|()| io.survey()) {
                if io.disk().id().is_some() {
                    log::warn!("{} is missing: {error}", io.disk());
                    io.disk().was_wiped.store(error.kind() == io::ErrorKind::NotFound, Relaxed);
                    io.release();
                }
                return Ok(());
            }
            let disk = io.disk();
            let is_idle = disk.queue(Lane::Write).depth() + disk.queue(Lane::Commit).depth() == 0;
            let is_due = disk.is_due_for_a_test() || (urgent && disk.trouble().is_some());
            if test_writes && is_idle && is_due {
                test_write(io)?;
                disk.let_back();
            }
            Ok(())
        };
        for reply in Replies::from_all(&disks, Lane::Care, probe).gather_most() {
            if let Err(error) = reply.result {
                reply.disk.bar(&error);
            }
        }
    }

    /// Unlocks every disk that answers.
    pub fn release(&self) {
        let release = |io: &Io| {
            io.release();
            Ok(())
        };
        Replies::from_all(&self.all(), Lane::Care, release).gather(1);
    }
}

fn test_write(io: &Io) -> io::Result<()> {
    let file = io.create(TEST_FILE)?;
    let written = io.write(&*file, 0, &Buffer::zeroed(TEST_BYTES)).and_then(|()| io.sync(&*file));
    written.and(io.remove(TEST_FILE))
}
