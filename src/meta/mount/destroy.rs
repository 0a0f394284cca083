//! Takes a pool off its disks.

use std::io;
use std::sync::Arc;

use super::Discovery;
use crate::disk::{Disk, Io, Lane, Replies, label};
use crate::format::LabelState;

/// Wipes the disks that were found, and what an earlier attempt has left at its members' paths.
/// Returns the disks that are clear.
pub fn destroy(discovery: &Discovery) -> io::Result<Vec<Arc<Disk>>> {
    let is_seen = |disk: &Arc<Disk>| discovery.seen.iter().any(|it| Arc::ptr_eq(&it.disk, disk));
    let is_half_wiped = |disk: &Arc<Disk>| {
        discovery.roster().members.iter().any(|it| it.is_at_path && it.path() == disk.path())
            && discovery.is_named(disk.path())
            && Replies::call(disk, Lane::Admin, label::claim)
                .is_ok_and(|it| it == LabelState::Unlabelled)
    };
    // Those go first: once no label is left, nothing says whose they are.
    let (seen, mut doomed): (Vec<_>, Vec<_>) = discovery.disks.all().into_iter().partition(is_seen);
    doomed.retain(is_half_wiped);
    doomed.extend(seen);
    for disk in &doomed {
        Replies::call(disk, Lane::Admin, |io: &Io| label::wipe(io))
            .map_err(|error| io::Error::other(format!("cannot wipe {disk}: {error}")))?;
    }
    Ok(doomed)
}
