//! Reads, writes and mends a disk's label.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use uuid::Uuid;

use super::{Disk, Io, Lane, Replies, Reply};
use crate::format::{
    DiskId, Features, LABEL_COPIES, LABEL_FILE, Label, LabelState, Roster, SECTOR_BYTES,
};

/// Labels a disk that is claimed.
pub fn write(io: &Io, label: &Label) -> io::Result<()> {
    let file = io.create(LABEL_FILE)?;
    io.write(&*file, 0, &label.encode())?;
    io.sync(&*file)
}

/// Deletes all that flexfs keeps on a claimed disk, the label first.
pub fn wipe(io: &Io) -> io::Result<()> {
    if let Some(bucket) = io.disk().bucket() {
        return bucket.wipe();
    }
    io.remove(LABEL_FILE)?;
    empty(io, "", &[])
}

/// Deletes all that is in a folder, but for some names. It stops at a mount point, and at the
/// disk of another pool.
pub fn empty(io: &Io, folder: &str, kept: &[&str]) -> io::Result<()> {
    let names = io.list(folder)?;
    if names.iter().any(|name| name == "flexfs") {
        let path = io.disk().path().join("flexfs").join(folder).join("flexfs");
        return Err(io::Error::other(format!("{path:?} may be another pool's; move it away")));
    }
    for name in names.into_iter().filter(|name| !kept.contains(&&**name)) {
        let name = if folder.is_empty() { name } else { format!("{folder}/{name}") };
        match io.remove(&name) {
            Err(error) if error.kind() != ErrorKind::ResourceBusy => {
                empty(io, &name, &[]).and_then(|()| io.remove(&name))?;
            }
            removed => removed?,
        }
    }
    Ok(())
}

/// Makes every copy whole, and gives it these features. Returns whether any was damaged.
fn update(io: &Io, pool: Uuid, features: &Features) -> io::Result<bool> {
    let disk = io.disk().id().ok_or_else(|| io::Error::other("it is missing"))?;
    let read = |copy: usize| {
        let sector = io.read_whole(LABEL_FILE, (copy * SECTOR_BYTES) as u64, SECTOR_BYTES).ok()?;
        match LabelState::decode(&sector)? {
            LabelState::Labelled(it) if (it.pool, it.disk) == (pool, disk) => Some(it.features),
            _ => None,
        }
    };
    let found: Vec<_> = (0..LABEL_COPIES).map(read).collect();
    let features = found.iter().flatten().fold(features.clone(), |all, it| all.union(it));
    let is_damaged = found.contains(&None);
    io.count_checksum_errors(is_damaged.into());
    if found.iter().any(|it| it.as_ref() != Some(&features)) {
        io.confirm().and_then(|()| mend(io, &Label { pool, disk, features }))?;
    }
    Ok(is_damaged)
}

/// Writes every copy again, in place and one at a time, so that a power cut leaves a good one.
fn mend(io: &Io, label: &Label) -> io::Result<()> {
    let file = io.open_writable(LABEL_FILE)?;
    let copies = label.encode();
    let mut order: Vec<u64> = (0..LABEL_COPIES).map(|copy| (copy * SECTOR_BYTES) as u64).collect();
    let good = &copies[..SECTOR_BYTES];
    order.sort_by_cached_key(|&at| {
        io.read_whole(LABEL_FILE, at, SECTOR_BYTES)
            .is_ok_and(|it| LabelState::decode(&it).is_some())
    });
    order.into_iter().try_for_each(|at| {
        io.write(&*file, at, good)?;
        io.sync(&*file)
    })
}

/// Claims the disk if it has a `flexfs/` folder, and reads its label.
pub fn claim(io: &Io) -> io::Result<LabelState> {
    if let Some(bucket) = io.disk().bucket() {
        return Ok(bucket.read_label()?.state);
    }
    match io.claim(false) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(LabelState::Nothing),
        claimed => claimed?,
    }
    let mut failure = None;
    for copy in 0..LABEL_COPIES {
        match io.read_whole(LABEL_FILE, (copy * SECTOR_BYTES) as u64, SECTOR_BYTES) {
            Ok(sector) => match LabelState::decode(&sector) {
                Some(found) => return Ok(found),
                None => io.count_checksum_errors(1),
            },
            Err(error) if Io::is_about_the_file(&error) => {}
            Err(error) => failure = Some(error),
        }
    }
    match failure {
        Some(error) => Err(error),
        None if io.list("")?.is_empty() => Ok(LabelState::Nothing),
        None => Ok(LabelState::Unlabelled),
    }
}

/// Mends the label of each member that needs it, and adds features. Returns the disks whose labels
/// are right now, each with whether it was damaged.
pub fn update_all(
    mut disks: Vec<Arc<Disk>>,
    pool: Uuid,
    roster: &Roster,
    features: Features,
) -> Vec<(DiskId, bool)> {
    disks.retain(|it| it.takes_writes() && it.id().is_some_and(|id| roster.member(id).is_some()));
    let update = move |io: &Io| update(io, pool, &features);
    let outcome = |Reply { disk, result, .. }| {
        Some((disk.id()?, result.map_err(|error| disk.note_write_error(&error)).ok()?))
    };
    // A slow disk is left behind only if a feature counts as recorded without it.
    let others = roster.members.len() - roster.voters().count() - roster.buckets().count();
    let enough = disks.len().div_ceil(2).max(roster.tolerance as usize + 1 + others);
    let replies = Replies::from_all(&disks, Lane::Admin, update).wait_for(enough);
    replies.into_iter().filter_map(outcome).collect()
}
