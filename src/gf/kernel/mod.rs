//! Matrix times regions of bytes: the one operation on bulk data. The fastest kernel that the CPU
//! has, and that agrees with the plain one in a self-test, is chosen on first use.
//! `FLEXFS_KERNEL` names another, so that each can be measured and tested as a whole.

#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod lanes;
#[cfg(target_arch = "aarch64")]
mod neon;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::ops::Range;
use std::sync::LazyLock;

use super::Seeded;
use super::scalar::multiples;

/// `outputs = matrix · inputs`, or `outputs += …`, on a range of bytes of each region.
pub struct Product<'a> {
    /// One line for each output, and in it one entry for each input.
    pub matrix: &'a [u8],
    pub inputs: &'a [*const u8],
    pub outputs: &'a [*mut u8],
    pub accumulate: bool,
}

#[derive(Clone, Copy)]
pub struct Kernel {
    pub name: &'static str,
    run: unsafe fn(&Product, Range<usize>),
}

const PLAIN: Kernel = Kernel { name: "plain", run: plain };

impl Kernel {
    pub fn chosen() -> Kernel {
        static CHOSEN: LazyLock<Kernel> =
            LazyLock::new(|| Kernel::choose(std::env::var("FLEXFS_KERNEL").ok().as_deref()));
        *CHOSEN
    }

    fn choose(wish: Option<&str>) -> Kernel {
        let mut kernels = vector_kernels();
        kernels.push(PLAIN);
        kernels.sort_by_key(|kernel| Some(kernel.name) != wish);
        if let Some(wish) = wish.filter(|&wish| wish != kernels[0].name) {
            log::warn!("FLEXFS_KERNEL is ignored: this CPU has no kernel {wish:?}");
        }
        let sound = |kernel: &Kernel| {
            let sound = kernel.passes_self_test();
            if !sound {
                log::warn!("the {} kernel gives wrong results, so it is not used", kernel.name);
            }
            sound
        };
        kernels.into_iter().find(sound).unwrap_or(PLAIN)
    }

    /// # Safety
    /// Every region must be valid for `bytes` bytes, and no output may overlap another region.
    pub unsafe fn run(self, product: &Product, bytes: usize) {
        assert_eq!(product.matrix.len(), product.inputs.len() * product.outputs.len());
        // SAFETY: the caller vouches for the regions, and a `Kernel` is only ever made for
        // instructions that this CPU has.
        unsafe { (self.run)(product, 0..bytes) }
    }

    /// Covers every coefficient, every count of outputs in a pass, and every kind of tail.
    fn passes_self_test(self) -> bool {
        (1..=4).all(|outputs| self.agrees_with_plain(64, outputs, 256 + 128 + 64 + 32 + 16 + 3))
    }

    fn agrees_with_plain(self, inputs: usize, outputs: usize, bytes: usize) -> bool {
        let matrix: Vec<u8> = (0..inputs * outputs).map(|entry| (entry * 7 + 2) as u8).collect();
        let mut seeded = Seeded::new(bytes as u64);
        let source = seeded.bytes(inputs * bytes);
        let before = seeded.bytes(outputs * bytes);
        let result = |kernel: Kernel, accumulate| {
            let mut target = before.clone();
            let inputs: Vec<_> = source.chunks(bytes).map(<[u8]>::as_ptr).collect();
            let outputs: Vec<_> = target.chunks_mut(bytes).map(<[u8]>::as_mut_ptr).collect();
            let product =
                Product { matrix: &matrix, inputs: &inputs, outputs: &outputs, accumulate };
            // SAFETY: the regions are distinct chunks of `bytes` bytes.
            unsafe { kernel.run(&product, bytes) };
            target
        };
        [false, true].into_iter().all(|add| result(self, add) == result(PLAIN, add))
    }
}

/// The vector kernels that this CPU can run, fastest first.
fn vector_kernels() -> Vec<Kernel> {
    #[cfg(target_arch = "x86_64")]
    return x86::kernels();
    #[cfg(target_arch = "aarch64")]
    return neon::kernels();
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    Vec::new()
}

/// `sum += factor · term`.
pub fn add_scaled(sum: &mut [u8], factor: u8, term: &[u8]) {
    assert_eq!(sum.len(), term.len());
    if factor == 0 {
        return;
    }
    let (inputs, outputs) = (&[term.as_ptr()], &[sum.as_mut_ptr()]);
    let product = Product { matrix: &[factor], inputs, outputs, accumulate: true };
    // SAFETY: both slices have this length, and a mutable one overlaps no other.
    unsafe { Kernel::chosen().run(&product, term.len()) }
}

/// # Safety
/// As for [`Kernel::run`], up to the end of `range`.
unsafe fn plain(product: &Product, range: Range<usize>) {
    let mut coefficients = product.matrix.iter();
    for output in product.outputs {
        // SAFETY: the range lies in the region, which overlaps no other.
        let sum = unsafe { std::slice::from_raw_parts_mut(output.add(range.start), range.len()) };
        if !product.accumulate {
            sum.fill(0);
        }
        for (input, &coefficient) in product.inputs.iter().zip(&mut coefficients) {
            // SAFETY: the range lies in the region, which no output overlaps.
            let term = unsafe { std::slice::from_raw_parts(input.add(range.start), range.len()) };
            let products = multiples(coefficient);
            sum.iter_mut().zip(term).for_each(|(sum, &byte)| *sum ^= products[usize::from(byte)]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kernel_of_this_cpu_agrees_with_the_plain_one() {
        for kernel in vector_kernels() {
            println!("testing {}", kernel.name);
            let lengths = [1, 15, 16, 17, 32, 63, 64, 65, 127, 128, 255, 256, 257, 1000];
            for (inputs, outputs, bytes) in itertools::iproduct!([0, 1, 10, 33, 70], 1..=9, lengths)
            {
                let agrees = kernel.agrees_with_plain(inputs, outputs, bytes);
                assert!(agrees, "{}: {outputs} x {inputs}, {bytes} bytes", kernel.name);
            }
        }
    }

    #[test]
    fn the_self_test_catches_a_kernel_that_skips_a_byte() {
        unsafe fn skips(product: &Product, range: Range<usize>) {
            // SAFETY: a part of the range that the caller vouches for.
            unsafe { plain(product, range.start..range.end - 1) }
        }
        assert!(!Kernel { name: "broken", run: skips }.passes_self_test());
    }

    #[test]
    fn the_fastest_kernel_is_chosen_unless_another_of_this_cpu_is_named() {
        let fastest = vector_kernels().first().unwrap_or(&PLAIN).name;
        assert_eq!(Kernel::choose(None).name, fastest);
        assert_eq!(Kernel::choose(Some("abacus")).name, fastest);
        for Kernel { name, .. } in vector_kernels().into_iter().chain([PLAIN]) {
            assert_eq!(Kernel::choose(Some(name)).name, name);
        }
    }
}
