//! Makes the live inodes agree with their names, extents and attributes. Files that no name leads
//! to get one in `lost+found`.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::ops::ControlFlow;

use super::Findings;
use crate::format::{Entry, Extent, Inode, NEVER, ROOT_INO, Table, Time, View, Xattr};
use crate::meta::Tables;

const LOST_AND_FOUND: &str = "lost+found";

/// What the other tables say of an inode.
#[derive(Default)]
struct Tally {
    kind: u32,
    /// As its row has it; for a folder that has a name, the folder in which that is.
    parent: u64,
    is_linked: bool,
    names: u32,
    entries: u64,
    subfolders: u32,
    next_cookie: u64,
    allocated: u64,
    xattr_bytes: u32,
}

type Tallies = BTreeMap<u64, Tally>;

pub fn mend(tables: &mut Tables, findings: &mut Findings) -> io::Result<()> {
    let mut tallies = Tallies::new();
    select(tables, |inode: &Inode| {
        let (kind, parent, is_linked) = (inode.kind(), inode.parent, inode.links > 0);
        tallies.insert(inode.ino, Tally { kind, parent, is_linked, ..Tally::default() });
        false
    })?;
    tally_contents(tables, &mut tallies, findings)?;
    tally_names(tables, &mut tallies, findings)?;
    let is_nameless = |(ino, it): (&u64, &Tally)| {
        (*ino != ROOT_INO && it.names == 0 && (it.is_linked || it.entries > 0)).then_some(*ino)
    };
    let nameless: Vec<u64> = tallies.iter().filter_map(is_nameless).collect();
    if !nameless.is_empty() {
        adopt(tables, &mut tallies, &nameless, findings)?;
    }
    for inode in select(tables, |inode: &Inode| corrected(inode, &tallies[&inode.ino]) != *inode)? {
        let (ino, mended) = (inode.ino, corrected(&inode, &tallies[&inode.ino]));
        findings.push(match inode.allocated.saturating_sub(mended.allocated) {
            0 => format!("corrected the counts of inode {ino}"),
            bytes => format!("inode {ino} lacks the extents of {bytes} bytes, which read as zeros"),
        });
        tables.put(mended)?;
    }
    Ok(())
}

/// Shows `admits` every live row, and returns those that it admits.
fn select<T: Table>(tables: &Tables, mut admits: impl FnMut(&T) -> bool) -> io::Result<Vec<T>> {
    let mut rows = Vec::new();
    tables.scan(&format!("{} WHERE died = ?", T::SELECT), [NEVER], |_, row: T| {
        rows.extend(admits(&row).then_some(row));
        ControlFlow::Continue(())
    })?;
    Ok(rows)
}

fn tally_contents(
    tables: &mut Tables,
    tallies: &mut Tallies,
    findings: &mut Findings,
) -> io::Result<()> {
    let extents = select(tables, |extent: &Extent| {
        let file = tallies.get_mut(&extent.ino).filter(|it| it.kind == libc::S_IFREG);
        file.map(|file| file.allocated += extent.len()).is_none()
    })?;
    let xattrs = select(tables, |Xattr { ino, name, value }: &Xattr| {
        let add = |it: &mut Tally| it.xattr_bytes += (name.len() + value.len()) as u32;
        tallies.get_mut(ino).map(add).is_none()
    })?;
    if let count @ 1.. = extents.len() + xattrs.len() {
        findings.push(format!("dropped {count} extents and attributes of files that were deleted"));
    }
    extents.iter().try_for_each(|extent| tables.delete(extent))?;
    xattrs.iter().try_for_each(|xattr| tables.delete(xattr))
}

