//! Which specs are possible. Stored specs must stay so: a limit here may grow, but never shrink.

use itertools::Itertools;

use super::{Family, MAX_NODES, ODD_PRIMES, Spec};

const MAX_ROWS: usize = 32;
pub const MAX_LOCALITY: usize = 5;
pub const MAX_SPARE_CELLS: usize = 8;
const MAX_DEGREE: usize = 16;
/// The most patterns of loss that `pmds` tries one by one.
const MAX_PATTERNS: u128 = 1_000_000;

const MAX_SYMBOLS: usize = 1 << 16;
const POOL_SYMBOL_BYTES: usize = 4096;
const MAX_POOL_STRIPE_BYTES: usize = 64 << 20;
const MAX_POOL_SYMBOLS: usize = MAX_POOL_STRIPE_BYTES / POOL_SYMBOL_BYTES;

pub fn most_nodes(family: Family) -> usize {
    match family {
        Family::Msr => 12,
        Family::MsrRs => ODD_PRIMES.len(),
        _ => MAX_NODES,
    }
}

macro_rules! require {
    ($condition:expr, $($reason:tt)+) => {
        if !$condition {
            return Err(format!($($reason)+));
        }
    };
}

impl Spec {
    /// Says why the spec is impossible, if it is. Its numbers may be anything.
    pub(super) fn check(&self) -> Result<(), String> {
        let (n, ks, most) = (self.nodes, &self.dimensions, most_nodes(self.family));
        require!((1..=most).contains(&n), "n must be from 1 to {most}");
        require!(ks.iter().all(|k| (1..=n).contains(k)), "every k must be from 1 to n, here {n}");
        require!(ks.is_sorted_by(|a, b| a > b), "each k must be less than the one before it");
        let rows = self.rows();
        require!(rows <= MAX_ROWS, "these layers need {rows} rows, and the limit is {MAX_ROWS}");
        match self.family {
            Family::Mds => {}
            Family::Lrc => self.check_lrc()?,
            Family::Pmds | Family::PmdsGabidulin => self.check_pmds()?,
            Family::Msr | Family::MsrDiagonal | Family::MsrRs => self.check_msr()?,
        }
        require!(self.symbols() <= MAX_SYMBOLS, "{}", self.too_large());
        Ok(())
    }

    /// Says why a pool of `disks` cannot use the spec, if it cannot.
    pub(super) fn check_for_pool(&self, disks: usize) -> Result<(), String> {
        require!(self.nodes <= disks, "it needs {} disks, and there are {disks}", self.nodes);
        self.check()?;
        require!(self.tolerance() > 0, "it would not survive the loss of a single disk");
        require!(self.symbols() <= MAX_POOL_SYMBOLS, "{}", self.too_large());
        Ok(())
    }

    fn symbols(&self) -> usize {
        (self.nodes * self.rows()).saturating_mul(self.sub_cells())
    }

    fn too_large(&self) -> String {
        let mebibytes = self.symbols().div_ceil((1 << 20) / POOL_SYMBOL_BYTES);
        format!(
            "with {} sub-cells in a cell, a pool's stripe would take {mebibytes} MiB, \
             and the limit is {} MiB",
            self.sub_cells(),
            MAX_POOL_STRIPE_BYTES >> 20
        )
    }

    fn check_lrc(&self) -> Result<(), String> {
        let (n, last, r) = (self.nodes, self.last_dimension(), self.locality.unwrap_or(0));
        require!((1..=MAX_LOCALITY).contains(&r), "r must be from 1 to {MAX_LOCALITY}");
        require!(n % (r + 1) == 0, "{n} nodes do not divide into groups of r+1 = {}", r + 1);
        let most = n / (r + 1) * r;
        require!(self.dimensions[0] <= most, "with a parity in each group, k is at most {most}");
        require!(r <= last, "r must not exceed the last k");
        // Each whole group among an upper row's known extra parities gives one more point free.
        for [&upper, &lower] in self.dimensions.iter().array_combinations() {
            let whole_groups = ((upper - last) / r).saturating_sub((lower - last).div_ceil(r));
            require!(
                upper.div_ceil(r) - lower.div_ceil(r) <= whole_groups,
                "with r={r}, a layer of k={lower} cannot complete one of k={upper}"
            );
        }
        Ok(())
    }

    fn check_pmds(&self) -> Result<(), String> {
        let most = MAX_SPARE_CELLS.min(self.input_cells() - 1);
        require!(most > 0, "a stripe with one cell of data has none to spare");
        require!((1..=most).contains(&self.spare_cells), "s must be from 1 to {most}");
        if let Some(w) = self.degree {
            require!((1..=MAX_DEGREE).contains(&w), "w must be from 1 to {MAX_DEGREE}");
            require!(
                self.patterns() <= MAX_PATTERNS || w >= self.safe_degree(),
                "there are too many patterns of loss to try them all, so w must be at least {}",
                self.safe_degree()
            );
        }
        // These plans solve all of a stripe's checks together, in cubic time, pool or no pool.
        require!(self.symbols() <= MAX_POOL_SYMBOLS, "{}", self.too_large());
        Ok(())
    }

    fn check_msr(&self) -> Result<(), String> {
        let (n, r) = (self.nodes, self.tolerance());
        require!(r >= 2, "a repair saves nothing unless the last k is at most n-2");
        require!(r == 2 || self.family != Family::MsrRs, "the last k must be n-2");
        let points_per_coset = match self.family {
            Family::Msr => n.next_multiple_of(r),
            Family::MsrDiagonal => n * r,
            _ => 1,
        };
        let points = self.cosets().iter().unique().count() * points_per_coset;
        require!(points <= 255, "these layers need {points} points, and the field has 255");
        Ok(())
    }

    /// Whether the field of a `pmds` code is too small to trust without a proof.
    pub(in crate::code) fn needs_every_pattern_tried(&self) -> bool {
        self.sub_cells() < self.safe_degree()
    }

    pub(super) fn usual_degree(&self) -> usize {
        if self.patterns() <= MAX_PATTERNS { 4 } else { self.safe_degree() }
    }

    /// The least w for which the chance that any pattern fails is below 2^−32. A pattern fails if
    /// a determinant of degree s vanishes, which has a chance of at most s/256^w.
    pub(super) fn safe_degree(&self) -> usize {
        let bits = (self.patterns() * self.spare_cells as u128).ilog2() as usize + 1;
        (bits + 32).div_ceil(8)
    }

    /// The number of ways to keep k_j nodes of a layer and lose s of their cells.
    fn patterns(&self) -> u128 {
        let node_sets: u128 = self.dimensions.iter().map(|&k| binomial(self.nodes, k)).sum();
        node_sets * binomial(self.input_cells(), self.spare_cells)
    }
}

pub fn binomial(n: usize, k: usize) -> u128 {
    (0..k).fold(1, |product, i| product * (n - i) as u128 / (i + 1) as u128)
}
