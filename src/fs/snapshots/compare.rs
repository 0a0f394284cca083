//! How an inode's rows differ between two generations, at the cost of what has changed.
//!
//! Whatever changes an inode's entries, extents or attributes gives the inode a new row too. Bytes
//! at one address are equal, so none is read.

use std::io;
use std::ops::Range;

use itertools::{EitherOrBoth, Itertools};
use roaring::RoaringTreemap;
use serde_bytes::ByteBuf;

use super::tree::{Tree, join};
use crate::format::{Entry, Extent, Inode, Time, View};
use crate::meta::{Meta, VersionCursor, Versioned};

/// An inode of the old generation, if there is one, and that of the new one to compare it with.
pub type Pair = (Option<u64>, u64);

/// The same entry on both sides, of which one may be absent.
pub struct NameChange {
    pub name: ByteBuf,
    pub old: Option<Entry>,
    pub new: Option<Entry>,
}

impl NameChange {
    /// False if only its place in the listing differs.
    pub fn is_real(&self) -> bool {
        self.old.as_ref().map(|it| it.ino) != self.new.as_ref().map(|it| it.ino)
    }
}

/// Whether a copy of a file counts as that file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Copies {
    Equal,
    Differ,
}

/// An inode without what a mere look at it changes, and what says only where it is stored.
pub fn essence(inode: &Inode) -> Inode {
    let [atime, ctime] = [Time(0); 2];
    Inode { ino: 0, parent: 0, next_cookie: 0, epoch: 0, atime, ctime, ..inode.clone() }
}

pub struct Comparison<'a> {
    pub old: Tree<'a>,
    pub new: Tree<'a>,
}

impl<'a> Comparison<'a> {
    pub fn of_pool(meta: &'a Meta, old: View, new: View) -> Self {
        Self { old: Tree::whole(meta, old), new: Tree::whole(meta, new) }
    }

    /// Shows the rows that only the old side has, and then, with true, those of the new side.
    fn for_each_row<T: Versioned, E: From<io::Error>>(
        &self,
        owner: u64,
        mut each: impl FnMut(bool, T) -> Result<(), E>,
    ) -> Result<(), E> {
        let (meta, old, new) = (self.new.meta, self.old.view, self.new.view);
        for (view, other) in [(old, new), (new, old)] {
            let mut cursor = VersionCursor::only_in(view, other, owner);
            while !cursor.is_done {
                let some = meta.with(|rows| cursor.next(rows, meta.store.tuning.batch_rows))?;
                some.into_iter().try_for_each(|(_, row)| each(view == new, row))?;
            }
        }
        Ok(())
    }

    /// The inodes in all the pool that may differ.
    pub fn touched(&self) -> io::Result<RoaringTreemap> {
        let mut touched = RoaringTreemap::new();
        self.for_each_row(0, |_, inode: Inode| {
            touched.insert(inode.ino);
            io::Result::Ok(())
        })?;
        Ok(touched)
    }

    /// Shows each name of a folder that differs, once. `each` may make the old side like the new.
    pub fn for_each_name<E: From<io::Error>>(
        &self,
        (old, new): Pair,
        mut each: impl FnMut(NameChange) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut look = |is_new: bool, entry: Entry| {
            let name = entry.name.clone();
            if !is_new {
                let new = self.new.entry(new, &name)?;
                let is_same = new.as_ref() == Some(&entry);
                return if is_same {
                    Ok(())
                } else {
                    each(NameChange { name, old: Some(entry), new })
                };
            }
            match old.map(|old| self.old.entry(old, &name)).transpose()?.flatten() {
                Some(_) => Ok(()),
                None => each(NameChange { name, old: None, new: Some(entry) }),
            }
        };
        if old == Some(new) {
            return self.for_each_row(new, look);
        } else if let Some(old) = old {
            self.old.for_each_entry(old, |entry| look(false, entry))?;
        }
        self.new.for_each_entry(new, |entry| look(true, entry))
    }

    pub fn have_same_names(&self, pair: Pair) -> io::Result<bool> {
        let mut are_same = true;
        self.for_each_name(pair, |change| {
            are_same &= !change.is_real();
            io::Result::Ok(())
        })?;
        Ok(are_same)
    }

    /// Those that go come first, so that the others have their room.
    pub fn xattrs(&self, (old, new): Pair) -> io::Result<Vec<(ByteBuf, Option<ByteBuf>)>> {
        let old = old.map(|old| self.old.xattrs(old)).transpose()?.unwrap_or_default();
        let (mut gone, mut set) = (Vec::new(), Vec::new());
        let new = self.new.xattrs(new)?;
        for pair in old.into_iter().merge_join_by(new, |old, new| old.name.cmp(&new.name)) {
            if !matches!(&pair, EitherOrBoth::Both(old, new) if old.value == new.value) {
                let (old, new) = pair.left_and_right();
                gone.extend(old.map(|it| (it.name, None)));
                set.extend(new.map(|it| (it.name, Some(it.value))));
            }
        }
        gone.append(&mut set);
        Ok(gone)
    }

