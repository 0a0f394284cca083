//! Writes records to the disks. Each disk appends those that it gets to files of its own.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::disk::{Buffer, Disk, DiskFile, DiskId, Io, Lane, Quorum, Replies, Trouble};
use crate::store::Store;

pub const JOURNAL_FOLDER: &str = "journal";
/// A file grows by zeros ahead of its records, since overwriting syncs twice as fast as appending.
const MIN_GROWTH_BYTES: u64 = 32 << 10;
const MAX_GROWTH_BYTES: u64 = 1 << 20;
/// Another disk is asked when one takes this long, and `HEDGE_FACTOR` times what is usual.
const HEDGE_AFTER: Duration = Duration::from_millis(100);
const HEDGE_FACTOR: u32 = 8;
/// How long a disk that no other can stand in for is waited for, if the commit is valid without it.
const LEAVE_AFTER: Duration = Duration::from_millis(1500);

pub fn file_name(id: u64) -> String {
    format!("{JOURNAL_FOLDER}/{id:016x}")
}

/// The ids of a disk's journal files.
pub fn file_ids(io: &Io) -> io::Result<Vec<u64>> {
    let names = io.list(JOURNAL_FOLDER)?;
    Ok(names.iter().filter_map(|name| u64::from_str_radix(name, 16).ok()).collect())
}

/// The file that one disk appends to.
struct Appender {
    name: String,
    attachment: u64,
    /// Taken out for each append, and put back if that succeeds: a file that has failed a write or
    /// a sync is never trusted again.
    state: Mutex<AppenderState>,
}

enum AppenderState {
    New,
    Open { file: Arc<dyn DiskFile>, end: u64, allocated: u64 },
    Gone,
}

impl Appender {
    fn append(&self, io: &Io, sectors: &[u8]) -> io::Result<()> {
        let state = std::mem::replace(&mut *self.state.lock(), AppenderState::Gone);
        let (file, start, mut allocated) = match state {
            AppenderState::New => (io.create(&self.name)?, 0, 0),
            AppenderState::Open { file, end, allocated } => (file, end, allocated),
            AppenderState::Gone => return Err(io::Error::other("its journal file has failed")),
        };
        let end = start + sectors.len() as u64;
        io.write(&*file, start, sectors)?;
        if end > allocated {
            let growth = end.clamp(MIN_GROWTH_BYTES, MAX_GROWTH_BYTES);
            let worth_it =
                growth >= 4 * sectors.len() as u64 && io.disk().site().free_bytes > 16 * growth;
            if worth_it {
                io.write(&*file, end, &Buffer::zeroed(growth as usize))?;
            }
            allocated = end + if worth_it { growth } else { 0 };
        }
        io.sync(&*file)?;
        *self.state.lock() = AppenderState::Open { file, end, allocated };
        Ok(())
    }
}

#[derive(Default)]
pub struct Journal {
    appenders: HashMap<DiskId, Arc<Appender>>,
}

impl Journal {
    /// Later records go to new files.
    pub fn rotate(&mut self) {
        self.appenders.clear();
    }

    /// Makes a record durable, and returns the disks that hold it. It goes to the quickest voters,
    /// or, if it changes the quorum to `next`, to all of both.
    pub fn write(
        &mut self,
        store: &Store,
        sectors: Buffer,
        next: Option<&Quorum>,
    ) -> io::Result<Vec<DiskId>> {
        let quorum = store.disks.quorum();
        let quorums = || [&quorum].into_iter().chain(next);
        let is_valid = |holders: &[DiskId]| {
            quorums().all(|it| it.count(holders.iter().copied()) >= it.fewest_copies())
        };
        let votes = |id: &DiskId| quorums().any(|it| it.voters.contains(id));
        let voter = |disk: Arc<Disk>| {
            Some((disk.id().filter(votes)?, disk)).filter(|it| it.1.takes_writes())
        };
        let mut voters: Vec<_> = store.disks.all().into_iter().filter_map(voter).collect();
        voters.sort_by_cached_key(|(id, disk)| (store.is_draining(*id), rank(disk)));
        let copies = if next.is_some() { voters.len() } else { quorum.copies() };
        let usual = voters.iter().take(copies).map(|(_, disk)| disk.commit_latency()).min();
        let hedge_after = HEDGE_AFTER.max(usual.unwrap_or_default() * HEDGE_FACTOR);

        let (sectors, mut replies) = (Arc::new(sectors), Replies::new());
        let (mut holders, mut answered, mut failure) = (Vec::new(), Vec::new(), None);
        let (mut asked, mut late, mut quiet_since) = (0, 0, Instant::now());
        while holders.len() < copies {
            while asked < voters.len() && holders.len() + replies.waiting() < copies + late {
                self.ask(store, &voters[asked], &sectors, &mut replies);
                asked += 1;
            }
            match replies.next_before(Some(Instant::now() + hedge_after)) {
                Some(reply) => {
                    let id = voters[reply.index].0;
                    answered.push(id);
                    quiet_since = Instant::now();
                    match reply.result {
                        Ok(()) => holders.push(id),
                        Err(error) => {
                            reply.disk.bar(&error);
                            self.appenders.remove(&id);
                            failure = Some(error);
                        }
                    }
                }
                None if replies.waiting() == 0 => break,
                None if asked < voters.len() => late = replies.waiting(),
                None if is_valid(&holders) && quiet_since.elapsed() > LEAVE_AFTER => {
                    let too_late = io::Error::new(io::ErrorKind::TimedOut, "it does not answer");
                    let silent = voters.iter().filter(|(id, _)| !answered.contains(id));
                    silent.for_each(|(_, disk)| disk.bar(&too_late));
                    break;
                }
                None => {}
            }
        }
        // What became of the other appends is unknown.
        for (id, _) in voters[..asked].iter().filter(|(id, _)| !answered.contains(id)) {
            self.appenders.remove(id);
        }
        // A full disk is not a lost one, so it is no excuse for fewer copies.
        let full = voters.iter().filter(|(_, disk)| disk.trouble() == Some(Trouble::Full)).count();
        if is_valid(&holders)
            && (holders.len() >= quorum.copies() || full == 0 || holders.len() > quorum.tolerance)
        {
            return Ok(holders);
        }
        let why = format!("only {} disks took the journal record", holders.len());
        Err(io::Error::new(failure.map_or(io::ErrorKind::Other, |error| error.kind()), why))
    }

    fn ask(
        &mut self,
        store: &Store,
        (id, disk): &(DiskId, Arc<Disk>),
        sectors: &Arc<Buffer>,
        replies: &mut Replies<()>,
    ) {
        let new = || {
            Arc::new(Appender {
                name: file_name(store.new_id()),
                attachment: disk.attachment(),
                state: Mutex::new(AppenderState::New),
            })
        };
        self.appenders.retain(|its_id, it| its_id != id || it.attachment == disk.attachment());
        let appender = self.appenders.entry(*id).or_insert_with(new).clone();
        let (id, sectors) = (*id, sectors.clone());
        replies.ask(disk, Lane::Commit, move |io| {
            let started = Instant::now();
            io.expect(id)?;
            appender.append(io, &sectors)?;
            io.disk().record_commit(started.elapsed());
            io.expect(id)
        });
    }
}

/// Disks that have room, are not busy, and have been quick come first.
fn rank(disk: &Disk) -> (bool, Duration) {
    (disk.trouble().is_some(), disk.commit_latency().max(disk.stalled_for(Lane::Commit)))
}
