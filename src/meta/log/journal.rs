//! Writes records to the disks. Each disk appends those that it gets to files of its own.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::buffer::Buffer;
use crate::disk::{Answer, Deadline, Disk, DiskFile, Io, Lane, Quorum, Replies};
use crate::format::DiskId;
use crate::store::Store;

pub const JOURNAL_FOLDER: &str = "journal";
/// A file grows by zeros ahead of its records, since overwriting syncs twice as fast as appending.
const MIN_GROWTH_BYTES: u64 = 32 << 10;
const MAX_GROWTH_BYTES: u64 = 1 << 20;
/// That doubles what is written, so it is only done for records that follow each other within this.
const BUSY_WITHIN: Duration = Duration::from_secs(1);

pub fn file_name(id: u64) -> String {
    format!("{JOURNAL_FOLDER}/{id:016x}")
}

/// The ids of a disk's journal files.
pub fn file_ids(io: &Io) -> io::Result<Vec<u64>> {
    let names = io.list(JOURNAL_FOLDER)?;
    Ok(names.iter().filter_map(|name| u64::from_str_radix(name, 16).ok()).collect())
}

/// The file that one disk appends to.
struct JournalFile {
    name: String,
    attachment: u64,
    /// Taken out for each append, and put back if that succeeds: a file that has failed a write or
    /// a sync is never trusted again.
    state: Mutex<FileState>,
}

enum FileState {
    New,
    Open { file: Arc<dyn DiskFile>, end: u64, allocated: u64, at: Instant },
    Gone,
}

impl JournalFile {
    fn append(&self, io: &Io, sectors: &[u8]) -> io::Result<()> {
        let state = std::mem::replace(&mut *self.state.lock(), FileState::Gone);
        let (file, start, mut allocated, is_busy) = match state {
            FileState::New => (io.create(&self.name)?, 0, 0, false),
            FileState::Open { file, end, allocated, at } => {
                (file, end, allocated, at.elapsed() < BUSY_WITHIN)
            }
            FileState::Gone => return Err(io::Error::other("its journal file has failed")),
        };
        let end = start + sectors.len() as u64;
        // What is left of a record that did not fit must not take the room of those that do.
        io.write(&*file, start, sectors).inspect_err(|_| drop(io.truncate(&*file, start)))?;
        if end > allocated {
            let growth = end.clamp(MIN_GROWTH_BYTES, MAX_GROWTH_BYTES);
            let worth_it = is_busy
                && growth >= 4 * sectors.len() as u64
                && io.disk().fs_info().free_bytes > 16 * growth;
            if worth_it {
                let grown = io.write(&*file, end, &Buffer::zeroed(growth as usize));
                grown.inspect_err(|_| drop(io.truncate(&*file, start)))?;
            }
            allocated = end + if worth_it { growth } else { 0 };
        }
        io.sync(&*file)?;
        *self.state.lock() = FileState::Open { file, end, allocated, at: Instant::now() };
        Ok(())
    }
}

#[derive(Default)]
pub struct Journal {
    files: HashMap<DiskId, Arc<JournalFile>>,
}

impl Journal {
    /// Later records go to new files.
    pub fn rotate(&mut self) {
        self.files.clear();
    }

    /// Makes a record durable. It goes to the quickest voters, or, if it changes the quorum to
    /// `next`, to all of both. `holders` are the disks that have it, from earlier tries too.
    pub fn write(
        &mut self,
        store: &Store,
        sectors: Buffer,
        next: Option<&Quorum>,
        holders: &mut Vec<DiskId>,
    ) -> io::Result<()> {
        let sectors = Arc::new(sectors);
        let written = self.write_to_voters(store, &sectors, next, holders);
        // A stall that is over is no excuse any longer.
        if holders.len() < store.disks.quorum().copies() && store.disks.revive() {
            return self.write_to_voters(store, &sectors, next, holders);
        }
        written
    }

    fn write_to_voters(
        &mut self,
        store: &Store,
        sectors: &Arc<Buffer>,
        next: Option<&Quorum>,
        holders: &mut Vec<DiskId>,
    ) -> io::Result<()> {
        let (quorum, clock) = (store.disks.quorum(), &store.disks.clock);
        let quorums: Vec<&Quorum> = [&quorum].into_iter().chain(next).collect();
        let is_met = |answers: &[_]| quorums.iter().all(|quorum| quorum.is_met(answers));
        let mut voters = store.disks.writable_in(&quorums);
        voters.sort_by_cached_key(|(id, disk)| {
            (!holders.contains(id), disk.is_late(), store.disks.is_draining(*id), rank(disk))
        });
        holders.retain(|holder| voters.iter().any(|(id, _)| id == holder));
        let answer = |id| if holders.contains(&id) { Answer::Holds } else { Answer::Pending };
        let mut answers: Vec<_> = voters.iter().map(|(id, _)| (*id, answer(*id))).collect();
        let copies = if next.is_some() { voters.len() } else { quorum.copies() };
        let usual = voters.iter().take(copies).map(|(_, disk)| disk.commit_latency()).min();
        let [hedge_after, leave_after] = [Deadline::RECORD, Deadline::ROSTER_RECORD]
            .map(|it| it.after(usual.unwrap_or_default()));

        let (mut replies, first) = (Replies::new(), holders.len());
        let (mut asked, mut late, mut quiet_since) = (first, 0, clock.now());
        while holders.len() < copies {
            while asked < voters.len() && holders.len() + replies.waiting() < copies + late {
                self.ask(store, &voters[asked], sectors, &mut replies);
                asked += 1;
            }
            match replies.next_before(Some(clock.now() + hedge_after)) {
                Some(reply) => {
                    let (id, answer) = &mut answers[first + reply.index];
                    (*answer, quiet_since) = (Answer::of(&reply.disk, &reply.result), clock.now());
                    holders.extend((*answer == Answer::Holds).then_some(*id));
                }
                None if replies.waiting() == 0 => break,
                None if asked < voters.len() => late = replies.waiting(),
                None if is_met(&answers) && clock.since(quiet_since) > leave_after => break,
                None => {}
            }
        }
        // What became of the other appends is unknown.
        for (id, _) in answers[..asked].iter().filter(|it| it.1 != Answer::Holds) {
            self.files.remove(id);
        }
        if is_met(&answers) {
            Ok(())
        } else {
            Err(Quorum::shortfall(&answers, "the journal record"))
        }
    }

    fn ask(
        &mut self,
        store: &Store,
        (id, disk): &(DiskId, Arc<Disk>),
        sectors: &Arc<Buffer>,
        replies: &mut Replies<()>,
    ) {
        let new = || {
            Arc::new(JournalFile {
                name: file_name(store.allocator.new_id()),
                attachment: disk.attachment(),
                state: Mutex::new(FileState::New),
            })
        };
        self.files.retain(|its_id, it| its_id != id || it.attachment == disk.attachment());
        let file = self.files.entry(*id).or_insert_with(new).clone();
        let (id, sectors) = (*id, sectors.clone());
        replies.ask(disk, Lane::Commit, move |io| {
            let started = Instant::now();
            io.expect(id)?;
            file.append(io, &sectors)?;
            io.disk().record_commit(started.elapsed());
            io.expect(id)
        });
    }
}

/// Disks that have room, are not busy, and have been quick come first.
fn rank(disk: &Disk) -> (bool, Duration) {
    (disk.fault().is_some(), disk.commit_latency().max(disk.stalled_for(Lane::Commit)))
}
