//! Takes a pool off its disks.

use std::io;

use super::Discovery;
use crate::disk::{Io, Lane, Replies, label};
use crate::format::LABEL_FILE;
use crate::meta::ROOT_SLOTS;

/// Wipes the disks that bear its label. Labels and roots go last, so that the disks can be found
/// again if this is cut short.
pub fn destroy(discovery: &Discovery) -> io::Result<()> {
    let of_the_data = |io: &Io| label::empty(io, "", &[LABEL_FILE, ROOT_SLOTS[0], ROOT_SLOTS[1]]);
    for wipe in [of_the_data, label::wipe] {
        for disk in discovery.seen.iter().map(|seen| &seen.disk) {
            Replies::call(disk, Lane::Admin, wipe)
                .map_err(|error| io::Error::other(format!("cannot wipe {disk}: {error}")))?;
        }
    }
    Ok(())
}
