//! Writes one new segment: encodes its stripes, and queues each column on its disk.
//!
//! It succeeds on every column or not at all. After an error the disks at fault are marked, the
//! segment ends where it was last synced, and the caller writes the rest to another.

use std::collections::VecDeque;
use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

use flexfs::code::Spec;

use crate::buffer::Buffer;
use crate::disk::{DiskFile, Io, Lane, Replies, random_id};
use crate::format::{Address, CHECKPOINT_ID_BIT, DiskId, SECTOR_BYTES, SegmentInfo, encode_stripe};
use crate::store::placement::{Allocator, Placement, Sizing};
use crate::store::segment::Lease;
use crate::store::{Candidate, Purpose, Segment};

/// How much of encoded stripes all writers together may have in the disks' queues.
const IN_FLIGHT_BYTES: usize = 32 << 20;

/// After so many segments that had to end early, the next one waits for its disks.
pub const IMPATIENT_ATTEMPTS: u32 = 3;

pub struct SegmentWriter {
    allocator: Arc<Allocator>,
    /// Its length counts what was pushed.
    segment: Segment,
    shards: Vec<Arc<Shard>>,
    purpose: Purpose,
    pub sizing: Sizing,
    in_flight: VecDeque<Replies<()>>,
    synced_bytes: u64,
    /// How long the shards may get, as of the last look at the disks.
    max_shard_bytes: u64,
    /// Disks that were far slower than the others when it began, and were chosen all the same.
    known_slow_writers: Vec<DiskId>,
    /// How many disks took writes promptly when it began.
    known_disks: usize,
    /// Whether its disks are waited for until they are out, since no others could take over.
    is_patient: bool,
    /// Its part of the store's claimed bytes.
    claim: u64,
}

struct Shard {
    place: Candidate,
    attachment: u64,
    name: String,
    head: Buffer,
    file: OnceLock<Arc<dyn DiskFile>>,
    /// A write that was left behind may still make the file, so it is deleted only after that.
    _lease: Arc<Lease>,
}

impl Shard {
    /// Whether its disk has stayed attached since the segment began.
    fn is_current(&self) -> bool {
        let disk = &self.place.disk;
        disk.id() == Some(self.place.id) && disk.attachment() == self.attachment
    }

    fn write(&self, io: &Io, offset: u64, bytes: &[u8]) -> io::Result<()> {
        io.expect(self.place.id)?;
        if self.file.get().is_none() {
            let file = io.create(&self.name)?;
            io.write(&*file, 0, &self.head)?;
            self.file.get_or_init(|| file);
        }
        io.write(self.file()?, offset, bytes)
    }

    fn sync(&self, io: &Io) -> io::Result<()> {
        io.sync(self.file()?)?;
        io.statfs()?;
        io.expect(self.place.id)
    }

    fn file(&self) -> io::Result<&dyn DiskFile> {
        self.file.get().map(|file| &**file).ok_or_else(|| io::Error::other("it has no shard"))
    }
}

impl SegmentWriter {
    /// Starts a segment at `start`.
    pub fn begin(
        allocator: &Arc<Allocator>,
        start: Address,
        spec: &Spec,
        sizing: Sizing,
        purpose: Purpose,
    ) -> io::Result<Self> {
        let Placement { layout, disks } = allocator.place(spec, sizing, purpose)?;
        let segment = SegmentInfo {
            id: allocator.new_id()
                | if purpose == Purpose::Checkpoint { CHECKPOINT_ID_BIT } else { 0 },
            salt: random_id(),
            start,
            length: 0,
            code: layout.code.spec().to_string(),
            slices: layout.slices as u32,
            disks: disks.iter().map(|place| place.id).collect(),
        };
        let lease = allocator.catalog.lease(segment.id);
        let shard = |(column, place): (usize, Candidate)| {
            let (name, head) = (segment.shard_name(column), segment.shard_head(column));
            let attachment = place.disk.attachment();
            Arc::new(Shard {
                place,
                attachment,
                name,
                head,
                file: OnceLock::new(),
                _lease: lease.clone(),
            })
        };
        let is_patient = disks.iter().any(|place| place.disk.is_late())
            || allocator.space.candidates().len() <= spec.tolerance() + spec.spare_cells() + 1;
        let shards = disks.into_iter().enumerate().map(shard).collect();
        lease.growing.store(true, SeqCst);
        allocator.writers.fetch_add(1, SeqCst);
        let mut writer = Self {
            allocator: allocator.clone(),
            segment: Segment { info: segment, layout, lease },
            shards,
            purpose,
            sizing,
            in_flight: VecDeque::new(),
            synced_bytes: 0,
            max_shard_bytes: 0,
            known_slow_writers: allocator.space.disks.slow_writers(),
            known_disks: allocator.space.prompt_disks(),
            is_patient,
            claim: sizing.bytes().filter(|_| purpose != Purpose::UserWrite).unwrap_or(0),
        };
        allocator.space.claimed_bytes.fetch_add(writer.claim, SeqCst);
        writer.look_at_room();
        Ok(writer)
    }

    /// For a caller who has met one late disk after another, and would get nowhere otherwise.
    pub fn wait_for_late_disks(&mut self) {
        self.is_patient = true;
    }

