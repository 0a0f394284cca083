//! Writes one new segment: encodes its stripes, and queues each column on its disk.
//!
//! It succeeds on every column or not at all. After an error the disks at fault are marked, the
//! segment ends where it was last synced, and the caller writes the rest to another.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use bytes::Bytes;

use super::lag::Lag;
use crate::buffer::Buffer;
use crate::disk::{Disk, Lane, Replies, Reply, random_id};
use crate::format::{
    Address, CHECKPOINT_ID_BIT, DiskId, Layout, SECTOR_BYTES, SegmentInfo, encode_stripe,
};
use crate::store::placement::{Allocator, Placement, Route, Sizing, Target};
use crate::store::shard_writer::{Opening, ShardWriter};
use crate::store::{Candidate, Purpose, Segment};

/// How much of encoded stripes all writers together may have in the disks' queues.
const IN_FLIGHT_BYTES: usize = 32 << 20;
/// A run ends when so much of the lower layers is held back. On twelve disks that is a MiB each,
/// which reaches a drive as one command.
const HELD_BACK_BYTES: usize = 12 << 20;
/// Hard disks get so much of encoded stripes in one request: on twelve, a MiB each.
const GATHERED_BYTES: usize = IN_FLIGHT_BYTES / 2;
/// A stream's shard is preallocated whole, or by this share of its disk's room at a time.
const PREALLOCATED_SHARE: u64 = 32;
const MIN_PREALLOCATED_STRIPES: u64 = 4;
/// Slow disks are synced once they have been waited for this long, so that no writer waits much longer.
const SYNC_AFTER_WAITING: Duration = Duration::from_secs(1);

/// After so many segments that had to end early, the next one waits for its disks.
pub const IMPATIENT_ATTEMPTS: u32 = 3;

pub struct SegmentWriter {
    allocator: Arc<Allocator>,
    /// Its length counts what was pushed.
    segment: Segment,
    shards: Vec<ShardWriter>,
    purpose: Purpose,
    pub sizing: Sizing,
    /// A request to each disk, and the memory that they hold.
    in_flight: VecDeque<(Replies<Duration>, usize)>,
    /// The memory of what is not submitted yet.
    gathered_bytes: usize,
    held_back_bytes: usize,
    synced_bytes: u64,
    preallocated_stripes: u64,
    /// How long the shards may get, and the least room on their disks, as of the last look at them.
    max_shard_bytes: u64,
    room_bytes: u64,
    lag: Lag,
    /// How long it has waited for its disks since the last sync, and how long that took.
    waited: Duration,
    sync_took: Duration,
    /// Disks that were far slower than the others when it began, and were chosen all the same.
    known_slow_writers: Vec<DiskId>,
    /// How many disks took writes promptly when it began.
    known_disks: usize,
    /// The width of the code that it was meant to have.
    full_width: usize,
    /// Whether its disks are waited for until they are out, since no others could take over.
    is_patient: bool,
    is_upload: bool,
    /// The allocator's, but for an upload, which must not keep local writers waiting.
    in_flight_bytes: Arc<AtomicUsize>,
    /// Its part of the store's claimed bytes.
    claim: u64,
}

impl SegmentWriter {
    /// Starts a segment at `start`.
    pub fn begin(
        allocator: &Arc<Allocator>,
        start: Address,
        target: &Target,
        sizing: Sizing,
        purpose: Purpose,
    ) -> io::Result<Self> {
        let Placement { route: Route { class, spec }, layout, disks } =
            allocator.place(target, sizing, purpose)?;
        let info = SegmentInfo {
            id: allocator.new_id()
                | if purpose == Purpose::Checkpoint { CHECKPOINT_ID_BIT } else { 0 },
            salt: random_id(),
            start,
            length: 0,
            code: layout.code_field(),
            slices: layout.slices as u32,
            disks: disks.iter().map(|place| place.id).collect(),
        };
        let lease = allocator.catalog.lease(info.id);
        let peers = match purpose {
            Purpose::Checkpoint => allocator.space.candidates().len(),
            _ => allocator.space.candidates_in(&class).len(),
        };
        let segment =
            Segment { policy: target.policy.clone(), class, ..Segment::new(info, layout, lease) };
        let shard = |(column, place): (usize, Candidate)| {
            ShardWriter::new(&segment, column, place.id, place.disk, Opening::Replace)
        };
        let is_upload = disks[0].disk.is_bucket();
        let is_patient = is_upload
            || disks.iter().any(|place| place.disk.is_late())
            || peers <= spec.tolerance() + spec.spare_cells() + 1;
        let shards = disks.into_iter().enumerate().map(shard).collect();
        segment.lease.growing.store(true, SeqCst);
        allocator.writers.fetch_add(usize::from(!is_upload), SeqCst);
        let mut writer = Self {
            allocator: allocator.clone(),
            lag: Lag::new(segment.disks.len()),
            segment,
            shards,
            purpose,
            sizing,
            in_flight: VecDeque::new(),
            gathered_bytes: 0,
            held_back_bytes: 0,
            synced_bytes: 0,
            preallocated_stripes: 0,
            max_shard_bytes: 0,
            room_bytes: 0,
            waited: Duration::ZERO,
            sync_took: Duration::ZERO,
            known_slow_writers: allocator.space.disks.slow_writers(),
            known_disks: allocator.space.prompt_disks(),
            full_width: spec.nodes(),
            is_patient,
            is_upload,
            in_flight_bytes: if is_upload {
                Arc::default()
            } else {
                allocator.in_flight_bytes.clone()
            },
            claim: sizing
                .bytes()
                .filter(|_| purpose != Purpose::UserWrite && !is_upload)
                .unwrap_or(0),
        };
        allocator.space.claimed_bytes.fetch_add(writer.claim, SeqCst);
        writer.look_at_room();
        if let (Some(bytes), Purpose::Job) = (sizing.bytes(), purpose) {
            writer.preallocate_stripes(writer.segment.layout.stripes(bytes));
        }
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
        self.shards.len() < self.full_width
            && self.allocator.space.prompt_disks() > self.known_disks
    }

