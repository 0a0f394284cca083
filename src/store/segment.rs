//! A segment that is in use: its description, its geometry, and the lease that keeps its shards.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use flexfs::code::{CellSet, Spec};
use parking_lot::Mutex;

use super::{Class, Policy, ShardFile};
use crate::disk::{Disk, Disks, Lane};
use crate::format::{
    Checksums, DiskId, Layout, ParkedInfo, PayloadCodec, SECTOR_BYTES, SegmentInfo, ShardPart,
};

/// A segment that can be read.
#[derive(Clone)]
pub struct Segment {
    pub info: SegmentInfo,
    pub layout: Layout,
    pub lease: Arc<Lease>,
    /// Their entries in `disks` name the disks that they were last on, their homes.
    pub parked: Vec<Parked>,
    /// Its span's. A carrier has that of its owner.
    pub policy: Policy,
    /// Of its disks. It is another than the policy's if the segment has spilled over.
    pub class: Class,
}

/// A column that is kept as the payload of another segment. That has no parked columns itself.
#[derive(Clone)]
pub struct Parked {
    pub column: usize,
    /// How many the carrier holds of each stripe.
    pub sectors: usize,
    pub carrier: Arc<Segment>,
}

impl Parked {
    pub fn info(&self) -> ParkedInfo {
        let Self { column, sectors, carrier } = self;
        ParkedInfo {
            column: *column as u32,
            sectors: *sectors as u32,
            carrier: carrier.info.clone(),
        }
    }
}

impl Deref for Segment {
    type Target = SegmentInfo;

    fn deref(&self) -> &SegmentInfo {
        &self.info
    }
}

impl Segment {
    pub fn new(info: SegmentInfo, layout: Layout, lease: Arc<Lease>) -> Self {
        Self {
            info,
            layout,
            lease,
            parked: Vec::new(),
            policy: Policy::DEFAULT,
            class: Class::DEFAULT,
        }
    }

    pub fn spec(&self) -> &Spec {
        self.layout.code.spec()
    }

    pub fn stripes(&self) -> u64 {
        self.layout.stripes(self.length)
    }

    /// Users' bytes in one stripe.
    pub fn stripe_bytes(&self) -> u64 {
        self.layout.payload_bytes()
    }

    /// The payload of one of its stripes. Only the last may be short.
    pub fn length_of(&self, stripe: u64) -> u64 {
        (self.length - stripe * self.stripe_bytes()).min(self.stripe_bytes())
    }

    pub fn shard_bytes(&self) -> u64 {
        self.layout.shard_bytes(self.stripes())
    }

    /// What it takes on all disks, with its carriers.
    pub fn stored_bytes(&self) -> u64 {
        let own = self.shard_bytes() * (self.disks.len() - self.parked.len()) as u64;
        own + self.carriers().map(|it| it.stored_bytes()).sum::<u64>()
    }

    /// What the second files of its shards take.
    pub fn lower_bytes(&self) -> u64 {
        let sectors = self.stripes() * self.layout.second_file_sectors() as u64;
        let file_bytes = (sectors + u64::from(sectors > 0)) * SECTOR_BYTES as u64;
        file_bytes * (self.disks.len() - self.parked.len()) as u64
    }

    pub fn parked_at(&self, column: usize) -> Option<&Parked> {
        self.parked.iter().find(|it| it.column == column)
    }

    pub fn carriers(&self) -> impl Iterator<Item = &Arc<Segment>> {
        self.parked.iter().map(|it| &it.carrier)
    }

    /// The columns that are not parked, with their disks.
    pub fn shards(&self) -> impl Iterator<Item = (usize, DiskId)> {
        self.disks.iter().copied().enumerate().filter(|it| self.parked_at(it.0).is_none())
    }

    /// The files of a column's shard.
    pub fn parts(&self, column: usize) -> Vec<ShardPart> {
        ShardPart::all(self, &self.layout, column)
    }

