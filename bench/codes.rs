//! The speed of each code on one core: `cargo bench --bench codes [-- SPEC…]`.
//!
//! Times are the thread's CPU time, and the median of several rounds, so that other work on the
//! machine matters little. Each round runs on the same stripe, as a pool does with a stripe that
//! it has just filled or read.

use std::time::Duration;

use flexfs::code::{CellSet, Code, Plan, Spec, kernel};

const SPECS: [&str; 8] = [
    "mds:n=12,k=8",
    "mds:n=12,k=10/8",
    "lrc:n=12,k=10/8,r=5",
    "pmds:n=12,k=10/8,s=2",
    "msr:n=12,k=10/8",
    "pmds-gabidulin:n=12,k=10/8,s=2",
    "msr-diagonal:n=6,k=5/4",
    "msr-rs:n=4,k=3/2",
];
/// A pool's cells, unless their sub-cells would be smaller than a sector.
const CELL_BYTES: usize = 64 << 10;
const SECTOR_BYTES: usize = 4096;
const ROUNDS: usize = 7;
const ROUND_TIME: Duration = Duration::from_millis(60);

fn main() -> anyhow::Result<()> {
    let given: Vec<_> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    let specs = if given.is_empty() { SPECS.map(String::from).to_vec() } else { given };
    println!("kernel: {}\n", kernel());
    println!(
        "| code | multiply-adds a byte | encode GB/s | decode GB/s | rebuild GB/s | rebuild reads |"
    );
    println!("|---|--:|--:|--:|--:|--:|");
    for text in specs {
        let spec: Spec = text.parse().or_else(|_| Spec::parse(&text, 12))?;
        measure(&Code::new(&spec)?)?;
    }
    Ok(())
}

/// Encoding and decoding count bytes of data, with the first f nodes lost. Rebuilding counts the
/// bytes of the first node.
fn measure(code: &Code) -> anyhow::Result<()> {
    let symbol_bytes = (CELL_BYTES / code.sub_cells()).next_multiple_of(SECTOR_BYTES);
    let (cells, cell_bytes) = (code.nodes() * code.rows(), code.sub_cells() * symbol_bytes);
    let mut memory: Vec<u8> =
        (0..cells * cell_bytes + SECTOR_BYTES).map(|at| (at.wrapping_mul(at) >> 7) as u8).collect();
    let start = memory.as_ptr().align_offset(SECTOR_BYTES);
    let stripe = &mut memory[start..][..cells * cell_bytes];
    let mut speed = |plan: &Plan, cells: usize| {
        (cells * cell_bytes) as f64 / seconds(|| plan.run(stripe, symbol_bytes)) / 1e9
    };

    let data: CellSet = code.data_cells().iter().copied().collect();
    let without = |nodes: usize| (nodes * code.rows()..cells).collect();
    let encoder = code.encoder();
    let decoder = code.plan(&data, &without(code.spec().tolerance()))?;
    let rebuilder = code.plan(&(0..code.rows()).collect(), &without(1))?;
    println!(
        "| `{}` | {:.1} | {:.2} | {:.2} | {:.2} | {:.2} |",
        code.spec(),
        encoder.multiply_adds() as f64 / (data.len() * code.sub_cells()) as f64,
        speed(&encoder, data.len()),
        speed(&decoder, data.len()),
        speed(&rebuilder, code.rows()),
        rebuilder.reads().len() as f64 / (code.rows() * code.sub_cells()) as f64,
    );
    Ok(())
}

/// The CPU time of one run of `work`.
fn seconds(mut work: impl FnMut()) -> f64 {
    let round = |_| {
        let (start, mut runs) = (thread_time(), 0);
        while thread_time() - start < ROUND_TIME {
            work();
            runs += 1;
        }
        (thread_time() - start).as_secs_f64() / f64::from(runs)
    };
    let mut times: Vec<_> = (0..ROUNDS).map(round).collect();
    times.sort_by(f64::total_cmp);
    times[ROUNDS / 2]
}

fn thread_time() -> Duration {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}
