//! Reads some sectors of one stripe from the disks in parallel, and decodes those that are missing,
//! damaged or late. Every sector that it returns has the right checksum, and for a job the right tag.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use itertools::Itertools;

use super::fetch::{Fetch, Fetched};
use super::parked::ParkedRead;
use super::pipeline::pipeline;
use super::{DiskLoad, HedgeBudget, ReadPlanner, ReadPolicy, ReadRequest, Sectors, State};
use crate::disk::{Disk, Disks, Lane, Priority, Replies};
use crate::store::damage::DamageLog;
use crate::store::memory::Memory;
use crate::store::{Damage, Segment};

/// A read that waits looks at its disks this often.
const REROUTE_EVERY: Duration = Duration::from_millis(50);
/// A program's read of up to so many sectors of one disk is tried on its own thread first.
const MAX_INLINE_SECTORS: usize = 64;
/// A small file lies on fewer disks than this.
const FEW_DISKS: usize = 3;

/// What all reads of stripes share.
pub struct StripeReader {
    pub disks: Arc<Disks>,
    pub damage: Arc<DamageLog>,
    pub memory: Arc<Memory>,
    /// How many reads have had to decode.
    pub decoded: AtomicU64,
    hedges: HedgeBudget,
}

impl StripeReader {
    pub fn new(disks: Arc<Disks>, damage: Arc<DamageLog>, memory: Arc<Memory>) -> Self {
        Self { disks, damage, memory, decoded: 0.into(), hedges: HedgeBudget::default() }
    }

    /// Whether most of a segment's disks may be asleep. A small read then lets them be.
    pub fn is_at_rest(&self, segment: &Segment) -> bool {
        is_at_rest(&self.disks.get_all(&segment.disks))
    }

    /// Reads runs of sectors for background work, with no help from those that are marked bad.
    pub fn read(&self, sectors: Sectors, wanted: Vec<Range<usize>>) -> Sectors {
        self.start_job(sectors, wanted).finish(self, || ())
    }

    /// What a job reads may go into new parity, and never be decrypted.
    fn start_job(&self, sectors: Sectors, wanted: Vec<Range<usize>>) -> StripeRead {
        StripeRead::start(self, sectors.checking_tags(), wanted, ReadPolicy::Direct, Priority::Job)
    }

    /// The same for many stripes in turn, with the disks reading ahead.
    pub fn read_all(
        &self,
        stripes: impl Iterator<Item = (Sectors, Vec<Range<usize>>)>,
    ) -> impl Iterator<Item = Sectors> {
        let start = |(sectors, wanted): (Sectors, _)| {
            let bytes = sectors.segment.stripe_bytes();
            (bytes, self.start_job(sectors, wanted))
        };
        pipeline(stripes.map(start), self.memory.job_window_bytes())
            .map(|read| read.finish(self, || ()))
    }

    /// The same runs of each of a segment's stripes.
    pub fn read_whole(
        &self,
        segment: &Arc<Segment>,
        wanted: &[Range<usize>],
    ) -> impl Iterator<Item = Sectors> {
        self.read_all((0..segment.stripes()).map(|at| (Sectors::new(segment, at), wanted.to_vec())))
    }
}

pub struct StripeRead {
    planner: ReadPlanner,
    /// By column.
    disks: Vec<Option<Arc<Disk>>>,
    replies: Replies<Fetched>,
    asked: Vec<Range<usize>>,
    began: Instant,
    priority: Priority,
    parked: Option<Box<ParkedRead>>,
}

impl StripeRead {
    /// Starts reading runs of sectors.
    pub fn start(
        reader: &StripeReader,
        sectors: Sectors,
        wanted: Vec<Range<usize>>,
        policy: ReadPolicy,
        priority: Priority,
    ) -> Self {
        let (mut read, requests) = Self::plan(reader, sectors, wanted, (policy, priority));
        read.ask(requests);
        read
    }

