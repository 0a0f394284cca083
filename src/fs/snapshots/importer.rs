//! Checks a stream's records, and applies them to its draft.
//!
//! A record can name only the files that the stream has made, and those that entries lead to from the
//! folder. So it changes nothing outside, whatever it says.

use std::ops::Range;

use super::draft::Draft;
use super::tree::{Tree, shown};
use super::{SNAPSHOTS_NAME, refuse};
use crate::format::stream::{Attributes, FileRef, Place, Record};
use crate::format::{DraftRow, Inode, MAX_INO, Packed, ROOT_INO, Transfer};
use crate::fs::names::{MAX_LINKS, is_valid_name};
use crate::fs::write::file_range;
use crate::fs::{Error, MAX_NAME_BYTES, Result};
use crate::store::Placed;

const MAX_TARGET_BYTES: usize = 4095;

pub struct Importer<'a> {
    pub draft: Draft<'a>,
    pub transfer: Transfer,
    /// The folder as it was before.
    base: Tree<'a>,
    /// The inode of the present item.
    item: Option<u64>,
}

impl<'a> Importer<'a> {
    pub fn new(draft: Draft<'a>, transfer: Transfer) -> Result<Self> {
        let base = Tree::new(&draft.fs.meta, draft.before(), Some(transfer.top));
        if transfer.base.is_empty() && transfer.reached == Place::default() {
            for xattr in base.xattrs(transfer.top)? {
                draft.set_xattr(transfer.top, &xattr.name, None)?;
            }
        }
        Ok(Self { draft, transfer, base, item: None })
    }

    /// Notes in the rows how far it has got. Records since the last such note are applied again.
    pub fn save(&self) -> Result<()> {
        let (generation, transfer) =
            (self.draft.view.0, Packed(Some(self.transfer.clone().into())));
        let row = DraftRow { generation, transfer };
        self.draft.fs.txs.step(|tx| Ok(tx.tables.put(row.clone())?))
    }

    /// The bytes are those of a write. [`Error::Refused`] says what makes no sense.
    pub fn apply(&mut self, record: &Record, bytes: &[Placed]) -> Result<()> {
        if let Record::Item { key, file } = record {
            self.item = Some(self.open(file)?);
            self.reach(Place { item: *key, offset: 0 });
            return Ok(());
        }
        let (Some(ino), draft) = (self.item, self.draft) else { refuse!("it begins with no item") };
        let mut end = 0;
        match record {
            Record::Attributes(attributes) => self.set_attributes(ino, attributes)?,
            Record::Xattr { name, value } => {
                match draft.set_xattr(ino, name, value.as_ref().map(|it| &it[..])) {
                    Err(Error::Invalid | Error::Unsupported | Error::NameTooLong) => {
                        refuse!(
                            "no file can have its attribute {}",
                            shown(&name[..name.len().min(99)])
                        )
                    }
                    set => set?,
                }
            }
            &Record::Write { offset } => {
                end = offset;
                for placed in bytes {
                    draft.map(ino, range(end, placed.len)?, placed)?;
                    end += placed.len;
                }
            }
            &Record::Hole { offset, len } => {
                draft.punch(ino, range(offset, len)?)?;
                end = offset + len;
            }
            &Record::Share { offset, len, ref from, from_offset, is_from_base } => {
                let (source, from) = (range(from_offset, len)?, self.resolve(from)?);
                let view = if is_from_base { draft.before() } else { draft.view };
                let file = draft.fs.meta.with(|rows| rows.get::<Inode>(view, &(from,)))?;
                let is_there =
                    file.is_some_and(|it| it.kind() == libc::S_IFREG && source.end <= it.size);
                if !is_there || (!is_from_base && from == ino && source.end > offset) {
                    refuse!("it shares bytes that no file has by then");
                }
                draft.share(ino, range(offset, len)?, (view, from), from_offset)?;
                end = offset + len;
            }
            Record::Entry { name, file } => self.set_entry(ino, name, file.as_ref())?,
            _ => refuse!("it has a second header"),
        }
        self.reach(Place { offset: end, ..self.transfer.reached });
        Ok(())
    }

    fn reach(&mut self, place: Place) {
        self.transfer.reached = self.transfer.reached.max(place);
    }

