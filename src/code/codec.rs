//! [`Code`]: a spec with its coefficients, and the plans made for it so far.

use std::fmt;
use std::sync::{Arc, OnceLock};

use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::frame::Frame;
use super::spec::Family;
use super::{
    CellSet, Finding, Layer, Plan, Regeneration, Spec, SpecError, family, planner, verify,
};

const CACHE_BYTES: u64 = 8 << 20;
/// What an entry of the cache costs apart from its plan's steps.
const ENTRY_BYTES: usize = 256;
const SEEDS_TO_TRY: u16 = 12;

/// The usable cells do not determine the wanted ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("too many cells of the stripe are lost")]
pub struct Unrecoverable;

type Request = (CellSet, CellSet);
type Answer = Result<Arc<Plan>, Unrecoverable>;

#[derive(Clone)]
struct ByBytes;

impl Weighter<Request, Answer> for ByBytes {
    fn weight(&self, _: &Request, answer: &Answer) -> u64 {
        (ENTRY_BYTES + answer.as_ref().map_or(0, |plan| plan.heap_bytes())) as u64
    }
}

/// An erasure code. It makes plans, keeps the recent ones, and may be shared among threads.
pub struct Code {
    spec: Spec,
    layers: Vec<Layer>,
    frame: Frame,
    encoder: OnceLock<Arc<Plan>>,
    plans: Cache<Request, Answer, ByBytes>,
}

impl Code {
    /// Builds the code. The same spec gives the same coefficients in every release.
    pub fn new(spec: &Spec) -> Result<Code, SpecError> {
        let frame = family::frame(spec);
        // Only in `msr` can bad luck keep the data cells from determining the others.
        if spec.family() == Family::Msr && !planner::can_encode(&frame) {
            return Err(unlucky(spec, "a stripe cannot be encoded"));
        }
        Ok(Code::on_frame(spec, frame))
    }

    pub(super) fn on_frame(spec: &Spec, frame: Frame) -> Code {
        // With a single shard, a plan may take any part of the cache, however many cores there are.
        let mut options = quick_cache::OptionsBuilder::new();
        options.shards(1).estimated_items_capacity(1024).weight_capacity(CACHE_BYTES);
        let options = options.build().expect("both capacities are set");
        let plans = Cache::with_options(options, ByBytes, <_>::default(), <_>::default());
        Code { spec: spec.clone(), layers: spec.layers(), frame, encoder: OnceLock::new(), plans }
    }

    /// Checks the promises that depend on the luck of the coefficients. Call it once, before any
    /// data is entrusted to a spec. It takes a second or two at most.
    pub fn prove(&self) -> Result<(), SpecError> {
        family::prove(&self.spec, &self.frame).map_err(|failure| unlucky(&self.spec, &failure))
    }

    /// Tests each claim of the family's definition by encoding, losing and decoding real bytes.
    ///
    /// A claim with more than `max_patterns` patterns of loss gets a seeded sample of that many.
    /// Without a limit, it gets as many as take some seconds. The claim of a PMDS code that each
    /// row is MDS has the limit for each row.
    pub fn verify(&self, max_patterns: Option<u64>) -> Vec<Finding> {
        verify::findings(self, &self.frame, max_patterns)
    }

    /// The spec that the code was built from.
    pub fn spec(&self) -> &Spec {
        &self.spec
    }

    /// n, the number of nodes.
    pub fn nodes(&self) -> usize {
        self.frame.nodes
    }

    /// ℓ, the number of cells on each node.
    pub fn rows(&self) -> usize {
        self.frame.rows.len()
    }

    /// w, the number of symbols in a cell.
    pub fn sub_cells(&self) -> usize {
        self.frame.sub_cells
    }

    /// The layers, from the one with the fewest rows.
    pub fn layers(&self) -> &[Layer] {
        &self.layers
    }

    /// The cells that hold the data as it is, in ascending order, which is column by column.
    pub fn data_cells(&self) -> &[usize] {
        &self.frame.data_cells
    }

    /// The plan that computes all other cells from the data cells.
    pub fn encoder(&self) -> Arc<Plan> {
        let plan = || {
            let all = (0..self.frame.cells()).collect();
            let plan =
                planner::plan(&self.frame, &all, &self.data_cells().iter().copied().collect());
            Arc::new(plan.expect("the data cells determine the stripe"))
        };
        self.encoder.get_or_init(plan).clone()
    }

    /// A plan that computes the `wanted` cells that are not `usable`, if the usable ones determine
    /// them. (MSR codes with over 2,048 parity symbols in a stripe are decoded only row by row,
    /// which covers all that their layers promise.)
    ///
    /// It reads little. Wanted cells that are usable count as free, and otherwise it prefers upper
    /// layers and low nodes, where the data is. When one whole node of an `msr` code is wanted
    /// and all others are usable, it reads 1/(n−k) of each. To steer it away from a node, leave
    /// that node's cells out of `usable`.
    ///
    /// # Panics
    /// If a wanted cell lies outside the stripe.
    pub fn plan(&self, wanted: &CellSet, usable: &CellSet) -> Result<Arc<Plan>, Unrecoverable> {
        let request = (wanted.clone(), usable.clone());
        self.plans.get(&request).unwrap_or_else(|| {
            assert!(wanted.iter().all(|cell| cell < self.frame.cells()), "no such cell");
            let answer = planner::plan(&self.frame, wanted, usable).map(Arc::new);
            self.plans.insert(request, answer.clone());
            answer
        })
    }

    /// The repair of `node` in two steps, if this is an MSR code and has such a node.
    pub fn regeneration(&self, node: usize) -> Option<Regeneration> {
        let msr = self.frame.msr.as_deref().filter(|_| node < self.nodes())?;
        Some(Regeneration::new(msr, &self.frame, node))
    }
}

/// The error for a spec whose coefficients have this `failure`. It names a seed that is proved.
fn unlucky(spec: &Spec, failure: &str) -> SpecError {
    let mut others = (0..=SEEDS_TO_TRY).map(|nth| spec.reseeded(nth)).filter(|other| other != spec);
    spec.unlucky(failure, others.find(|other| family::prove(other, &family::frame(other)).is_ok()))
}

impl fmt::Debug for Code {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "Code({})", self.spec)
    }
}
