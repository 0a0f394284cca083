//! The simulated computer: bays with disks in them, the state folder, and the power that they share.

use std::collections::HashMap;
use std::ffi::OsString;
use std::io;
use std::os::unix::fs::DirEntryExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::Rng;
use super::drive::Drive;
use super::keys::Keys;
use super::object_store::SimulatedBucket;

const DISK_BYTES: u64 = 64 << 20;

/// The files of the state folder, while no daemon runs.
pub type StateFolder = Vec<(OsString, Arc<[u8]>)>;

/// Which calls fail, and how often.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Flakiness {
    pub reads: f64,
    pub writes: f64,
    pub syncs: f64,
}

/// How long a disk's calls take.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Delay {
    None,
    /// One in so many reads and writes takes so long.
    Slow {
        time: Duration,
        one_in: u32,
    },
    /// Reads and writes wait until the first of them has taken so long.
    SpinUp(Duration),
    /// No call returns; with `even_looks`, not even those that the kernel could answer from memory.
    Hangs {
        even_looks: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StateFault {
    IsFull,
    Fails,
}

/// What the machine grants a daemon.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub max_queued: usize,
    pub max_descriptors: usize,
    /// Now and then, other programs have taken them all.
    pub lacks_descriptors: bool,
    /// The disks pass for hard disks.
    pub seeks: bool,
}

#[derive(Clone)]
pub struct Bay {
    pub path: PathBuf,
    pub drive: Drive,
    pub is_plugged_in: bool,
    /// It will never be plugged in again.
    pub is_scrapped: bool,
    /// It counts as scrapped, but has been kept, and may be put back.
    pub is_shelved: bool,
    /// Changes whenever the disk goes, so that what was open on it stays dead.
    pub session: u64,
    pub flakiness: Flakiness,
    pub delay: Delay,
    /// Its file system stays mounted, and fails every call.
    pub is_shut_down: bool,
    /// The machine's count of changes when this disk last synced a journal file.
    pub committed_at: u64,
    pub size_bytes: u64,
    /// Less than the disk's size while other programs take the rest.
    pub room_bytes: u64,
}

impl Bay {
    pub fn free_bytes(&self) -> u64 {
        self.room_bytes.saturating_sub(self.drive.used_bytes())
    }

    pub fn unplug(&mut self, rng: &mut Rng) {
        self.is_plugged_in = false;
        self.session += 1;
        self.drive.lose_power(rng);
    }

    pub fn shut_down(&mut self, rng: &mut Rng) {
        self.is_shut_down = true;
        self.session += 1;
        self.drive.lose_power(rng);
    }

    pub fn is_slow(&self) -> bool {
        matches!(self.delay, Delay::Slow { .. } | Delay::SpinUp(_))
    }

    pub fn scrap(&mut self, rng: &mut Rng) {
        self.is_scrapped = true;
        self.unplug(rng);
    }

    /// Ends all trouble that leaves no trace on the disk.
    pub fn restore(&mut self) {
        (self.is_plugged_in, self.flakiness) = (!self.is_scrapped, Flakiness::default());
        self.room_bytes = self.size_bytes;
        self.delay = Delay::None;
        // Its file system is mounted anew.
        self.session += u64::from(std::mem::take(&mut self.is_shut_down));
    }
}

#[derive(Clone)]
pub struct Machine {
    pub id: u8,
    pub bays: Vec<Bay>,
    /// They are elsewhere, and need no power from here.
    pub buckets: Vec<SimulatedBucket>,
    pub rng: Rng,
    pub state_folder: StateFolder,
    pub state_fault: Option<StateFault>,
    /// What a power cut may undo there: the inode, the offset and the old bytes of each write.
    pub unsynced_state: Vec<(u64, usize, Arc<[u8]>)>,
    /// The inodes that its files had when the last daemon stopped.
    state_inodes: HashMap<OsString, u64>,
    pub limits: Limits,
    /// Of the pool on it, if that is encrypted.
    pub keys: Option<Keys>,
    /// Files whose names start so are never really synced: a stand-in for an engine that forgets to.
    pub skips_syncs_of: Option<&'static str>,
    /// Counts the calls that change a disk.
    pub changes: u64,
    /// Counts the daemons that were started. Only the last one's calls reach the disks.
    daemon: u64,
    /// Where the running daemon keeps its state; none once it has stopped.
    running_in: Option<PathBuf>,
    /// After so many more calls that change a disk, the daemon stops.
    fuse: Option<usize>,
}

