//! The disks that take new shards, the room that they have, and who has been promised some of it.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam::atomic::AtomicCell;
use flexfs::code::Spec;
use parking_lot::{Mutex, RwLock};

use super::capacity::{efficiency, payload_capacity};
use super::{Class, Classes, Policy, Route};
use crate::disk::{Disk, Disks, Fault, FsInfo, Membership};
use crate::format::{ClassRow, DiskId};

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
    pub class: Class,
    /// Its share of its file system, which other disks of the pool may lie on too.
    pub fs_info: FsInfo,
    /// Its shard of a full checkpoint.
    checkpoint_bytes: u64,
    sector_payload_bytes: usize,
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

/// What the disks can take under one policy, as of the last look at their free space.
#[derive(Clone, Default)]
struct Capacity {
    bytes: u64,
    /// The same with some of the disks' reserves. It makes up for the padding and the metadata that
    /// writes into reserved room bring with them.
    deep_bytes: u64,
    /// What they could take if they were empty.
    size_bytes: u64,
    efficiency: f64,
    /// Each class that it has room in, its own first, with that room and the efficiency there.
    parts: Arc<[(Class, u64, f64)]>,
}

#[derive(Default)]
struct LastLook {
    candidates: Vec<Candidate>,
    usual: Capacity,
    /// Of the other policies that have been asked about since.
    others: HashMap<Policy, Capacity>,
}

pub struct FreeSpace {
    pub disks: Arc<Disks>,
    classes: RwLock<Arc<Classes>>,
    /// Accepted writes that are not durable yet.
    pub backlog_bytes: Mutex<u64>,
    /// What the rewrites and checkpoints under way will take.
    pub claimed_bytes: AtomicU64,
    /// What `fallocate` has set aside, and has not been written yet.
    pub reserved_bytes: AtomicU64,
    /// The same for each policy.
    reserved: Mutex<HashMap<Policy, u64>>,
    /// That of the costliest code that the backlog may be waiting for.
    backlog_efficiency: AtomicCell<f64>,
    last_look: Mutex<LastLook>,
    smallest_disk_bytes: AtomicU64,
    checkpoint_bytes: AtomicU64,
    max_shard_bytes: u64,
    sector_payload_bytes: usize,
}

impl FreeSpace {
    pub fn new(
        disks: Arc<Disks>,
        spec: Spec,
        max_shard_bytes: u64,
        sector_payload_bytes: usize,
    ) -> Self {
        Self {
            disks,
            classes: Arc::new(Classes::new(spec, Vec::new(), &[])).into(),
            backlog_bytes: 0.into(),
            claimed_bytes: 0.into(),
            reserved_bytes: 0.into(),
            reserved: Mutex::default(),
            backlog_efficiency: 1.0.into(),
            last_look: Mutex::default(),
            smallest_disk_bytes: 0.into(),
            checkpoint_bytes: 0.into(),
            max_shard_bytes,
            sector_payload_bytes,
        }
    }

    /// Users' bytes for each byte of shards.
    pub fn efficiency(&self, spec: &Spec) -> f64 {
        efficiency(spec, self.sector_payload_bytes)
    }

    pub fn spec(&self) -> Spec {
        self.classes.read().spec.clone()
    }

    pub fn classes(&self) -> Arc<Classes> {
        self.classes.read().clone()
    }

    pub fn set_code(&self, spec: Spec, membership: &Membership) {
        let mut classes = self.classes.write();
        let classes = Arc::make_mut(&mut classes);
        (classes.spec, classes.active) = (spec, membership.active.clone());
        classes.set_buckets(membership.buckets.clone());
    }

    pub fn set_classes(&self, rows: &[ClassRow]) {
        let mut classes = self.classes.write();
        let mut new = Classes::new(classes.spec.clone(), classes.active.clone(), rows);
        new.set_buckets(classes.buckets().into());
        *classes = new.into();
    }

    /// A policy's code on local disks, as wide as the candidates of its class allow.
    pub fn spec_at_hand(&self, policy: &Policy) -> Spec {
        let Route { class, spec } = self.classes().route_from(policy, &Class::DEFAULT);
        spec.narrowed(self.candidates_in(&class).len().max(1))
    }

    pub fn candidates_in(&self, class: &Class) -> Vec<Candidate> {
        class.among(&if self.classes().is_remote(class) {
            self.buckets()
        } else {
            self.candidates()
        })
    }

    /// The buckets that new shards may go to.
    pub fn buckets(&self) -> Vec<Candidate> {
        self.shares(self.disks.writable_buckets())
    }

