//! Lists, measures, trims and removes the shard files on a disk.

use std::collections::{HashMap, HashSet};
use std::io::{self, ErrorKind};
use std::sync::Arc;

use crate::disk::{Disk, Disks, Io, Lane, Replies, Reply};
use crate::format::{DiskId, SHARD_FOLDER, ShardPart, UNFINISHED};
use crate::store::{Damage, Segment, Store};

/// A file that is named like a shard.
#[derive(PartialEq, Eq, Hash)]
pub struct ShardFile {
    pub segment: u64,
    pub column: usize,
    pub name: String,
}

impl ShardFile {
    /// The files of a column.
    pub fn of(segment: &Segment, column: usize) -> impl Iterator<Item = Self> {
        let file = move |part: ShardPart| Self { segment: segment.id, column, name: part.name };
        segment.parts(column).into_iter().map(file)
    }

    /// What tells a sweep that a column's files are not whole, though they exist.
    pub fn unfinished_mark(segment: &Segment, column: usize) -> Self {
        let name = segment.parts(column).remove(0).name + UNFINISHED;
        Self { segment: segment.id, column, name }
    }

    /// All that has to go with a column.
    pub fn with_mark(segment: &Segment, column: usize) -> impl Iterator<Item = Self> {
        Self::of(segment, column).chain([Self::unfinished_mark(segment, column)])
    }

    /// Makes it as an empty file, unless the disk has no room even for that.
    pub fn create(&self, disk: &Arc<Disk>, id: DiskId) -> io::Result<()> {
        let name = self.name.clone();
        Replies::call(disk, Lane::Admin, move |io| {
            io.expect(id)?;
            match io.open_or_create(&name).and_then(|file| io.sync(&*file)) {
                Err(error) if error.kind() == ErrorKind::StorageFull => Ok(()),
                made => made,
            }
        })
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
                let (segment, column) = ShardPart::parse_name(&name)?;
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

    /// The same on many disks at once. Returns those that are attached and may have kept some.
    pub fn remove_all(disks: &Disks, files: HashMap<DiskId, Vec<Self>>) -> Vec<DiskId> {
        let (mut replies, mut asked, mut failed) = (Replies::new(), Vec::new(), Vec::new());
        for (id, files) in files {
            match disks.get(id) {
                None => {}
                Some(disk) if disk.is_bucket() => {}
                Some(disk) if disk.is_out() || disk.is_late() => failed.push(id),
                Some(disk) => {
                    asked.push(id);
                    replies.ask(&disk, Lane::Admin, move |io| {
                        let remove =
                            |file: &Self| io.expect(id).and_then(|()| io.remove(&file.name));
                        files.iter().try_for_each(remove).inspect(|()| drop(io.statfs()))
                    });
                }
            }
        }
        let replies = replies.wait_for_all().into_iter().filter(|reply| reply.result.is_err());
        failed.extend(replies.map(|reply| asked[reply.index]));
        failed
    }
}

/// Reports the shards of some segments and their carriers whose first file is absent, short or
/// unfinished, as on a disk that was put back from a backup. It reads none of them, and fails if a disk does not say.
pub fn report_short_shards(store: &Store, segments: &[Arc<Segment>]) -> io::Result<()> {
    let (mut replies, mut asked) = (Replies::new(), Vec::new());
    for segment in segments.iter().flat_map(|it| it.carriers().chain([it])) {
        for (column, id) in segment.shards() {
            let Some(disk) = store.disks.get(id).filter(|it| !it.is_bucket() || it.serves_reads())
            else {
                continue;
            };
            let (part, mark) =
                (segment.parts(column).remove(0), ShardFile::unfinished_mark(segment, column));
            let bytes = part.bytes(segment.stripes());
            asked.push((segment, column));
            replies.ask(&disk, Lane::Read, move |io| {
                let is_whole =
                    io.length(&part.name)? >= Some(bytes) && io.length(&mark.name)?.is_none();
                if is_whole { io.expect(id) } else { io.check_works(id) }.map(|()| is_whole)
            });
        }
    }
    for Reply { index, disk, result } in replies.wait_for_all() {
        let (segment, column) = asked[index];
        if !result.map_err(|error| io::Error::other(format!("{disk}: {error}")))? {
            store.damage.report(segment, Damage::Shard { column });
        }
    }
    Ok(())
}

/// Gives back the room that a crash has left set aside beyond the ends of a segment's shards.
pub fn trim(disks: &Disks, segment: &Segment) {
    let mut replies = Replies::new();
    for (column, disk) in disks.get_all(&segment.disks).iter().enumerate() {
        let Some(disk) = disk.as_ref().filter(|it| it.fault().is_none() && !it.is_bucket()) else {
            continue;
        };
        let (id, parts) = (segment.disks[column], segment.parts(column));
        replies.ask(disk, Lane::Write, move |io| {
            io.expect(id)?;
            parts.iter().try_for_each(|it| io.open_writable(&it.name).map(|it| io.trim(&*it)))
        });
    }
    replies.wait_for_most();
}