impl Machine {
    pub fn new(disks: usize, rng: Rng) -> Self {
        let mut machine = Self {
            id: 0,
            bays: Vec::new(),
            buckets: Vec::new(),
            rng,
            state_folder: StateFolder::new(),
            state_fault: None,
            unsynced_state: Vec::new(),
            state_inodes: HashMap::new(),
            limits: Limits {
                max_queued: 1024,
                max_descriptors: 1 << 20,
                lacks_descriptors: false,
                seeks: false,
            },
            keys: None,
            skips_syncs_of: None,
            changes: 0,
            daemon: 0,
            running_in: None,
            fuse: None,
        };
        (0..disks).for_each(|_| drop(machine.add_bay()));
        machine
    }

    /// Plugs in an empty disk.
    pub fn add_bay(&mut self) -> PathBuf {
        let path = PathBuf::from(format!("/simulated/d{}", self.bays.len()));
        self.bays.push(Bay {
            path: path.clone(),
            drive: Drive::default(),
            is_plugged_in: true,
            is_scrapped: false,
            is_shelved: false,
            session: 0,
            committed_at: 0,
            flakiness: Flakiness::default(),
            delay: Delay::None,
            is_shut_down: false,
            size_bytes: DISK_BYTES,
            room_bytes: DISK_BYTES,
        });
        path
    }

    /// Makes an empty bucket.
    pub fn add_bucket(&mut self) -> PathBuf {
        let url = PathBuf::from(format!("s3://simulated{}", self.rng.u32(..)));
        self.buckets.push(SimulatedBucket { url: url.clone(), ..SimulatedBucket::default() });
        url
    }

    /// The bays whose disks have not been scrapped.
    pub fn in_use(&self) -> Vec<usize> {
        (0..self.bays.len()).filter(|&bay| !self.bays[bay].is_scrapped).collect()
    }

    pub fn end_slowness(&mut self) {
        self.bays.iter_mut().filter(|bay| bay.is_slow()).for_each(|bay| bay.delay = Delay::None);
    }

    /// Lays out the state folder at `folder` for a new daemon, and returns that daemon's number.
    pub fn start_daemon(&mut self, folder: &Path) -> io::Result<u64> {
        for (name, bytes) in &self.state_folder {
            std::fs::write(folder.join(name), bytes)?;
        }
        self.unsynced_state.clear();
        self.running_in = Some(folder.into());
        self.daemon += 1;
        Ok(self.daemon)
    }

    /// Freezes the disks and the state folder at this moment. The daemon's threads may go on, but
    /// nothing that they do counts.
    pub fn stop_daemon(&mut self) {
        self.fuse = None;
        let Some(folder) = self.running_in.take() else { return };
        let entries = Vec::from_iter(std::fs::read_dir(folder).into_iter().flatten().flatten());
        self.state_inodes = entries.iter().map(|entry| (entry.file_name(), entry.ino())).collect();
        let files = entries.iter().map(|entry| (entry.file_name(), std::fs::read(entry.path())));
        self.state_folder = files.filter_map(|(name, it)| Some((name, it.ok()?.into()))).collect();
    }

    pub fn has_daemon(&self) -> bool {
        self.running_in.is_some()
    }

    pub fn is_running(&self, daemon: u64) -> bool {
        self.daemon == daemon && self.has_daemon()
    }

    pub fn set_fuse(&mut self, calls: Option<usize>) {
        self.fuse = calls;
    }

    pub fn note_change(&mut self) {
        self.changes += 1;
        self.burn_fuse();
    }

    pub fn burn_fuse(&mut self) {
        match &mut self.fuse {
            Some(0) => self.stop_daemon(),
            Some(calls) => *calls -= 1,
            None => {}
        }
    }

    pub fn cut_power(&mut self) {
        self.stop_daemon();
        self.bays.iter_mut().for_each(|bay| bay.drive.lose_power(&mut self.rng));
        let (writes, lost_share) = (std::mem::take(&mut self.unsynced_state), self.rng.f64() * 1.5);
        for (name, bytes) in &mut self.state_folder {
            let (mut left, inode) = (bytes.to_vec(), self.state_inodes.get(name));
            for (_, offset, old) in writes.iter().rev().filter(|it| Some(&it.0) == inode) {
                let written = left.get_mut(*offset..).unwrap_or_default();
                for (sector, old) in written.chunks_mut(512).zip(old.chunks(512)) {
                    let len =
                        sector.len().min(old.len()) * usize::from(self.rng.f64() < lost_share);
                    sector[..len].copy_from_slice(&old[..len]);
                }
            }
            *bytes = left.into();
        }
    }
}
