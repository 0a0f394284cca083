//! The decisions of one stripe's read: what to ask for, and when enough has come. It touches no
//! disk and no clock.

use std::ops::Range;
use std::time::Duration;

use itertools::Itertools;

use super::decode::{Decode, complete_decodes};
use super::policy::HedgePlan;
use super::{DiskLoad, HedgeBudget, ReadPolicy, Sectors, State, decodes};
use crate::disk::Deadline;

/// A read from one disk.
pub struct ReadRequest {
    pub run: Range<usize>,
    /// It failed as a whole, and is to be tried sector by sector.
    pub one_by_one: bool,
}

pub struct ReadPlanner {
    pub sectors: Sectors,
    wanted: Vec<Range<usize>>,
    policy: ReadPolicy,
    /// By column.
    is_present: Vec<bool>,
    /// Columns that are read only if the others do not suffice, the least bad one first.
    penalty: Vec<Option<Duration>>,
    decodes: Vec<Decode>,
    /// More has been asked for than the decodes need, so other sets of rows may suffice first.
    has_surplus: bool,
    timeout: Duration,
    pub max_wait: Duration,
    /// When disks were last asked because others were late. Times count from the read's start.
    hedged_at: Duration,
}

impl ReadPlanner {
    /// Returns what to ask for first, too. `disks` are by column, and absent ones are none.
    pub fn begin(
        sectors: Sectors,
        wanted: Vec<Range<usize>>,
        policy: ReadPolicy,
        disks: &[Option<DiskLoad>],
        budget: &HedgeBudget,
    ) -> (Self, Vec<ReadRequest>) {
        let HedgePlan { penalty, timeout, max_wait } =
            policy.hedge_plan(disks, longest(&wanted), Deadline::STUCK);
        budget.earn(wanted.iter().map(Range::len).sum());
        let mut planner = Self {
            sectors,
            wanted,
            policy,
            is_present: disks.iter().map(Option::is_some).collect(),
            penalty,
            decodes: Vec::new(),
            has_surplus: false,
            timeout,
            max_wait,
            hedged_at: Duration::ZERO,
        };
        let requests = if policy == ReadPolicy::Eager {
            planner.all_rows(disks.iter().flatten().any(|it| it.estimate.is_remote))
        } else {
            planner.choose()
        };
        (planner, requests)
    }

    fn wanted(&self) -> impl Iterator<Item = usize> {
        self.wanted.iter().cloned().flatten()
    }

    fn all_rows(&mut self, is_remote: bool) -> Vec<ReadRequest> {
        let segment = self.sectors.segment.clone();
        let (layout, mut requests) = (&segment.layout, Vec::new());
        let mut is_wanted = vec![false; layout.slices];
        self.wanted().for_each(|sector| is_wanted[sector % layout.slices] = true);
        // A disk serves its calls in order, so a small read must not queue behind the rows above it.
        // A bucket does not, and gets one request for each layer.
        let ends = match is_remote {
            true => layout.code.layers().iter().map(|it| it.rows).collect_vec(),
            false => (1..=layout.code.rows()).collect(),
        };
        let mut rows = [0]
            .into_iter()
            .chain(ends)
            .tuple_windows()
            .map(|(start, end)| start..end)
            .collect_vec();
        let row_of = |sector: usize| sector % layout.column_sectors() / layout.cell_sectors();
        rows.sort_by_cached_key(|rows| !self.wanted().any(|sector| rows.contains(&row_of(sector))));
        for rows in rows {
            for column in (0..layout.columns())
                .filter(|&it| self.is_present[it] && self.penalty[it].is_none())
            {
                let first =
                    layout.sectors_of_column(column).start + rows.start * layout.cell_sectors();
                let cell = (first..first + rows.len() * layout.cell_sectors())
                    .filter(|it| is_wanted[it % layout.slices]);
                requests.extend(
                    layout.runs(cell).into_iter().map(|run| ReadRequest { run, one_by_one: false }),
                );
            }
        }
        requests
            .iter()
            .for_each(|request| self.sectors.states[request.run.clone()].fill(State::Asked));
        self.has_surplus = true;
        requests.extend(self.choose());
        requests
    }

    /// The wanted runs that are being decoded though their disks could be asked.
    pub fn avoided_runs(&self) -> Vec<Range<usize>> {
        let is_avoided = |run: &&Range<usize>| {
            self.penalty[self.sectors.segment.layout.column_of(run.start)].is_some()
                && self.sectors.states[run.start] == State::Unasked
        };
        self.wanted.iter().filter(is_avoided).cloned().collect()
    }

    /// When the answers that are still out count as late.
    pub fn deadline(&self) -> Duration {
        self.hedged_at + self.timeout
    }

    /// Gives the disks their time anew.
    pub fn postpone(&mut self, now: Duration) {
        self.hedged_at = now;
    }

    /// What more to ask for once the deadline has passed. It sets a later one.
    pub fn overdue(&mut self, now: Duration, budget: &HedgeBudget) -> Vec<ReadRequest> {
        let is_optional = self.timeout < self.max_wait;
        self.timeout = (self.timeout * 2).min(self.max_wait);
        if is_optional && !budget.allows_a_hedge() {
            return Vec::new();
        }
        let requests = self.hedge();
        if is_optional {
            budget.spend(requests.iter().map(|request| request.run.len()).sum());
        }
        self.hedged_at = now;
        requests
    }

