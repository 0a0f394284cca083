//! Plans: that they give the right bytes, exist exactly when the rank suffices, and read little.

use std::sync::Arc;

use flexfs::code::{CellSet, Code};
use galois_2p8::{Field, IrreducablePolynomial, PrimitivePolynomialField};
use itertools::Itertools;
use proptest::prelude::Rng;
use proptest::test_runner::{RngAlgorithm, TestRng};

fn code(text: &str) -> Code {
    Code::new(&text.parse().unwrap()).unwrap()
}

fn seeded() -> TestRng {
    TestRng::deterministic_rng(RngAlgorithm::ChaCha)
}

fn cells(code: &Code, keep: impl Fn(usize, usize) -> bool) -> CellSet {
    (0..code.nodes() * code.rows()).filter(|c| keep(c / code.rows(), c % code.rows())).collect()
}

fn data(code: &Code) -> CellSet {
    code.data_cells().iter().copied().collect()
}

struct Stripe<'a> {
    code: &'a Code,
    symbol_bytes: usize,
    bytes: Vec<u8>,
}

impl Stripe<'_> {
    fn encoded(code: &Code, symbol_bytes: usize) -> Stripe<'_> {
        let mut bytes = vec![0; code.nodes() * code.rows() * code.sub_cells() * symbol_bytes];
        seeded().fill_bytes(&mut bytes);
        let (before, size) = (bytes.clone(), code.sub_cells() * symbol_bytes);
        code.encoder().run(&mut bytes, symbol_bytes);
        assert!(
            code.data_cells()
                .iter()
                .all(|c| bytes[c * size..][..size] == before[c * size..][..size])
        );
        Stripe { code, symbol_bytes, bytes }
    }

    /// Whether there is a plan. If so, it must keep every promise of `Plan::run`.
    fn restores(&self, wanted: &CellSet, usable: &CellSet) -> bool {
        let Ok(plan) = self.code.plan(wanted, usable) else { return false };
        let (width, size) = (self.code.sub_cells(), self.symbol_bytes);
        let mut given = self.bytes.iter().map(|byte| !byte).collect_vec();
        assert!(plan.reads().is_sorted());
        for &symbol in plan.reads() {
            assert!(usable.contains(symbol / width));
            given[symbol * size..][..size].copy_from_slice(&self.bytes[symbol * size..][..size]);
        }
        let mut result = given.clone();
        plan.run(&mut result, size);
        for cell in wanted.iter().chain(usable.iter()) {
            let expected = if usable.contains(cell) { &given } else { &self.bytes };
            let range = cell * width * size..(cell + 1) * width * size;
            assert!(result[range.clone()] == expected[range], "cell {cell} from {usable:?}");
        }
        true
    }
}

fn assert_verified(text: &str, max_patterns: u64) {
    let code = code(text);
    code.prove().unwrap();
    for finding in code.verify(Some(max_patterns)) {
        assert_eq!(finding.failed, 0, "{text}: {}", finding.claim);
        assert!(u128::from(finding.tried) >= finding.patterns.min(max_patterns.into()));
    }
}

#[test]
fn mds_and_lrc_codes_survive_every_pattern_of_their_definition() {
    for text in [
        "mds:n=4,k=3/2",
        "mds:n=12,k=8",
        "mds:n=12,k=10/8",
        "mds:n=12,k=12/10/8",
        "mds:n=16,k=15/12",
        "mds:n=6,k=6/4/3/2/1",
        "lrc:n=6,k=3/2/1,r=1",
        "lrc:n=12,k=6/4,r=2",
        "lrc:n=12,k=8/6/4,r=2",
        "lrc:n=12,k=9/6,r=3",
        "lrc:n=12,k=10/8,r=5",
        "lrc:n=15,k=12/10,r=4",
    ] {
        assert_verified(text, u64::MAX);
    }
}

#[test]
fn small_pmds_codes_survive_every_pattern_of_their_definition() {
    for text in ["pmds:n=5,k=4/3,s=2", "pmds:n=4,k=4/3/2,s=3", "pmds-gabidulin:n=5,k=4/3,s=2"] {
        assert_verified(text, u64::MAX);
    }
}

#[test]
fn wide_pmds_codes_survive_a_sample_of_patterns() {
    assert_verified("pmds:n=12,k=10/8,s=2", 2000);
    assert_verified("pmds:n=16,k=15/12,s=2", 100);
}

#[test]
fn msr_codes_survive_every_pattern_and_repair_at_the_bound() {
    for text in [
        "msr:n=4,k=3/2",
        "msr:n=7,k=6/5",
        "msr:n=6,k=5/1",
        "msr:n=12,k=10/8",
        "msr-diagonal:n=4,k=3/2",
        "msr-diagonal:n=4,k=4/3/2",
        "msr-diagonal:n=4,k=3/1",
        "msr-diagonal:n=6,k=5/4",
        "msr-rs:n=3,k=2/1",
        "msr-rs:n=4,k=3/2",
    ] {
        assert_verified(text, u64::MAX);
    }
}