    /// The same with no help from the carriers of parked columns.
    pub fn on_disks(
        reader: &StripeReader,
        sectors: Sectors,
        wanted: Vec<Range<usize>>,
        how: (ReadPolicy, Priority),
    ) -> Self {
        let (mut read, requests) = Self::plan_on_disks(reader, sectors, wanted, how);
        read.ask(requests);
        read
    }

    /// Like [`Self::start`], for a caller who has nothing else to start, and may so be held up for
    /// a moment.
    pub fn start_alone(
        reader: &StripeReader,
        sectors: Sectors,
        wanted: Vec<Range<usize>>,
        policy: ReadPolicy,
    ) -> Self {
        let (mut read, requests) = Self::plan(reader, sectors, wanted, (policy, Priority::Now));
        if let [request] = &requests[..]
            && request.run.len() <= MAX_INLINE_SECTORS
            && let (disk, fetch) = read.fetch(request)
            && let Some(bytes) = fetch.run_inline(&disk, read.planner.deadline().min(REROUTE_EVERY))
        {
            read.planner.sectors.add(request.run.start, bytes);
        } else {
            read.ask(requests);
        }
        read
    }

    fn plan(
        reader: &StripeReader,
        sectors: Sectors,
        wanted: Vec<Range<usize>>,
        how: (ReadPolicy, Priority),
    ) -> (Self, Vec<ReadRequest>) {
        if sectors.segment.parked.is_empty() {
            return Self::plan_on_disks(reader, sectors, wanted, how);
        }
        let (parked, wanted) = ParkedRead::start(reader, &sectors, wanted, how);
        let (read, requests) = Self::plan_on_disks(reader, sectors, wanted, how);
        (Self { parked: Some(parked.into()), ..read }, requests)
    }

    fn plan_on_disks(
        reader: &StripeReader,
        sectors: Sectors,
        wanted: Vec<Range<usize>>,
        (policy, priority): (ReadPolicy, Priority),
    ) -> (Self, Vec<ReadRequest>) {
        let disks = reader.disks.get_all(&sectors.segment.disks);
        let (planner, requests) =
            ReadPlanner::begin(sectors, wanted, policy, &loads(&disks), &reader.hedges);
        let (replies, began) = (Replies::new(), reader.disks.clock.now());
        let read =
            Self { planner, disks, replies, asked: Vec::new(), began, priority, parked: None };
        // A disk that is avoided still gets a read now and then, so that it can show it is well.
        for run in read.planner.avoided_runs() {
            let (disk, fetch) = read.fetch(&ReadRequest { run, one_by_one: false });
            if disk.take_probe_turn() {
                disk.submit(Lane::Read, move |io| drop(fetch.run(io)));
            }
        }
        (read, requests)
    }

    /// Waits for the disks, and decodes what it must. Sectors beyond the code's reach stay absent.
    /// `rerouted` is called when it has turned away from a stuck disk.
    pub fn finish(mut self, reader: &StripeReader, rerouted: impl Fn()) -> Sectors {
        let clock = &reader.disks.clock;
        while !self.planner.has_enough() && self.replies.waiting() > 0 {
            let deadline = self.began + self.planner.deadline();
            if self.take_next(reader, deadline.min(clock.now() + REROUTE_EVERY)) {
                continue;
            } else if self.reroute(reader) {
                rerouted();
            } else if deadline <= clock.now() && !self.is_worth_a_hedge() {
                self.planner.postpone(clock.since(self.began));
            } else if deadline <= clock.now() {
                let requests = self.planner.overdue(clock.since(self.began), &reader.hedges);
                self.ask(requests);
            }
        }
        let (sectors, has_decoded) = self.planner.conclude();
        reader.decoded.fetch_add(has_decoded.into(), Relaxed);
        match self.parked {
            Some(parked) => parked.finish(reader, sectors),
            None => sectors,
        }
    }

    /// Not if it would wake the pool for a drive that spins up, nor while so many disks are working
    /// through their queues that the others could not stand in.
    fn is_worth_a_hedge(&self) -> bool {
        let is_waking =
            is_at_rest(&self.disks) && self.replies.awaited().all(|it| it.may_be_asleep());
        let working =
            self.replies.awaited().filter(|it| it.stalled_for(Lane::Read) < self.planner.max_wait);
        let working = working.unique_by(|disk| Arc::as_ptr(disk)).count();
        !is_waking && working <= self.planner.sectors.segment.spec().tolerance()
    }