    /// What more to ask for, if disks that have yet to answer would be avoided by now.
    pub fn reroute(&mut self, disks: &[Option<DiskLoad>]) -> Vec<ReadRequest> {
        let HedgePlan { penalty: now, .. } =
            self.policy.hedge_plan(disks, longest(&self.wanted), Deadline::STUCK_ONCE_ASKED);
        let columns = self.sectors.states.chunks(self.sectors.segment.layout.column_sectors());
        let waits_for_one =
            columns.zip(&now).any(|(states, it)| it.is_some() && states.contains(&State::Asked));
        if !waits_for_one || self.has_enough() {
            return Vec::new();
        }
        (self.penalty, self.has_surplus) = (now, true);
        self.choose()
    }

    /// Does without the disks that have not answered, as far as the others allow.
    fn hedge(&mut self) -> Vec<ReadRequest> {
        let columns = self.sectors.states.chunks(self.sectors.segment.layout.column_sectors());
        let late =
            columns.zip(&mut self.penalty).filter(|(states, _)| states.contains(&State::Asked));
        for (_, penalty) in late {
            // What was asked for costs nothing more, so it comes before any disk that is avoided.
            penalty.get_or_insert(Duration::ZERO);
        }
        self.has_surplus = true;
        self.choose()
    }

    /// Takes a disk that fails as a whole, or will not answer, for absent.
    pub fn give_up_on(&mut self, run: Range<usize>) {
        self.is_present[self.sectors.segment.layout.column_of(run.start)] = false;
        self.sectors.states[run].fill(State::Unasked);
    }

    /// Decides anew how to come by the wanted sectors, and returns what more that takes.
    pub fn choose(&mut self) -> Vec<ReadRequest> {
        let segment = self.sectors.segment.clone();
        let layout = &segment.layout;
        let mut is_used: Vec<bool> =
            self.is_present.iter().zip(&self.penalty).map(|(a, b)| *a && b.is_none()).collect();
        // From the sectors that we would like to use, to all that there is any hope for.
        let mut needed = loop {
            let left =
                (0..is_used.len()).filter(|&column| self.is_present[column] && !is_used[column]);
            let next = left.min_by_key(|&column| self.penalty[column]);
            let usable = |sector: usize, use_suspect: bool| match self.sectors.states[sector] {
                State::Good(_) => true,
                State::Unasked | State::Asked => is_used[layout.column_of(sector)],
                State::Suspect => is_used[layout.column_of(sector)] && use_suspect,
                State::Bad => false,
            };
            let (decodes, use_suspect) =
                match (complete_decodes(layout, &self.wanted, |it| usable(it, false)), next) {
                    (Some(decodes), _) => (decodes, false),
                    (None, None) => (decodes(layout, &self.wanted, |it| usable(it, true)), true),
                    (None, Some(column)) => {
                        is_used[column] = true;
                        continue;
                    }
                };
            let direct: Vec<usize> = self.wanted().filter(|&it| usable(it, use_suspect)).collect();
            self.decodes = decodes;
            break direct;
        };
        if !self.decodes.is_empty() {
            needed.extend(self.decodes.iter().flat_map(|decode| decode.reads(layout)));
            needed.sort_unstable();
            needed.dedup();
        }
        let mut requests = Vec::new();
        for state in [State::Unasked, State::Suspect] {
            let runs =
                layout.runs(needed.iter().copied().filter(|&it| self.sectors.states[it] == state));
            requests.extend(
                runs.into_iter()
                    .map(|run| ReadRequest { run, one_by_one: state == State::Suspect }),
            );
        }
        requests
            .iter()
            .for_each(|request| self.sectors.states[request.run.clone()].fill(State::Asked));
        requests
    }

    /// Whether the sectors at hand give all that is wanted.
    pub fn has_enough(&mut self) -> bool {
        let layout = &self.sectors.segment.layout;
        let is_covered = |sector: usize| self.decodes.iter().any(|it| it.computes(layout, sector));
        let has = |sector| self.sectors.has(sector);
        if self.wanted().all(has)
            || (self.wanted().all(|sector| has(sector) || is_covered(sector))
                && self.decodes.iter().flat_map(|it| it.reads(layout)).all(has))
        {
            return true;
        }
        // A code yields no more sectors than it is given, which spares most searches for a plan.
        let may_suffice =
            || (0..layout.sectors()).filter(|&it| has(it)).count() >= self.wanted().count();
        let found = (self.has_surplus && may_suffice())
            .then(|| complete_decodes(layout, &self.wanted, has));
        found.flatten().map(|decodes| self.decodes = decodes).is_some()
    }

    /// Decodes what has not come, as far as it can. Also returns whether there was any such.
    pub fn conclude(mut self) -> (Sectors, bool) {
        let must_decode = !self.wanted().all(|sector| self.sectors.has(sector));
        for decode in self.decodes.iter().filter(|_| must_decode) {
            self.sectors.decode(decode, &self.wanted);
        }
        self.sectors.unavailable = self.is_present.iter().positions(|it| !it).collect();
        (self.sectors, must_decode)
    }
}

fn longest(runs: &[Range<usize>]) -> usize {
    runs.iter().map(Range::len).max().unwrap_or(0)
}
