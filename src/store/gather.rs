//! Reads some sectors of one stripe from the disks in parallel, and decodes those that are missing,
//! damaged or late. Every sector that it returns has been verified.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::layout::PAYLOAD_BYTES;
use super::policy::Outlook;
use super::search::{Ask, Search};
use super::sectors::{Sectors, State};
use super::{Damage, ReadPolicy, Store, Stored};
use crate::disk::sector::{self, SECTOR_BYTES};
use crate::disk::{Buffer, Disk, Io, Lane, Replies};

/// A read that waits looks at its disks this often.
const STEER_EVERY: Duration = Duration::from_millis(50);

/// What a disk returned: the bytes, and which of the sectors cannot be used.
struct Fetched {
    bytes: Buffer,
    bad: Vec<usize>,
    /// The file is too short.
    cut: bool,
}

pub struct Gather {
    search: Search,
    /// By column.
    disks: Vec<Option<Arc<Disk>>>,
    replies: Replies<Fetched>,
    asked: Vec<Range<usize>>,
    began: Instant,
}

impl Gather {
    /// Starts reading the sectors that hold some of a stripe's payload, for background work.
    pub fn payload(store: &Store, stored: &Arc<Stored>, stripe: u64, bytes: Range<usize>) -> Self {
        Self::start(store, stored, stripe, payload_runs(stored, bytes), &[])
    }

    /// Like [`Self::payload`], for a user who waits.
    pub fn urgent(store: &Store, stored: &Arc<Stored>, stripe: u64, bytes: Range<usize>) -> Self {
        let sectors = Sectors::new(stored, stripe);
        Self::with(store, sectors, payload_runs(stored, bytes), store.tuning.read_policy)
    }

    /// Starts reading runs of sectors, with no help from the `distrusted` ones.
    pub fn start(
        store: &Store,
        stored: &Arc<Stored>,
        stripe: u64,
        wanted: Vec<Range<usize>>,
        distrusted: &[Range<usize>],
    ) -> Self {
        let mut sectors = Sectors::new(stored, stripe);
        distrusted.iter().for_each(|run| sectors.states[run.clone()].fill(State::Bad));
        Self::with(store, sectors, wanted, ReadPolicy::Direct)
    }

    fn with(
        store: &Store,
        sectors: Sectors,
        wanted: Vec<Range<usize>>,
        policy: ReadPolicy,
    ) -> Self {
        let disks = store.disks.get_all(&sectors.stored.segment.disks);
        let (search, asks) =
            Search::begin(sectors, wanted, policy, &outlooks(&disks), &store.hedges);
        let (replies, began) = (Replies::new(), Instant::now());
        let mut gather = Self { search, disks, replies, asked: Vec::new(), began };
        gather.ask(asks);
        // A disk that is shunned still gets a read now and then, so that it can show it is well.
        for run in gather.search.shunned_runs() {
            let (disk, job) = gather.job(&Ask { run, one_by_one: false });
            if disk.take_probe_turn() {
                disk.submit(Lane::Read, move |io| drop(job(io)));
            }
        }
        gather
    }

    /// Waits for the disks, and decodes what it must. Sectors beyond the code's reach stay absent.
    pub fn finish(mut self, store: &Store) -> Sectors {
        while !self.search.has_enough() && self.replies.waiting() > 0 {
            let deadline = self.began + self.search.deadline();
            if self.take_next(store, deadline.min(Instant::now() + STEER_EVERY)) {
                continue;
            } else if self.steer(store) {
                // The stripes that are read ahead would each wait for that disk in turn.
                store.cache.steer(store);
            } else if deadline <= Instant::now() {
                let asks = self.search.overdue(self.began.elapsed(), &store.hedges);
                self.ask(asks);
            }
        }
        let (sectors, has_decoded) = self.search.conclude();
        store.decoded_stripes.fetch_add(has_decoded.into(), Relaxed);
        sectors
    }

    /// Does without the disks that have turned out slow or stuck since they were asked. Returns
    /// whether that made it ask others.
    pub fn steer(&mut self, store: &Store) -> bool {
        while self.take_next(store, Instant::now()) {}
        let asks = self.search.steer(&outlooks(&self.disks));
        let has_turned = !asks.is_empty();
        self.ask(asks);
        has_turned
    }

    /// Returns whether an answer came in time.
    fn take_next(&mut self, store: &Store, deadline: Instant) -> bool {
        let Some(reply) = self.replies.next_before(Some(deadline)) else { return false };
        if !self.take(store, self.asked[reply.index].clone(), reply.result) {
            let asks = self.search.choose();
            self.ask(asks);
        }
        true
    }

