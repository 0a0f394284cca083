//! Tests a code against its family's definition on real bytes. Each trial goes through the planner
//! and the kernels, and gives them garbage for every symbol that is lost.

use itertools::Itertools;

use super::frame::{Frame, dimension_of_row};
use super::spec::{Family, binomial};
use super::{CellSet, Code, Layer, planner};
use crate::gf::Seeded;

/// One register of the widest kernel.
const SYMBOL_BYTES: usize = 64;
/// A trial takes time in proportion to the encoder's multiply-adds. This many take some seconds.
const USUAL_WORK: usize = 20_000_000;
const FEWEST_PATTERNS: usize = 16;
const MOST_PATTERNS: usize = 5000;

/// How one claim of a code's definition fared.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Finding {
    /// The claim, in words.
    pub claim: String,
    /// The number of patterns of loss that it speaks of.
    pub patterns: u128,
    /// How many were tried. If it is fewer than `patterns`, they were a sample.
    pub tried: u64,
    /// How many of those did not give the right bytes.
    pub failed: u64,
}

pub(super) fn findings(code: &Code, frame: &Frame, max_patterns: Option<u64>) -> Vec<Finding> {
    let encoder = code.encoder();
    let usual =
        (USUAL_WORK / encoder.multiply_adds().max(1)).clamp(FEWEST_PATTERNS, MOST_PATTERNS) as u64;
    let mut seeded = Seeded::new(1);
    let mut stripe = seeded.bytes(frame.symbols() * SYMBOL_BYTES);
    encoder.run(&mut stripe, SYMBOL_BYTES);
    let garbage = seeded.bytes(stripe.len());
    let trials = Trials { code, frame, stripe, garbage, limit: max_patterns.unwrap_or(usual) };

    let mut findings = code.layers().iter().map(|&layer| trials.layer(layer)).collect_vec();
    findings.extend((code.spec().spare_cells() > 0).then(|| trials.rows_are_mds()));
    findings.extend(code.spec().locality().map(|r| trials.locality(r)));
    findings.extend(frame.msr.is_some().then(|| trials.regeneration()));
    findings
}

/// Some number of things out of a larger number.
#[derive(Clone, Copy)]
struct Choice {
    of: usize,
    take: usize,
}

impl Choice {
    fn sample(self, seeded: &mut Seeded) -> Vec<usize> {
        let mut all = (0..self.of).collect_vec();
        seeded.shuffle(&mut all);
        all.truncate(self.take);
        all
    }
}

struct Trials<'a> {
    code: &'a Code,
    frame: &'a Frame,
    stripe: Vec<u8>,
    garbage: Vec<u8>,
    limit: u64,
}

