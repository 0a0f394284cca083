//! Reads some sectors of one stripe from the disks in parallel, and decodes those that are missing,
//! damaged or late. Every sector that it returns has been verified.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::layout::PAYLOAD_BYTES;
use super::route::{Detour, detours};
use super::{Damage, Store, Stored};
use crate::disk::sector::{self, SEALED_BYTES, SECTOR_BYTES};
use crate::disk::{Buffer, Disk, Io, Lane, Replies};

/// After this long without an answer, other disks are asked.
const LATE_AFTER: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Unasked,
    Asked,
    /// In the run with this index.
    Good(u32),
    /// It was part of a read that failed, and may yet be read on its own.
    Suspect,
    Bad,
}

struct Run {
    first: usize,
    bytes: Buffer,
}

/// What a disk returned: the bytes, and which of the sectors cannot be used.
struct Fetched {
    bytes: Buffer,
    bad: Vec<usize>,
    /// The file is too short.
    cut: bool,
}

/// The sectors that a [`Gather`] came by.
pub struct Sectors {
    stored: Arc<Stored>,
    stripe: u64,
    states: Vec<State>,
    runs: Vec<Run>,
}

pub struct Gather {
    sectors: Sectors,
    wanted: Vec<Range<usize>>,
    /// By column; none for one that is not to be read.
    disks: Vec<Option<Arc<Disk>>>,
    /// Columns that are read only if the others do not suffice.
    avoided: Vec<bool>,
    detours: Vec<Detour>,
    replies: Replies<Fetched>,
    asked: Vec<Range<usize>>,
}

impl Gather {
    /// Starts reading the sectors that hold some of a stripe's payload.
    pub fn payload(store: &Store, stored: &Arc<Stored>, stripe: u64, bytes: Range<usize>) -> Self {
        let data = bytes.start / PAYLOAD_BYTES..bytes.end.div_ceil(PAYLOAD_BYTES);
        let wanted = stored.layout.runs(data.map(|index| stored.layout.data_sector(index)));
        Self::start(store, stored, stripe, wanted, &[])
    }

    /// Starts reading runs of sectors, with no help from the `distrusted` ones.
    pub fn start(
        store: &Store,
        stored: &Arc<Stored>,
        stripe: u64,
        wanted: Vec<Range<usize>>,
        distrusted: &[Range<usize>],
    ) -> Self {
        let disks: Vec<_> = stored.segment.disks.iter().map(|id| store.disks.get(*id)).collect();
        let is_stalled = |disk: &Option<Arc<Disk>>| {
            disk.as_ref().is_some_and(|disk| disk.stalled_for(Lane::Read) > LATE_AFTER)
        };
        let mut states = vec![State::Unasked; stored.layout.sectors()];
        distrusted.iter().for_each(|run| states[run.clone()].fill(State::Bad));
        let mut gather = Self {
            sectors: Sectors { stored: stored.clone(), stripe, states, runs: vec![] },
            wanted,
            avoided: disks.iter().map(is_stalled).collect(),
            disks,
            detours: Vec::new(),
            replies: Replies::new(),
            asked: Vec::new(),
        };
        gather.choose();
        gather
    }

    /// Waits for the disks, and decodes what it must. Sectors beyond the code's reach stay absent.
    pub fn finish(mut self, store: &Store) -> Sectors {
        while !self.has_enough() && self.replies.waiting() > 0 {
            let Some(reply) = self.replies.next_before(Some(Instant::now() + LATE_AFTER)) else {
                self.avoid_late_columns();
                continue;
            };
            if !self.take(store, self.asked[reply.index].clone(), reply.result) {
                self.choose();
            }
        }
        if !self.wanted.iter().cloned().flatten().all(|sector| self.sectors.has(sector)) {
            for detour in std::mem::take(&mut self.detours) {
                self.sectors.decode(&detour, &self.wanted);
            }
        }
        self.sectors
    }

    fn has_enough(&self) -> bool {
        let layout = &self.sectors.stored.layout;
        let is_covered = |sector: usize| {
            let (slice, cell) = (sector % layout.slices, sector / layout.cell_sectors());
            self.detours.iter().any(|it| it.slices.contains(&slice) && it.cells.contains(cell))
        };
        let mut lacking = self.wanted.iter().cloned().flatten().filter(|&it| !self.sectors.has(it));
        let Some(first) = lacking.next() else { return true };
        is_covered(first)
            && self.detours.iter().flat_map(|it| it.reads(layout)).all(|it| self.sectors.has(it))
            && lacking.all(is_covered)
    }

    fn avoid_late_columns(&mut self) {
        let layout = &self.sectors.stored.layout;
        for run in self.asked.iter().filter(|run| self.sectors.states[run.start] == State::Asked) {
            self.avoided[layout.column_of(run.start)] = true;
        }
        self.choose();
    }

    /// Decides anew how to come by the wanted sectors, and asks for what that takes.
    fn choose(&mut self) {
        let stored = self.sectors.stored.clone();
        let layout = &stored.layout;
        // From the sectors that we would like to use, to all that there is any hope for.
        for (use_avoided, use_suspect) in [(false, false), (true, false), (true, true)] {
            let usable = |sector: usize| {
                let column = layout.column_of(sector);
                let is_readable =
                    self.disks[column].is_some() && (use_avoided || !self.avoided[column]);
                match self.sectors.states[sector] {
                    State::Good(_) => true,
                    State::Unasked | State::Asked => is_readable,
                    State::Suspect => is_readable && use_suspect,
                    State::Bad => false,
                }
            };
            let (detours, complete) = detours(layout, &self.wanted, usable);
            if complete || use_suspect {
                let mut needed: Vec<usize> =
                    self.wanted.iter().cloned().flatten().filter(|&it| usable(it)).collect();
                if !detours.is_empty() {
                    needed.extend(detours.iter().flat_map(|detour| detour.reads(layout)));
                    needed.sort_unstable();
                    needed.dedup();
                }
                self.detours = detours;
                for state in [State::Unasked, State::Suspect] {
                    let sectors =
                        needed.iter().copied().filter(|&it| self.sectors.states[it] == state);
                    for run in layout.runs(sectors) {
                        self.ask(run, state == State::Suspect);
                    }
                }
                return;
            }
        }
    }