/// Answers questions of rank by plain elimination, with none of the planner's code.
struct Oracle {
    field: PrimitivePolynomialField,
    /// For each cell, its lines of the generator matrix.
    lines: Vec<Vec<Vec<u8>>>,
}

impl Oracle {
    fn new(code: &Code) -> Oracle {
        let width = code.sub_cells();
        let inputs =
            code.data_cells().iter().flat_map(|c| c * width..(c + 1) * width).collect_vec();
        let mut stripe = vec![0; code.nodes() * code.rows() * width * inputs.len()];
        inputs.iter().enumerate().for_each(|(x, symbol)| stripe[symbol * inputs.len() + x] = 1);
        code.encoder().run(&mut stripe, inputs.len());
        let lines = |cell: &[u8]| cell.chunks(inputs.len()).map(<[u8]>::to_vec).collect();
        Oracle {
            field: PrimitivePolynomialField::new_might_panic(IrreducablePolynomial::Poly84320),
            lines: stripe.chunks(width * inputs.len()).map(lines).collect(),
        }
    }

    fn determined(&self, usable: &CellSet) -> CellSet {
        let mut basis: Vec<(usize, Vec<u8>)> = Vec::new();
        let reduced = |basis: &[(usize, Vec<u8>)], line: &Vec<u8>| {
            let mut line = line.clone();
            for (pivot, other) in basis {
                let factor = self.field.div(line[*pivot], other[*pivot]);
                self.field.add_scaled_multiword(&mut line, other, factor);
            }
            line.iter().position(|&entry| entry != 0).map(|pivot| (pivot, line))
        };
        for line in usable.iter().flat_map(|cell| &self.lines[cell]) {
            basis.extend(reduced(&basis, line));
        }
        let is_spanned = |lines: &Vec<_>| lines.iter().all(|line| reduced(&basis, line).is_none());
        self.lines.iter().positions(is_spanned).collect()
    }
}

fn assert_exact(code: &Code, patterns: impl Iterator<Item = CellSet>) {
    let (oracle, stripe, all) =
        (Oracle::new(code), Stripe::encoded(code, 3), cells(code, |_, _| true));
    let (mut whole, mut partial) = (0, 0);
    for usable in patterns {
        let determined = oracle.determined(&usable);
        assert!(stripe.restores(&determined, &usable), "{code:?} from {usable:?}");
        for cell in all.iter().filter(|&cell| !usable.contains(cell)) {
            let restored = stripe.restores(&[cell].into_iter().collect(), &usable);
            assert_eq!(restored, determined.contains(cell), "{code:?}: {cell} from {usable:?}");
        }
        *if determined == all { &mut whole } else { &mut partial } += 1;
    }
    assert!(whole > 0 && partial > 0, "{code:?}: the patterns must lie on both sides");
}

#[test]
fn in_small_codes_a_plan_exists_exactly_when_the_rank_suffices() {
    for text in ["mds:n=4,k=3/2", "pmds:n=4,k=3/2,s=2", "msr:n=4,k=3/2", "lrc:n=6,k=4/2,r=2"] {
        assert_exact(&code(text), (0..12).powerset().map(CellSet::from_iter));
    }
}

#[test]
fn in_larger_codes_a_plan_exists_exactly_when_the_rank_suffices() {
    for (text, samples) in [
        ("mds:n=12,k=10/8", 200),
        ("mds:n=5,k=4/3/2", 200),
        ("lrc:n=12,k=10/8,r=5", 200),
        ("lrc:n=12,k=6/4,r=2", 200),
        ("pmds:n=12,k=10/8,s=2", 50),
        ("pmds-gabidulin:n=4,k=3/2,s=2", 100),
        ("msr:n=6,k=4/3", 100),
        ("msr-diagonal:n=4,k=4/3/2", 30),
    ] {
        let (code, mut rng) = (code(text), seeded());
        // About as many cells as there is data, where the answer is least obvious.
        let near_the_edge = |_| {
            let mut all = (0..code.nodes() * code.rows()).collect_vec();
            all.sort_by_cached_key(|_| rng.next_u64());
            all.into_iter()
                .take(code.data_cells().len() - 1 + rng.next_u32() as usize % 5)
                .collect()
        };
        assert_exact(&code, (0..samples).map(near_the_edge));
    }
}

#[test]
fn one_node_too_many_is_refused() {
    for text in ["mds:n=12,k=10/8", "lrc:n=12,k=10/8,r=5", "msr:n=12,k=10/8", "msr-rs:n=4,k=3/2"] {
        let code = code(text);
        let usable = cells(&code, |node, _| node > code.spec().tolerance());
        assert!(code.plan(&data(&code), &usable).is_err(), "{text}");
    }
}

