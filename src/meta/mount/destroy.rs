//! Takes a pool off its disks.

use std::io;

use super::Discovery;
use super::discover::Seen;
use crate::disk::{Io, Lane, Replies, label, random_id};
use crate::format::{LABEL_FILE, Owner, Site};
use crate::meta::ROOT_SLOTS;

/// Wipes the disks that bear its label. Labels and roots go last, so that the disks can be found
/// again if this is cut short.
pub fn destroy(discovery: &Discovery) -> io::Result<()> {
    if discovery.is_of_buckets() {
        return discovery.seen.iter().try_for_each(empty_bucket);
    }
    let of_the_data = |io: &Io| label::empty(io, "", &[LABEL_FILE, ROOT_SLOTS[0], ROOT_SLOTS[1]]);
    for wipe in [of_the_data, label::wipe] {
        for disk in discovery.seen.iter().map(|seen| &seen.disk) {
            Replies::call(disk, Lane::Admin, wipe)
                .map_err(|error| io::Error::other(format!("cannot wipe {disk}: {error}")))?;
        }
    }
    Ok(())
}

/// Whoever has owned it stops writing first.
fn empty_bucket(Seen { disk, label, .. }: &Seen) -> io::Result<()> {
    let label = label.clone();
    let empty = move |io: &Io| {
        let bucket = io.bucket()?;
        let owner = Owner { mount: bucket.mount, token: random_id(), site: Site::default() };
        bucket.write_label(&label, &owner, &bucket.read_label()?)?;
        bucket.wipe()
    };
    Replies::call(disk, Lane::Admin, empty)
        .map_err(|error| io::Error::other(format!("cannot empty {disk}: {error}")))
}
