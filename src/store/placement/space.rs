//! The disks that take new shards, the room that they have, and who has been promised some of it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use flexfs::code::Spec;
use parking_lot::{Mutex, RwLock};

use super::capacity::{efficiency, payload_capacity};
use crate::disk::{Disk, Disks, Fault, FsInfo};
use crate::format::DiskId;

/// A shard is at most this part of its disk, so that reclaiming one segment needs little room.
const SHARDS_PER_DISK: u64 = 128;
/// Other writers leave this part more than is reserved, for what the disks' file systems add to it.
const HEADROOM_SHARE: u64 = 32;
const MIN_RESERVE_BYTES: u64 = 3 << 20;
const MAX_RESERVE_BYTES: u64 = 2 << 30;

/// What a segment is for, which decides how much of a disk's reserve it may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// Writes that were accepted, and so have been promised room.
    UserWrite,
    /// Rewrites, which give space back or restore protection.
    Job,
    Checkpoint,
}

/// A disk that can take a shard.
#[derive(Clone)]
pub struct Candidate {
    pub id: DiskId,
    pub disk: Arc<Disk>,
    /// Its share of its file system, which other disks of the pool may lie on too.
    pub fs_info: FsInfo,
    /// Its shard of a full checkpoint.
    checkpoint_bytes: u64,
}

impl Candidate {
    /// What users' writes leave free, for commits, checkpoints and compaction.
    fn reserve_bytes(&self) -> u64 {
        let usual = (self.fs_info.total_bytes / 25).clamp(MIN_RESERVE_BYTES, MAX_RESERVE_BYTES);
        // The increments grow to half of a checkpoint, and then the next needs room beside them.
        usual.max(3 * self.checkpoint_bytes)
    }

    pub fn room_bytes(&self, purpose: Purpose) -> u64 {
        let kept = match purpose {
            Purpose::UserWrite => self.reserve_bytes() / 2,
            Purpose::Job => (self.reserve_bytes() / 8).max(self.checkpoint_bytes),
            Purpose::Checkpoint => 0,
        };
        self.fs_info.free_bytes.saturating_sub(kept)
    }
}

pub struct FreeSpace {
    pub disks: Arc<Disks>,
    /// The code of new segments.
    pub spec: RwLock<Spec>,
    /// Accepted writes that are not durable yet.
    pub backlog_bytes: Mutex<u64>,
    /// What the rewrites and checkpoints under way will take.
    pub claimed_bytes: AtomicU64,
    /// What `fallocate` has set aside, and has not been written yet.
    pub reserved_bytes: AtomicU64,
    /// What the disks can take, as of the last look at their free space.
    capacity_bytes: AtomicU64,
    /// The same with some of the disks' reserves. It makes up for the padding and the metadata that
    /// writes into reserved room bring with them.
    deep_capacity_bytes: AtomicU64,
    smallest_disk_bytes: AtomicU64,
    checkpoint_bytes: AtomicU64,
    max_shard_bytes: u64,
}

impl FreeSpace {
    pub fn new(disks: Arc<Disks>, spec: Spec, max_shard_bytes: u64) -> Self {
        Self {
            disks,
            spec: spec.into(),
            backlog_bytes: 0.into(),
            claimed_bytes: 0.into(),
            reserved_bytes: 0.into(),
            capacity_bytes: 0.into(),
            deep_capacity_bytes: 0.into(),
            smallest_disk_bytes: 0.into(),
            checkpoint_bytes: 0.into(),
            max_shard_bytes,
        }
    }

    pub fn spec(&self) -> Spec {
        self.spec.read().clone()
    }

    /// The pool's code, as wide as the candidates allow.
    pub fn spec_at_hand(&self) -> Spec {
        self.spec().narrowed(self.candidates().len().max(1))
    }

    /// The disks that new shards may go to, if they have the room.
    pub fn candidates(&self) -> Vec<Candidate> {
        let mut candidates = self.candidates_even_if_full();
        for full in candidates.iter_mut().filter(|it| it.disk.fault() == Some(Fault::Full)) {
            full.fs_info.free_bytes = 0;
        }
        candidates
    }

    pub fn candidates_even_if_full(&self) -> Vec<Candidate> {
        let mut disks = self.disks.writable();
        disks.retain(|(id, _)| !self.disks.is_draining(*id));
        self.shares(disks)
    }

    /// Disks with their shares of their file systems.
    pub fn shares(&self, disks: Vec<(DiskId, Arc<Disk>)>) -> Vec<Candidate> {
        let infos: Vec<FsInfo> = disks.iter().map(|(_, disk)| disk.fs_info()).collect();
        let checkpoint_bytes = self.checkpoint_bytes.load(Relaxed);
        let share = |((id, disk), fs_info): ((DiskId, Arc<Disk>), &FsInfo)| {
            let sharers = || infos.iter().filter(|other| other.device == fs_info.device);
            let count = sharers().count() as u64;
            // They all looked at one file system, at slightly different times.
            let free_bytes = sharers().map(|other| other.free_bytes).min().unwrap_or(0) / count;
            let fs_info =
                FsInfo { total_bytes: fs_info.total_bytes / count, free_bytes, ..*fs_info };
            Candidate { id, disk, fs_info, checkpoint_bytes }
        };
        disks.into_iter().zip(&infos).map(share).collect()
    }