impl Trials<'_> {
    fn layer(&self, Layer { threshold, rows, .. }: Layer) -> Finding {
        let spare = self.code.spec().spare_cells();
        let less = if spare > 0 { format!(", less any {spare} cells,") } else { String::new() };
        let claim = format!("rows 1 to {rows} of any {threshold} nodes{less} give the data");
        let data = self.code.data_cells().iter().copied().collect();
        let choices = [self.nodes(threshold), Choice { of: threshold * rows, take: spare }];
        self.try_all(claim, choices, |nodes, lost| {
            let cells = nodes.iter().cartesian_product(0..rows).map(|(&n, row)| self.cell(n, row));
            let usable = cells.enumerate().filter(|(index, _)| !lost.contains(index));
            self.restores(&data, &usable.map(|(_, cell)| cell).collect())
        })
    }

    fn rows_are_mds(&self) -> Finding {
        let claim = "each row is an MDS code of its layer's dimension".to_owned();
        let of_row = |row| {
            let whole = (0..self.frame.nodes).map(|node| self.cell(node, row)).collect();
            let choices = [self.nodes(dimension_of_row(self.code.layers(), row)), self.nodes(0)];
            self.try_all(claim.clone(), choices, |nodes, _| {
                self.restores(&whole, &nodes.iter().map(|&node| self.cell(node, row)).collect())
            })
        };
        let total = |a: Finding, b: Finding| Finding {
            claim: a.claim,
            patterns: a.patterns + b.patterns,
            tried: a.tried + b.tried,
            failed: a.failed + b.failed,
        };
        (0..self.code.rows()).map(of_row).reduce(total).expect("a stripe has a row")
    }

    fn locality(&self, r: usize) -> Finding {
        let claim = format!("each cell follows from the {r} others of its group");
        let choices = [self.nodes(1), Choice { of: self.code.rows(), take: 1 }];
        self.try_all(claim, choices, |node, row| {
            let (node, row) = (node[0], row[0]);
            let group = (node - node % (r + 1)..).take(r + 1).filter(|&other| other != node);
            let usable = group.map(|other| self.cell(other, row)).collect();
            self.restores(&[self.cell(node, row)].into_iter().collect(), &usable)
        })
    }

    fn regeneration(&self) -> Finding {
        let r = self.code.spec().tolerance();
        let reads_little = self.code.spec().family() == Family::Msr;
        let verb = if reads_little { "reads and sends" } else { "sends" };
        let claim = format!("a node is rebuilt when each other node {verb} 1/{r} of its column");
        let columns = self.stripe.chunks(self.stripe.len() / self.frame.nodes).collect_vec();
        self.try_all(claim, [self.nodes(1), self.nodes(0)], |lost, _| {
            let (lost, bytes) = (lost[0], columns[0].len());
            let Some(repair) = self.code.regeneration(lost) else { return false };
            let send =
                |helper| repair.send(&self.only(columns[helper], repair.reads()), SYMBOL_BYTES);
            let messages = (0..columns.len()).filter(|&node| node != lost).map(send).collect_vec();
            messages.iter().all(|message| message.len() * r == bytes)
                && (!reads_little || repair.reads().len() * SYMBOL_BYTES * r == bytes)
                && repair.rebuild(&messages, SYMBOL_BYTES) == columns[lost]
        })
    }

    /// Tries `holds` on every way to make both choices, or on a sample if there are too many.
    fn try_all(
        &self,
        claim: String,
        [first, second]: [Choice; 2],
        holds: impl Fn(&[usize], &[usize]) -> bool,
    ) -> Finding {
        let patterns = binomial(first.of, first.take) * binomial(second.of, second.take);
        let mut finding = Finding { claim, patterns, tried: 0, failed: 0 };
        let record = |(a, b): (Vec<usize>, Vec<usize>)| {
            finding.tried += 1;
            finding.failed += u64::from(!holds(&a, &b));
        };
        if patterns <= self.limit.into() {
            let all = |choice: Choice| (0..choice.of).combinations(choice.take);
            all(first).cartesian_product(all(second)).for_each(record);
        } else {
            let mut seeded = Seeded::new(2);
            let sample = |_| (first.sample(&mut seeded), second.sample(&mut seeded));
            (0..self.limit).map(sample).for_each(record);
        }
        finding
    }

    fn restores(&self, wanted: &CellSet, usable: &CellSet) -> bool {
        let Ok(plan) = planner::plan(self.frame, wanted, usable) else { return false };
        let symbols = usable.iter().flat_map(|cell| self.frame.symbols_of(cell)).collect_vec();
        let mut stripe = self.only(&self.stripe, &symbols);
        plan.run(&mut stripe, SYMBOL_BYTES);
        let cell_bytes = self.frame.sub_cells * SYMBOL_BYTES;
        let bytes = |cell| cell * cell_bytes..(cell + 1) * cell_bytes;
        wanted.iter().all(|cell| stripe[bytes(cell)] == self.stripe[bytes(cell)])
    }

    /// These `symbols` of `source`, with garbage between them.
    fn only(&self, source: &[u8], symbols: &[usize]) -> Vec<u8> {
        let mut copy = self.garbage[..source.len()].to_vec();
        for symbol in symbols {
            let bytes = symbol * SYMBOL_BYTES..(symbol + 1) * SYMBOL_BYTES;
            copy[bytes.clone()].copy_from_slice(&source[bytes]);
        }
        copy
    }

    fn nodes(&self, take: usize) -> Choice {
        Choice { of: self.frame.nodes, take }
    }

    fn cell(&self, node: usize, row: usize) -> usize {
        node * self.code.rows() + row
    }
}
