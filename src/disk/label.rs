//! Reads, writes and mends a disk's label.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use uuid::Uuid;

use super::{Disk, Io, Lane, Replies};
use crate::format::{LABEL_COPIES, LABEL_FILE, Label, LabelState, Roster, SECTOR_BYTES};

/// Labels a disk that is claimed.
pub fn write(io: &Io, label: &Label) -> io::Result<()> {
    let file = io.create(LABEL_FILE)?;
    io.write(&*file, 0, &label.encode())?;
    io.sync(&*file)
}

/// Deletes all that flexfs keeps on a claimed disk, the label first.
pub fn wipe(io: &Io) -> io::Result<()> {
    fn empty(io: &Io, folder: &str) -> io::Result<()> {
        for name in io.list(folder)? {
            let name = if folder.is_empty() { name } else { format!("{folder}/{name}") };
            io.remove(&name).or_else(|_| empty(io, &name).and_then(|()| io.remove(&name)))?;
        }
        Ok(())
    }
    io.remove(LABEL_FILE)?;
    empty(io, "")
}

/// Whether every copy on the disk is whole.
fn is_intact(io: &Io, label: &Label) -> bool {
    io.read_whole(LABEL_FILE, 0, LABEL_COPIES * SECTOR_BYTES).is_ok_and(|it| *it == *label.encode())
}

/// Writes every copy again, in place and one at a time, so that a power cut leaves a good one.
fn mend(io: &Io, label: &Label) -> io::Result<()> {
    let file = io.open_writable(LABEL_FILE)?;
    let copies = label.encode();
    let mut order: Vec<u64> = (0..LABEL_COPIES).map(|copy| (copy * SECTOR_BYTES) as u64).collect();
    let good = &copies[..SECTOR_BYTES];
    order.sort_by_cached_key(|&at| {
        io.read_whole(LABEL_FILE, at, SECTOR_BYTES).is_ok_and(|copy| *copy == *good)
    });
    order.into_iter().try_for_each(|at| {
        io.write(&*file, at, good)?;
        io.sync(&*file)
    })
}

/// Claims the disk if it has a `flexfs/` folder, and reads its label.
pub fn claim(io: &Io) -> io::Result<LabelState> {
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

/// Mends the label of each member that needs it. Returns how many did.
pub fn scrub(mut disks: Vec<Arc<Disk>>, pool: Uuid, roster: &Roster) -> u64 {
    disks.retain(|it| it.takes_writes() && it.id().is_some_and(|id| roster.member(id).is_some()));
    let scrub = move |io: &Io| match io.disk().id().map(|disk| Label { pool, disk }) {
        Some(label) if !is_intact(io, &label) => {
            io.count_checksum_errors(1);
            io.confirm().and_then(|()| mend(io, &label)).map(|()| 1)
        }
        _ => Ok(0),
    };
    let replies = Replies::from_all(&disks, Lane::Admin, scrub).wait_for_most().into_iter();
    replies.filter_map(|it| it.result.map_err(|error| it.disk.note_write_error(&error)).ok()).sum()
}
