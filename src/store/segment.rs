//! A segment that is in use: its description, its geometry, and the lease that keeps its shards.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use flexfs::code::{CellSet, Spec};
use parking_lot::Mutex;

use super::ShardFile;
use crate::disk::{Disk, Disks, Lane};
use crate::format::{DiskId, Layout, SegmentInfo, ShardPart};

/// A segment that can be read.
#[derive(Clone)]
pub struct Segment {
    pub info: SegmentInfo,
    pub layout: Layout,
    pub lease: Arc<Lease>,
}

impl Deref for Segment {
    type Target = SegmentInfo;

    fn deref(&self) -> &SegmentInfo {
        &self.info
    }
}

impl Segment {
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

    /// The files of a column's shard.
    pub fn parts(&self, column: usize) -> Vec<ShardPart> {
        ShardPart::all(self, &self.layout, column)
    }

    /// The file that holds one of a stripe's sectors.
    pub fn part_of(&self, sector: usize) -> ShardPart {
        ShardPart::of(self, &self.layout, sector)
    }

    /// Whether a writer may still add stripes.
    pub fn is_growing(&self) -> bool {
        self.lease.growing.load(SeqCst)
    }

    /// The same segment, with one column on another disk.
    pub fn with_disk(&self, column: usize, disk: DiskId) -> Arc<Self> {
        let mut moved = self.clone();
        moved.info.disks[column] = disk;
        Arc::new(moved)
    }

    /// Whether these disks give all the data.
    pub fn is_readable_on(&self, disks: &[DiskId]) -> bool {
        self.is_readable_from(|column| disks.contains(&self.disks[column]))
    }

    /// Whether the columns that `has` admits give all the data.
    pub fn is_readable_from(&self, has: impl Fn(usize) -> bool) -> bool {
        let code = &self.layout.code;
        let lost = (0..code.nodes()).filter(|&column| !has(column)).count();
        let usable = || (0..code.nodes() * code.rows()).filter(|cell| has(cell / code.rows()));
        let data = || code.data_cells().iter().copied().collect::<CellSet>();
        lost <= self.spec().tolerance() || code.plan(&data(), &usable().collect()).is_ok()
    }
}

/// Held by all who use a segment's shards. Without one, they are garbage.
#[derive(Default)]
pub struct Lease {
    pub growing: AtomicBool,
    to_delete: Mutex<Vec<(Arc<Disk>, String)>>,
}

impl Lease {
    pub fn delete_on_drop(&self, disks: &Disks, segment: &Segment) {
        // A disk that is out is swept when it is back.
        let files = |(column, id): (usize, &DiskId)| {
            let disk = disks.get(*id).filter(|disk| !disk.is_out())?;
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
