//! Specs: the names of codes. A [`Spec`] that exists is complete and possible.
//!
//! `text` reads and writes them, `rules` says which are possible, and `choice` fills in what a
//! user left out and finds the nearest to an impossible one.

mod choice;
mod rules;
mod text;

pub(super) use rules::binomial;
use text::Request;

/// The most nodes that a stripe may have.
const MAX_NODES: usize = 16;
/// The degree of each node's point in `msr-rs`. A fifth node would make w = 30,030.
pub(super) const ODD_PRIMES: [usize; 4] = [3, 5, 7, 11];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Family {
    Mds,
    Lrc,
    Pmds,
    PmdsGabidulin,
    Msr,
    MsrDiagonal,
    MsrRs,
}

impl Family {
    fn is_pmds(self) -> bool {
        matches!(self, Family::Pmds | Family::PmdsGabidulin)
    }
}

/// One way to read a stripe: the first `rows` rows of any `threshold` nodes give all the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Layer {
    /// R_j, the number of nodes.
    pub threshold: usize,
    /// k_j, the dimension of each row that this layer adds.
    pub dimension: usize,
    /// ℓ_j, the number of rows, with those of the layers above.
    pub rows: usize,
}

/// Why a spec was refused, and what to use instead.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct SpecError(String);

/// A complete and valid description of a code, such as `mds:n=12,k=10/8`.
///
/// `Display` writes the canonical text, and `FromStr` reads any text that leaves out no key.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Spec {
    family: Family,
    nodes: usize,
    /// k_j, falling.
    dimensions: Vec<usize>,
    /// r of an LRC.
    locality: Option<usize>,
    spare_cells: usize,
    /// w of `pmds`, where it is not the usual one.
    degree: Option<usize>,
    seed: u16,
}

impl Spec {
    /// Reads `family[:key=value,…]` for a pool of 2 to 256 `disks`, and gives the keys that are
    /// left out values that suit it.
    ///
    /// It refuses a code that the pool cannot use: one that is wider than the pool, survives no
    /// loss, or has a stripe of more than 64 MiB when a symbol is 4 KiB.
    pub fn parse(text: &str, disks: usize) -> Result<Spec, SpecError> {
        if !(2..=256).contains(&disks) {
            return Err(SpecError(format!("a pool has 2 to 256 disks, not {disks}")));
        }
        choice::complete(&Request::read(text)?, disks)
    }

    /// The usual `mds` code on 1 to 16 `nodes` that survives the loss of `tolerance` of them.
    pub fn mds(nodes: usize, tolerance: usize) -> Result<Spec, SpecError> {
        if !(1..=MAX_NODES).contains(&nodes) || tolerance >= nodes {
            return Err(SpecError(format!(
                "no code on {nodes} nodes survives the loss of {tolerance}: \
                 a code has 1 to {MAX_NODES} nodes, and needs one of them"
            )));
        }
        Ok(Spec::plain(Family::Mds, nodes, nodes - tolerance).with_upper_layer())
    }

    /// This code if it fits on `disks`, or else a narrower one that survives the same losses, as
    /// far as so few disks allow. The narrower one needs no [`Code::prove`](super::Code::prove).
    pub fn narrowed(&self, disks: usize) -> Spec {
        if disks >= self.nodes {
            return self.clone();
        }
        let nodes = disks.max(1);
        let mds = |tolerance: usize| {
            Spec::mds(nodes, tolerance.min(nodes - 1)).expect("fewer nodes than a valid spec has")
        };
        if self.family.is_pmds() {
            let (family, spare_cells) = (Family::Pmds, self.spare_cells);
            let pmds = Spec { family, spare_cells, ..mds(self.tolerance()) };
            if pmds.check().is_ok() {
                return pmds.with_degree(Some(pmds.safe_degree()));
            }
        }
        // A node that may be lost stands in for a cell that may be.
        mds(self.tolerance() + self.spare_cells)
    }

    /// The code of one layer whose rows are those of this one's top layer, if the family has such:
    /// `mds` and `lrc` do. Two codes with the same one differ only in their lower rows.
    pub fn top_layer(&self) -> Option<Spec> {
        let top = Spec { dimensions: vec![self.dimensions[0]], ..self.clone() };
        matches!(self.family, Family::Mds | Family::Lrc).then_some(top)
    }

    /// n, the number of nodes.
    pub fn nodes(&self) -> usize {
        self.nodes
    }

