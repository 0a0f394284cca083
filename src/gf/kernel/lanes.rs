//! The loop that all vector kernels share. An instruction set supplies only [`Lanes`].
//!
//! Everything here is inlined into a function that enables the instruction set. Closures would
//! not inherit it, so the loops are spelled out.

use std::mem::MaybeUninit;
use std::ops::Range;
use std::sync::LazyLock;

use super::{Product, plain};
use crate::gf::mul;

/// A pass keeps this many sums in registers, so that it loads each input once for all of them.
const PASS_OUTPUTS: usize = 4;
/// A pass has its factors on the stack, which bounds its inputs.
const PASS_INPUTS: usize = 32;
/// The CPU's own prefetcher falls behind with a dozen regions, most of all a power of two apart.
const PREFETCH_BYTES: usize = 256;
const CACHE_LINE_BYTES: usize = 64;

/// One vector register of bytes.
///
/// # Safety
/// Each unsafe method needs a CPU with the type's instructions, and pointers that are valid for
/// one register. They need not be aligned.
pub trait Lanes: Copy {
    /// A coefficient, in the form that the instructions take.
    type Factor: Copy + 'static;

    fn factors() -> &'static [Self::Factor; 256];
    /// Hints that `at` is loaded soon. It may point anywhere.
    fn prefetch(_at: *const u8) {}
    unsafe fn zero() -> Self;
    unsafe fn load(from: *const u8) -> Self;
    unsafe fn store(self, to: *mut u8);
    /// `self + factor · term`.
    unsafe fn add_product(self, factor: &Self::Factor, term: Self) -> Self;
}

/// A coefficient's products with every low nibble, and with every high nibble.
pub type Nibbles = [[u8; 16]; 2];

pub static NIBBLES: LazyLock<[Nibbles; 256]> = LazyLock::new(|| {
    let table = |factor, shift| std::array::from_fn(|nibble| mul(factor, (nibble as u8) << shift));
    std::array::from_fn(|factor| [table(factor as u8, 0), table(factor as u8, 4)])
});

/// Works on `COUNT` registers of each region at a time. More share each factor's load, as long as
/// the CPU has the registers for their sums.
///
/// # Safety
/// As for [`super::Kernel::run`], on a CPU with the instructions of `L`.
#[inline(always)]
pub unsafe fn run<L: Lanes, const COUNT: usize>(product: &Product, range: Range<usize>) {
    let (width, height) = (product.inputs.len(), product.outputs.len());
    let vector_bytes = if width == 0 { 0 } else { range.len() - range.len() % size_of::<L>() };
    let (body, tail) =
        (range.start..range.start + vector_bytes, range.start + vector_bytes..range.end);
    // SAFETY: `body` and `tail` divide the caller's range, and `body` is whole registers.
    unsafe {
        if !body.is_empty() {
            for top in (0..height).step_by(PASS_OUTPUTS) {
                for left in (0..width).step_by(PASS_INPUTS) {
                    match height - top {
                        1 => pass::<L, 1, COUNT>(product, top, left, body.clone()),
                        2 => pass::<L, 2, COUNT>(product, top, left, body.clone()),
                        3 => pass::<L, 3, COUNT>(product, top, left, body.clone()),
                        _ => pass::<L, PASS_OUTPUTS, COUNT>(product, top, left, body.clone()),
                    }
                }
            }
        }
        if !tail.is_empty() {
            plain(product, tail);
        }
    }
}

/// Applies the part of the matrix that starts at (`top`, `left`) to whole registers.
#[inline(always)]
unsafe fn pass<L: Lanes, const OUTPUTS: usize, const COUNT: usize>(
    product: &Product,
    top: usize,
    left: usize,
    range: Range<usize>,
) {
    let width = product.inputs.len();
    let inputs = &product.inputs[left..width.min(left + PASS_INPUTS)];
    let outputs: [*mut u8; OUTPUTS] = std::array::from_fn(|y| product.outputs[top + y]);
    let accumulate = product.accumulate || left > 0;

    let all = L::factors();
    let mut factors = [const { MaybeUninit::<[L::Factor; OUTPUTS]>::uninit() }; PASS_INPUTS];
    for (x, column) in factors[..inputs.len()].iter_mut().enumerate() {
        let coefficient = |y| product.matrix[(top + y) * width + left + x];
        column.write(std::array::from_fn(|y| all[usize::from(coefficient(y))]));
    }
    // SAFETY: one column of factors has been written for each input, and every register that is
    // loaded or stored lies within `range`.
    unsafe {
        let factors = std::slice::from_raw_parts(factors.as_ptr().cast(), inputs.len());
        let mut at = range.start;
        while at + COUNT * size_of::<L>() <= range.end {
            registers::<L, OUTPUTS, COUNT>(factors, inputs, outputs, accumulate, at);
            at += COUNT * size_of::<L>();
        }
        while at < range.end {
            registers::<L, OUTPUTS, 1>(factors, inputs, outputs, accumulate, at);
            at += size_of::<L>();
        }
    }
}

/// Computes `COUNT` registers of each output, from byte `at` on.
#[inline(always)]
#[expect(clippy::needless_range_loop, reason = "constant bounds unroll in unoptimised builds too")]
unsafe fn registers<L: Lanes, const OUTPUTS: usize, const COUNT: usize>(
    factors: &[[L::Factor; OUTPUTS]],
    inputs: &[*const u8],
    outputs: [*mut u8; OUTPUTS],
    accumulate: bool,
    at: usize,
) {
    // SAFETY: the caller vouches for the instructions, and for `COUNT` registers at `at`.
    unsafe {
        let mut sums = [[L::zero(); COUNT]; OUTPUTS];
        if accumulate {
            for y in 0..OUTPUTS {
                for i in 0..COUNT {
                    sums[y][i] = L::load(outputs[y].add(at + i * size_of::<L>()));
                }
            }
        }
        for (input, column) in inputs.iter().zip(factors) {
            let mut terms = [L::zero(); COUNT];
            for i in 0..COUNT {
                let from = input.add(at + i * size_of::<L>());
                terms[i] = L::load(from);
                if (i * size_of::<L>()).is_multiple_of(CACHE_LINE_BYTES) {
                    L::prefetch(from.wrapping_add(PREFETCH_BYTES));
                }
            }
            for y in 0..OUTPUTS {
                for i in 0..COUNT {
                    sums[y][i] = sums[y][i].add_product(&column[y], terms[i]);
                }
            }
        }
        for y in 0..OUTPUTS {
            for i in 0..COUNT {
                sums[y][i].store(outputs[y].add(at + i * size_of::<L>()));
            }
        }
    }
}
