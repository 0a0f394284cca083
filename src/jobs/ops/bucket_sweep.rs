//! Compares a bucket's objects with the catalog.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use crate::disk::{Disk, Lane, Replies};
use crate::format::{DiskId, ShardPart};
use crate::store::{Damage, Segment, Store};

/// Shards, each with the indexes of its objects.
pub type Strays = Vec<(String, Vec<u64>)>;

/// Reports the shards that it lacks or that are short. Returns those that nothing needs, if the
/// buckets' checkpoint is in these segments and names what the catalog does.
pub fn survey_bucket(
    store: &Store,
    (id, disk): (DiskId, &Arc<Disk>),
    checkpoint: &[Arc<Segment>],
) -> io::Result<Strays> {
    let Store { catalog, damage, .. } = store;
    let mut found = Replies::call(disk, Lane::Write, |io| io.bucket()?.shards())?;
    let segments = catalog.all();
    for segment in segments.iter().chain(checkpoint) {
        let Some(column) = segment.disks.iter().position(|it| *it == id) else { continue };
        let part = segment.parts(column).remove(0);
        let is_whole =
            found.remove(&part.name).is_some_and(|it| it.0 >= part.bytes(segment.stripes()));
        if !is_whole && !segment.is_checkpoint() {
            damage.report(segment, Damage::Shard { column });
        }
    }
    let known: HashMap<u64, _> = segments.iter().map(|it| (it.id, it)).collect();
    // The old copy of a column that has moved may be all that can give it back.
    let is_stray = |name: &str| match ShardPart::parse_name(name).map(|it| (it.0, known.get(&it.0)))
    {
        Some((_, Some(segment))) => damage.has_all_columns(segment),
        Some((id, None)) => !catalog.is_leased(id),
        None => false,
    };
    Ok(found.into_iter().filter(|it| is_stray(&it.0)).map(|(name, it)| (name, it.1)).collect())
}