    /// Says how long a full checkpoint's shards are, so that the reserve grows with the metadata.
    pub fn keep_for_checkpoints(&self, shard_bytes: u64) {
        self.checkpoint_bytes.store(shard_bytes, Relaxed);
    }

    /// None if too many disks are away. They may go or return while the list is made.
    pub fn with_a_quorum(&self, list: fn(&Self) -> Vec<Candidate>) -> Option<Vec<Candidate>> {
        let candidates = self.disks.can_commit().then(|| list(self));
        // Disks that are being emptied can make a quorum by themselves, and take no shards.
        candidates.filter(|it| !it.is_empty() && self.disks.can_commit())
    }

    /// How many of the candidates are not late.
    pub fn prompt_disks(&self) -> usize {
        let is_prompt =
            |(id, disk): &&(DiskId, Arc<Disk>)| !self.disks.is_draining(*id) && !disk.is_late();
        self.disks.writable().iter().filter(is_prompt).count()
    }

    /// Takes in what the disks last said of their free space.
    pub fn refresh(&self) {
        // A pool that has to wait for its disks has not become any fuller.
        let Some(candidates) = self.with_a_quorum(Self::candidates) else { return };
        let bytes = capacity_of(&self.spec(), &candidates, |it| it.fs_info.free_bytes);
        self.capacity_bytes.store(bytes, Relaxed);
        let deep = |it: &Candidate| it.fs_info.free_bytes + it.reserve_bytes() / 4;
        self.deep_capacity_bytes.store(capacity_of(&self.spec(), &candidates, deep), Relaxed);
        if let Some(smallest) = candidates.iter().map(|it| it.fs_info.total_bytes).min() {
            self.smallest_disk_bytes.store(smallest, Relaxed);
        }
    }

    /// How many more bytes users can write.
    pub fn available_bytes(&self) -> u64 {
        self.unclaimed_bytes().saturating_sub(*self.backlog_bytes.lock())
    }

    /// Whether the shards can grow by so much, out of the room that users could write to. The disks'
    /// reserves are for work that gives space back.
    pub fn can_grow_by(&self, stored_bytes: u64) -> bool {
        stored_bytes as f64 * efficiency(&self.spec_at_hand()) <= self.available_bytes() as f64
    }

    /// The room that reservations and the rewrites under way leave to the backlog.
    fn unclaimed_bytes(&self) -> u64 {
        let reserved = self.reserved_bytes.load(Relaxed);
        let taken =
            (self.claimed_bytes.load(Relaxed) + reserved / HEADROOM_SHARE).saturating_add(reserved);
        self.capacity_bytes.load(Relaxed).saturating_sub(taken)
    }

    /// Whether a write fits behind a backlog, if room has been set aside for `reserved` of its bytes.
    /// If that is most of them, the rest may take of the headroom: the kernel writes whole pages.
    pub fn fits(&self, backlog_bytes: u64, bytes: u64, reserved: u64) -> bool {
        let deep = self.deep_capacity_bytes.load(Relaxed);
        backlog_bytes + bytes <= deep.saturating_sub(self.claimed_bytes.load(Relaxed))
            && (2 * reserved >= bytes || backlog_bytes + bytes - reserved <= self.unclaimed_bytes())
    }

    /// Sets room aside. Returns whether there was enough.
    pub fn reserve(&self, bytes: u64) -> bool {
        let backlog_bytes = self.backlog_bytes.lock();
        let fits = *backlog_bytes + bytes <= self.unclaimed_bytes();
        self.reserved_bytes.fetch_add(if fits { bytes } else { 0 }, Relaxed);
        fits
    }

    pub fn unreserve(&self, bytes: u64) {
        let less = |reserved: u64| Some(reserved.saturating_sub(bytes));
        let _ = self.reserved_bytes.fetch_update(Relaxed, Relaxed, less);
    }

    pub fn max_shard_bytes(&self) -> u64 {
        self.shard_bytes_by_disks().min(self.max_shard_bytes)
    }

    pub fn shard_bytes_by_disks(&self) -> u64 {
        (self.smallest_disk_bytes.load(Relaxed) / SHARDS_PER_DISK).max(1 << 20)
    }
}

/// Missing disks may lower a segment's protection, since they count as lost. Full ones never do.
pub fn min_width(spec: &Spec, candidates: usize) -> usize {
    (spec.tolerance() + 1).min(candidates).max(1)
}

/// What users could store under a code, on some disks with so many bytes each.
pub fn capacity_of(spec: &Spec, disks: &[Candidate], bytes: impl Fn(&Candidate) -> u64) -> u64 {
    let usable = disks.iter().map(|disk| bytes(disk).saturating_sub(disk.reserve_bytes()));
    payload_capacity(usable.collect(), spec, min_width(spec, disks.len()))
}