/// Drops the names that lead nowhere or lie nowhere, and those that would make the folders no tree.
fn tally_names(
    tables: &mut Tables,
    tallies: &mut Tallies,
    findings: &mut Findings,
) -> io::Result<()> {
    let is_folder = |tallies: &Tallies, ino| tallies.get(&ino).is_some_and(Tally::is_folder);
    let is_sound = |tallies: &Tallies, entry: &Entry| {
        is_folder(tallies, entry.parent) && tallies.contains_key(&entry.ino)
    };
    let mut doubtful = select(tables, |entry: &Entry| {
        let is_plain = is_sound(tallies, entry)
            && entry.kind == tallies[&entry.ino].kind
            && entry.kind != libc::S_IFDIR;
        if is_plain {
            count_name(tallies, entry);
        }
        !is_plain
    })?;
    // Of a folder's two names, the one stays that the folder knows of.
    doubtful.sort_by_key(|it| tallies.get(&it.ino).is_none_or(|tally| tally.parent != it.parent));
    let mut parents = HashMap::new();
    for entry in doubtful {
        let mut above = std::iter::successors(Some(entry.parent), |it| parents.get(it).copied());
        let breaks_the_tree = is_folder(tallies, entry.ino)
            && (parents.contains_key(&entry.ino) || above.any(|it| it == entry.ino));
        if breaks_the_tree || !is_sound(tallies, &entry) {
            // Findings are logged, and the log is not encrypted.
            let name = match tables.pages.file().key() {
                Some(_) => format!("of inode {}", entry.ino),
                None => format!("{:?}", String::from_utf8_lossy(&entry.name)),
            };
            findings.push(format!("dropped the stray name {name} in inode {}", entry.parent));
            tables.delete(&entry)?;
            continue;
        }
        let mended = Entry { kind: tallies[&entry.ino].kind, ..entry.clone() };
        parents.extend((mended.kind == libc::S_IFDIR).then_some((entry.ino, entry.parent)));
        count_name(tallies, &mended);
        if mended != entry {
            findings.push(format!("corrected the type in a name of inode {}", entry.ino));
            tables.put(mended)?;
        }
    }
    Ok(())
}

impl Tally {
    fn is_folder(&self) -> bool {
        self.kind == libc::S_IFDIR
    }
}

fn count_name(tallies: &mut Tallies, entry: &Entry) {
    let named = tallies.entry(entry.ino).or_default();
    (named.names, named.parent) = (named.names + 1, entry.parent);
    let folder = tallies.entry(entry.parent).or_default();
    folder.entries += 1;
    folder.subfolders += u32::from(entry.kind == libc::S_IFDIR);
    folder.next_cookie = folder.next_cookie.max(entry.cookie + 1);
}

/// Gives an inode a name in a folder: the one that is wished for, or else that with a number.
fn enter(
    tables: &mut Tables,
    tallies: &mut Tallies,
    (parent, wish): (u64, &str),
    ino: u64,
) -> io::Result<String> {
    let (mut name, mut number) = (wish.to_owned(), 0);
    while tables.get::<Entry>(View::LIVE, &(parent, name.as_bytes().to_vec().into()))?.is_some() {
        number += 1;
        name = format!("{wish}.{number}");
    }
    let (kind, cookie) = (tallies[&ino].kind, tallies[&parent].next_cookie);
    let entry = Entry { parent, name: name.as_bytes().to_vec().into(), ino, kind, cookie };
    count_name(tallies, &entry);
    tables.put(entry).map(|()| name)
}

fn adopt(
    tables: &mut Tables,
    tallies: &mut Tallies,
    nameless: &[u64],
    findings: &mut Findings,
) -> io::Result<()> {
    // It is always a new one: a folder of that name may be open to more users than the files were.
    let top: Inode = tables.expect(View::LIVE, &(ROOT_INO,))?;
    let (ino, mode) = (tables.new_ino(), libc::S_IFDIR | 0o700);
    let folder = Inode::new(ino, mode, (top.uid, top.gid), 0, Time::now());
    tallies.insert(ino, Tally { kind: libc::S_IFDIR, ..Tally::default() });
    let path = enter(tables, tallies, (ROOT_INO, LOST_AND_FOUND), ino)?;
    for &child in nameless {
        let name = enter(tables, tallies, (ino, &format!("#{child}")), child)?;
        findings.push(format!("inode {child} had no name, and is now /{path}/{name}"));
    }
    tables.put(corrected(&folder, &tallies[&ino]))
}

fn corrected(inode: &Inode, tally: &Tally) -> Inode {
    let Tally { allocated, xattr_bytes, .. } = *tally;
    let mut inode = Inode { allocated, xattr_bytes, links: tally.names, ..inode.clone() };
    if inode.is_folder() {
        let is_named = tally.names > 0 || inode.ino == ROOT_INO;
        inode.links = if is_named { 2 + tally.subfolders } else { 0 };
        (inode.size, inode.parent) = (tally.entries, tally.parent);
        inode.next_cookie = inode.next_cookie.max(tally.next_cookie);
    }
    inode
}
