//! Reads of one real stripe from modelled disks, on a simulated clock.
//!
//! It stands where `gather` does: the same search decides what is asked for, and the same decoder
//! runs on what arrives. Each read finds the disks idle.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use flexfs::code::{Code, Spec};

use super::layout::{Layout, PAYLOAD_BYTES};
use super::policy::{Budget, Outlook};
use super::search::{Ask, Search};
use super::sectors::Sectors;
use super::{Address, ReadPolicy, Segment, Stored, writer};
use crate::disk::Buffer;
use crate::disk::latency::{Estimate, PROBE_EVERY};
use crate::disk::sector::SECTOR_BYTES;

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

pub struct Rehearsal {
    /// Holds the search back until one of the code's layers is complete, as the paper's reader waits.
    /// Left to itself it ends with any cells of enough rank, which is often sooner.
    pub waits_for_a_layer: bool,
    stored: Arc<Stored>,
    payload: Vec<u8>,
    coded: Buffer,
    policy: ReadPolicy,
    budget: Budget,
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

impl Rehearsal {
    /// Encodes a stripe of random bytes, which has about so many data sectors.
    pub fn new(spec: &Spec, data_sectors: usize, policy: ReadPolicy) -> io::Result<Self> {
        let layout = Layout::near(Code::new(spec).map_err(io::Error::other)?.into(), data_sectors)?;
        let mut payload = vec![0; layout.payload_bytes() as usize];
        fastrand::Rng::with_seed(0).fill(&mut payload);
        let segment = Segment {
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
            coded: writer::encode(&segment, &layout, 0, payload.len(), fill),
            known: vec![Default::default(); layout.columns()],
            stored: Arc::new(Stored { segment, layout, lease: Arc::default() }),
            waits_for_a_layer: false,
            payload,
            policy,
            budget: Budget::default(),
            clock: Duration::ZERO,
        })
    }

    /// Reads some data sectors from disks with these timings, and fails unless all bytes are right.
    pub fn read(&mut self, data: Range<usize>, disks: &[Timing]) -> io::Result<Outcome> {
        let stored = self.stored.clone();
        let wanted = stored.layout.runs(data.clone().map(|it| stored.layout.data_sector(it)));
        let outlook = |&(estimate, _): &_| Some(Outlook { estimate, ..Outlook::default() });
        let outlooks: Vec<_> = self.known.iter().map(outlook).collect();
        let (mut search, asks) =
            Search::begin(Sectors::new(&stored, 0), wanted, self.policy, &outlooks, &self.budget);

        let mut calls = Calls { layout: &stored.layout, disks, list: Vec::new() };
        let mut now = Duration::ZERO;
        calls.ask(asks, now);
        for run in search.shunned_runs() {
            if self.clock.saturating_sub(self.known[stored.layout.column_of(run.start)].1)
                > PROBE_EVERY
            {
                calls.add(run, now, false);
            }
        }
        while (self.waits_for_a_layer && !has_a_layer(&search.sectors)) || !search.has_enough() {
            let awaited = calls.list.iter_mut().filter(|call| call.is_awaited);
            let Some(call) = awaited.min_by_key(|call| call.end) else { break };
            if call.end <= search.deadline() {
                (now, call.is_awaited) = (call.end, false);
                search.sectors.add(call.run.start, self.bytes_of(&call.run));
            } else {
                now = now.max(search.deadline());
                calls.ask(search.overdue(now, &self.budget), now);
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
        self.check(&search.conclude().0, data)?;
        Ok(Outcome { latency: now, read_sectors })
    }

    fn bytes_of(&self, run: &Range<usize>) -> Buffer {
        let mut bytes = Buffer::dirty(run.len() * SECTOR_BYTES);
        bytes.copy_from_slice(&self.coded[run.start * SECTOR_BYTES..run.end * SECTOR_BYTES]);
        bytes
    }

    fn check(&self, sectors: &Sectors, data: Range<usize>) -> io::Result<()> {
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
    let layout = &sectors.stored.layout;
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
    fn ask(&mut self, asks: Vec<Ask>, now: Duration) {
        asks.into_iter().for_each(|ask| self.add(ask.run, now, true));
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
        let Rehearsal { stored, policy, budget, .. } =
            Rehearsal::new(&spec, 40, ReadPolicy::Hedged).unwrap();
        let mut disks = [Some(Outlook::default()); 12];
        let wanted = stored.layout.runs([0]);
        let (mut search, asks) =
            Search::begin(Sectors::new(&stored, 0), wanted, policy, &disks, &budget);
        assert_eq!(asks.len(), 1);

        let stuck = Some(Outlook { silent_for: Duration::from_secs(2), ..Outlook::default() });
        disks[1] = stuck;
        assert!(search.steer(&disks).is_empty());
        disks[0] = stuck;
        let asks = search.steer(&disks);
        let columns: Vec<_> = asks.iter().map(|it| stored.layout.column_of(it.run.start)).collect();
        assert_eq!(columns, Vec::from_iter(2..12));
        assert!(search.steer(&disks).is_empty());
    }
}