    fn job(&self, ask: &Ask) -> (Arc<Disk>, impl FnOnce(&Io) -> io::Result<Fetched> + use<>) {
        let Sectors { stored, stripe, .. } = &self.search.sectors;
        let column = stored.layout.column_of(ask.run.start);
        let disk = self.disks[column].clone().expect("only usable sectors are asked for");
        let (name, seed) = (stored.segment.shard_name(column), stored.segment.column_seed(column));
        let (first, count) = (stored.layout.shard_sector(*stripe, ask.run.start), ask.run.len());
        let one_by_one = ask.one_by_one;
        (disk, move |io: &Io| fetch(io, &name, seed, first, count, one_by_one))
    }

    fn ask(&mut self, asks: Vec<Ask>) {
        for ask in asks {
            let (disk, job) = self.job(&ask);
            self.replies.ask(&disk, Lane::Read, job);
            self.asked.push(ask.run);
        }
    }

    /// Takes in a disk's answer. Returns whether all of it was good.
    fn take(&mut self, store: &Store, run: Range<usize>, answer: io::Result<Fetched>) -> bool {
        let sectors = &mut self.search.sectors;
        let column = sectors.stored.layout.column_of(run.start);
        let (bad, state, whole_shard): (Vec<usize>, _, _) = match answer {
            Ok(Fetched { bytes, bad, cut }) => {
                sectors.add(run.start, bytes);
                (bad.iter().map(|at| run.start + at).collect(), State::Bad, cut)
            }
            Err(error) if error.kind() == io::ErrorKind::TimedOut => {
                self.search.give_up_on(run);
                return false;
            }
            Err(error) if Io::is_about_the_file(&error) => (run.collect(), State::Bad, true),
            Err(_) => (run.collect(), State::Suspect, false),
        };
        bad.iter().for_each(|&sector| sectors.states[sector] = state);
        if whole_shard {
            store.damage.report(&sectors.stored, Damage::Shard { column });
        } else {
            for run in sectors.stored.layout.runs(bad.iter().copied()) {
                let damage =
                    Damage::Sectors { stripe: sectors.stripe, first: run.start, end: run.end };
                store.damage.report(&sectors.stored, damage);
            }
        }
        bad.is_empty()
    }
}

fn outlooks(disks: &[Option<Arc<Disk>>]) -> Vec<Option<Outlook>> {
    let outlook = |disk: &Arc<Disk>| Outlook {
        estimate: disk.read_estimate(),
        queued: disk.queued(Lane::Read),
        silent_for: disk.stalled_for(Lane::Read),
    };
    disks.iter().map(|disk| disk.as_ref().map(outlook)).collect()
}

fn payload_runs(stored: &Stored, bytes: Range<usize>) -> Vec<Range<usize>> {
    let data = bytes.start / PAYLOAD_BYTES..bytes.end.div_ceil(PAYLOAD_BYTES);
    stored.layout.runs(data.map(|index| stored.layout.data_sector(index)))
}

/// Reads and verifies sectors of a shard. `one_by_one` finds out which of them a drive cannot read.
fn fetch(
    io: &Io,
    name: &str,
    seed: u64,
    first: u64,
    count: usize,
    one_by_one: bool,
) -> io::Result<Fetched> {
    let mut bytes = Buffer::dirty(count * SECTOR_BYTES);
    let offset = first * SECTOR_BYTES as u64;
    let mut len = bytes.len();
    if one_by_one {
        for (at, sector) in bytes.chunks_mut(SECTOR_BYTES).enumerate() {
            if io.read(name, offset + (at * SECTOR_BYTES) as u64, sector).ok() != Some(SECTOR_BYTES)
            {
                sector.fill(0);
            }
        }
    } else {
        len = io.read(name, offset, &mut bytes)?;
    }
    let is_bad = |at: &usize| {
        let sector = bytes[..len].get(at * SECTOR_BYTES..(at + 1) * SECTOR_BYTES);
        !sector.is_some_and(|it| sector::is_sealed(it, seed.wrapping_add(first + *at as u64)))
    };
    let bad: Vec<usize> = (0..count).filter(is_bad).collect();
    if !bad.is_empty() {
        io.count_checksum_errors(bad.len());
        io.forget(name);
    }
    Ok(Fetched { cut: len < bytes.len(), bytes, bad })
}
