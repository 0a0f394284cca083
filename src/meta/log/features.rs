//! Records a feature of the format in the labels, before its first use.

use std::io;
use std::sync::atomic::Ordering::SeqCst;

use super::Log;
use crate::disk::label;
use crate::format::Features;

/// Puts features in so many labels that a build which lacks them cannot mount the pool.
pub fn record_features(log: &Log, names: &[&str]) -> io::Result<()> {
    let (known, disks) = (log.durable.features(), &log.store.disks);
    let features = names.iter().fold(known.clone(), |features, name| features.with(name));
    if features == known {
        return Ok(());
    }
    let roster = log.durable.roster();
    let labelled = label::update_all(disks.attached(), log.pool, &roster, features.clone());
    let quorum = disks.quorum();
    if quorum.count(labelled.into_iter().map(|(id, _)| id)) <= quorum.tolerance {
        return Err(io::Error::other(format!(
            "too few disks are there to record the features {names:?}, which this needs once\n  \
             Reconnect or replace those that are out."
        )));
    }
    log.durable.add_features(&features);
    Ok(())
}

/// Records the features that ordinary use needs. Until this succeeds, new shards are one file each,
/// and nothing is stored that takes [`Features::ADMIN_ROWS`].
pub fn adopt_features(log: &Log) -> io::Result<()> {
    let allocator = &log.store.allocator;
    let may_have_others = log.durable.features().has(Features::FOLDER_SETTINGS);
    if allocator.catalog.code(&log.store.spec())?.layers().len() == 1 && !may_have_others {
        return record_features(log, &[Features::ADMIN_ROWS]);
    }
    record_features(log, &[Features::ADMIN_ROWS, Features::SPLIT_SHARDS])?;
    allocator.splits_shards.store(true, SeqCst);
    Ok(())
}
