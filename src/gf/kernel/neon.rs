//! The AArch64 kernel: two table look-ups a product.

use std::arch::aarch64::*;
use std::ops::Range;

use super::lanes::{self, Lanes, NIBBLES, Nibbles};
use super::{Kernel, Product};

pub fn kernels() -> Vec<Kernel> {
    let detected = std::arch::is_aarch64_feature_detected!("neon");
    detected.then_some(Kernel { name: "neon", run }).into_iter().collect()
}

#[target_feature(enable = "neon")]
unsafe fn run(product: &Product, range: Range<usize>) {
    // SAFETY: the caller vouches for the regions, and the feature was detected.
    unsafe { lanes::run::<Neon, 2>(product, range) }
}

#[derive(Clone, Copy)]
struct Neon(uint8x16_t);

impl Lanes for Neon {
    type Factor = Nibbles;

    fn factors() -> &'static [Nibbles; 256] {
        &NIBBLES
    }

    #[inline(always)]
    unsafe fn zero() -> Self {
        // SAFETY: the caller vouches for the instructions.
        Self(unsafe { vdupq_n_u8(0) })
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the caller vouches for the instructions and the pointer.
        Self(unsafe { vld1q_u8(from) })
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        // SAFETY: the caller vouches for the instructions and the pointer.
        unsafe { vst1q_u8(to, self.0) }
    }

    #[inline(always)]
    unsafe fn add_product(self, [low, high]: &Nibbles, Self(term): Self) -> Self {
        // SAFETY: the caller vouches for the instructions, and each table is one register long.
        unsafe {
            let low = vqtbl1q_u8(vld1q_u8(low.as_ptr()), vandq_u8(term, vdupq_n_u8(0x0F)));
            let high = vqtbl1q_u8(vld1q_u8(high.as_ptr()), vshrq_n_u8::<4>(term));
            Self(veorq_u8(self.0, veorq_u8(low, high)))
        }
    }
}
