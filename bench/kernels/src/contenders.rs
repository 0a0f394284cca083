//! Each library's way to do a job, returned only once it has restored lost data correctly.

use std::hint::black_box;

use anyhow::{Result, ensure};
use flexfs::code::Code;
use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};

use crate::isal;
use crate::stripe::{Job, Stripe};

pub type Work = Box<dyn FnMut(&mut [u8])>;

/// The public interface, as a pool uses it, with the plan made beforehand.
pub fn flexfs(stripe: &mut Stripe, job: Job) -> Result<Work> {
    let shape = stripe.shape;
    let code = Code::new(&format!("mds:n={},k={}", shape.cells(), shape.data).parse()?)?;
    checked("flexfs", stripe, job, |job| {
        let (sources, targets) = shape.sources_and_targets(job);
        let plan = code.plan(&targets.collect(), &sources.collect())?;
        Ok(Box::new(move |bytes| plan.run(bytes, shape.cell_bytes)))
    })
}

pub fn isal(stripe: &mut Stripe, job: Job, kernel: isal::Kernel) -> Result<Work> {
    let shape = stripe.shape;
    checked("ISA-L", stripe, job, |job| {
        let mut coder = isal::Coder::new(shape, job, kernel);
        Ok(Box::new(move |bytes| coder.run(bytes)))
    })
}

/// This crate picks its own instructions, and copies its inputs to a buffer in which it leaves its
/// results. Those are copied back for the check, and not while it is timed.
pub fn reed_solomon_simd(stripe: &mut Stripe, job: Job) -> Result<Work> {
    let shape = stripe.shape;
    let (k, r, size) = (shape.data, shape.parities, shape.cell_bytes);
    let work = |job, copies_back: bool| -> Result<Work> {
        let (sources, targets) = shape.sources_and_targets(job);
        let deliver = move |bytes: &mut [u8], results: &mut dyn Iterator<Item = &[u8]>| {
            let cells = bytes[shape.bytes_of(targets.clone())].chunks_mut(size);
            for (cell, result) in cells.zip(results.map(black_box)).filter(|_| copies_back) {
                cell.copy_from_slice(result);
            }
        };
        let mut encoder = ReedSolomonEncoder::new(k, r, size)?;
        let mut decoder = ReedSolomonDecoder::new(k, r, size)?;
        Ok(Box::new(move |bytes| {
            for cell in sources.clone() {
                let shard = &bytes[cell * size..][..size];
                let added = match job {
                    Job::Encode => encoder.add_original_shard(shard),
                    Job::Decode if cell < k => decoder.add_original_shard(cell, shard),
                    Job::Decode => decoder.add_recovery_shard(cell - k, shard),
                };
                added.expect("each shard is added once");
            }
            match job {
                Job::Encode => {
                    let result = encoder.encode().expect("k shards suffice");
                    deliver(bytes, &mut result.recovery_iter());
                }
                Job::Decode => {
                    let result = decoder.decode().expect("k shards suffice");
                    deliver(bytes, &mut result.restored_original_iter().map(|pair| pair.1));
                }
            }
        }))
    };
    checked("reed-solomon-simd", stripe, job, |job| work(job, true)).and_then(|_| work(job, false))
}

/// The work for `job`, if encoding, wiping data cells and decoding gives them back.
fn checked(
    name: &str,
    stripe: &mut Stripe,
    job: Job,
    work: impl Fn(Job) -> Result<Work>,
) -> Result<Work> {
    let (shape, bytes) = (stripe.shape, stripe.bytes());
    let written_by = |job| shape.bytes_of(shape.sources_and_targets(job).1);
    let lost = bytes[written_by(Job::Decode)].to_vec();
    for step in [Job::Encode, Job::Decode] {
        bytes[written_by(step)].fill(0);
        work(step)?(bytes);
    }
    ensure!(bytes[written_by(Job::Decode)] == lost, "{name} does not restore {shape}");
    work(job)
}
