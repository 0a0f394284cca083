//! Writes a folder of a snapshot as a stream, or what has changed in it since another.
//!
//! Contents come first and names after them, each in the order of the inodes. So two streams of the
//! same snapshots have the same keys, whatever has been moved or purged between them.

use std::io::{self, Write};
use std::ops::Range;

use roaring::RoaringTreemap;

use super::bases::sources_of;
use super::compare::{Comparison, Pair};
use super::delta::Delta;
use super::tree::{Tree, shown};
use super::{Hold, refuse};
use crate::format::stream::{FileRef, Header, MAX_PART_BYTES, Place, Record, StreamWriter};
use crate::format::{Extent, INO_BITS, Inode, Packed, Purpose, PurposeRow, Source, Time, View};
use crate::fs::{Error, Fs, Handle, Node, Result};
use crate::meta::{AddressCursor, FileExtents};

/// Added to an inode's number, for the key of a folder's names.
const NAMES: u64 = 1 << INO_BITS;
/// One search for the other extents on some bytes goes so far.
const SEARCHED_BYTES: u64 = 8 << 20;

pub struct Sending<'a> {
    pub name: &'a [u8],
    pub base: Option<&'a [u8]>,
    /// From the pool's top.
    pub folder: &'a [u8],
    pub start: Place,
}

pub struct Sender<'a> {
    fs: &'a Fs,
    trees: Comparison<'a>,
    /// The top folder counts as touched, even where it is another inode or has no base.
    delta: Delta,
    pub header: Header,
    _holds: Vec<Hold>,
}

impl<'a> Sender<'a> {
    pub fn new(fs: &'a Fs, Sending { name, base, folder, start }: Sending) -> Result<Self> {
        let mut holds = Vec::new();
        let mut open = |name| {
            let (snapshot, hold) = fs.hold_snapshot(name, "being sent")?;
            let view = View(snapshot.generation);
            let Some(top) = Tree::whole(&fs.meta, view).resolve_folder(folder)? else {
                refuse!("the snapshot {} has no folder {}", shown(name), shown(folder));
            };
            holds.push(hold);
            Ok((sources_of(fs, &snapshot, folder)?, view, top.ino))
        };
        let ((mut sources, view, top), base) = (open(name)?, base.map(&mut open).transpose()?);
        let (old_view, old_top) = base.as_ref().map_or((view, None), |it| (it.1, Some(it.2)));
        let trees = |old_top| Comparison {
            old: Tree::new(&fs.meta, old_view, old_top),
            new: Tree::new(&fs.meta, view, Some(top)),
        };
        // Of another folder at the same path, only the bytes are of use.
        let mut delta = Delta::of(&trees(old_top.filter(|it| *it == top)))?;
        delta.added.remove(top);
        delta.touched.insert(top);
        let (source, base) = (sources.remove(0), base.map(|it| it.0).unwrap_or_default());
        let header = Header { source, base, start, data_bytes: 0 };
        let mut sender = Self { fs, trees: trees(old_top), delta, header, _holds: holds };
        sender.header.data_bytes = sender.estimate()?;
        Ok(sender)
    }

    fn pair(&self, ino: u64) -> Pair {
        if Some(ino) == self.trees.new.top {
            return (self.trees.old.top, ino);
        }
        (Some(ino).filter(|_| !self.delta.added.contains(ino)), ino)
    }

    /// What is to be sent of a file, holes included.
    fn ranges(&self, inode: &Inode) -> io::Result<Vec<Range<u64>>> {
        if inode.kind() != libc::S_IFREG {
            return Ok(Vec::new());
        }
        let Place { item, offset } = self.header.start;
        let start = if item == inode.ino { offset } else { 0 };
        let ranges = self.trees.ranges(self.pair(inode.ino))?.into_iter();
        let ranges = ranges.map(|it| it.start.max(start)..it.end.min(inode.size));
        Ok(ranges.filter(|range| !range.is_empty()).collect())
    }

    fn estimate(&self) -> io::Result<u64> {
        let mut bytes = 0u64;
        for ino in self.delta.all().iter().filter(|ino| *ino >= self.header.start.item) {
            let inode = self.trees.new.named_inode(ino)?;
            let changed: u64 = self.ranges(&inode)?.iter().map(|it| it.end - it.start).sum();
            bytes = bytes.saturating_add(changed.min(inode.allocated));
        }
        Ok(bytes)
    }