    /// f, the number of nodes that may be lost, whichever they are.
    pub fn tolerance(&self) -> usize {
        self.nodes - self.threshold(self.last_dimension())
    }

    /// s, the number of cells that may be lost on top of f nodes. It is 0 but for PMDS codes.
    pub fn spare_cells(&self) -> usize {
        self.spare_cells
    }

    /// r, the number of nodes that rebuild a lost one, if the code is an LRC. Its local groups are
    /// runs of r+1 nodes.
    pub fn locality(&self) -> Option<usize> {
        self.locality
    }

    /// Bytes of data for each byte stored.
    pub fn rate(&self) -> f64 {
        self.data_cells() as f64 / (self.nodes * self.rows()) as f64
    }

    pub(super) fn family(&self) -> Family {
        self.family
    }

    pub(super) fn seed(&self) -> u16 {
        self.seed
    }

    pub(super) fn layers(&self) -> Vec<Layer> {
        let layer = |&dimension: &usize| Layer {
            threshold: self.threshold(dimension),
            dimension,
            rows: self.input_cells() / dimension,
        };
        self.dimensions.iter().map(layer).collect()
    }

    pub(super) fn rows(&self) -> usize {
        self.input_cells() / self.last_dimension()
    }

    pub(super) fn data_cells(&self) -> usize {
        self.input_cells() - self.spare_cells
    }

    pub(super) fn sub_cells(&self) -> usize {
        let (n, r) = (self.nodes, self.tolerance());
        match self.family {
            Family::Mds | Family::Lrc => 1,
            Family::Msr => r.saturating_pow(n.div_ceil(r) as u32),
            Family::MsrDiagonal => r.saturating_pow(n as u32),
            Family::MsrRs => 2 * ODD_PRIMES[..n].iter().product::<usize>(),
            Family::Pmds => self.degree.unwrap_or_else(|| self.usual_degree()),
            Family::PmdsGabidulin => {
                let layers = self.layers();
                (0..self.rows()).map(|row| super::frame::dimension_of_row(&layers, row)).sum()
            }
        }
    }

    /// For each row of an MSR code, the number of its "additional coefficient". A layer has enough
    /// of its own that no upper row meets the same one twice on a node (the paper's Condition 1).
    pub(super) fn cosets(&self) -> Vec<usize> {
        let layers = self.layers();
        let (mut cosets, mut first) = (vec![0; layers[0].rows], 1);
        for pair in layers.windows(2) {
            let (above, below) = (pair[0], pair[1]);
            let count = (above.dimension - below.dimension).div_ceil(below.dimension);
            cosets.extend((0..below.rows - above.rows).map(|row| first + row % count));
            first += count;
        }
        cosets
    }

    /// The same code with the `nth` next seed, and a field of the usual size.
    pub(super) fn reseeded(&self, nth: u16) -> Spec {
        Spec { seed: self.seed.wrapping_add(nth), degree: None, ..self.clone() }
    }

    /// The error for coefficients that have this `failure`, where `better` ones may be known.
    pub(super) fn unlucky(&self, failure: &str, better: Option<Spec>) -> SpecError {
        let one_layer = || Spec { dimensions: vec![self.last_dimension()], ..self.reseeded(0) };
        SpecError(format!(
            "cannot use the code {self}: with its coefficients, {failure}\n  Use {} instead",
            better.unwrap_or_else(one_layer)
        ))
    }

    /// One layer and no further keys. It is not checked.
    fn plain(family: Family, nodes: usize, dimension: usize) -> Spec {
        let dimensions = vec![dimension];
        Spec { family, nodes, dimensions, locality: None, spare_cells: 0, degree: None, seed: 0 }
    }

    /// Spelling out the usual w makes no other spec.
    fn with_degree(&self, degree: Option<usize>) -> Spec {
        Spec { degree: degree.filter(|&w| w != self.usual_degree()), ..self.clone() }
    }

    fn last_dimension(&self) -> usize {
        *self.dimensions.last().expect("a spec has a layer")
    }

    fn threshold(&self, dimension: usize) -> usize {
        self.locality.map_or(dimension, |r| dimension + dimension.div_ceil(r) - 1)
    }

    /// kℓ, the least common multiple of the dimensions.
    fn input_cells(&self) -> usize {
        let lcm = |a: usize, &b: &usize| (1..=b).map(|i| a * i).find(|m| m % b == 0).unwrap_or(a);
        self.dimensions.iter().fold(1, lcm)
    }
}