    fn ask(&mut self, run: Range<usize>, one_by_one: bool) {
        let Stored { segment, layout, .. } = &*self.sectors.stored;
        let column = layout.column_of(run.start);
        let disk = self.disks[column].as_ref().expect("only usable sectors are asked for");
        let (name, seed) = (segment.shard_name(column), segment.column_seed(column));
        let (first, count) = (layout.shard_sector(self.sectors.stripe, run.start), run.len());
        let job = move |io: &Io| fetch(io, &name, seed, first, count, one_by_one);
        self.replies.ask(disk, Lane::Read, job);
        self.sectors.states[run.clone()].fill(State::Asked);
        self.asked.push(run);
    }

    /// Takes in a disk's answer. Returns whether all of it was good.
    fn take(&mut self, store: &Store, run: Range<usize>, answer: io::Result<Fetched>) -> bool {
        let sectors = &mut self.sectors;
        let column = sectors.stored.layout.column_of(run.start);
        let (bad, state, whole_shard): (Vec<usize>, _, _) = match answer {
            Ok(Fetched { bytes, bad, cut }) => {
                sectors.add(run.start, bytes);
                (bad.iter().map(|at| run.start + at).collect(), State::Bad, cut)
            }
            Err(error) if error.kind() == io::ErrorKind::TimedOut => {
                self.disks[column] = None;
                sectors.states[run].fill(State::Unasked);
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

impl Sectors {
    fn has(&self, sector: usize) -> bool {
        matches!(self.states[sector], State::Good(_))
    }

    /// A sector's coded bytes.
    pub fn get(&self, sector: usize) -> Option<&[u8]> {
        let State::Good(run) = self.states[sector] else { return None };
        let run = &self.runs[run as usize];
        Some(&run.bytes[(sector - run.first) * SECTOR_BYTES..][..SEALED_BYTES])
    }

    fn add(&mut self, first: usize, bytes: Buffer) {
        self.states[first..][..bytes.len() / SECTOR_BYTES]
            .fill(State::Good(self.runs.len() as u32));
        self.runs.push(Run { first, bytes });
    }

    /// Whether a data sector's payload is the one that was written there. Parity has no such proof.
    pub fn is_genuine(&self, sector: usize, coded: &[u8]) -> bool {
        let Stored { segment, layout, .. } = &*self.stored;
        layout.data_index(sector).is_none_or(|index| {
            let number = self.stripe * layout.data_sectors() as u64 + index as u64;
            sector::is_sealed(coded, segment.payload_seed().wrapping_add(number))
        })
    }

    fn decode(&mut self, detour: &Detour, wanted: &[Range<usize>]) {
        let stored = self.stored.clone();
        let layout = &stored.layout;
        let width = detour.slices.len();
        let mut scratch = Buffer::dirty(layout.sectors() / layout.slices * width * SECTOR_BYTES);
        let place = |sector: usize| {
            let at = sector / layout.slices * width + sector % layout.slices - detour.slices.start;
            at * SECTOR_BYTES..at * SECTOR_BYTES + SEALED_BYTES
        };
        for sector in detour.reads(layout) {
            let Some(coded) = self.get(sector) else { return };
            scratch[place(sector)].copy_from_slice(coded);
        }
        detour.plan.run(&mut scratch, width * SECTOR_BYTES);

        let is_new = |&sector: &usize| {
            detour.slices.contains(&(sector % layout.slices))
                && detour.cells.contains(sector / layout.cell_sectors())
                && !self.has(sector)
        };
        let decoded: Vec<usize> = wanted.iter().cloned().flatten().filter(is_new).collect();
        if !decoded.iter().all(|&sector| self.is_genuine(sector, &scratch[place(sector)])) {
            let id = stored.segment.id;
            return log::error!("stripe {} of segment {id:016x} has wrong parity", self.stripe);
        }
        for run in layout.runs(decoded) {
            let mut bytes = Buffer::dirty(run.len() * SECTOR_BYTES);
            for (sector, into) in run.clone().zip(bytes.chunks_mut(SECTOR_BYTES)) {
                into[..SEALED_BYTES].copy_from_slice(&scratch[place(sector)]);
            }
            self.add(run.start, bytes);
        }
    }

    /// Copies payload from `offset` within the stripe.
    pub fn copy_payload(&self, mut offset: usize, mut into: &mut [u8]) -> io::Result<()> {
        while !into.is_empty() {
            let (index, at) = (offset / PAYLOAD_BYTES, offset % PAYLOAD_BYTES);
            let coded =
                self.get(self.stored.layout.data_sector(index)).ok_or_else(|| self.loss())?;
            let (piece, rest) = into.split_at_mut(into.len().min(PAYLOAD_BYTES - at));
            piece.copy_from_slice(&coded[at..][..piece.len()]);
            offset += piece.len();
            into = rest;
        }
        Ok(())
    }

    pub fn loss(&self) -> io::Error {
        let (stripe, id) = (self.stripe, self.stored.segment.id);
        io::Error::other(format!("too little is left of stripe {stripe} of segment {id:016x}"))
    }
}