    /// The local disks that new shards may go to, if they have the room.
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
        let (checkpoint_bytes, classes) = (self.checkpoint_bytes.load(Relaxed), self.classes());
        let share = |((id, disk), fs_info): ((DiskId, Arc<Disk>), &FsInfo)| {
            let sharers = || infos.iter().filter(|other| other.device == fs_info.device);
            let count = sharers().count() as u64;
            // They all looked at one file system, at slightly different times.
            let free_bytes = sharers().map(|other| other.free_bytes).min().unwrap_or(0) / count;
            let fs_info =
                FsInfo { total_bytes: fs_info.total_bytes / count, free_bytes, ..*fs_info };
            let (class, sector_payload_bytes) = (classes.of(id), self.sector_payload_bytes);
            Candidate { id, disk, class, fs_info, checkpoint_bytes, sector_payload_bytes }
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
        if let Some(smallest) = candidates.iter().map(|it| it.fs_info.total_bytes).min() {
            self.smallest_disk_bytes.store(smallest, Relaxed);
        }
        let usual = Capacity::of(self, &self.classes().routes(&Policy::DEFAULT), &candidates);
        *self.last_look.lock() = LastLook { candidates, usual, others: HashMap::new() };
    }

    fn capacity(&self, policy: &Policy) -> Capacity {
        let LastLook { candidates, usual, others } = &mut *self.last_look.lock();
        if policy.is_placed_as_usual() {
            return usual.clone();
        }
        let new = || Capacity::of(self, &self.classes().routes(policy), candidates);
        others.entry(policy.clone()).or_insert_with(new).clone()
    }

    /// Takes in the policies of the spans that are open.
    pub fn expect_backlogs_of<'a>(&self, policies: impl Iterator<Item = &'a Policy>) {
        let classes = self.classes();
        let each = policies
            .map(|policy| self.efficiency(&classes.route_from(policy, &Class::DEFAULT).spec));
        self.backlog_efficiency.store(each.fold(1.0, f64::min));
    }

    /// How much of a capacity a backlog may take. It may be waiting for a costlier code.
    fn weigh(&self, backlog_bytes: u64, capacity: &Capacity) -> u64 {
        let factor = capacity.efficiency / self.backlog_efficiency.load();
        (backlog_bytes as f64 * factor.max(1.0)) as u64
    }

    /// How many more bytes users can write where nothing is set.
    pub fn available_bytes(&self) -> u64 {
        self.available_for(&Policy::DEFAULT)
    }

    /// The same under any policy, with what may spill over.
    pub fn available_for(&self, policy: &Policy) -> u64 {
        let capacity = self.capacity(policy);
        let backlog_bytes = self.weigh(*self.backlog_bytes.lock(), &capacity);
        self.unclaimed_bytes(&capacity).saturating_sub(backlog_bytes)
    }

    pub fn size_for(&self, policy: &Policy) -> u64 {
        self.capacity(policy).size_bytes
    }

    /// What dead bytes under the pool's code would come to under a policy, at least.
    pub fn worth_to(&self, policy: &Policy, dead_bytes: u64) -> u64 {
        let factor = self.capacity(policy).efficiency / self.capacity(&Policy::DEFAULT).efficiency;
        (dead_bytes as f64 * factor.min(1.0)) as u64
    }

    /// What one class has room for under a code.
    pub fn room_on(&self, route: &Route) -> u64 {
        if self.classes().is_remote(&route.class) {
            return capacity_of(&route.spec, &self.candidates_in(&route.class), |it| {
                it.fs_info.free_bytes
            });
        }
        Capacity::of(self, std::slice::from_ref(route), &self.last_look.lock().candidates).bytes
    }

    /// What may spill over from a class under a policy.
    pub fn room_beside(&self, class: &Class, policy: &Policy) -> u64 {
        let capacity = self.capacity(policy);
        let room: u64 = capacity.parts.iter().filter(|it| it.0 != *class).map(|it| it.1).sum();
        room.min(self.available_for(policy))
    }

    /// Whether the shards in a class can grow by so much, out of the room that users could write
    /// to. The disks' reserves are for work that gives space back.
    pub fn can_grow_by(&self, class: &Class, stored_bytes: u64) -> bool {
        if self.classes().is_remote(class) {
            return true;
        }
        let policy = Policy { class: class.clone(), ..Policy::DEFAULT };
        let room = self.room_on(&self.classes().own_route(&policy));
        let room = room.min(self.available_for(&policy));
        stored_bytes as f64 * self.efficiency(&self.spec_at_hand(&policy)) <= room as f64
    }

    /// The room that reservations and the rewrites under way leave to the backlog.
    fn unclaimed_bytes(&self, capacity: &Capacity) -> u64 {
        let reserved = self.reserved_of(capacity);
        let taken =
            (self.claimed_bytes.load(Relaxed) + reserved / HEADROOM_SHARE).saturating_add(reserved);
        capacity.bytes.saturating_sub(taken)
    }

    /// How much of a capacity the reservations will take, each under its own code and in its own
    /// class, as far as that has room.
    fn reserved_of(&self, capacity: &Capacity) -> u64 {
        if self.reserved_bytes.load(Relaxed) == 0 {
            return 0;
        }
        let mut on_disks = HashMap::<Class, f64>::new();
        for (policy, bytes) in self.reserved.lock().iter() {
            let (parts, mut left) = (self.capacity(policy).parts, *bytes as f64);
            for (at, (class, room, efficiency)) in parts.iter().enumerate() {
                let taken = on_disks.entry(class.clone()).or_default();
                let room = (*room as f64 - *taken * efficiency).max(0.0);
                let here = if at + 1 == parts.len() { left } else { left.min(room) };
                (*taken, left) = (*taken + here / efficiency, left - here);
            }
        }
        let worth = |(class, _, efficiency): &(Class, u64, f64)| {
            on_disks.get(class).map_or(0.0, |taken| taken * efficiency)
        };
        capacity.parts.iter().map(worth).sum::<f64>().round() as u64
    }

    /// Whether a write fits behind a backlog, if room has been set aside for `reserved` of its bytes.
    /// If that is most of them, the rest may take of the headroom: the kernel writes whole pages.
    pub fn fits(&self, policy: &Policy, backlog_bytes: u64, bytes: u64, reserved: u64) -> bool {
        let capacity = &self.capacity(policy);
        let all = self.weigh(backlog_bytes, capacity) + bytes;
        all <= capacity.deep_bytes.saturating_sub(self.claimed_bytes.load(Relaxed))
            && (2 * reserved >= bytes || all - reserved <= self.unclaimed_bytes(capacity))
    }

    /// Sets room aside. Returns whether there was enough.
    pub fn reserve(&self, policy: &Policy, bytes: u64) -> bool {
        let (capacity, backlog_bytes) = (&self.capacity(policy), self.backlog_bytes.lock());
        let fits = self.weigh(*backlog_bytes, capacity) + bytes <= self.unclaimed_bytes(capacity);
        self.add_reserved(policy, if fits { bytes as i64 } else { 0 });
        fits
    }

    /// Counts room as set aside, be it there or not, or gives some back.
    pub fn add_reserved(&self, policy: &Policy, bytes: i64) {
        let mut reserved = self.reserved.lock();
        let now = reserved.remove(policy).unwrap_or(0).saturating_add_signed(bytes);
        reserved.extend((now > 0).then(|| (policy.clone(), now)));
        self.reserved_bytes.store(reserved.values().sum(), Relaxed);
    }

    pub fn max_shard_bytes(&self) -> u64 {
        self.shard_bytes_by_disks().min(self.max_shard_bytes)
    }

    pub fn shard_bytes_by_disks(&self) -> u64 {
        (self.smallest_disk_bytes.load(Relaxed) / SHARDS_PER_DISK).max(1 << 20)
    }
}

