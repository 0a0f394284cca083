//! Plans, and the one executor that runs them on the vector kernels.

use std::cell::RefCell;
use std::fmt;

use crate::gf::Matrix;
use crate::gf::kernel::{Kernel, Product};

/// All steps run on this many bytes of each symbol before any moves on, so that what one step
/// writes is still in the cache when the next reads it.
const TILE_BYTES: usize = 8192;
const CACHE_LINE_BYTES: usize = 64;

thread_local! {
    static SCRATCH: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// Where a step finds or leaves a symbol.
#[derive(Clone, Copy)]
pub(super) enum Place {
    Stripe(u32),
    Scratch(u32),
}

/// `outputs = matrix · inputs`. No output shares its place with another output or an input.
pub(super) struct Step {
    pub matrix: Matrix,
    pub inputs: Vec<Place>,
    pub outputs: Vec<Place>,
}

/// A way to compute some cells of a stripe from others: a list of matrix products.
pub struct Plan {
    pub(super) steps: Vec<Step>,
    pub(super) reads: Vec<usize>,
    pub(super) stripe_symbols: usize,
    pub(super) scratch_symbols: usize,
}

impl Plan {
    /// The symbols that [`run`](Plan::run) reads, in ascending order. A wanted cell that is usable
    /// is listed only if another is computed from it.
    pub fn reads(&self) -> &[usize] {
        &self.reads
    }

    /// Computes the wanted cells in place.
    ///
    /// `stripe` holds all `nodes * rows * sub_cells` symbols in the order of their indexes, but
    /// only those of [`reads`](Plan::reads) need be valid. Usable cells are never changed.
    ///
    /// # Panics
    /// If `stripe` is not that many symbols of `symbol_bytes` each.
    pub fn run(&self, stripe: &mut [u8], symbol_bytes: usize) {
        let expected = self.stripe_symbols.checked_mul(symbol_bytes);
        assert_eq!(Some(stripe.len()), expected, "the stripe's length does not fit the code");
        let slot_bytes = symbol_bytes.min(TILE_BYTES).next_multiple_of(CACHE_LINE_BYTES);
        let kernel = Kernel::chosen();
        SCRATCH.with_borrow_mut(|scratch| {
            let scratch_bytes = self.scratch_symbols * slot_bytes + CACHE_LINE_BYTES;
            scratch.resize(scratch.len().max(scratch_bytes), 0);
            let padding = scratch.as_ptr().addr().wrapping_neg() % CACHE_LINE_BYTES;
            let (stripe, scratch) = (stripe.as_mut_ptr(), scratch[padding..].as_mut_ptr());
            let (mut inputs, mut outputs) = (Vec::new(), Vec::new());
            for start in (0..symbol_bytes).step_by(TILE_BYTES) {
                let tile = |place: &Place| match *place {
                    Place::Stripe(at) => stripe.wrapping_add(at as usize * symbol_bytes + start),
                    Place::Scratch(at) => scratch.wrapping_add(at as usize * slot_bytes),
                };
                for step in &self.steps {
                    inputs.clear();
                    inputs.extend(step.inputs.iter().map(|place| tile(place).cast_const()));
                    outputs.clear();
                    outputs.extend(step.outputs.iter().map(tile));
                    let matrix = step.matrix.entries();
                    let product =
                        Product { matrix, inputs: &inputs, outputs: &outputs, accumulate: false };
                    // SAFETY: `Program::finish` keeps every place below the two counts that size
                    // the buffers, and gives each output of a step a place of its own.
                    unsafe { kernel.run(&product, TILE_BYTES.min(symbol_bytes - start)) };
                }
            }
        });
    }

    /// The arithmetic that the plan does, in multiply-adds of one symbol.
    pub fn multiply_adds(&self) -> usize {
        self.steps.iter().map(|step| step.matrix.entries().len()).sum()
    }

    /// Roughly the memory that the plan holds.
    pub(super) fn heap_bytes(&self) -> usize {
        let step_bytes = |step: &Step| {
            let places = step.inputs.len() + step.outputs.len();
            size_of::<Step>() + step.matrix.entries().len() + places * size_of::<Place>()
        };
        self.steps.iter().map(step_bytes).sum::<usize>() + size_of_val(&self.reads[..])
    }
}

impl fmt::Debug for Plan {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let mut plan = formatter.debug_struct("Plan");
        plan.field("reads", &self.reads.len()).field("steps", &self.steps.len());
        plan.field("multiply_adds", &self.multiply_adds()).finish()
    }
}
