//! The kernels of flexfs beside ISA-L and reed-solomon-simd, on one core. It needs x86-64 and
//! `libisal-dev`:
//!
//! ```text
//! cargo run --release --manifest-path bench/kernels/Cargo.toml [-- KERNEL…]
//! ```
//!
//! All contenders run plain Reed–Solomon on the same memory, and take turns. Decoding restores as
//! many data cells as there are parities. Every contender's result is checked before it is timed.

mod contenders;
mod isal;
mod stripe;
mod timing;

use std::process::Command;

use anyhow::{Result, ensure};

use stripe::{Job, Shape, Stripe};
use timing::{median, speeds};

/// A process chooses its kernel once, from this variable, so each kernel gets a process.
const KERNEL_VARIABLE: &str = "FLEXFS_KERNEL";

/// Each of our kernels, and ISA-L's for the same registers.
const MATCHES: [(&str, isal::Kernel); 5] = [
    ("gfni-avx512", isal::AVX512),
    ("gfni-avx2", isal::AVX2),
    ("avx512", isal::AVX512),
    ("avx2", isal::AVX2),
    ("ssse3", isal::SSE),
];

/// A pool's cells have 64 KiB. The other sizes are a sector, and a stripe too large for L2.
const SHAPES: [Shape; 4] = [
    Shape { data: 8, parities: 4, cell_bytes: 64 << 10 },
    Shape { data: 10, parities: 2, cell_bytes: 64 << 10 },
    Shape { data: 8, parities: 4, cell_bytes: 4 << 10 },
    Shape { data: 8, parities: 4, cell_bytes: 1 << 20 },
];

fn main() -> Result<()> {
    if let Ok(kernel) = std::env::var(KERNEL_VARIABLE) {
        return compare(&kernel);
    }
    let given: Vec<_> = std::env::args().skip(1).collect();
    let all = MATCHES.map(|pair| pair.0.to_owned());
    println!(
        "| kernel | shape | work | flexfs GB/s | ISA-L GB/s | ratio (quartiles) \
         | reed-solomon-simd GB/s |\n|---|---|---|--:|--:|--:|--:|"
    );
    for kernel in if given.is_empty() { &all[..] } else { &given } {
        let status =
            Command::new(std::env::current_exe()?).env(KERNEL_VARIABLE, kernel).status()?;
        ensure!(status.success(), "the run of {kernel} failed");
    }
    Ok(())
}

/// Prints the table's lines for `kernel`.
fn compare(kernel: &str) -> Result<()> {
    let peer = MATCHES.iter().find(|pair| pair.0 == kernel);
    let Some(&(_, peer)) = peer.filter(|_| flexfs::code::kernel() == kernel) else {
        eprintln!("{kernel} is left out: it is no vector kernel of this CPU");
        return Ok(());
    };
    for shape in SHAPES {
        for job in [Job::Encode, Job::Decode] {
            let mut stripe = Stripe::new(shape);
            let mut work = [
                contenders::flexfs(&mut stripe, job)?,
                contenders::isal(&mut stripe, job, peer)?,
                contenders::reed_solomon_simd(&mut stripe, job)?,
            ];
            let [ours, isal, simd] = speeds(&mut stripe, &mut work);
            // The turns of one round share the machine's mood, so their ratio is steadier than they.
            let mut ratios: Vec<_> = ours.iter().zip(&isal).map(|(a, b)| a / b).collect();
            ratios.sort_by(f64::total_cmp);
            let [low, middle, high] = [1, 2, 3].map(|quarter| ratios[ratios.len() * quarter / 4]);
            println!(
                "| `{kernel}` | {shape} | {job} | {:.1} | {:.1} | {middle:.2} ({low:.2}–{high:.2}) \
                 | {:.1} |",
                median(ours),
                median(isal),
                median(simd),
            );
        }
    }
    Ok(())
}
