//! Reads of one real stripe from modelled disks, on a simulated clock.
//!
//! It stands where `StripeRead` does: the same planner decides what is asked for, and the same decoder
//! runs on what arrives. Each read finds the disks idle.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use flexfs::code::{Code, Spec};

use crate::buffer::Buffer;
use crate::disk::{Estimate, PROBE_EVERY};
use crate::format::{
    Address, Layout, SECTOR_BYTES, SegmentInfo, encode_stripe, sector_payload_bytes,
};
use crate::store::{DiskLoad, HedgeBudget, ReadPlanner, ReadPolicy, ReadRequest, Sectors, Segment};

/// How a disk behaves in one read: it positions once, then serves its calls in order.
#[derive(Clone, Copy)]
pub struct Timing {
    pub positioning: Duration,
    pub per_sector: Duration,
}

pub struct Outcome {
    pub latency: Duration,
    /// Of all calls that a disk began, since only those that are still queued can be withdrawn.
    pub read_sectors: usize,
}

pub struct ReadModel {
    /// Holds the planner back until one of the code's layers is complete, as the paper's reader waits.
    /// Left to itself it ends with any cells of enough rank, which is often sooner.
    pub waits_for_a_layer: bool,
    segment: Arc<Segment>,
    payload: Vec<u8>,
    coded: Buffer,
    policy: ReadPolicy,
    budget: HedgeBudget,
    /// By column: what the policy has learnt, and when.
    known: Vec<(Estimate, Duration)>,
    /// The time that all reads so far have taken.
    clock: Duration,
}

/// Times count from the read's start.
struct Call {
    column: usize,
    run: Range<usize>,
    start: Duration,
    end: Duration,
    is_awaited: bool,
}

impl ReadModel {
    /// Encodes a stripe of random bytes, which has about so many data sectors.
    pub fn new(spec: &Spec, data_sectors: usize, policy: ReadPolicy) -> io::Result<Self> {
        let layout = Layout::near(Code::new(spec).map_err(io::Error::other)?.into(), data_sectors)?;
        let mut payload = vec![0; layout.payload_bytes() as usize];
        fastrand::Rng::with_seed(0).fill(&mut payload);
        let segment = SegmentInfo {
            id: 0,
            salt: 0,
            start: Address { span: 0, offset: 0 },
            length: layout.payload_bytes(),
            code: spec.to_string(),
            slices: layout.slices as u32,
            disks: Vec::new(),
        };
        let fill = |at: usize, into: &mut [u8]| into.copy_from_slice(&payload[at..][..into.len()]);
        Ok(Self {
            coded: encode_stripe(&segment, &layout, 0, payload.len(), fill),
            known: vec![Default::default(); layout.columns()],
            segment: Arc::new(Segment::new(segment, layout, Arc::default())),
            waits_for_a_layer: false,
            payload,
            policy,
            budget: HedgeBudget::default(),
            clock: Duration::ZERO,
        })
    }

    /// Reads some data sectors from disks with these timings, and fails unless all bytes are right.
    pub fn read(&mut self, data: Range<usize>, disks: &[Timing]) -> io::Result<Outcome> {
        let segment = self.segment.clone();
        let wanted = segment.layout.runs(data.clone().map(|it| segment.layout.data_sector(it)));
        let load = |&(estimate, _): &_| Some(DiskLoad { estimate, ..DiskLoad::default() });
        let loads: Vec<_> = self.known.iter().map(load).collect();
        let (mut planner, requests) = ReadPlanner::begin(
            Sectors::new(&segment, 0),
            wanted,
            self.policy,
            &loads,
            &self.budget,
        );

        let mut calls = Calls { layout: &segment.layout, disks, list: Vec::new() };
        let mut now = Duration::ZERO;
        calls.ask(requests, now);
        for run in planner.avoided_runs() {
            if self.clock.saturating_sub(self.known[segment.layout.column_of(run.start)].1)
                > PROBE_EVERY
            {
                calls.add(run, now, false);
            }
        }
        while (self.waits_for_a_layer && !has_a_layer(&planner.sectors)) || !planner.has_enough() {
            let awaited = calls.list.iter_mut().filter(|call| call.is_awaited);
            let Some(call) = awaited.min_by_key(|call| call.end) else { break };
            if call.end <= planner.deadline() {
                (now, call.is_awaited) = (call.end, false);
                planner.sectors.add(call.run.start, self.bytes_of(&call.run));
            } else {
                now = now.max(planner.deadline());
                calls.ask(planner.overdue(now, &self.budget), now);
            }
        }

        let mut read_sectors = 0;
        for call in calls.list.iter().filter(|call| call.start < now) {
            let (estimate, at) = &mut self.known[call.column];
            estimate.record(call.run.len(), call.end - call.start);
            *at = self.clock + call.end;
            read_sectors += call.run.len();
        }
        self.clock += now;
        self.check(&planner.conclude().0, data)?;
        Ok(Outcome { latency: now, read_sectors })
    }