    pub fn segment(&self) -> &Segment {
        &self.segment
    }

    /// The offset in the span of the next byte to push.
    pub fn end(&self) -> u64 {
        self.segment.offsets().end
    }

    pub fn unsynced_bytes(&self) -> u64 {
        self.segment.length - self.synced_bytes
    }

    /// Whether another stripe belongs in this segment.
    pub fn has_room(&self) -> bool {
        let grown = self.segment.shard_bytes() + self.segment.layout.column_bytes() as u64;
        self.segment.length == 0 || grown <= self.max_shard_bytes
    }

    /// Whether it is narrow for lack of disks that have come since.
    pub fn is_outgrown(&self) -> bool {
        self.shards.len() < self.allocator.space.spec().nodes()
            && self.allocator.space.prompt_disks() > self.known_disks
    }

    /// Whether its disks are all there, take writes, and keep up as well as they did.
    pub fn has_all_its_disks(&self) -> bool {
        let slow_writers = self.allocator.space.disks.slow_writers();
        self.shards.iter().all(|shard| {
            let Candidate { id, disk, .. } = &shard.place;
            let has_slowed = slow_writers.contains(id) && !self.known_slow_writers.contains(id);
            let is_late = disk.is_late() && !self.is_patient;
            shard.is_current() && disk.takes_writes() && !has_slowed && !is_late
        })
    }

    fn look_at_room(&mut self) {
        let candidates = self.allocator.space.candidates();
        let room = |shard: &Arc<Shard>| {
            let place = candidates.iter().find(|place| place.id == shard.place.id);
            place.map_or(0, |place| place.room_bytes(self.purpose))
        };
        let room = self.shards.iter().map(room).min().unwrap_or(0);
        self.max_shard_bytes =
            (self.segment.shard_bytes() + room).min(self.allocator.space.max_shard_bytes());
    }

    /// Adds a stripe of `len` bytes, which `fill` copies piece by piece from offsets within it.
    /// Only the last stripe may be short.
    pub fn push(&mut self, len: usize, fill: impl Fn(usize, &mut [u8])) -> io::Result<()> {
        let layout = self.segment.layout.clone();
        assert!(self.segment.length.is_multiple_of(layout.payload_bytes()));
        let share = IN_FLIGHT_BYTES / self.allocator.writers.load(SeqCst);
        self.wait_until_in_flight((share / (layout.sectors() * SECTOR_BYTES)).max(1) - 1)?;

        let index = self.segment.stripes();
        let stripe = Arc::new(encode_stripe(&self.segment.info, &layout, index, len, fill));
        let offset = layout.shard_sector(index, 0) * SECTOR_BYTES as u64;
        let mut replies = Replies::new();
        for (column, shard) in self.shards.iter().enumerate() {
            let (stripe, job_shard, bytes) = (stripe.clone(), shard.clone(), layout.column_bytes());
            let write =
                move |io: &Io| job_shard.write(io, offset, &stripe[column * bytes..][..bytes]);
            replies.ask(&shard.place.disk, Lane::Write, write);
        }
        self.in_flight.push_back(replies);
        self.segment.info.length += len as u64;
        Ok(())
    }

    /// Makes all that was pushed durable, and returns the segment as it stands now.
    pub fn sync(&mut self) -> io::Result<Arc<Segment>> {
        let mut replies = Replies::new();
        for shard in &self.shards {
            let job_shard = shard.clone();
            replies.ask(&shard.place.disk, Lane::Write, move |io| job_shard.sync(io));
        }
        self.in_flight.push_back(replies);
        self.wait_until_in_flight(0)?;
        self.synced_bytes = self.segment.length;
        self.allocator.space.refresh();
        self.is_patient &= self.allocator.space.prompt_disks() <= self.known_disks;
        self.look_at_room();
        Ok(Arc::new(self.segment.clone()))
    }

    fn wait_until_in_flight(&mut self, at_most: usize) -> io::Result<()> {
        // A disk is only left behind if the others could do without it.
        let dispensable = self.segment.spec().tolerance().min(self.shards.len() / 2);
        let enough = self.shards.len() - if self.is_patient { 0 } else { dispensable };
        while self.in_flight.len() > at_most {
            let mut outcome = Ok(());
            for reply in self.in_flight.pop_front().into_iter().flat_map(|it| it.wait_for(enough)) {
                if let Err(error) = reply.result {
                    if self.shards[reply.index].is_current() {
                        reply.disk.note_write_error(&error);
                    }
                    outcome = Err(io::Error::new(error.kind(), format!("{}: {error}", reply.disk)));
                }
            }
            outcome?;
        }
        Ok(())
    }
}

impl Drop for SegmentWriter {
    fn drop(&mut self) {
        self.allocator.writers.fetch_sub(1, SeqCst);
        self.allocator.space.claimed_bytes.fetch_sub(self.claim, SeqCst);
        self.segment.lease.growing.store(false, SeqCst);
        if self.synced_bytes == 0 {
            self.segment.lease.delete_on_drop(&self.allocator.space.disks, &self.segment);
        }
    }
}