    /// Does without the disks that have turned out slow or stuck since they were asked. Returns
    /// whether that made it ask others.
    pub fn reroute(&mut self, reader: &StripeReader) -> bool {
        while self.take_next(reader, self.began) {}
        let requests = self.planner.reroute(&loads(&self.disks));
        let has_turned = !requests.is_empty();
        self.ask(requests);
        has_turned
    }

    /// Returns whether an answer came in time.
    fn take_next(&mut self, reader: &StripeReader, deadline: Instant) -> bool {
        let Some(reply) = self.replies.next_before(Some(deadline)) else { return false };
        if !self.take(reader, self.asked[reply.index].clone(), reply.result) {
            let requests = self.planner.choose();
            self.ask(requests);
        }
        true
    }

    fn fetch(&self, ReadRequest { run, one_by_one }: &ReadRequest) -> (Arc<Disk>, Fetch) {
        let Sectors { segment, stripe, checks_tags, .. } = &self.planner.sectors;
        let disk = self.disks[segment.layout.column_of(run.start)].clone();
        let fetch = Fetch::new(segment, *stripe, run, *one_by_one);
        let fetch = if *checks_tags { fetch.checking_tags(segment) } else { fetch };
        (disk.expect("only usable sectors are asked for"), fetch)
    }

    fn ask(&mut self, requests: Vec<ReadRequest>) {
        for request in requests {
            let (disk, fetch) = self.fetch(&request);
            self.replies
                .ask_at(&disk, Lane::Read, fetch.place(self.priority), move |io| fetch.run(io));
            self.asked.push(request.run);
        }
    }

    /// Takes in a disk's answer. Returns whether all of it was good.
    fn take(
        &mut self,
        reader: &StripeReader,
        run: Range<usize>,
        answer: io::Result<Fetched>,
    ) -> bool {
        let sectors = &mut self.planner.sectors;
        let column = sectors.segment.layout.column_of(run.start);
        let (bad, state, whole_shard): (Vec<usize>, _, _) = match answer {
            Ok(Fetched::Sectors { bytes, bad, is_cut }) => {
                sectors.add(run.start, bytes);
                (bad.iter().map(|at| run.start + at).collect(), State::Bad, is_cut)
            }
            Ok(Fetched::NoShard) => (run.collect(), State::Bad, true),
            Ok(Fetched::Failed) => (run.collect(), State::Suspect, false),
            Err(_) => {
                self.planner.give_up_on(run);
                return false;
            }
        };
        bad.iter().for_each(|&sector| sectors.states[sector] = state);
        if whole_shard {
            reader.damage.report(&sectors.segment, Damage::Shard { column });
        } else {
            for run in sectors.segment.layout.runs(bad.iter().copied()) {
                let damage =
                    Damage::Sectors { stripe: sectors.stripe, first: run.start, end: run.end };
                reader.damage.report(&sectors.segment, damage);
            }
        }
        bad.is_empty()
    }
}

fn is_at_rest(disks: &[Option<Arc<Disk>>]) -> bool {
    let asleep = disks.iter().flatten().filter(|disk| disk.may_be_asleep()).count();
    asleep >= FEW_DISKS && 2 * asleep > disks.iter().flatten().count()
}

fn loads(disks: &[Option<Arc<Disk>>]) -> Vec<Option<DiskLoad>> {
    let is_at_rest = is_at_rest(disks);
    let load = |disk: &Arc<Disk>| match is_at_rest && disk.may_be_asleep() {
        // Nothing speaks against it that would justify waking all the others.
        true => DiskLoad::default(),
        false => DiskLoad {
            estimate: disk.read_estimate(),
            queued: disk.queued(Lane::Read),
            silent_for: disk.stalled_for(Lane::Read),
        },
    };
    disks.iter().map(|disk| disk.as_ref().map(load)).collect()
}