    /// Like [`Self::resolve`], for a file that is about to change, or to be made.
    fn open(&mut self, file: &FileRef) -> Result<u64> {
        // Numbers are set aside only as the stream uses them, so it cannot use up the pool's.
        if let FileRef::New(number @ 1..) = file
            && self.draft.inode(self.resolve(&FileRef::New(number - 1))?)?.is_none()
        {
            refuse!("it leaves out one of its new files");
        }
        let run_len = 1 << self.transfer.runs.len();
        if *file == FileRef::New(run_len - 1) {
            let first = self.draft.fs.txs.step(|tx| Ok(tx.tables.new_inos(run_len)))?;
            if first + run_len > MAX_INO {
                return Err(Error::NoSpace);
            }
            self.transfer.runs.push(first);
            self.save()?;
        }
        let ino = self.resolve(file)?;
        if matches!(file, FileRef::Old(_))
            && let Some(old) = self.base.inode(ino)?
            && self.base.has_name_outside(&old)?
        {
            refuse!("it changes a file that has a hard link outside the folder");
        }
        Ok(ino)
    }

    fn resolve(&self, file: &FileRef) -> Result<u64> {
        match file {
            FileRef::Old(path) => match self.base.resolve(path)? {
                Some(ino) => Ok(ino),
                None => refuse!("its base has no {}", shown(&path[..path.len().min(999)])),
            },
            FileRef::New(number) => {
                let run = number.saturating_add(1).ilog2();
                match self.transfer.runs.get(run as usize) {
                    Some(first) => Ok(first + (number + 1 - (1 << run))),
                    None => refuse!("it names a file that it has not made"),
                }
            }
        }
    }

    fn set_attributes(&self, ino: u64, attributes: &Attributes) -> Result<()> {
        use libc::{S_IFBLK, S_IFCHR, S_IFDIR, S_IFIFO, S_IFLNK, S_IFMT, S_IFREG, S_IFSOCK};
        let Attributes { mode, uid, gid, size, times, target, .. } = attributes;
        let is_sound = match mode & S_IFMT {
            kind if ino == self.transfer.top && kind != S_IFDIR => false,
            S_IFREG => file_range(0, *size).is_ok() && target.is_empty(),
            S_IFLNK => {
                *size == 0 && (1..=MAX_TARGET_BYTES).contains(&target.len()) && !target.contains(&0)
            }
            S_IFDIR | S_IFCHR | S_IFBLK | S_IFIFO | S_IFSOCK => *size == 0 && target.is_empty(),
            _ => false,
        };
        // Nobody could take the flags off another kind of file, nor remove one of no owner.
        let flags = if [S_IFREG, S_IFDIR].contains(&(mode & S_IFMT)) { Inode::FLAGS } else { 0 };
        if !is_sound
            || [*uid, *gid].contains(&u32::MAX)
            || mode & !(0xFFFF | flags) != 0
            || !times.iter().all(|it| it.is_in_range())
        {
            refuse!("no file can have its type, flags, owner, size, times or link target");
        }
        self.draft.set_attributes(ino, attributes)
    }

    fn set_entry(&self, folder: u64, name: &[u8], file: Option<&FileRef>) -> Result<()> {
        let ino = file.map(|file| self.resolve(file)).transpose()?;
        if name.len() > MAX_NAME_BYTES {
            refuse!("it has a name of more than {MAX_NAME_BYTES} bytes");
        } else if !is_valid_name(name) || (folder == ROOT_INO && name == SNAPSHOTS_NAME) {
            refuse!("no file in this folder can be named {:?}", String::from_utf8_lossy(name));
        } else if ino == Some(self.transfer.top) {
            refuse!("it puts the folder into itself");
        }
        self.draft.set_entry(folder, name, ino)
    }

    /// Drops what has lost its names, and fails unless the rest is a tree.
    pub fn complete(&mut self) -> Result<()> {
        let Transfer { top, parent, is_top_new, .. } = self.transfer;
        self.reach(Place::END);
        self.save()?;
        if is_top_new {
            self.draft.set_parent(top, parent)?;
        }
        self.draft.sweep(top)?;
        let tree = Tree::new(&self.draft.fs.meta, self.draft.view, Some(top));
        for ino in self.draft.edited()?.iter().filter(|ino| *ino != top) {
            let Some(inode) = tree.inode(ino)? else { continue };
            if !inode.is_folder() && inode.links > MAX_LINKS {
                refuse!("it gives a file more than {MAX_LINKS} links");
            } else if inode.is_folder() {
                let is_named_once =
                    matches!(&tree.names(ino)?[..], [it] if it.parent == inode.parent);
                if !is_named_once || !tree.contains_folder(ino)? {
                    refuse!("its folders are no tree");
                }
            }
        }
        Ok(())
    }
}

fn range(offset: u64, len: u64) -> Result<Range<u64>> {
    file_range(offset, len).or_else(|_| refuse!("it has bytes past the 8 EiB that a file may have"))
}