    /// The file that holds one of a stripe's sectors.
    pub fn part_of(&self, sector: usize) -> ShardPart {
        ShardPart::of(self, &self.layout, sector)
    }

    /// Those of the same file.
    pub fn checksums_of(&self, sector: usize) -> Checksums {
        Checksums::of(self, &self.layout, self.part_of(sector))
    }

    pub fn payload_codec(&self) -> PayloadCodec {
        PayloadCodec::of(self, self.layout.key.as_deref())
    }

    /// Whether a writer may still add stripes.
    pub fn is_growing(&self) -> bool {
        self.lease.growing.load(SeqCst)
    }

    /// Whether its layers have changed since this description, whose second files may so be gone.
    pub fn is_outdated(&self) -> bool {
        self.lease.changed_code.lock().as_ref().is_some_and(|code| *code != self.code)
    }

    /// The same segment, with one column on a disk.
    pub fn with_disk(&self, column: usize, disk: DiskId) -> Arc<Self> {
        let mut moved = self.clone();
        moved.info.disks[column] = disk;
        moved.parked.retain(|it| it.column != column);
        Arc::new(moved)
    }

    /// The same segment, with some columns in these carriers.
    pub fn with_parked(&self, parked: Vec<Parked>) -> Arc<Self> {
        let mut moved = self.clone();
        moved.parked.retain(|old| parked.iter().all(|new| new.column != old.column));
        moved.parked.extend(parked);
        Arc::new(moved)
    }

    /// The same segment, under a layout that has the same first files.
    pub fn with_layout(&self, layout: Layout) -> Arc<Self> {
        let (code, slices) = (layout.code_field(), layout.slices as u32);
        Arc::new(Self {
            info: SegmentInfo { code, slices, ..self.info.clone() },
            layout,
            ..self.clone()
        })
    }

    /// Whether these disks give all the data.
    pub fn is_readable_on(&self, disks: &[DiskId]) -> bool {
        self.is_readable_from(&|disk| disks.contains(&disk))
    }

    /// Whether the disks that `admits` admits give all the data.
    pub fn is_readable_from(&self, admits: &dyn Fn(DiskId) -> bool) -> bool {
        let code = &self.layout.code;
        let is_carried =
            |column| self.parked_at(column).is_some_and(|it| it.carrier.is_readable_from(admits));
        let has: Vec<bool> = (0..code.nodes())
            .map(|column| admits(self.disks[column]) || is_carried(column))
            .collect();
        let lost = has.iter().filter(|has| !**has).count();
        let usable = || (0..code.nodes() * code.rows()).filter(|cell| has[cell / code.rows()]);
        let data = || code.data_cells().iter().copied().collect::<CellSet>();
        lost <= self.spec().tolerance() || code.plan(&data(), &usable().collect()).is_ok()
    }
}

/// Held by all who use a segment's shards. Without one, they are garbage.
#[derive(Default)]
pub struct Lease {
    pub growing: AtomicBool,
    /// The segment's code, if that has changed since the mount.
    pub(super) changed_code: Mutex<Option<String>>,
    to_delete: Mutex<Vec<(Arc<Disk>, String)>>,
}

impl Lease {
    pub fn delete_on_drop(&self, disks: &Disks, segment: &Segment) {
        // A disk that is out is swept when it is back, and a bucket after its next checkpoint.
        let files = |(column, id): (usize, &DiskId)| {
            let disk = disks.get(*id).filter(|disk| !disk.is_out() && !disk.is_bucket())?;
            Some(ShardFile::with_mark(segment, column).map(move |file| (disk.clone(), file.name)))
        };
        *self.to_delete.lock() =
            segment.disks.iter().enumerate().filter_map(files).flatten().collect();
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        for (disk, name) in self.to_delete.get_mut().drain(..) {
            // What cannot be removed now is left to the sweep.
            disk.submit(Lane::Admin, move |io| drop(io.remove(&name)));
        }
    }
}