impl Class {
    pub fn among(&self, candidates: &[Candidate]) -> Vec<Candidate> {
        candidates.iter().filter(|it| it.class == *self).cloned().collect()
    }
}

impl Capacity {
    fn of(space: &FreeSpace, routes: &[Route], candidates: &[Candidate]) -> Self {
        let mut capacity =
            Self { efficiency: space.efficiency(&routes[0].spec), ..Self::default() };
        let mut parts = Vec::new();
        let spills = routes_at_hand(routes, candidates).filter(|it| **it != routes[0]);
        for Route { class, spec } in routes[..1].iter().chain(spills) {
            let disks = class.among(candidates);
            let bytes = capacity_of(spec, &disks, |it| it.fs_info.free_bytes);
            parts.push((class.clone(), bytes, space.efficiency(spec)));
            capacity.bytes += bytes;
            capacity.size_bytes += capacity_of(spec, &disks, |it| it.fs_info.total_bytes);
            capacity.deep_bytes +=
                capacity_of(spec, &disks, |it| it.fs_info.free_bytes + it.reserve_bytes() / 4);
        }
        Self { parts: parts.into(), ..capacity }
    }
}

/// Those of a policy's routes that have enough candidates to protect as well as the first should.
pub fn routes_at_hand<'a>(
    routes: &'a [Route],
    candidates: &[Candidate],
) -> impl Iterator<Item = &'a Route> {
    let needed = routes[0].spec.tolerance() + routes[0].spec.spare_cells();
    routes.iter().filter(move |route| route.class.among(candidates).len() > needed)
}

/// Missing disks may lower a segment's protection, since they count as lost. Full ones never do.
pub fn min_width(spec: &Spec, candidates: usize) -> usize {
    (spec.tolerance() + 1).min(candidates).max(1)
}

/// What users could store under a code, on some disks with so many bytes each.
pub fn capacity_of(spec: &Spec, disks: &[Candidate], bytes: impl Fn(&Candidate) -> u64) -> u64 {
    let usable = disks.iter().map(|disk| bytes(disk).saturating_sub(disk.reserve_bytes()));
    let sector_payload_bytes = disks.first().map_or(0, |disk| disk.sector_payload_bytes);
    payload_capacity(usable.collect(), spec, min_width(spec, disks.len()), sector_payload_bytes)
}
