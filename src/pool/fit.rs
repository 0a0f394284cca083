//! Whether the data would fit on other disks or under another code, and what moving it would take.

use std::io;
use std::sync::Arc;

use flexfs::code::Spec;

use super::roster::refusal;
use crate::disk::Disk;
use crate::format::{DiskId, Role};
use crate::fs::Fs;
use crate::jobs::{Estimate, Reshaping};
use crate::text::Bytes;

/// Fails, with the figures, unless everything fits under a code on the disks that take new
/// shards now, less one and with one more.
pub fn require_fit(
    fs: &Fs,
    spec: &Spec,
    less: Option<DiskId>,
    more: Option<&Arc<Disk>>,
) -> io::Result<()> {
    fs.syncer.sync()?;
    fs.store.probe(fs.meta.is_writer());
    let census = fs.maintenance.usage.census()?;
    let staying = census
        .candidates
        .iter()
        .filter(|it| Some(it.id) != less)
        .map(|it| (it.id, it.disk.clone()));
    let disks =
        fs.store.space.shares(staying.chain(more.map(|disk| (DiskId(0), disk.clone()))).collect());
    if disks.len() <= spec.tolerance() {
        return refusal(format!(
            "{} disks would be left at hand, and the code {spec} needs {} to survive the \
                 loss of {}\n  \
                 Add a disk first, or choose another code with `flexfs convert`.",
            disks.len(),
            spec.tolerance() + 1,
            spec.tolerance()
        ));
    }
    let used = census.used + fs.maintenance.usage.totals().reserved_bytes;
    let capacity = census.capacity(spec, &disks);
    if used > capacity {
        return refusal(format!(
            "the pool holds {}, and {} disks that survive the loss of {} would have room for {}\n  \
                 Add a disk, or delete files or snapshots.",
            Bytes(used),
            disks.len(),
            spec.tolerance(),
            Bytes(capacity)
        ));
    }
    Ok(())
}

/// For the active disks, less one and perhaps with one more.
pub fn estimate(
    fs: &Fs,
    spec: &Spec,
    less: Option<DiskId>,
    has_new_disk: bool,
    may_park: bool,
) -> io::Result<Estimate> {
    let (store, census) = (&fs.store, fs.maintenance.usage.census()?);
    let mut staying = census.roster.ids_with(Role::Active);
    staying.retain(|id| Some(*id) != less);
    let estimate =
        Reshaping { store, spec, staying: &staying, has_new_disk, may_park }.estimate(&census);
    let out = staying.iter().filter(|id| !store.disks.is_present(**id)).count();
    let can_lose_now = fs.meta.log.durable.can_lose().max(0) as usize;
    Ok(Estimate { can_lose: estimate.can_lose.saturating_sub(out), can_lose_now, ..estimate })
}