    /// A stream that cannot be completed says why at its end.
    pub fn run(&self, out: impl Write) -> Result<()> {
        let mut out = StreamWriter::new(out)?;
        let sent = self.write_all(&mut out);
        let last = sent.as_ref().map_or_else(|it| Record::Abort(it.to_string()), |()| Record::End);
        let ended = out.write(&last, &[]).and_then(|()| out.flush());
        sent.and(Ok(ended?))
    }

    fn write_all(&self, out: &mut StreamWriter<impl Write>) -> Result<()> {
        self.spare_from_pruning()?;
        out.write(&Record::Header(self.header.clone().into()), &[])?;
        let (all, mut folders) = (self.delta.all(), RoaringTreemap::new());
        for ino in &all {
            let inode = self.trees.new.named_inode(ino)?;
            folders.extend(inode.is_folder().then_some(ino));
            if ino >= self.header.start.item {
                self.write_contents(out, &inode)?;
            }
        }
        let mut left = folders.iter().filter(|ino| NAMES + ino >= self.header.start.item);
        left.try_for_each(|ino| self.write_names(out, ino))
    }

    fn spare_from_pruning(&self) -> Result<()> {
        let scheduled = |was_sent| Packed(Purpose::Scheduled { was_sent });
        let sources = self.header.base.first().into_iter().chain([&self.header.source]);
        for &Source { generation, .. } in sources.filter(|_| self.fs.syncer.is_writable()) {
            self.fs.txs.step(|tx| {
                let row = tx.tables.get::<PurposeRow>(View::LIVE, &(generation,))?;
                if row.is_some_and(|it| it.purpose == scheduled(false)) {
                    tx.tables.put(PurposeRow { generation, purpose: scheduled(true) })?;
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Of an inode in the new tree.
    fn reference(&self, ino: u64) -> io::Result<FileRef> {
        let path = match self.delta.number_of(ino) {
            Some(number) => return Ok(FileRef::New(number)),
            None if Some(ino) == self.trees.new.top => Some(Vec::new()),
            None => self.trees.old.path_of(ino)?,
        };
        let path = path.ok_or_else(|| io::Error::other("in a snapshot, a file has no name"))?;
        Ok(FileRef::Old(path.into()))
    }

    fn write_contents(&self, out: &mut StreamWriter<impl Write>, inode: &Inode) -> Result<()> {
        let (ino, pair) = (inode.ino, self.pair(inode.ino));
        let old = pair.0.map(|old| self.trees.old.named_inode(old)).transpose()?;
        let has_xattrs = inode.xattr_bytes > 0 || old.as_ref().is_some_and(|it| it.xattr_bytes > 0);
        let xattrs = if has_xattrs { self.trees.xattrs(pair)? } else { Vec::new() };
        let (ranges, unread) =
            (self.ranges(inode)?, |it: &Inode| Inode { atime: Time(0), ..it.clone() });
        if old.is_some_and(|old| unread(&old) == unread(inode))
            && xattrs.is_empty()
            && ranges.is_empty()
        {
            return Ok(());
        }
        out.write(&Record::Item { key: ino, file: self.reference(ino)? }, &[])?;
        out.write(&Record::Attributes(inode.into()), &[])?;
        for (name, value) in xattrs {
            out.write(&Record::Xattr { name, value }, &[])?;
        }
        let file = Handle::new(Node::new(self.trees.new.view, ino));
        let written = ranges.into_iter().try_for_each(|range| self.write_range(out, &file, range));
        self.fs.release(&file);
        written
    }

    fn write_range(
        &self,
        out: &mut StreamWriter<impl Write>,
        file: &Handle,
        mut range: Range<u64>,
    ) -> Result<()> {
        let (meta, view, ino) = (&self.fs.meta, self.trees.new.view, file.node.ino());
        let hole = |out: &mut StreamWriter<_>, Range { start, end }| match start < end
            && !self.delta.added.contains(ino)
        {
            true => out.write(&Record::Hole { offset: start, len: end - start }, &[]),
            false => Ok(()),
        };
        while !range.is_empty() {
            let FileExtents { extents, until } = meta.with(|rows| {
                rows.extents().of_file(view, ino, range.clone(), meta.store.tuning.batch_rows)
            })?;
            // Bytes that nothing shares are read together, however many extents they have.
            let (mut unshared, whole) = (range.start..range.start, range.clone());
            for mut extent in extents.iter().map(|it| it.within(&whole)) {
                while extent.len() > 0 {
                    let (len, share) = self.next_piece(&extent)?;
                    if share.is_some() || extent.start > unshared.end {
                        self.write_bytes(out, file, unshared.clone())?;
                        hole(out, unshared.end..extent.start)?;
                        unshared.start = extent.start + share.as_ref().map_or(0, |_| len);
                        share.map_or(Ok(()), |record| out.write(&record, &[]))?;
                    }
                    unshared.end = extent.start + len;
                    extent = extent.within(&(unshared.end..extent.end));
                }
            }
            self.write_bytes(out, file, unshared.clone())?;
            hole(out, unshared.end..until)?;
            range.start = until;
        }
        Ok(())
    }

    fn write_bytes(
        &self,
        out: &mut StreamWriter<impl Write>,
        file: &Handle,
        range: Range<u64>,
    ) -> Result<()> {
        for offset in range.clone().step_by(MAX_PART_BYTES) {
            let len = (range.end - offset).min(MAX_PART_BYTES as u64) as usize;
            let bytes = match self.fs.read(file, offset, len) {
                Err(Error::Io(error)) => {
                    let path = self.trees.new.path_of(file.node.ino())?.unwrap_or_default();
                    refuse!("{} cannot be read at byte {offset}: {error}", shown(&path));
                }
                bytes => bytes?,
            };
            out.write(&Record::Write { offset }, &bytes)?;
        }
        Ok(())
    }

    /// The length of an extent's first piece, and the record for it if the receiver has its bytes.
    fn next_piece(&self, extent: &Extent) -> io::Result<(u64, Option<Record>)> {
        let (meta, mut len) = (&self.fs.meta, extent.len().min(SEARCHED_BYTES));
        let offsets = extent.offset..extent.offset + len;
        let counts = meta.with(|rows| match rows.settle_some()? {
            true => rows.extents().coverage(extent.span, offsets.clone()),
            false => Ok(Vec::new()),
        })?;
        if let Some(alone) = counts.iter().take_while(|it| it.live + it.dead == 1).last() {
            return Ok((alone.offsets.end - offsets.start, None));
        }
        let mut cursor = AddressCursor::new(extent.span, offsets);
        while !cursor.is_done() {
            let limit = meta.store.tuning.batch_rows;
            for (life, other) in
                meta.with(|rows| rows.extents().at_addresses(&mut cursor, limit))?
            {
                let (Comparison { old, new }, ino) = (&self.trees, other.ino);
                let is_from_base = life.is_seen_in(old.view) && old.contains(ino)?;
                let is_sent = life.is_seen_in(new.view)
                    && (self.delta.added.contains(ino) || self.delta.touched.contains(ino))
                    && (ino, other.end) <= (extent.ino, extent.start);
                if !is_from_base && !is_sent {
                    continue;
                }
                let Some(skipped) = extent.offset.checked_sub(other.offset) else {
                    len = len.min(other.offset - extent.offset);
                    continue;
                };
                let from = match is_from_base {
                    true => FileRef::Old(old.path_of(ino)?.unwrap_or_default().into()),
                    false => self.reference(ino)?,
                };
                let (len, from_offset) =
                    (extent.len().min(other.len() - skipped), other.start + skipped);
                let offset = extent.start;
                return Ok((
                    len,
                    Some(Record::Share { offset, len, from, from_offset, is_from_base }),
                ));
            }
        }
        Ok((len, None))
    }

    fn write_names(&self, out: &mut StreamWriter<impl Write>, folder: u64) -> Result<()> {
        let (mut item, pair) = (Some(NAMES + folder), self.pair(folder));
        self.trees.for_each_name(pair, |change| {
            // Under another top, even the same inode is a new file to the receiver.
            if change.is_real() || pair.0 != Some(folder) {
                if let Some(key) = item.take() {
                    out.write(&Record::Item { key, file: self.reference(folder)? }, &[])?;
                }
                let file = change.new.map(|it| self.reference(it.ino)).transpose()?;
                out.write(&Record::Entry { name: change.name, file }, &[])?;
            }
            Ok(())
        })
    }
}