    fn bytes_of(&self, run: &Range<usize>) -> Buffer {
        let mut bytes = Buffer::dirty(run.len() * SECTOR_BYTES);
        bytes.copy_from_slice(&self.coded[run.start * SECTOR_BYTES..run.end * SECTOR_BYTES]);
        bytes
    }

    fn check(&self, sectors: &Sectors, data: Range<usize>) -> io::Result<()> {
        const PAYLOAD_BYTES: usize = sector_payload_bytes(false);
        let mut bytes = [0; PAYLOAD_BYTES];
        for offset in data.map(|index| index * PAYLOAD_BYTES) {
            sectors.copy_payload(offset, &mut bytes)?;
            if bytes != self.payload[offset..][..PAYLOAD_BYTES] {
                return Err(io::Error::other("a read gave other bytes than were encoded"));
            }
        }
        Ok(())
    }
}

fn has_a_layer(sectors: &Sectors) -> bool {
    let layout = &sectors.segment.layout;
    layout.code.layers().iter().any(|layer| {
        let has_rows = |&column: &usize| {
            let mut rows =
                layout.sectors_of_column(column).take(layer.rows * layout.cell_sectors());
            rows.all(|sector| sectors.has(sector))
        };
        (0..layout.columns()).filter(has_rows).count() >= layer.threshold
    })
}

/// The calls of one read, in the order in which they were made.
struct Calls<'a> {
    layout: &'a Layout,
    disks: &'a [Timing],
    list: Vec<Call>,
}

impl Calls<'_> {
    fn ask(&mut self, requests: Vec<ReadRequest>, now: Duration) {
        requests.into_iter().for_each(|ask| self.add(ask.run, now, true));
    }

    fn add(&mut self, run: Range<usize>, now: Duration, is_awaited: bool) {
        let column = self.layout.column_of(run.start);
        let Timing { positioning, per_sector } = self.disks[column];
        let (start, positioning) = match self.list.iter().rfind(|call| call.column == column) {
            Some(earlier) => (now.max(earlier.end), Duration::ZERO),
            None => (now, positioning),
        };
        let end = start + positioning + per_sector * run.len() as u32;
        self.list.push(Call { column, run, start, end, is_awaited });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_turns_to_other_disks_once_one_that_it_waits_for_is_stuck() {
        let spec = "mds:n=12,k=10/8".parse().unwrap();
        let ReadModel { segment, policy, budget, .. } =
            ReadModel::new(&spec, 40, ReadPolicy::Hedged).unwrap();
        let mut disks = [Some(DiskLoad::default()); 12];
        let wanted = segment.layout.runs([0]);
        let (mut planner, requests) =
            ReadPlanner::begin(Sectors::new(&segment, 0), wanted, policy, &disks, &budget);
        assert_eq!(requests.len(), 1);

        let stuck = Some(DiskLoad { silent_for: Duration::from_secs(2), ..DiskLoad::default() });
        disks[1] = stuck;
        assert!(planner.reroute(&disks).is_empty());
        disks[0] = stuck;
        let requests = planner.reroute(&disks);
        let columns: Vec<_> =
            requests.iter().map(|it| segment.layout.column_of(it.run.start)).collect();
        assert_eq!(columns, Vec::from_iter(2..12));
        assert!(planner.reroute(&disks).is_empty());
    }
}
