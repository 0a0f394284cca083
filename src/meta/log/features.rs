//! Records a feature of the format in the labels, before its first use.

use std::io;
use std::sync::atomic::Ordering::SeqCst;

use super::Log;
use crate::disk::label;
use crate::format::Features;

/// Puts a feature in so many labels that a build which lacks it cannot mount the pool.
pub fn record_feature(log: &Log, name: &str) -> io::Result<()> {
    let (features, disks) = (log.durable.features(), &log.store.disks);
    if features.has(name) {
        return Ok(());
    }
    let (roster, features) = (log.durable.roster(), features.with(name));
    let labelled = label::update_all(disks.attached(), log.pool, &roster, features.clone());
    let quorum = disks.quorum();
    if quorum.count(labelled.into_iter().map(|(id, _)| id)) <= quorum.tolerance {
        return Err(io::Error::other(format!("too few labels took the feature {name:?}")));
    }
    log.durable.add_features(&features);
    Ok(())
}

/// Lets new shards be split, if the pool's code has layers to split off. Until this succeeds, they
/// are one file each.
pub fn allow_split_shards(log: &Log) -> io::Result<()> {
    let allocator = &log.store.allocator;
    if allocator.catalog.code(&log.store.spec())?.layers().len() > 1 {
        record_feature(log, Features::SPLIT_SHARDS)?;
        allocator.splits_shards.store(true, SeqCst);
    }
    Ok(())
}