    /// Whether its disks are all there, take writes, and keep up as well as they did.
    pub fn has_all_its_disks(&self) -> bool {
        self.shards.iter().all(|shard| {
            let disk = &shard.disk;
            let has_slowed = disk.lags() && !self.known_slow_writers.contains(&shard.id());
            let is_late = disk.is_late() && !self.is_patient;
            shard.is_current() && disk.takes_writes() && !has_slowed && !is_late
        })
    }

    /// Whether a sync should not wait for more bytes. That of the first stripe after a rest waits
    /// for the drives to spin up, and leaves none an excuse for being late with the next.
    pub fn is_due_for_a_sync(&self) -> bool {
        self.waited >= SYNC_AFTER_WAITING || self.shards.iter().any(|it| it.disk.may_be_asleep())
    }

    fn look_at_room(&mut self) {
        let candidates = self.allocator.space.candidates();
        let room = |shard: &ShardWriter| {
            let place = candidates.iter().find(|place| place.id == shard.id());
            place.map_or(0, |place| place.room_bytes(self.purpose))
        };
        self.room_bytes = self.shards.iter().map(room).min().unwrap_or(0);
        self.max_shard_bytes = (self.segment.shard_bytes() + self.room_bytes)
            .min(self.allocator.space.max_shard_bytes());
    }

    /// Keeps some room set aside for a stream that may bring so many more bytes.
    pub fn preallocate(&mut self, bytes: u64) {
        let (layout, stripes) = (&self.segment.layout, self.segment.stripes());
        if self.preallocated_stripes <= stripes {
            let step = self.room_bytes / PREALLOCATED_SHARE;
            let step = step.min(self.max_shard_bytes.saturating_sub(self.segment.shard_bytes()));
            let count = (step / layout.column_bytes() as u64).min(bytes / layout.payload_bytes());
            self.preallocate_stripes(count);
        }
    }

    fn preallocate_stripes(&mut self, count: u64) {
        if count >= MIN_PREALLOCATED_STRIPES {
            let stripes = self.segment.stripes()..self.segment.stripes() + count;
            self.shards.iter_mut().for_each(|shard| shard.preallocate(stripes.clone()));
            self.preallocated_stripes = stripes.end;
        }
    }

    pub fn has_unused_room(&self) -> bool {
        self.preallocated_stripes > self.segment.stripes()
    }

    /// Gives the room that was set aside back, with the next request to the disks.
    pub fn trim(&mut self) {
        if self.has_unused_room() {
            self.shards.iter_mut().for_each(ShardWriter::trim);
            self.preallocated_stripes = 0;
        }
    }

    /// Adds a stripe of `len` bytes, which `fill` copies piece by piece from offsets within it.
    /// Only the last stripe may be short. Returns whether that has ended a run.
    pub fn push(&mut self, len: usize, fill: impl Fn(usize, &mut [u8])) -> io::Result<bool> {
        let layout = self.segment.layout.clone();
        assert!(self.segment.length.is_multiple_of(layout.payload_bytes()));
        let stripe_bytes = layout.sectors() * SECTOR_BYTES;
        while !self.in_flight.is_empty()
            && self.in_flight_bytes.load(SeqCst) + stripe_bytes > IN_FLIGHT_BYTES
        {
            self.wait_for_oldest()?;
        }

        let index = self.segment.stripes();
        let stripe = Bytes::from_owner(encode_stripe(&self.segment, &layout, index, len, fill));
        let (column_bytes, top_sectors) = (layout.column_bytes(), layout.first_file_sectors());
        let top_bytes = top_sectors * SECTOR_BYTES;
        let (lower, lower_bytes) = (lower_layers(&stripe, &layout), column_bytes - top_bytes);
        for (column, shard) in self.shards.iter_mut().enumerate() {
            let (first, start) = (layout.sectors_of_column(column).start, column * column_bytes);
            shard.write(index, first, stripe.slice(start..start + top_bytes));
            if let Some(lower) = &lower {
                let piece = lower.slice(column * lower_bytes..(column + 1) * lower_bytes);
                shard.write(index, first + top_sectors, piece);
            }
        }
        self.segment.info.length += len as u64;
        self.held_back_bytes += lower.map_or(0, |it| it.len());
        self.gathered_bytes += stripe_bytes;
        self.in_flight_bytes.fetch_add(stripe_bytes, SeqCst);
        if self.gathered_bytes + stripe_bytes > GATHERED_BYTES || !self.allocator.space.disks.seek()
        {
            self.submit();
        }
        let is_run_over = self.held_back_bytes >= HELD_BACK_BYTES;
        if is_run_over {
            self.end_run();
        }
        Ok(is_run_over)
    }

