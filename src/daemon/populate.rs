//! Makes a pool with as many files, segments and snapshots as a large one has, and little data.
//!
//! It calls the engine as the kernel would, with shards of one short stripe each.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};
use flexfs::code::Spec;

use super::{discover, timers, working_copy};
use crate::format::Layout;
use crate::fs::{Fs, Handle, NewNode, Node};
use crate::jobs::Settings;
use crate::meta::{self, Access, Discovery, OpenOptions, Unlocking};
use crate::pool::Pool;
use crate::store::Tuning;

const FILES_PER_FOLDER: u64 = 1000;
/// So many old files are overwritten before each snapshot.
const CHANGES_PER_SNAPSHOT: usize = 100;

pub struct Population {
    pub files: u64,
    pub segments: u64,
    pub snapshots: u64,
}

/// The disks must hold no pool. File N is in the folder N / 1000, and snapshot N is `sN`.
pub fn populate(disks: &[PathBuf], population: &Population) -> Result<()> {
    let spec = Spec::parse("mds", disks.len())?;
    let stripe_bytes = Layout::new(flexfs::code::Code::new(&spec)?.into(), 1)?.payload_bytes();
    let file_bytes = (population.segments * stripe_bytes).div_ceil(population.files.max(1));
    // Long spans of many segments, since a mount would merge short ones.
    let tuning = Tuning {
        stripe_sectors: 1,
        max_shard_bytes: 1,
        min_span_bytes: 128 << 20,
        ..Tuning::default()
    };
    let pool = create(disks, &spec, tuning)?;
    let filled = fill(&pool, population, &vec![b'x'; file_bytes.min(1 << 20) as usize]);
    pool.stop();
    let closed = filled.and(pool.fs.close().map_err(io::Error::from));
    pool.fs.meta.release();
    Ok(closed?)
}

fn create(paths: &[PathBuf], spec: &Spec, tuning: Tuning) -> Result<Arc<Pool>> {
    let (disks, found) = discover(paths)?;
    anyhow::ensure!(found.is_none(), "these disks hold a pool already");
    meta::create(&disks, spec, (0, 0), &tuning, None)?;
    let discovery =
        Discovery::run(&disks, &Unlocking::None)?.context("the new pool cannot be found")?;
    let working_copy = Some(working_copy(discovery.pool())?);
    let options =
        OpenOptions { access: Access::Write, working_copy, accept_rollback: false, tuning };
    Ok(Pool::new(meta::open(discovery, &options)?, Settings::default())?)
}

fn fill(pool: &Pool, population: &Population, content: &[u8]) -> io::Result<()> {
    let Population { files, snapshots, .. } = *population;
    let (fs, mut rng, mut folders) = (&*pool.fs, fastrand::Rng::with_seed(1), Vec::new());
    let mut taken = 0;
    for number in 0..files {
        if number % FILES_PER_FOLDER == 0 {
            folders.push(make(fs, Node::ROOT, number / FILES_PER_FOLDER, libc::S_IFDIR | 0o755)?);
            timers::checkpoint(pool)?;
        }
        write(fs, make(fs, folders[folders.len() - 1], number, libc::S_IFREG | 0o644)?, content)?;
        while taken < (number + 1) * snapshots / files {
            for old in std::iter::repeat_with(|| rng.u64(..=number)).take(CHANGES_PER_SNAPSHOT) {
                let folder = folders[(old / FILES_PER_FOLDER) as usize];
                write(fs, fs.lookup(folder, old.to_string().as_bytes())?.node, content)?;
            }
            fs.create_snapshot(format!("s{taken}").as_bytes())?;
            taken += 1;
        }
    }
    Ok(())
}

fn make(fs: &Fs, folder: Node, number: u64, mode: u32) -> io::Result<Node> {
    let new = NewNode { mode, ..NewNode::default() };
    Ok(fs.make(folder, Some(number.to_string().as_bytes()), &new)?.node)
}

/// It gives back the reference to the file.
fn write(fs: &Fs, file: Node, content: &[u8]) -> io::Result<()> {
    fs.write(&Handle::new(file), 0, content, false)?;
    Ok(fs.forget(file, 1)?)
}