#[test]
fn symbols_may_have_any_size() {
    for text in ["mds:n=12,k=10/8", "pmds:n=5,k=4/3,s=2", "msr:n=6,k=5/4"] {
        let code = code(text);
        for symbol_bytes in [1, 31, 100, 4096, 8193, 20_000] {
            let stripe = Stripe::encoded(&code, symbol_bytes);
            assert!(
                stripe.restores(&cells(&code, |_, _| true), &cells(&code, |node, _| node >= 2))
            );
        }
    }
}

#[test]
fn a_lost_node_is_rebuilt_from_as_little_as_its_family_promises() {
    for (text, nodes_read, helpers) in [
        ("mds:n=12,k=10/8", 8.0, 8),
        ("mds:n=12,k=12/10/8", 8.0, 8),
        ("lrc:n=12,k=10/8,r=5", 5.0, 5),
        ("pmds:n=12,k=10/8,s=2", 8.0, 8),
        ("msr:n=12,k=10/8", 2.75, 11),
        ("msr:n=7,k=6/5", 3.0, 6),
    ] {
        let code = code(text);
        let (stripe, column) = (Stripe::encoded(&code, 8), code.rows() * code.sub_cells());
        for lost in 0..code.nodes() {
            let (wanted, usable) = (cells(&code, |n, _| n == lost), cells(&code, |n, _| n != lost));
            assert!(stripe.restores(&wanted, &usable));
            let plan = code.plan(&wanted, &usable).unwrap();
            assert_eq!(
                plan.reads().len() as f64 / column as f64,
                nodes_read,
                "{text}, node {lost}"
            );
            assert_eq!(plan.reads().iter().map(|s| s / column).dedup().count(), helpers, "{text}");
        }
    }
}

#[test]
fn an_msr_repair_falls_back_to_decoding_when_a_helper_is_missing() {
    let code = code("msr:n=12,k=10/8");
    let (wanted, usable) = (cells(&code, |node, _| node == 0), cells(&code, |node, _| node > 1));
    assert!(Stripe::encoded(&code, 8).restores(&wanted, &usable));
    assert_eq!(code.plan(&wanted, &usable).unwrap().reads().len(), 40 * code.sub_cells());
}

#[test]
fn a_degraded_read_takes_no_more_cells_than_there_is_data_and_prefers_the_upper_layer() {
    let code = code("mds:n=12,k=10/8");
    for lost in (0..=4).flat_map(|count| (0..12).combinations(count)) {
        let usable = cells(&code, |node, _| !lost.contains(&node));
        let mut read: CellSet = data(&code).iter().filter(|&cell| usable.contains(cell)).collect();
        read.extend(code.plan(&data(&code), &usable).unwrap().reads().iter().copied());
        assert_eq!(read.len(), 40, "without {lost:?}");
        assert_eq!(read.iter().any(|cell| cell % 5 == 4), lost.len() > 2, "without {lost:?}");
    }
}

#[test]
fn one_lost_cell_costs_one_row_and_no_outer_check() {
    for text in ["mds:n=12,k=10/8", "pmds:n=12,k=10/8,s=2"] {
        let code = code(text);
        let plan = code.plan(&cells(&code, |n, r| (n, r) == (3, 1)), &cells(&code, |n, _| n != 3));
        let read: CellSet = plan.unwrap().reads().iter().map(|s| s / code.sub_cells()).collect();
        assert_eq!(read, cells(&code, |node, row| row == 1 && node != 3 && node != 11));
    }
}

#[test]
fn encoders_follow_the_structure_of_their_codes() {
    for (text, most_per_byte) in [
        ("mds:n=12,k=8", 4.0),
        ("mds:n=12,k=10/8", 4.8),
        ("lrc:n=12,k=10/8,r=5", 4.8),
        ("pmds:n=12,k=10/8,s=2", 13.1),
        ("msr:n=12,k=10/8", 14.0),
    ] {
        let code = code(text);
        let data_symbols = code.data_cells().len() * code.sub_cells();
        let per_byte = code.encoder().multiply_adds() as f64 / data_symbols as f64;
        assert!(per_byte <= most_per_byte, "{text}: {per_byte}");
    }
}

#[test]
fn a_plan_is_made_once() {
    let code = code("msr:n=12,k=10/8");
    let plan = || code.plan(&data(&code), &cells(&code, |node, _| node > 2)).unwrap();
    assert!(Arc::ptr_eq(&plan(), &plan()));
}

#[test]
fn cell_sets_with_the_same_cells_are_equal() {
    let mut set: CellSet = [200, 3].into_iter().collect();
    assert_eq!((set.iter().collect_vec(), set.len()), (vec![3, 200], 2));
    assert!(set.remove(200) && !set.remove(200) && !set.insert(3) && set.remove(3));
    assert!(set.is_empty() && set == CellSet::default());
}