    /// Queues the lower layers of the stripes that were pushed.
    pub fn end_run(&mut self) {
        self.shards.iter_mut().for_each(ShardWriter::end_run);
        self.in_flight_bytes.fetch_add(self.held_back_bytes, SeqCst);
        self.gathered_bytes += std::mem::take(&mut self.held_back_bytes);
        self.submit();
    }

    fn submit(&mut self) {
        if self.shards.iter().any(ShardWriter::has_work) {
            let mut replies = Replies::new();
            self.shards.iter_mut().for_each(|shard| shard.submit(&mut replies));
            self.in_flight.push_back((replies, std::mem::take(&mut self.gathered_bytes)));
        }
    }

    /// Waits until the disks have taken all that was pushed. That does not make it durable.
    pub fn drain(&mut self) -> io::Result<()> {
        self.end_run();
        while !self.in_flight.is_empty() {
            self.wait_for_oldest()?;
        }
        Ok(())
    }

    /// Makes all that was pushed durable, and returns the segment as it stands now.
    pub fn sync(&mut self) -> io::Result<Arc<Segment>> {
        let waited = self.waited;
        self.shards.iter_mut().for_each(ShardWriter::sync);
        self.drain()?;
        (self.sync_took, self.waited) = (self.waited - waited, Duration::ZERO);
        self.synced_bytes = self.segment.length;
        self.allocator.space.refresh();
        self.is_patient &= self.allocator.space.prompt_disks() <= self.known_disks;
        self.look_at_room();
        Ok(Arc::new(self.segment.clone()))
    }

    fn wait_for_oldest(&mut self) -> io::Result<()> {
        // A disk is only left behind if the others could do without it.
        let dispensable = self.segment.spec().tolerance().min(self.shards.len() / 2);
        let enough = self.shards.len() - if self.is_patient { 0 } else { dispensable };
        let (replies, bytes) = self.in_flight.pop_front().expect("some are in flight");
        let (clock, mut outcome) = (&self.allocator.space.disks.clock, Ok(()));
        let began = clock.now();
        // A file system may hold any write up until its own sync has emptied the drive's cache.
        let usual = self.sync_took.min(SYNC_AFTER_WAITING / 2);
        for Reply { index, disk, result } in
            replies.wait_with_grace(enough, usual, Disk::may_be_asleep)
        {
            self.lag.note(index, *result.as_ref().unwrap_or(&disk.stalled_for(Lane::Write)));
            if let Err(error) = result {
                if self.shards[index].is_current() {
                    disk.note_write_error(&error);
                }
                outcome = Err(io::Error::new(error.kind(), format!("{disk}: {error}")));
            }
        }
        self.waited += clock.since(began);
        self.in_flight_bytes.fetch_sub(bytes, SeqCst);
        // A hard disk does not lag for being slower than the SSDs that share a checkpoint with it.
        let is_mixed =
            self.purpose == Purpose::Checkpoint && self.allocator.space.classes().are_several();
        if !is_mixed && !self.is_upload {
            self.lag.laggards().for_each(|column| self.shards[column].disk.note_lag());
        }
        outcome
    }
}

/// A copy of what the columns' second files get, which does not keep the whole stripe in memory
/// while it is held back.
fn lower_layers(stripe: &[u8], layout: &Layout) -> Option<Bytes> {
    let (column_bytes, skipped) =
        (layout.column_bytes(), layout.first_file_sectors() * SECTOR_BYTES);
    let each = Some(column_bytes - skipped).filter(|bytes| *bytes > 0)?;
    let mut lower = Buffer::dirty(stripe.len() / column_bytes * each);
    for (into, column) in lower.chunks_mut(each).zip(stripe.chunks(column_bytes)) {
        into.copy_from_slice(&column[skipped..]);
    }
    Some(Bytes::from_owner(lower))
}

impl Drop for SegmentWriter {
    fn drop(&mut self) {
        self.allocator.writers.fetch_sub(usize::from(!self.is_upload), SeqCst);
        self.allocator.space.claimed_bytes.fetch_sub(self.claim, SeqCst);
        let in_flight_bytes: usize = self.in_flight.iter().map(|it| it.1).sum();
        self.in_flight_bytes.fetch_sub(in_flight_bytes + self.gathered_bytes, SeqCst);
        self.segment.lease.growing.store(false, SeqCst);
        if self.synced_bytes == 0 {
            self.segment.lease.delete_on_drop(&self.allocator.space.disks, &self.segment);
        } else if self.has_unused_room() {
            self.shards.iter().for_each(ShardWriter::trim_later);
        }
    }
}