    /// Where a file's bytes may differ, in order. The last may reach past its end.
    pub fn ranges(&self, (old, new): Pair) -> io::Result<Vec<Range<u64>>> {
        let (mut suspects, mut found) = (Vec::new(), Vec::<Range<u64>>::new());
        let whole = 0..i64::MAX as u64;
        let Some(old) = old else { return Ok(vec![whole]) };
        if old == new {
            self.for_each_row(new, |_, extent: Extent| {
                suspects.push(extent.start..extent.end);
                io::Result::Ok(())
            })?;
        } else {
            suspects.push(whole);
        }
        suspects.sort_by_key(|range| range.start);
        for mut range in merged(suspects) {
            while !range.is_empty() {
                // In one step, so that a job which moves both sides is seldom caught between them.
                let [old, new] = self.new.meta.with(|rows| {
                    let limit = self.new.meta.store.tuning.batch_rows.div_ceil(2);
                    let of = |view, ino| rows.extents().of_file(view, ino, range.clone(), limit);
                    io::Result::Ok([of(self.old.view, old)?, of(self.new.view, new)?])
                })?;
                let until = old.until.min(new.until);
                found.extend(unlike(&old.extents, &new.extents, range.start..until));
                range.start = until;
            }
        }
        Ok(merged(found).collect())
    }

    /// About how many bytes of rows it takes to make the old side like the new.
    pub fn row_bytes(&self, pair: Pair) -> io::Result<u64> {
        const ROW_BYTES: u64 = 40;
        let Some(inode) = self.new.inode(pair.1)? else { return Ok(0) };
        let mut bytes = 3 * ROW_BYTES + u64::from(inode.xattr_bytes) + inode.target.len() as u64;
        if inode.is_folder() {
            self.for_each_name(pair, |change| {
                bytes += ROW_BYTES + change.name.len() as u64;
                io::Result::Ok(())
            })?;
        }
        let (meta, view) = (self.new.meta, self.new.view);
        for mut range in if inode.allocated > 0 { self.ranges(pair)? } else { Vec::new() } {
            while !range.is_empty() {
                let limit = meta.store.tuning.batch_rows;
                let some =
                    meta.with(|rows| rows.extents().of_file(view, pair.1, range.clone(), limit))?;
                (bytes, range.start) = (bytes + ROW_BYTES * some.extents.len() as u64, some.until);
            }
        }
        Ok(bytes)
    }

    /// Whether all but a folder's names is alike.
    pub fn are_alike(&self, old: &Inode, new: &Inode) -> io::Result<bool> {
        let pair = (Some(old.ino), new.ino);
        Ok(essence(old) == essence(new)
            && (new.xattr_bytes == 0 || self.xattrs(pair)?.is_empty())
            && (new.allocated == 0 || self.ranges(pair)?.is_empty()))
    }

    /// A path at which two trees with one top differ in more than access and change times.
    pub fn first_difference(&self, copies: Copies) -> io::Result<Option<Vec<u8>>> {
        for ino in self.touched()? {
            let is_in_both = self.old.contains(ino)? && self.new.contains(ino)?;
            let mut pairs = Vec::from_iter(is_in_both.then_some((ino, ino)));
            while let Some((old, new)) = pairs.pop() {
                let path = || self.new.path_of(new).map(Option::unwrap_or_default);
                let (Some(mut old), Some(new)) = (self.old.inode(old)?, self.new.inode(new)?)
                else {
                    return path().map(Some);
                };
                let mut stray = None;
                if old.is_folder() && new.is_folder() {
                    self.for_each_name((Some(old.ino), new.ino), |change| {
                        match (&change.old, &change.new) {
                            _ if !change.is_real() => {}
                            (Some(old), Some(new)) if copies == Copies::Equal => {
                                pairs.push((old.ino, new.ino));
                            }
                            _ => _ = stray.get_or_insert(change.name),
                        }
                        io::Result::Ok(())
                    })?;
                }
                // No rollback of the folder could bring back a link that it once had from outside.
                if copies == Copies::Equal
                    && self.old.has_name_outside(&old)?
                    && !self.new.has_name_outside(&new)?
                {
                    old.links = new.links;
                }
                // A job may have moved the bytes of one copy, and not yet those of the other.
                let is_copy = copies == Copies::Equal && old.ctime == new.ctime;
                let is_alike = match is_copy {
                    true => essence(&old) == essence(&new),
                    false => self.are_alike(&old, &new)?,
                };
                if stray.is_some() || !is_alike {
                    return Ok(Some(join(&path()?, &stray.unwrap_or_default())));
                }
            }
        }
        Ok(None)
    }
}

/// The ranges are in the order of their starts.
pub fn merged(ranges: Vec<Range<u64>>) -> impl Iterator<Item = Range<u64>> {
    ranges.into_iter().coalesce(|one, next| match next.start <= one.end {
        true => Ok(one.start..one.end.max(next.end)),
        false => Err((one, next)),
    })
}

/// The parts of a range that two lists of extents do not map alike.
fn unlike(old: &[Extent], new: &[Extent], range: Range<u64>) -> Vec<Range<u64>> {
    let address = |extents: &[Extent], at: u64| {
        let extent = extents.get(extents.partition_point(|it| it.end <= at))?;
        Some(extent.address().plus(at.checked_sub(extent.start)?))
    };
    let edges = old.iter().chain(new).flat_map(|it| [it.start, it.end]);
    let edges = edges.filter(|at| range.contains(at)).chain([range.start, range.end]);
    let parts = edges.sorted().dedup().tuple_windows().map(|(start, end)| start..end);
    parts.filter(|part| address(old, part.start) != address(new, part.start)).collect()
}
