//! The x86-64 kernels: two byte shuffles a product, or one affine transform with GFNI.

use std::arch::x86_64::*;
use std::ops::Range;
use std::sync::LazyLock;

use super::lanes::{self, Lanes, NIBBLES, Nibbles};
use super::{Kernel, Product};
use crate::gf::mul;

/// The kernel for a [`Lanes`] type, if the CPU has the features that it needs.
macro_rules! kernel {
    ($name:literal, $lanes:ty, $count:literal, $($feature:tt),+) => {{
        $(#[target_feature(enable = $feature)])+
        unsafe fn run(product: &Product, range: Range<usize>) {
            // SAFETY: the caller vouches for the regions, and the features were detected.
            unsafe { lanes::run::<$lanes, $count>(product, range) }
        }
        ($(is_x86_feature_detected!($feature))&&+).then_some(Kernel { name: $name, run })
    }};
}

pub fn kernels() -> Vec<Kernel> {
    let kernels = [
        kernel!("gfni-avx512", GfniAvx512, 4, "gfni", "avx512f", "avx512bw"),
        kernel!("gfni-avx2", GfniAvx2, 2, "gfni", "avx2"),
        kernel!("avx512", Avx512, 4, "avx512f", "avx512bw"),
        kernel!("avx2", Avx2, 2, "avx2"),
        kernel!("ssse3", Ssse3, 2, "ssse3"),
    ];
    kernels.into_iter().flatten().collect()
}

/// Multiplication by each coefficient as a matrix of bits. GFNI's own multiply is fixed to another
/// polynomial. Byte 7−i of a matrix selects the bits whose parity is bit i of the product.
static AFFINE: LazyLock<[u64; 256]> = LazyLock::new(|| {
    let line = |factor, i| (0..8).fold(0, |line, j| line | (mul(factor, 1 << j) >> i & 1) << j);
    std::array::from_fn(|factor| u64::from_be_bytes(std::array::from_fn(|i| line(factor as u8, i))))
});

/// Defines a [`Lanes`] type from its register, its table of factors and its product.
macro_rules! lanes {
    (
        $name:ident($register:ty), $table:ident: $factor_type:ty,
        [$zero:ident, $load:ident, $store:ident, $xor:ident],
        |$factor:ident, $term:ident| $product:block
    ) => {
        #[derive(Clone, Copy)]
        struct $name($register);

        impl Lanes for $name {
            type Factor = $factor_type;

            fn factors() -> &'static [$factor_type; 256] {
                &$table
            }

            #[inline(always)]
            fn prefetch(at: *const u8) {
                // SAFETY: every x86-64 CPU has the instruction, and it never faults.
                unsafe { _mm_prefetch::<_MM_HINT_T0>(at.cast()) }
            }

            #[inline(always)]
            unsafe fn zero() -> Self {
                // SAFETY: the caller vouches for the instructions.
                Self(unsafe { $zero() })
            }

            #[inline(always)]
            unsafe fn load(from: *const u8) -> Self {
                // SAFETY: the caller vouches for the instructions and the pointer.
                Self(unsafe { $load(from.cast()) })
            }

            #[inline(always)]
            unsafe fn store(self, to: *mut u8) {
                // SAFETY: the caller vouches for the instructions and the pointer.
                unsafe { $store(to.cast(), self.0) }
            }

            #[inline(always)]
            unsafe fn add_product(self, $factor: &$factor_type, Self($term): Self) -> Self {
                // SAFETY: the caller vouches for the instructions, and a product reads no memory
                // but its factor.
                Self(unsafe { $xor(self.0, $product) })
            }
        }
    };
}

lanes!(
    Ssse3(__m128i), NIBBLES: Nibbles,
    [_mm_setzero_si128, _mm_loadu_si128, _mm_storeu_si128, _mm_xor_si128],
    |factor, term| {
        let [low, high] = std::mem::transmute::<Nibbles, [__m128i; 2]>(*factor);
        let mask = _mm_set1_epi8(0x0F);
        _mm_xor_si128(
            _mm_shuffle_epi8(low, _mm_and_si128(term, mask)),
            _mm_shuffle_epi8(high, _mm_and_si128(_mm_srli_epi64::<4>(term), mask)),
        )
    }
);

lanes!(
    Avx2(__m256i), NIBBLES: Nibbles,
    [_mm256_setzero_si256, _mm256_loadu_si256, _mm256_storeu_si256, _mm256_xor_si256],
    |factor, term| {
        let [low, high] = std::mem::transmute::<Nibbles, [__m128i; 2]>(*factor);
        let (low, high) = (_mm256_broadcastsi128_si256(low), _mm256_broadcastsi128_si256(high));
        let mask = _mm256_set1_epi8(0x0F);
        _mm256_xor_si256(
            _mm256_shuffle_epi8(low, _mm256_and_si256(term, mask)),
            _mm256_shuffle_epi8(high, _mm256_and_si256(_mm256_srli_epi64::<4>(term), mask)),
        )
    }
);

lanes!(
    Avx512(__m512i), NIBBLES: Nibbles,
    [_mm512_setzero_si512, _mm512_loadu_si512, _mm512_storeu_si512, _mm512_xor_si512],
    |factor, term| {
        let [low, high] = std::mem::transmute::<Nibbles, [__m128i; 2]>(*factor);
        let (low, high) = (_mm512_broadcast_i32x4(low), _mm512_broadcast_i32x4(high));
        let mask = _mm512_set1_epi8(0x0F);
        _mm512_xor_si512(
            _mm512_shuffle_epi8(low, _mm512_and_si512(term, mask)),
            _mm512_shuffle_epi8(high, _mm512_and_si512(_mm512_srli_epi64::<4>(term), mask)),
        )
    }
);

lanes!(
    GfniAvx2(__m256i), AFFINE: u64,
    [_mm256_setzero_si256, _mm256_loadu_si256, _mm256_storeu_si256, _mm256_xor_si256],
    |factor, term| { _mm256_gf2p8affine_epi64_epi8::<0>(term, _mm256_set1_epi64x(*factor as i64)) }
);

lanes!(
    GfniAvx512(__m512i), AFFINE: u64,
    [_mm512_setzero_si512, _mm512_loadu_si512, _mm512_storeu_si512, _mm512_xor_si512],
    |factor, term| { _mm512_gf2p8affine_epi64_epi8::<0>(term, _mm512_set1_epi64(*factor as i64)) }
);

#[cfg(test)]
mod tests {
    use super::*;

    /// One byte of GF2P8AFFINEQB with a constant of zero.
    fn affine(matrix: u64, byte: u8) -> u8 {
        let parity = |bit: usize| (matrix.to_le_bytes()[7 - bit] & byte).count_ones() as u8 & 1;
        (0..8).fold(0, |result, bit| result | parity(bit) << bit)
    }

    #[test]
    fn the_affine_matrices_multiply() {
        assert_eq!(AFFINE[1], 0x0102_0408_1020_4080, "the instruction's identity matrix");
        for (factor, byte) in itertools::iproduct!(0..=255u8, 0..=255u8) {
            assert_eq!(affine(AFFINE[usize::from(factor)], byte), mul(factor, byte));
        }
    }
}
