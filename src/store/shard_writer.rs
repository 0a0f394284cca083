//! Writes the files of one shard, in few and long calls on its disk's own thread.
//!
//! It gathers work until its owner submits it, and holds the lower layers back for longer: a hard
//! disk would otherwise seek between the two files for each stripe.

use std::io;
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;

use super::Segment;
use super::segment::Lease;
use crate::buffer::Buffer;
use crate::disk::{Disk, DiskFile, Io, Lane, Replies};
use crate::format::{DiskId, SECTOR_BYTES, ShardPart};

/// A call gets no further piece beyond this, so that a slow disk does not seem to hang in it.
const CALL_BYTES: u64 = 1 << 20;

/// What becomes of files that exist.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Opening {
    Replace,
    /// The second file is replaced, and the first is left alone.
    ReplaceSecond,
    /// They are written in place, and get their head again.
    Rebuild,
    /// They are written in place.
    Mend,
}

pub struct ShardWriter {
    pub disk: Arc<Disk>,
    attachment: u64,
    files: Arc<Files>,
    steps: Vec<Step>,
    held_back: Vec<Step>,
}

struct Files {
    id: DiskId,
    opening: Opening,
    head: Buffer,
    parts: Vec<(ShardPart, OnceLock<Arc<dyn DiskFile>>)>,
    holds_file_data: bool,
    /// A write that was left behind may still make a file, so they are deleted only after that.
    _lease: Arc<Lease>,
}

enum Step {
    Write { part: usize, bytes: Range<u64>, pieces: Vec<Bytes> },
    Preallocate { stripes: Range<u64> },
    Trim,
    Sync,
}

impl ShardWriter {
    pub fn new(
        segment: &Segment,
        column: usize,
        id: DiskId,
        disk: Arc<Disk>,
        opening: Opening,
    ) -> Self {
        let parts =
            segment.parts(column).into_iter().skip((opening == Opening::ReplaceSecond).into());
        let files = Files {
            id,
            opening,
            head: segment.shard_head(column),
            parts: parts.map(|it| (it, OnceLock::new())).collect(),
            holds_file_data: !segment.is_checkpoint(),
            _lease: segment.lease.clone(),
        };
        let (steps, held_back) = Default::default();
        Self { attachment: disk.attachment(), disk, files: files.into(), steps, held_back }
    }

    pub fn id(&self) -> DiskId {
        self.files.id
    }

    /// Whether its disk has stayed attached since it began.
    pub fn is_current(&self) -> bool {
        self.disk.id() == Some(self.id()) && self.disk.attachment() == self.attachment
    }

    /// Adds a run of a stripe's sectors that begins with `first`.
    pub fn write(&mut self, stripe: u64, first: usize, piece: Bytes) {
        let part = self.files.parts.iter().position(|it| it.0.sectors.contains(&first));
        let part = part.expect("the sectors are of this column");
        let start = self.files.parts[part].0.number(stripe, first) * SECTOR_BYTES as u64;
        let end = start + piece.len() as u64;
        let steps = if part == 0 { &mut self.steps } else { &mut self.held_back };
        match steps.last_mut() {
            Some(Step::Write { part: its, bytes, pieces })
                if (*its, bytes.end) == (part, start) && bytes.end - bytes.start < CALL_BYTES =>
            {
                bytes.end = end;
                pieces.push(piece);
            }
            _ => steps.push(Step::Write { part, bytes: start..end, pieces: vec![piece] }),
        }
    }

    /// Adds what it has held back.
    pub fn end_run(&mut self) {
        self.steps.append(&mut self.held_back);
    }

    /// The same for a writer who keeps the drive's cache full. The drive would otherwise take turns
    /// between the two files.
    pub fn end_run_between_syncs(&mut self) {
        if !self.held_back.is_empty() {
            self.steps.push(Step::Sync);
            self.sync();
        }
    }

    pub fn preallocate(&mut self, stripes: Range<u64>) {
        self.steps.push(Step::Preallocate { stripes });
    }

    /// Gives back what was preallocated and is not written.
    pub fn trim(&mut self) {
        self.end_run();
        self.steps.push(Step::Trim);
    }

    pub fn sync(&mut self) {
        self.end_run();
        self.steps.push(Step::Sync);
    }

    pub fn has_work(&self) -> bool {
        !self.steps.is_empty()
    }

    /// Queues all that was added as one request, whose answer is the time that it took.
    pub fn submit(&mut self, replies: &mut Replies<Duration>) {
        let (files, steps) = (self.files.clone(), std::mem::take(&mut self.steps));
        replies.ask(&self.disk, Lane::Write, move |io| {
            let started = io.disk().clock().now();
            io.expect(files.id)?;
            steps.into_iter().try_for_each(|step| files.run(io, step))?;
            Ok(io.disk().clock().since(started))
        });
    }

    /// Like [`Self::trim`], for an owner who waits for nothing more.
    pub fn trim_later(&self) {
        let files = self.files.clone();
        self.disk.submit(Lane::Write, move |io| drop(files.run(io, Step::Trim)));
    }
}

impl Files {
    fn run(&self, io: &Io, step: Step) -> io::Result<()> {
        let mut open = self.parts.iter().filter_map(|(_, file)| file.get());
        match step {
            Step::Write { part, bytes, pieces } => {
                let pieces: Vec<&[u8]> = pieces.iter().map(|it| &it[..]).collect();
                io.write_pieces(self.file(io, part, None)?, bytes.start, &pieces)?;
                io.disk().note_write();
            }
            Step::Preallocate { stripes } => {
                for (at, (part, _)) in self.parts.iter().enumerate() {
                    self.file(io, at, Some(part.bytes(stripes.start)..part.bytes(stripes.end)))?;
                }
            }
            Step::Trim => open.for_each(|file| io.trim(&**file)),
            Step::Sync => {
                open.try_for_each(|file| io.sync(&**file))?;
                io.statfs()?;
                io.expect(self.id)?;
                if self.holds_file_data {
                    io.disk().note_spinning();
                }
            }
        }
        Ok(())
    }

    /// Opens a file if need be, and sets `room` aside in it.
    fn file(&self, io: &Io, part: usize, room: Option<Range<u64>>) -> io::Result<&dyn DiskFile> {
        let (ShardPart { name, .. }, open) = &self.parts[part];
        if let Some(file) = open.get() {
            room.into_iter().for_each(|room| io.preallocate(&**file, room));
            return Ok(&**file);
        }
        let replaces = matches!(self.opening, Opening::Replace | Opening::ReplaceSecond);
        let file = if replaces { io.create(name) } else { io.open_or_create(name) }?;
        // Before the head is written, so that it lies with the stripes.
        room.into_iter().for_each(|room| io.preallocate(&*file, 0..room.end));
        if self.opening != Opening::Mend {
            io.write(&*file, 0, &self.head)?;
        }
        Ok(&**open.get_or_init(|| file))
    }
}
