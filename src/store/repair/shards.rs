//! Lists and removes the shard files on a disk.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;

use crate::disk::{Disk, Io, Lane, Replies};
use crate::format::{DiskId, SHARD_FOLDER, SegmentInfo};

/// A file that is named like a shard.
#[derive(PartialEq, Eq, Hash)]
pub struct ShardFile {
    pub segment: u64,
    pub column: usize,
    name: String,
}

impl ShardFile {
    pub fn of(segment: &SegmentInfo, column: usize) -> Self {
        Self { segment: segment.id, column, name: segment.shard_name(column) }
    }

    /// One folder at a time, since probes wait in the same queue.
    pub fn list(disk: &Arc<Disk>) -> io::Result<HashSet<Self>> {
        let mut found = HashSet::new();
        for folder in Replies::call(disk, Lane::Admin, |io| io.list(SHARD_FOLDER))? {
            let folder = format!("{SHARD_FOLDER}/{folder}");
            let list = move |io: &Io| match io.list(&folder) {
                Err(error) if Io::is_about_the_file(&error) => Ok(Vec::new()),
                names => Ok(names?.iter().map(|name| format!("{folder}/{name}")).collect()),
            };
            found.extend(Replies::call(disk, Lane::Admin, list)?.into_iter().filter_map(|name| {
                let (segment, column) = SegmentInfo::parse_shard_name(&name)?;
                Some(Self { segment, column, name })
            }));
        }
        Ok(found)
    }

    /// It waits, so that the removal cannot overtake a later write of the same shard.
    pub fn remove(self, disk: &Arc<Disk>, id: DiskId) -> io::Result<()> {
        Replies::call(disk, Lane::Admin, move |io| {
            io.expect(id)?;
            io.remove(&self.name).inspect(|()| drop(io.statfs()))
        })
    }
}
